"""Appends by id and by key, and the timestamps that go with them."""

import datetime
import itertools

import numpy as np
import pandas as pd
import pytest

import dumpydb
from dumpydb import DataError
from dumpydb.storage.tables.extents import all_extents
from tests.oracle import assert_matches, channel_walks, matches, walks

START = np.datetime64("2024-03-01", "us")
SECOND = np.timedelta64(1, "s")


def timed(db, values, times, name="t"):
    return db.create_table(name, pd.DataFrame({"time": times, "value": values}))


def stored(db, name="t"):
    with db._session.reading() as reader:
        return reader.table(name).record


@pytest.mark.parametrize("indexed", [False, True])
def test_windows_across_seams_are_found(db, indexed):
    whole = dict(enumerate(walks(3, 1200)))
    table = db.create_table("t", [series[:5] for series in whole.values()], length="any")
    if indexed:
        table.create_index(pattern_length=32, leaf_size=60)
    ends = [5, 6, 7, 30, 33, 289, 545, 546, 1200]
    for start, end in itertools.pairwise(ends):
        for i, series in whole.items():
            table.append(i, series[start:end])
    assert len(stored(db).extents) > 0
    for start in 0, 20, 270, 530:
        pattern = whole[1][start : start + 32]
        assert_matches(table.match(pattern, 5), matches(whole, pattern, 5, 16))
    np.testing.assert_array_equal(table.get(2, 280, 600), whole[2][280:600])


def test_small_appends_are_merged_in_time(db):
    values = walks(1, 3000)[0]
    table = timed(db, values[:10], START + SECOND * np.arange(10))
    with db.transaction():
        for at in range(10, 3000, 2):
            table.append(0, values[at : at + 2], times=START + SECOND * np.arange(at, at + 2))
    assert sum(run.size for run in stored(db).extents) <= 256 and len(stored(db).times) < 12
    np.testing.assert_array_equal(table.get(0), values)
    np.testing.assert_array_equal(table.times(0), START + SECOND * np.arange(3000))


def test_an_append_writes_only_what_it_adds(db):
    table = db.create_table("t", walks(1, 500_000)[0])
    before = stored(db)
    table.append(0, walks(1, 100)[0])
    assert (stored(db).file, stored(db).file_bytes) == (before.file, before.file_bytes + 440)


def test_even_timestamps_take_no_room(db):
    times = START + SECOND * np.arange(400_000)
    table = timed(db, walks(1, 400_000)[0], times)
    table.append(0, [1, 2], times=times[-1] + SECOND * np.arange(1, 3))
    assert [tuple(piece)[1:] for piece in stored(db).times] == [(10**6, 400_002)]
    assert table.times(0, -1) == times[-1] + 2 * SECOND
    assert len(table.get(0, times[300_000], times[300_007])) == 7


def test_parts_by_position_and_by_timestamp(db):
    chance = np.random.default_rng(0)
    times = START + SECOND * chance.integers(0, 3, 300_000).cumsum()
    values = walks(1, len(times))[0]
    table = timed(db, values[:1000], times[:1000])
    for start, end in (1000, 1001), (1001, 200_000), (200_000, 300_000):
        table.append(0, values[start:end], times=times[start:end])
    np.testing.assert_array_equal(table.times(0), times)
    np.testing.assert_array_equal(table.times(0, [[5, -1]]), times[[5, -1]][np.newaxis])
    for low, high in np.sort(chance.integers(-9, 310_000, (20, 2))) * SECOND + START:
        wanted = values[(times >= low) & (times < high)]
        np.testing.assert_array_equal(table.get(0, start=low, stop=str(high)), wanted)
    for start, stop in (None, 5), (-7, None), (9, 3), (299_990, 10**30):
        np.testing.assert_array_equal(table.get(0, start, stop), values[start:stop])
    in_paris = pd.Timestamp("2024-03-01 01:00:09", tz="Europe/Paris")
    assert len(table.get(0, stop=in_paris)) == (times < START + 9 * SECOND).sum()


def test_the_shapes_of_what_is_appended(db):
    values = channel_walks(1, 2, 40)[0]
    table = db.create_table("t", [values[:, :10]], length="any", channels=["a", "b"])
    table.append(0, values[:, 10:20])
    table.append(0, values[:, 20:29].T)
    table.append(0, values[:, 29])
    table.append(0, [])
    table.append(0, pd.DataFrame({"b": values[1, 30:], "a": values[0, 30:]}))
    np.testing.assert_array_equal(table.get(0), values)
    plain = db.create_table("u", [1.0, 2.0])
    plain.append(0, 3)
    plain.append(0, [None, 4, np.nan], missing="keep")
    plain.append(0, [5, None, 7], missing="interpolate")
    np.testing.assert_array_equal(plain.get(0), [1, 2, 3, np.nan, 4, np.nan, 5, 6, 7])
    assert plain.times(0) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "has timestamps, so what is appended needs them"),
        ({"times": ["2024-03-01 00:00:01", "2024-03-02"]}, "reaches 2024-03-01 00:00:02, so"),
        ({"times": ["2024-03-03", "2024-03-02"]}, "never goes back"),
        ({"times": [datetime.date(2025, 1, 1)]}, "1 time for 2 steps"),
        ({"times": [1, 2]}, "must be timestamps"),
        ({"times": ["2025-01-01", "soon"]}, "must be timestamps"),
        ({"times": ["2025-01-01", "NaT"]}, "position 1"),
        ({"values": [1, np.nan], "times": ["2025-01-01"] * 2}, "NaN at position 1.*'keep'"),
        ({"values": [np.inf, 1], "times": ["2025-01-01"] * 2, "missing": "keep"}, "infinity"),
        ({"values": np.ones((2, 2))}, "hold 2 series"),
        ({"id": 5}, "no row with id 5"),
        ({"missing": "drop"}, "missing must be"),
    ],
)
def test_a_refused_append_changes_nothing(db, arguments, message):
    table = timed(db, [1.0, 2.0, 3.0], START + SECOND * np.arange(3))
    with pytest.raises(dumpydb.Error, match=message):
        table.append(**{"id": 0, "values": [4, 5], **arguments})
    assert table.get(0).tolist() == [1, 2, 3] and len(table.times(0)) == 3


def test_a_fixed_length_must_be_freed_first(db):
    rows = walks(40, 300).astype(float)
    rows[3] += 1e9  # stored around an offset
    table = db.create_table("t", rows, columns={"name": list(map(str, range(40)))})
    table.create_index()
    table.create_index(pattern_length=20)
    table.delete([0])
    before = table.get(range(1, 40))
    advice = r"ALTER TABLE t ALTER COLUMN series TYPE SERIES.*length = 'any'"
    with pytest.raises(DataError, match=advice):
        table.append(3, [1.0])
    with pytest.raises(DataError, match=advice):
        table.insert(np.ones(301))
    db.execute("ALTER TABLE t ALTER COLUMN series TYPE SERIES")
    np.testing.assert_array_equal(table.get(range(1, 40)), before)
    table.append(3, [1e9 + 1])
    assert table.match(table.get(3, -20), 1)[1].tolist() == [281]
    assert [row[0] for row in db.execute("SHOW INDEXES").fetchall()] == ["t_index_20"]


def test_by_key_by_id_and_to_the_only_row(db):
    keys = {"site": ["a", "a", None], "probe": [1, 2, 1]}
    table = db.create_table("t", list(np.array([[1], [2], [3]])), length="any", columns=keys)
    keys = {"site": [None, "b", "a", "b"], "probe": [1, 1, 2, 1]}
    ids = table.insert([[4, 4], [5], [6], [7]], columns=keys, append=True)
    assert ids.tolist() == [2, 3, 1, 3]
    assert table.insert([[8], [9, 9]], ids=[0, 70], append=True).tolist() == [0, 70]
    found = [series.tolist() for series in table.get([0, 1, 2, 3, 70])]
    assert found == [[1, 8], [2, 6], [3, 4, 4], [5, 7], [9, 9]]
    with pytest.raises(DataError, match="2 rows with site = 'a'"):
        table.insert([1, 2], columns={"site": "a"}, append=True)
    with pytest.raises(DataError, match="no key"):
        table.insert([1, 2], append=True)
    only = db.create_table("only", length="any")
    assert [only.insert([1, 2], append=True).tolist() for _ in range(2)] == [[0], [0]]
    assert only.get(0).tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize("k", [2, 50])
@pytest.mark.parametrize("window", [0, 2])
def test_the_best_match_of_each_row(db, window, k):
    recordings = {i: walks(1, size, i)[0] for i, size in enumerate([20_000, 30, 3000, 9000])}
    recordings[2][:] = 1
    table, pattern = db.create_table("t", list(recordings.values())), walks(1, 16, 7)[0]
    found = table.match(pattern, k, exclude="row", metric="dtw", window=window)
    assert_matches(found, matches(recordings, pattern, k, 10**9, window))


def test_a_duration_stands_for_samples(db):
    values, rate = walks(1, 5000)[0], 360
    table = timed(db, values, START + np.round(np.arange(5000) * 1e6 / rate).astype("m8[us]"))
    for duration in "2 s", datetime.timedelta(seconds=2):
        found = table.match(values[:50], 9, exclude=duration)
        assert_matches(found, matches({0: values}, values[:50], 9, 2 * rate))
    table.insert(pd.DataFrame({"time": START + SECOND * np.arange(60), "value": values[:60]}))
    with pytest.raises(dumpydb.ProgrammingError, match=r"steps from .* to 1 second"):
        table.match(values[:50], exclude="2 s")
    with pytest.raises(dumpydb.ProgrammingError, match="no timestamps"):
        db.create_table("u", values).match(values[:50], exclude="2 s")


def test_an_append_counts_its_windows_without_going_through_the_table(db, monkeypatch):
    lengths, sorted_all = [5, 19, 20, 300], []
    table = db.create_table("t", [walks(1, length)[0] for length in lengths])
    table.create_index(pattern_length=20)
    table.append(3, [1.0])
    monkeypatch.setattr(
        "dumpydb.index.stored.written_extents", lambda t: sorted_all.append(t) or all_extents(t)
    )
    for size in 1, 2, 15:
        for row in range(4):
            table.append(row, walks(1, size)[0])
    table.insert([walks(1, 23)[0], walks(1, 3)[0]])
    with pytest.raises(ZeroDivisionError), db.transaction():
        table.append(3, walks(1, 9)[0])
        raise ZeroDivisionError
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        counted = index.window_entries
        assert not sorted_all
        assert counted == index.source.count
