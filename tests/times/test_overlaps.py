"""Appends that reach back into what is stored."""

import logging

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dumpydb
from dumpydb import DataError, DataWarning, ProgrammingError
from tests.oracle import assert_matches, matches

START, SECOND = np.datetime64("2024-03-01", "us"), np.timedelta64(1, "s")
pytestmark = pytest.mark.filterwarnings("error::dumpydb.DataWarning")


def log(first, values, **columns):
    return pd.DataFrame(
        {**columns, "time": START + SECOND * (first + np.arange(len(values))), "value": values}
    )


def format_of(db):
    with db._session.reading() as reader:
        return reader.snapshot.format


@pytest.mark.parametrize("every", [None, "1 s"])
@pytest.mark.parametrize(
    ("overlap", "first", "expected"),
    [
        ("skip", 1, [1, 2, 3, 4, 9]),
        ("skip", 0, [1, 2, 3, 4]),
        ("replace", 2, [1, 2, 6, 7, 8, 9]),
        ("replace", -1, [6, 7, 8, 9]),
        ("error", 4, [1, 2, 3, 4, 6, 7, 8, 9]),
    ],
)
def test_each_policy(db, every, overlap, first, expected):
    table = db.create_table("t", log(0, [1.0, 2, 3, 4]))
    for _ in range(1 + (overlap != "error")):
        table.insert(log(first, [6.0, 7, 8, 9]), append=True, overlap=overlap, every=every)
        assert table.get(0).tolist() == expected
        assert_array_equal(table.times(0), log(min(first, 0), expected)["time"])


@pytest.mark.parametrize("every", [None, "1 s"])
def test_without_a_policy_a_repeat_warns_and_an_earlier_time_is_refused(db, every):
    table = db.create_table("t", log(0, [1.0, 2, 3]))
    with pytest.raises(DataError, match=r"cannot follow.*overlap = 'skip'"):
        table.append(0, log(1, [2.0, 3, 4]), every=every)
    with pytest.raises(DataError, match="cannot follow"):
        table.append(0, log(2, [3.0, 4]), every=every, overlap="error")
    with pytest.warns(DataWarning, match="1 sample left out" if every else "a second step at"):
        table.append(0, log(2, [3.0, 4]), every=every)
    assert table.get(0).tolist() == ([1, 2, 3, 4] if every else [1, 2, 3, 3, 4])


def test_a_statement_warns_of_a_repeated_time(db):
    db.create_table("t", log(0, [1.0, 2]))
    with pytest.warns(DataWarning, match="a second step at 2024-03-01 00:00:01"):
        db.execute("UPDATE t SET series = series || with_times([2], '2024-03-01 00:00:01')")


@pytest.mark.parametrize("every", [None, "1 s"])
@pytest.mark.parametrize(("overlap", "third"), [("skip", 3), ("replace", 30)])
def test_files_that_overlap_each_other_by_key(db, tmp_path, overlap, third, every):
    both = pd.concat([log(0, [1.5, 2], sensor="a"), log(0, [5.5, 6], sensor="b")])
    table = db.create_table("t", both.reset_index(drop=True), length="any")
    days = [
        [log(1, [2.0, 3], sensor="a"), log(0, [7.0, 8], sensor="c")],
        [log(2, [30.0, 4], sensor="a"), log(1, [8.0, 9], sensor="c"), log(2, [7.0], sensor="b")],
    ]
    for number, parts in enumerate(days):
        pd.concat(parts).to_csv(tmp_path / f"day{number}.csv", index=False)
    copy = "COPY t FROM ? WITH (append = true, overlap = ?, every = ?)"
    for _ in range(2):
        db.execute(copy, [tmp_path / "day*.csv", overlap, every])
        rows = [row.tolist() for row in table.get([0, 1, 2])]
        assert rows == [[1.5, 2, third, 4], [5.5, 6, 7], [7, 8, 9]]


def test_overlap_needs_an_append_with_timestamps(db):
    table = db.create_table("t", [1.0, 2])
    with pytest.raises(ProgrammingError, match="needs append"):
        table.insert([3.0], overlap="skip")
    with pytest.raises(DataError, match="overlap needs timestamps"):
        table.append(0, [3.0], overlap="skip")
    with pytest.raises(DataError, match="Say so with start"):
        table.append(0, [3.0], overlap="skip", rate=2)
    with pytest.raises(ProgrammingError, match="Did you mean overlap"):
        table.append(0, [3.0], overlaps="skip")


def test_the_summary_says_appended_only_once_that_is_true(db, caplog):
    table = db.create_table("t", log(0, [1.0, 2, 3]))
    caplog.set_level(logging.INFO, "dumpydb")
    with pytest.raises(DataError):
        table.insert(log(0, [1.0, 2]), append=True)
    assert "1 series of length 2" in caplog.text and "appended" not in caplog.text
    table.insert(log(1, [2.0, 3, 4]), append=True, overlap="skip")
    assert "2 steps skipped, as already stored; appended." in caplog.text


@pytest.mark.parametrize("options", [{}, {"every": "1 s", "overlap": "replace", "zone": "UTC"}])
def test_an_empty_batch_changes_nothing(db, tmp_path, options):
    import polars
    import pyarrow

    table, none = db.create_table("t", log(0, [1.0, 2])), log(0, [])
    none.to_csv(tmp_path / "none.csv", index=False)
    none.to_parquet(tmp_path / "none.parquet")
    frames = none, none.set_index("time")["value"], polars.from_pandas(none), pyarrow.table(none)
    for data in *frames, {"time": [], "value": []}, [], np.empty(0):
        table.append(0, data, **options)
        assert not len(table.insert(data, append=True, **options))
    for path in tmp_path.glob("none.*"):
        assert not len(table.insert(path, append=True, **options))
    assert len(table) == 1 and table.get(0).tolist() == [1, 2]


def test_replacing_costs_what_it_changes_and_only_then_changes_the_format(tmp_path):
    values = np.random.default_rng(0).standard_normal(300_000).astype(np.float32)
    with dumpydb.connect(tmp_path / "db") as db:
        table = db.create_table("t", values, rate=1, start=START)
        (file,) = (tmp_path / "db").glob("*.series")
        size = file.stat().st_size
        table.append(0, log(1000, values[1000:]), overlap="replace")
        assert (file.stat().st_size, format_of(db)) == (size, 2)
        values[-10:] = 7
        table.append(0, log(1000, values[1000:]), overlap="replace")
        assert file.stat().st_size - size < 2000 and format_of(db) == 3
    with dumpydb.connect(tmp_path / "db") as db:
        assert_array_equal(db.table("t").get(0), values)
        db.execute("VACUUM")
        (file,) = (tmp_path / "db").glob("*.series")
        assert file.stat().st_size == size
        assert_array_equal(db.table("t").get(0), values)


def test_a_replacement_is_undone_with_its_transaction(db):
    table = db.create_table("t", log(0, np.arange(600.0)))
    db.execute("BEGIN")
    table.append(0, log(300, [1.0]), overlap="replace")
    assert table.get(0).tolist() == [*range(300), 1]
    db.rollback()
    assert table.get(0).tolist() == list(range(600)) and format_of(db) == 2


@pytest.mark.parametrize("seed", range(8))
def test_replacements_agree_with_a_model(db, seed):
    """With channels, gaps, float64 samples, ties, and an index of odd or even windows."""
    random, width, length = np.random.default_rng(seed), 1 + seed % 2, 16 + seed // 2 % 2

    def samples(count):
        values = random.integers(-500, 500, (width, count)).cumsum(axis=1).astype(float)
        kind = random.integers(8)
        values[:, count // 2] = np.nan if kind == 0 else values[:, count // 2]
        return values + 2**30 if kind == 1 else np.sign(values) if kind == 2 else values

    def plain(values):
        return values if width > 1 else values[0]

    model = {row: samples(count) for row, count in enumerate((9000, 700, 40))}
    options = {"rate": 1, "missing": "keep"}
    table = db.create_table("t", [plain(row) for row in model.values()], start=START, **options)
    table.create_index(pattern_length=length, leaf_size=200)
    for turn in range(30):
        row = int(random.integers(3))
        kept = max(model[row].shape[1] - int(random.choice([0, 1, 5, 256, 300, 600])), 0)
        new = samples(int(random.choice([1, 3, 40, 400])))
        table.append(row, plain(new), start=START + kept * SECOND, overlap="replace", **options)
        model[row] = np.concatenate([model[row][:, :kept], new], axis=1)
        assert_array_equal(table.get(row), plain(model[row]))
        assert_array_equal(table.times(row), START + SECOND * np.arange(model[row].shape[1]))
        if turn % 5 == 4:
            query = plain(np.nan_to_num(model[0][:, -length - 20 : -20])) + np.arange(length)
            rows = {row: plain(values) for row, values in model.items()}
            assert_matches(table.match(query, k=40, exclude=0), matches(rows, query, 40, 0))
            assert db.execute("CHECK").fetchall() == [("ok",)]
    table.delete([0])
    assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize("overlap", [None, "skip", "replace", "error"])
def test_times_that_go_back_within_an_append_are_refused(db, overlap):
    table = db.create_table("t", log(0, [1.0, 2, 3]))
    with pytest.raises(DataError, match=r"00:00:09, so a sample at \S+ 00:00:07 cannot follow"):
        table.append(0, [4.0, 5, 6], times=START + SECOND * np.array([5, 9, 7]), overlap=overlap)
    assert_array_equal(table.get(0), [1, 2, 3])
