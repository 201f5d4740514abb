"""Recordings and channels in shards answer as they do in one table."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb
from dumpydb.distributed import ShardedTable
from tests import oracle
from tests.distributed.reference import assert_same, shard_paths

LENGTHS = 900, 30, 400, 400, 12, 700, 400  # rows 2, 3 and 6 are twins, and so tie
START = pd.Timestamp("2024-01-01")


def log(number, length, step="1min"):
    values = oracle.walks(2, length, seed=length).astype(np.float64)
    values[1, 200:210] = np.nan
    times = pd.date_range(START + pd.Timedelta(hours=number), periods=length, freq=step)
    return pd.DataFrame({"time": times, "sensor": f"s{number}", "x": values[0], "y": values[1]})


LOGS = pd.concat(map(log, range(len(LENGTHS)), LENGTHS))
PATTERN = log(0, 400)[["x", "y"]].to_numpy().T[:, 100:140] + 0.3 * oracle.walks(2, 40, seed=1)
OPTIONS = {"channels": "x,y", "missing": "keep"}


@pytest.fixture(scope="module", params=[{}, {"pattern_length": 40}], ids=["scan", "index"])
def pair(client, tmp_path_factory, request):
    given = OPTIONS | {"ids": [5, 3, 60, 1, 40, 2, 0]}
    directory = tmp_path_factory.mktemp("logs")
    sharded = ShardedTable.create(client, directory, LOGS, shards=3, **given, **request.param)
    with dumpydb.connect() as db:
        yield sharded, db.create_table("local", LOGS, **given)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"k": 2},
        {"k": 5000, "exclude": 0},
        {"exclude": "row"},
        {"exclude": "2 hours"},
        {"k": None, "radius": 7},
        {"metric": "dtw", "window": 3},
        {"channels": ["y", "x"]},
        {"where": "sensor != ? AND time >= '2024-01-01 05:00' AND start % 2 = 0", "params": ["s3"]},
        {"where": "id < 0"},
    ],
    ids=str,
)
def test_match_gives_one_tables_answer_ties_included(pair, arguments):
    assert_same(*(table.match(PATTERN, **arguments) for table in pair))


@pytest.mark.parametrize(
    "pattern",
    [
        PATTERN.T,
        pd.DataFrame({"y": PATTERN[1], "x": PATTERN[0]}),
        np.stack([PATTERN, PATTERN[::-1]]),
        [PATTERN, PATTERN[:, :25]],
        oracle.walks(2, 800),  # longer than every row of some shards
    ],
    ids=["transposed", "frame", "several", "unequal", "long"],
)
def test_patterns_come_in_every_shape(pair, pattern, monkeypatch):
    monkeypatch.setattr("dumpydb.distributed.asking.INLINE_QUERY_BYTES", 0)
    assert_same(*(table.match(pattern, 3) for table in pair))


def test_the_best_match_is_the_nearest_window(pair):
    sharded, _ = pair
    ids, starts, distances = sharded.match(PATTERN[0], 1, channels=["x"])
    nearest = min(
        (oracle.distances(sliding_window_view(own.x.to_numpy(), 40), PATTERN[0]).min())
        for _, own in LOGS.groupby("sensor")
        if len(own) >= 40
    )
    window = sharded.get(int(ids[0]), starts[0], starts[0] + 40)[:1]
    np.testing.assert_allclose([*distances, *oracle.distances(window, PATTERN[0])], nearest, 1e-6)


def test_rows_and_their_times_come_back(pair):
    for ask in (
        lambda table: table.get([60, 5, 0, 60, 40]),
        lambda table: table.get([2, 5], "2024-01-01 06:00", -3),
        lambda table: [table.get(1), table.get([]), table.times(2), table.times(0, [3, -1])],
    ):
        assert_same(*map(ask, pair))
    assert pair[0].channels == ("x", "y")
    with pytest.raises(dumpydb.DataError, match="no row with id 7"):
        pair[0].times(7)
    with pytest.raises(dumpydb.ProgrammingError, match="match"):
        pair[0].knn(PATTERN)


def test_shards_hold_about_as_many_samples_each(client, tmp_path):
    rows = [oracle.walks(1, length)[0] for length in (3000, *[100] * 30)]
    ShardedTable.create(client, tmp_path, rows, shards=2)
    shards = json.loads((tmp_path / "manifest.json").read_text())["shards"]
    assert [shard["rows"] for shard in shards] == [1, 30]


def test_a_duration_needs_one_step_in_all_the_shards(client, tmp_path):
    table = ShardedTable.create(client, tmp_path, log(0, 300), **OPTIONS)
    table.insert(log(1, 300, "5min"), missing="keep")
    with pytest.raises(dumpydb.ProgrammingError, match="steps from 1 minute to 5 minutes"):
        table.match(PATTERN, exclude="1 hour")
    assert table.delete(1) == 1 and len(table.match(PATTERN, exclude="1 day")[0]) == 1
    table.insert(oracle.walks(2, 99)[np.newaxis])
    assert table.times(2) is None
    with pytest.raises(dumpydb.ProgrammingError, match="no timestamps"):
        table.match(PATTERN, exclude="1 hour")


def test_each_file_is_a_named_recording(client, tmp_path):
    for name, own in LOGS.groupby("sensor"):
        own.drop(columns="sensor").to_csv(tmp_path / f"{name}.csv", index=False)
    files = str(tmp_path / "s*.csv")
    sharded = ShardedTable.create(client, tmp_path / "shards", files, shards=3, **OPTIONS)
    with dumpydb.connect() as db:
        local = db.create_table("local", files, **OPTIONS)
        (name,) = db.execute("SELECT name FROM local WHERE id = 5").fetchone()
        for where in {}, {"where": "name = ?", "params": [name]}:
            assert_same(sharded.match(PATTERN, **where), local.match(PATTERN, **where))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((60, 3, 24), {}),
        ((60, 24, 3), {"channels": "a,b,c"}),
        ((60, 3, 24), {"pattern_length": 10}),
        ((60, 3, 24), {"length": "any", "normalize": False}),
        ((60, 72), {"missing": "keep"}),
    ],
    ids=str,
)
def test_dask_arrays_have_channels_too(client, tmp_path, shape, options):
    rows = oracle.walks(60, 72).reshape(shape)
    if "missing" in options:
        rows[::7, 30] = np.nan
    blocks = da.from_array(rows, chunks=(13, 2, 10)[: len(shape)])
    sharded = ShardedTable.create(client, tmp_path, blocks[:40], shards=2, **options)
    file_options = {name: value for name, value in options.items() if name != "pattern_length"}
    later = {"missing": "keep"} if "missing" in options else {}
    assert sharded.insert(blocks[40:], shards=1, **later).tolist() == list(range(40, 60))
    with dumpydb.connect() as db:
        local = db.create_table("local", rows, **file_options)
        query = local.get(1)
        assert sharded.channels == local.channels and len(shard_paths(tmp_path)) == 3
        assert_same(sharded.get([59, 0]), local.get([59, 0]))
        assert_same(sharded.match(query[..., 5:15]), local.match(query[..., 5:15]))
        if not {"length", "missing"} & set(options):
            assert_same(sharded.knn(query, channels=[2, 0]), local.knn(query, channels=[2, 0]))
            assert_same(sharded.within(query, 7), local.within(query, 7))
