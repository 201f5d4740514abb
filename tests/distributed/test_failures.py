import json
import os
import shutil
import signal

import numpy as np
import pytest

import dumpydb
from dumpydb.distributed import ShardedTable, building, serving
from dumpydb.distributed.manifest import Manifest, drafting
from dumpydb.engine import backup
from tests.distributed.reference import assert_exact, contents, shard_paths
from tests.waiting import PATIENCE


@pytest.fixture
def die_once_after(client, tmp_path_factory):
    """Makes the first worker that returns from a function die on the spot."""
    mark = tmp_path_factory.mktemp("death") / "died"

    def arm(module, name):
        original = getattr(module, name)

        def deadly(*arguments):
            result = original(*arguments)
            setattr(module, name, original)
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return result
            os.kill(os.getpid(), signal.SIGKILL)

        setattr(module, name, deadly)

    yield lambda module, name: client.run(arm, module, name)
    assert mark.exists()
    client.wait_for_workers(2, timeout=PATIENCE)


@pytest.mark.parametrize("moment", [(backup, "_copy_series"), (building, "_publish")])
def test_a_build_survives_the_death_of_a_worker(client, walks, tmp_path, die_once_after, moment):
    die_once_after(*moment)
    assert_exact(ShardedTable.create(client, tmp_path, walks, shards=4), walks)
    assert len(contents(tmp_path)) == 5  # the dead worker's copy is gone


def test_a_query_survives_the_death_of_a_worker(client, walks, tmp_path, die_once_after):
    table = ShardedTable.create(client, tmp_path, walks, shards=4)
    die_once_after(serving, "threads_for")
    assert_exact(table, walks)


@pytest.fixture
def table(client, walks, tmp_path):
    return ShardedTable.create(client, tmp_path, walks, shards=2)


def test_a_missing_shard_is_an_error_even_if_a_worker_has_it_open(table, walks, tmp_path):
    table.knn(walks[0])
    lost = shard_paths(tmp_path)[1]
    shutil.rmtree(lost)
    with pytest.raises(dumpydb.OperationalError, match=f"{lost.name} is missing"):
        table.knn(walks[0])


def test_a_shard_that_was_changed_or_emptied_is_an_error(table, walks, tmp_path):
    changed = shard_paths(tmp_path)[0]
    with dumpydb.connect(changed) as db:
        db.table("shard").insert(walks[0], ids=[9999])
    with pytest.raises(dumpydb.CorruptionError, match="301 rows"):
        table.knn(walks[0])
    shutil.rmtree(changed)
    changed.mkdir()
    with pytest.raises(dumpydb.Error, match=changed.name):
        table.knn(walks[0])


def test_a_query_that_a_delete_overtakes_starts_again(table, walks, tmp_path, monkeypatch):
    stale = [Manifest.read(tmp_path)]
    table.delete([0])
    read = Manifest.read
    monkeypatch.setattr(Manifest, "read", lambda path: stale.pop() if stale else read(path))
    assert_exact(table, walks[1:], np.arange(1, 600))


def test_of_two_writers_that_start_together_only_one_commits(table, walks, tmp_path):
    base = Manifest.read(tmp_path)
    with drafting(tmp_path, base) as overtaken:
        table.delete([0])
        with pytest.raises(dumpydb.OperationalError, match="Another writer"):
            overtaken.commit(base, list(base.shards))
    with drafting(tmp_path, base) as late, pytest.raises(dumpydb.OperationalError, match="Another"):
        late.commit(base, list(base.shards))
    assert_exact(table, walks[1:], np.arange(1, 600))


def test_a_damaged_or_newer_manifest_is_refused(client, table, tmp_path):
    path = tmp_path / "manifest.json"
    sound = json.loads(path.read_text())
    shard = sound["shards"][0]
    damaged = [[], [shard, shard], [{**shard, "name": "../x"}], [{**shard, "rows": "many"}], 7]
    for text in ["", "[]", "{}", *(json.dumps({**sound, "shards": s}) for s in damaged)]:
        path.write_text(text)
        with pytest.raises(dumpydb.CorruptionError, match=r"manifest\.json"):
            ShardedTable.open(client, tmp_path)
    path.write_text(json.dumps({**sound, "format_version": 2}))
    with pytest.raises(dumpydb.NotSupportedError, match="version 2"):
        ShardedTable.open(client, tmp_path)
