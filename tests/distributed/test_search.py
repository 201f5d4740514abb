import multiprocessing

import numpy as np
import pytest
from distributed import Client

import dumpydb
from dumpydb.distributed import ShardedTable, serving
from dumpydb.distributed.cluster import placement
from dumpydb.distributed.manifest import Shard
from tests.distributed.reference import assert_exact, assert_same, shard_paths
from tests.waiting import PATIENCE


@pytest.fixture(scope="module")
def pair(client, walks, tmp_path_factory):
    """The same rows in shards and in one table. Each row has twins in other shards."""
    rows = np.tile(walks[:200], (3, 1))
    given = {"columns": {"patient": [f"p{n % 7}" for n in range(600)]}}
    given["ids"] = np.random.default_rng(1).permutation(600) * 3
    directory = tmp_path_factory.mktemp("twins")
    sharded = ShardedTable.create(client, directory, rows, shards=4, leaf_size=20, **given)
    with dumpydb.connect() as db:
        yield sharded, db.create_table("local", rows, **given)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"k": 4},  # cuts through a tie of three
        {"k": 1000},
        {"metric": "dtw", "window": "10%"},
        {"where": "patient = ? AND id > 100", "params": ["p3"]},
        {"compare": "centered"},
        {"k": 4, "min_correlation": 0.9},
        {"where": "id = 3"},
        {"where": "id < 0"},
    ],
    ids=str,
)
def test_knn_gives_one_tables_answer_ties_included(pair, walks, arguments):
    sharded, local = pair
    for query in (walks[300], walks[195:205], walks[:1]):
        assert_same(sharded.knn(query, **arguments), local.knn(query, **arguments))


@pytest.mark.parametrize(
    "arguments", [{"radius": 3.5}, {"radius": 0}, {"radius": 9, "k": 5}, {"min_correlation": 0.8}]
)
def test_within_gives_one_tables_answer(pair, walks, arguments):
    sharded, local = pair
    for query in (walks[3], walks[195:205], walks[:0]):
        assert_same(sharded.within(query, **arguments), local.within(query, **arguments))


def test_an_approximate_answer_has_k_rows_with_true_distances(pair, walks):
    sharded, local = pair
    ids, distances = sharded.knn(walks[300], k=30, leaves=1)
    truth = dict(zip(*local.knn(walks[300], k=600), strict=True))
    assert len(set(ids)) == 30
    assert distances.tolist() == sorted(truth[id] for id in ids)


def test_queries_that_are_sent_once_give_the_same_answer(pair, walks, monkeypatch):
    sharded, local = pair
    monkeypatch.setattr("dumpydb.distributed.asking.INLINE_QUERY_BYTES", 0)
    assert_same(sharded.knn(walks[:9]), local.knn(walks[:9]))


@pytest.mark.parametrize(
    ("query", "arguments"),
    [
        (np.zeros(31), {}),
        (np.full(32, np.nan), {}),
        (np.zeros(32), {"k": -1}),
        (np.zeros(32), {"window": 3}),
        (np.zeros(32), {"where": "nothing = 1"}),
        (np.zeros(32), {"leafs": 1}),
    ],
)
def test_a_bad_search_fails_as_it_does_on_one_table(pair, query, arguments):
    sharded, local = pair
    with pytest.raises(dumpydb.Error) as expected:
        local.knn(query, **arguments)
    with pytest.raises(expected.type):
        sharded.knn(query, **arguments)


def test_workers_keep_their_own_shards_open_and_write_nothing(client, walks, tmp_path):
    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    def held():
        return client.run(
            lambda: {p: id(s) for p, s in serving._open_shards.items() if p.parent == tmp_path}
        )

    table = ShardedTable.create(client, tmp_path, walks, shards=2)
    before = files()
    table.knn(walks[0])
    first = held()
    assert_exact(ShardedTable.open(client, tmp_path), walks)
    assert sorted(path for shards in first.values() for path in shards) == shard_paths(tmp_path)
    assert [len(shards) for shards in first.values()] == [1, 1]
    assert held() == first
    assert files() == before


def test_placement_balances_rows_and_a_new_shard_moves_no_other():
    shards = [Shard(str(n), rows, 0, 0) for n, rows in enumerate([100, 40, 40, 40, 10])]
    assert list(placement(shards[:4], ["a", "b"]).values()) == ["a", "b", "b", "b"]
    assert list(placement(shards, ["a", "b"]).values()) == ["a", "b", "b", "b", "a"]


def test_a_spawned_process_searches_through_its_own_client(client, walks, tmp_path):
    ShardedTable.create(client, tmp_path, walks, shards=2, leaf_size=50)
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # which kills a process that hangs
        pool.apply_async(check_from_afar, (client.scheduler.address, tmp_path, walks)).get(PATIENCE)


def check_from_afar(address, directory, rows):
    with Client(address, set_as_default=False) as client:
        assert_exact(ShardedTable.open(client, directory), rows)
