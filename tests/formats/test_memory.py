"""Arrays, lists and frames, and the options that reshape series."""

import subprocess
import sys
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dumpydb.common.control import Control
from dumpydb.convert.arrays import to_series
from dumpydb.convert.columns import infer_column, to_column
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats import open_source, random_walks
from tests.formats.support import load
from tests.waiting import PATIENCE

ROWS = np.random.default_rng(0).normal(size=(6, 20))
SERIES = ROWS.tolist()
DAYS = pd.date_range("2024-01-01", periods=20)


def test_an_array_is_not_copied():
    with open_source(ROWS, {}, Control()) as source:
        assert np.shares_memory(next(source.batches).series, ROWS)


def test_an_array_needs_no_pyarrow():
    code = (
        "import sys; from dumpydb.formats import open_source\n"
        "from dumpydb.common.control import Control\n"
        "with open_source([[1, 2]], {}, Control()) as source: list(source.batches)\n"
        "sys.exit('pyarrow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=PATIENCE).returncode == 0


@pytest.mark.parametrize(
    ("data", "options", "length"),
    [
        (ROWS, {}, 20),
        (ROWS, {"length": "any"}, None),
        (ROWS[0], {}, None),
        ([[1, 2], [3]], {}, None),
        ([[1, 2]], {}, 2),
    ],
)
def test_the_length_of_the_column(data, options, length):
    assert load(data, **options).schema.series.fixed_length == length


@pytest.mark.parametrize(
    "value", ["abc", 3, [["a"]], [1, [2]], [[[1]]], np.ones(2, complex), {1: 2}, None]
)
def test_what_is_not_a_series(value):
    with pytest.raises(DataError, match="the query"):
        to_series(value, "the query")


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (np.arange(2, dtype=np.uint8), "INTEGER", [0, 1]),
        ([1, None], "INTEGER", [1, None]),
        (np.array([0.5, np.nan], np.float32), "REAL", [0.5, None]),
        (np.array(["a", "b"]), "TEXT", ["a", "b"]),
        (pd.Series(["a", None], dtype="category"), "TEXT", ["a", None]),
        (pl.Series(["a", "b"], dtype=pl.Categorical), "TEXT", ["a", "b"]),
        (np.array([True, False]), "BOOLEAN", [True, False]),
        ([date(2024, 1, 2)], "TIMESTAMP", [datetime(2024, 1, 2)]),
        (pd.to_datetime(["2024-01-02 01:00+01:00"]), "TIMESTAMP", [datetime(2024, 1, 2)]),
        (range(2), "INTEGER", [0, 1]),
        ([None], "TEXT", [None]),
    ],
)
def test_scalar_columns(values, kind, expected):
    array = to_column("c", values)
    assert (infer_column("c", array).type.name, array.to_pylist()) == (kind, expected)


@pytest.mark.parametrize(
    "values", ["abc", 3, [1, "a"], [[1]], [2**70], np.array([2**63], np.uint64)]
)
def test_what_is_not_a_scalar_column(values):
    with pytest.raises(DataError, match="olumn c"):
        to_column("c", values)


WHO = {"who": list("abcdef")}
LONG = {"who": np.repeat(WHO["who"], 20), "at": np.tile(DAYS, 6), "v": ROWS.ravel()}


@pytest.mark.parametrize(
    ("frame", "columns"),
    [
        (pd.DataFrame(ROWS), {}),
        (pd.DataFrame(ROWS, index=WHO["who"]), {"name": WHO["who"]}),
        (pd.DataFrame(ROWS).assign(**WHO), WHO),
        (pd.DataFrame(ROWS, columns=DAYS), {}),
        (pd.DataFrame(ROWS.T, DAYS, WHO["who"]), {"name": WHO["who"]}),
        (pd.DataFrame(ROWS.T, DAYS.to_period(), WHO["who"]), {"name": WHO["who"]}),
        (pd.DataFrame(ROWS.T, DAYS), {"name": list("012345")}),
        (pd.DataFrame({**WHO, "x": list(ROWS)}), WHO),
        (pd.Series(list(ROWS)), {}),
        (pd.DataFrame(LONG), WHO),
        (pd.DataFrame(LONG).set_index(["who", "at"]), WHO),
        (pl.DataFrame(ROWS), {}),
        (pl.DataFrame({**WHO, "x": ROWS}), WHO),
        (pl.DataFrame(LONG).lazy(), WHO),
        (pa.table({**WHO, "x": SERIES}), WHO),
        ({**WHO, "x": ROWS}, WHO),
        ([{"who": who, "x": row} for who, row in zip("abcdef", SERIES, strict=True)], WHO),
    ],
)
def test_frames(frame, columns):
    loaded = load(frame)
    assert (loaded.series, loaded.columns) == (SERIES, columns)


def test_a_pandas_series_is_a_recording_with_its_times():
    loaded = load(pd.Series(ROWS[0], DAYS))
    assert (loaded.series, loaded.times, loaded.schema.series.fixed_length) == (
        SERIES[:1],
        list(DAYS),
        None,
    )


def test_a_gap_in_a_frame_is_named():
    frame = pd.DataFrame(ROWS.copy())
    frame.iloc[4, 7] = np.nan
    with pytest.raises(DataError, match=r"row 4, column 8 \('7'\): the sample is missing"):
        load(frame)


def test_resampling():
    loaded = load([ROWS[0], ROWS[1, :7]], length=11)
    for got, row in zip(loaded.rows, [ROWS[0], ROWS[1, :7]], strict=True):
        np.testing.assert_allclose(
            got, np.interp(np.linspace(0, len(row) - 1, 11), range(len(row)), row)
        )


def test_cutting():
    loaded = load({"who": ["a", "b", "c"], "x": [[0, 1, 2, 3, 4], [9], [5, 6, 7]]}, cut=3, step=2)
    assert loaded.series == [[0, 1, 2], [2, 3, 4], [5, 6, 7]]
    assert loaded.columns == {
        "who": ["a", "a", "c"],
        "source": [0, 0, 2],
        "source_start": [0, 2, 0],
    }
    with pytest.raises(DataError, match="longer than every series"):
        load(ROWS, cut=21)


@pytest.mark.parametrize(
    "options", [{"cut": 0}, {"step": 2}, {"length": 1.5}, {"missing": "zero"}, {"encoding": "zlib"}]
)
def test_bad_options(options):
    with pytest.raises(ProgrammingError, match=next(iter(options))):
        load(ROWS, **options)


def test_random_walks_do_not_depend_on_the_memory_limit():
    small, large = (
        np.concatenate(
            [b.series for b in random_walks(999, 64, 7, Control(memory_limit=n)).batches]
        )
        for n in (1, 2**32)
    )
    assert np.array_equal(small, large)
    assert np.diff(small).std() == pytest.approx(1, abs=0.02)
