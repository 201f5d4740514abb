"""Shards that are larger than a worker's memory limit."""

import os
import sys
import types

import numpy as np
import psutil
import pytest

import dumpydb
from dumpydb.distributed import ShardedTable, worker_memory
from dumpydb.storage.registry import release_mapped_pages
from tests.distributed.clusters import local_client

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="measures memory as Linux does")


def test_a_shard_may_be_larger_than_the_limit(tmp_path):
    noise = np.random.default_rng(0).random((26_000, 4096), np.float32)  # 426 MB
    np.save(tmp_path / "noise.npy", noise)
    with local_client(tmp_path / "scratch", n_workers=1, memory_limit="400MB") as client:
        process = client.run(os.getpid)
        table = ShardedTable.create(client, tmp_path / "table", tmp_path / "noise.npy", shards=1)
        ids = np.arange(0, len(noise), 50)
        for row in 3, 25_999:
            assert table.knn(noise[row], k=3)[0][0] == row
            np.testing.assert_array_equal(table.get(ids), noise[ids])
        rows, starts, _ = table.match(noise[20_000, 100:164], k=1)
        assert (rows[0], starts[0]) == (20_000, 100)
        assert client.run(os.getpid) == process


def test_releasing_empties_every_mapping_and_changes_no_answer(tmp_path, walks):
    def resident():
        maps = [each for each in psutil.Process().memory_maps() if str(tmp_path) in each.path]
        return {
            suffix: sum(each.rss for each in maps if each.path.endswith(suffix))
            for suffix in (".series", "data.mdb")
        }

    with dumpydb.connect(tmp_path / "db") as db:
        table = db.create_table("t", walks)
        table.create_index()
        before = table.knn(walks[:9])
        assert all(resident().values())
        release_mapped_pages()
        assert not any(resident().values())
        np.testing.assert_array_equal(table.knn(walks[:9]), before)


@pytest.mark.parametrize(("resident", "releases"), [(600, 0), (700, 1)])
def test_pages_are_released_only_near_the_limit_and_not_again_in_vain(
    monkeypatch, resident, releases
):
    made = []
    monkeypatch.setattr(worker_memory, "release_mapped_pages", lambda: made.append(1))
    worker = types.SimpleNamespace(
        memory_manager=types.SimpleNamespace(memory_limit=1000, memory_pause_fraction=0.8),
        monitor=types.SimpleNamespace(get_process_memory=lambda: resident),
    )
    watcher = worker_memory._Watcher()
    for _ in range(3):
        watcher._release_if_full(worker)
    assert (len(made), watcher.is_short_of_memory) == (releases, bool(releases))


@pytest.mark.parametrize(("shared", "is_checked"), [(1500, False), (100, True)])
def test_a_nanny_still_minds_private_memory(monkeypatch, shared, is_checked):
    memory = types.SimpleNamespace(rss=2000, shared=shared)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: memory)
    timer = types.SimpleNamespace(callback=lambda: True)
    nanny = types.SimpleNamespace(
        pid=os.getpid(),
        periodic_callbacks={"memory_monitor": timer},
        memory_manager=types.SimpleNamespace(memory_limit=1000, memory_terminate_fraction=0.95),
    )
    worker_memory._overlook_shared_pages(nanny)
    assert bool(timer.callback()) == is_checked
