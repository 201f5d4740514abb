"""Exports of channels, gaps and timestamps, as lists and in the long layout."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from dumpydb.common.control import Control
from dumpydb.common.model import Ragged
from dumpydb.convert.arrow import series_to_arrow
from dumpydb.errors import ProgrammingError
from dumpydb.formats import write_file
from tests.formats.support import load

FORMS = ["csv", "tsv", "json", "jsonl", "parquet", "arrow"]
SCALARS = {"id": [7, 2, 5], "site": ["1", "b", "1"], "age": [30, 40, 30]}


def recordings(channels, lengths=(600, 2, 5)):
    generator = np.random.default_rng(0)
    shape = (len(channels),) if channels else ()
    rows = [generator.normal(size=(*shape, n)).astype(np.float32) for n in lengths]
    rows[0] += np.float32(1e5)
    rows[0][..., [0, 3, -1]] = np.nan
    if len(channels) > 2:
        for row in rows:
            row[0] = 4  # constant, yet a channel
    return rows


def stamps(rows):
    hours = [pd.date_range("2024-03-01", periods=row.shape[-1], freq="h") for row in rows]
    return [list(each.to_pydatetime()) for each in hours]


def write(path, rows, channels, times=None, scalars=SCALARS, **options):
    series = series_to_arrow(Ragged.of(rows))
    names = {"dumpydb.channels": json.dumps(channels)} if channels else None
    data = pa.table({name: values[: len(rows)] for name, values in scalars.items()})
    data = data.append_column(pa.field("series", series.type, metadata=names), series)
    if options.get("layout") == "long":
        times = pa.array(times or [None] * len(rows), pa.large_list(pa.timestamp("us")))
        data = data.append_column("__times__", times)
    return write_file(path, data.schema, data.to_batches(1), options, Control(memory_limit=2**20))


def assert_same(loaded, rows):
    assert len(loaded.rows) == len(rows)
    for got, expected in zip(loaded.rows, rows, strict=True):
        assert_array_equal(got.astype(np.float32), expected, strict=True)
    assert_array_equal(loaded.rows[0], rows[0])  # far from zero, so every digit counts
    assert loaded.ids == SCALARS["id"][: len(rows)]
    assert loaded.columns == {name: SCALARS[name][: len(rows)] for name in ("site", "age")}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [(), ("x", "y", "z")])
@pytest.mark.parametrize("count", [1, 3])
def test_lists_read_back(tmp_path, form, channels, count):
    rows = recordings(channels)[:count]
    write(path := tmp_path / f"a.{form}", rows, channels)
    loaded = load(path, missing="keep")
    assert_same(loaded, rows)
    numbered = tuple(map(str, range(len(channels))))
    assert loaded.channels == (channels if form in ("parquet", "arrow") else numbered)
    assert_same(load(path, loaded.schema.with_series(channels=channels), missing="keep"), rows)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [(), ("x", "t", "z"), ("0", "1", "2")])
@pytest.mark.parametrize("timed", [(), (0, 1, 2), (1,)])
def test_long_reads_back(tmp_path, form, channels, timed):
    rows = recordings(channels)
    times = [each if number in timed else None for number, each in enumerate(stamps(rows))]
    path = tmp_path / f"a.{form}"
    assert write(path, rows, channels, times, layout="long") == 607
    created = load(path, missing="keep", channels="all" if "0" in channels else None)
    assert created.channels == channels
    for loaded in created, load(path, created.schema, missing="keep"):
        assert_same(loaded, rows)
        pairs = zip(times, rows, strict=True)
        expected = [time for each, row in pairs for time in each or [None] * row.shape[-1]]
        assert loaded.times == (expected if timed else [])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [(), ("x", "y")])
@pytest.mark.parametrize("is_timed", [False, True])
def test_one_long_recording_reads_back(tmp_path, form, channels, is_timed):
    rows = recordings(channels)[:1]
    times = stamps(rows) if is_timed else None
    write(path := tmp_path / f"a.{form}", rows, channels, times, layout="long")
    assert_same(load(path, missing="keep", layout="long" if channels else None), rows)


def test_what_others_see(tmp_path):
    rows = [np.float32([[1, np.nan], [3, 4.5]])]
    write(tmp_path / "a.csv", rows, ("x", "y"), stamps(rows), {"id": [0]}, layout="long")
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "id,time,x,y",
        "0,2024-03-01 00:00:00,1.0,3.0",
        "0,2024-03-01 01:00:00,,4.5",
    ]
    write(tmp_path / "a.json", rows, ("x", "y"), scalars={"id": [0]})
    assert json.loads((tmp_path / "a.json").read_text())[0]["series"] == [[1, None], [3, 4.5]]
    write(tmp_path / "a.npy", [*rows, rows[0][:, :1]], ("x", "y"))
    assert_array_equal(np.load(tmp_path / "a.npy"), [rows[0], [[1, np.nan], [3, np.nan]]])


def test_refusals(tmp_path):
    rows = recordings(())
    with pytest.raises(ProgrammingError, match="two columns called value"):
        write(tmp_path / "a.csv", rows, (), scalars={"Value": [1, 2, 3]}, layout="long")
    with pytest.raises(ProgrammingError, match="does not apply to writing npy"):
        write(tmp_path / "a.npy", rows, (), layout="long")
