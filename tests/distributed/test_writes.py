import json
import os

import dask.array as da
import numpy as np
import pytest

import dumpydb
from dumpydb.distributed import ShardedTable
from tests.distributed.reference import assert_exact, contents, shard_paths


def test_each_shard_is_an_ordinary_indexed_database_with_global_ids(client, walks, tmp_path):
    table = ShardedTable.create(client, tmp_path, walks, shards=3, leaf_size=np.int64(50))
    assert_exact(table, walks)
    assert "600 rows in 3 shards" in repr(table)
    ranges = []
    for path in shard_paths(tmp_path):
        with dumpydb.connect(path, readonly=True) as db:
            assert db.execute("CHECK").fetchall() == [("ok",)]
            assert db.table("shard").index_stats()["leaves"] >= 4
            ranges += db.execute("SELECT min(id), max(id) FROM shard").fetchall()
    assert sorted(ranges) == [(0, 199), (200, 399), (400, 599)]


def test_a_dask_array_is_computed_on_the_workers_only(client, walks, tmp_path):
    client_process = os.getpid()

    def away_from_the_client(block):
        assert os.getpid() != client_process
        return block

    array = da.from_array(walks, chunks=(170, 20)).map_blocks(away_from_the_client, meta=walks[:0])
    assert_exact(ShardedTable.create(client, tmp_path, array), walks)
    assert len(shard_paths(tmp_path)) == 2


@pytest.mark.parametrize("shards", [1, 5])
def test_ids_run_on_from_file_to_file(client, walks, tmp_path, shards):
    np.save(tmp_path / "part2.npy", walks[:250])
    np.save(tmp_path / "part10.npy", walks[250:590])
    np.savetxt(tmp_path / "last.csv", walks[590:], delimiter=",", fmt="%.9g")
    files = [tmp_path / "part*.npy", str(tmp_path / "last.csv")]
    assert_exact(ShardedTable.create(client, tmp_path / "table", files, shards=shards), walks)
    assert len(shard_paths(tmp_path / "table")) == shards


def test_files_keep_their_own_ids_and_columns(client, walks, tmp_path):
    ids, labels = 5000 - np.arange(600), np.arange(600) % 3
    with dumpydb.connect() as db:
        db.create_table("t", walks, ids=ids, columns={"label": labels})
        db.execute("COPY t TO ?", [str(tmp_path / "rows.parquet")])
    table = ShardedTable.create(client, tmp_path / "table", tmp_path / "rows.parquet")
    assert_exact(table, walks, ids)
    assert set(table.knn(walks[0], k=600, where="label = 1")[0]) == set(ids[labels == 1])


def test_raw_rows_and_more_shards_than_rows(client, tmp_path):
    rows = [[0, 0, 0, 0], [3, 4, 0, 0], [60, 80, 0, 0]]
    table = ShardedTable.create(client, tmp_path, rows, shards=8, normalize=False)
    assert table.knn([0, 0, 0, 0])[1].tolist() == [0, 5, 100]
    assert len(shard_paths(tmp_path)) == 3


def test_insert_adds_shards_and_delete_replaces_only_those_it_touches(client, walks, tmp_path):
    table = ShardedTable.create(client, tmp_path, walks[:400], shards=2)
    reader, original = ShardedTable.open(client, tmp_path), set(shard_paths(tmp_path))
    assert table.insert(walks[400:500], shards=1).tolist() == list(range(400, 500))
    assert original < set(shard_paths(tmp_path))

    doomed = [3, 3, 77, 10**9, *range(400, 500)]
    assert table.delete(doomed) == 102
    assert table.delete(doomed) == 0
    assert len(original & set(shard_paths(tmp_path))) == 1
    assert len(contents(tmp_path)) == 3  # the manifest and two shards

    assert table.insert(walks[500:]).tolist() == list(range(500, 600))
    live = np.setdiff1d(np.arange(600), doomed)
    assert_exact(reader, walks[live], live)
    with pytest.raises(dumpydb.DataError, match="no row with id 77"):
        table.get([5, 77])


def test_a_table_can_start_empty_and_become_empty(client, walks, tmp_path):
    table = ShardedTable.create(client, tmp_path, walks[:0])
    assert table.knn(walks[:2])[0].shape == (2, 0)
    assert table.delete(table.insert(walks[:10])) == 10
    assert (len(table), table.get([]).shape) == (0, (0, 32))
    assert table.insert(walks[0]).tolist() == [10]
    assert table.get(10).tolist() == walks[0].tolist()


def with_nan(walks):
    rows = walks.copy()
    rows[450, 3] = np.nan
    return rows


def test_a_failed_create_leaves_no_table(client, walks, tmp_path):
    with pytest.raises(dumpydb.DataError, match=r"\b450\b"):
        ShardedTable.create(client, tmp_path, with_nan(walks), shards=2)
    with pytest.raises(dumpydb.OperationalError, match="no sharded table"):
        ShardedTable.open(client, tmp_path)
    assert_exact(ShardedTable.create(client, tmp_path, walks, shards=2), walks)
    assert len(contents(tmp_path)) == 3


def test_a_failed_write_leaves_the_previous_state(client, walks, tmp_path):
    table = ShardedTable.create(client, tmp_path, walks, shards=2)
    with pytest.raises(dumpydb.DataError):
        table.insert(with_nan(walks))
    with pytest.raises(dumpydb.DataError):
        table.insert(walks[:, :31])
    with pytest.raises(dumpydb.IntegrityError, match="id 599"):
        table.insert(walks[:2], ids=[700, 599])
    with pytest.raises(dumpydb.IntegrityError, match="id 800"):
        table.insert(walks[:4], ids=[800, 801, 802, 800], shards=2)
    with pytest.raises(dumpydb.ProgrammingError, match="already"):
        ShardedTable.create(client, tmp_path, walks)
    assert_exact(table, walks)
    assert json.loads((tmp_path / "manifest.json").read_text())["generation"] == 1


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (np.ones((4, 8)), {"shards": 0}, "shards must be"),
        (np.ones((4, 8)), {"shards": 1.5}, "shards must be"),
        (np.ones((4, 8)), {"leaf_sise": 5}, "Did you mean leaf_size"),
        (np.ones((4, 8)), {"leaf_size": -5}, "leaf_size"),
        (np.ones((4, 8)), {"ids": [1, 2]}, "2 values for 4 rows"),
        ([[1, 2, 3], [1, 2]], {"leaf_size": 5}, "pattern_length"),
        (da.ones(8), {}, "one series a row"),
        (da.ones((4, 8)), {"cut": 2}, "does not apply"),
        (["no such file.npy"], {}, "no file"),
        (["-"], {}, "workers see"),
    ],
)
def test_bad_arguments_are_refused_before_any_build(client, tmp_path, data, arguments, message):
    with pytest.raises(dumpydb.Error, match=message):
        ShardedTable.create(client, tmp_path, data, **arguments)
    assert contents(tmp_path) == []


def test_it_needs_a_client(tmp_path):
    with pytest.raises(dumpydb.ProgrammingError, match="Client"):
        ShardedTable.open(None, tmp_path)


def test_appends_are_refused(client, walks, tmp_path):
    table = ShardedTable.create(client, tmp_path, walks[:10])
    with pytest.raises(dumpydb.NotSupportedError, match="cannot grow"):
        table.insert(walks[:1], append=True)
    assert len(table) == 10
