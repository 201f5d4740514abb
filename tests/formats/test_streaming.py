"""Loads larger than the memory limit, whose later rows differ from the first."""

import json
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dumpydb.common.control import Control
from dumpydb.errors import DataError, OperationalError
from dumpydb.formats import open_source
from tests.formats.support import load, table

SMALL = 2**19
ROWS = np.random.default_rng(0).normal(size=(3000, 20)).round(3).tolist()


def test_the_schema_fits_the_last_row_too(save):
    rows = [[n % 3, *row] for n, row in enumerate(ROWS)] + [["other", *ROWS[0], 1.5]]
    loaded = load(save(table(*rows)), memory_limit=SMALL)
    assert loaded.batches > 1
    assert loaded.series == [row[1:] for row in rows]
    assert (loaded.columns["label"], loaded.schema.series.fixed_length) == (
        [str(row[0]) for row in rows],
        None,
    )


def test_the_types_of_json_fit_the_last_record_too(save):
    records = [{"a": 1, "b": 1, "s": row} for row in ROWS] + [
        {"a": 0.5, "b": "x", "c": True, "s": [1]}
    ]
    loaded = load(save(json.dumps(records), "a.json"), memory_limit=SMALL)
    assert loaded.types == {"a": "REAL", "b": "TEXT", "c": "BOOLEAN"}
    assert loaded.series == [*ROWS, [1]]


def test_a_late_bad_cell_is_named(save):
    with pytest.raises(DataError, match="line 3001, column 3: 'x'"):
        load(save(table(*ROWS, [1, 2, "x"])), memory_limit=SMALL)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_shuffled_long_file(save, tmp_path, form):
    cells = [(f"k{key}", time, v) for key, row in enumerate(ROWS) for time, v in enumerate(row)]
    cells = [cells[n] for n in np.random.default_rng(1).permutation(len(cells))]
    path = save(table(["key", "time", "v"], *cells))
    if form == "parquet":
        pq.write_table(pa.table(list(zip(*cells, strict=True)), ["key", "time", "v"]), path)
    loaded = load(path, memory_limit=SMALL)
    assert loaded.series == [ROWS[int(key[1:])] for key in loaded.columns["key"]]
    assert len(loaded.rows) == len(ROWS)


@pytest.mark.parametrize("seed", range(5))
def test_gaps_across_chunks_are_filled_as_numpy_fills_them(seed):
    random = np.random.default_rng(seed)
    rows = [random.normal(size=length) for length in random.integers(1, 9000, 6)]
    for row in rows:
        for start in random.integers(-500, len(row), 3):
            row[max(start, 0) : min(start + random.integers(500, 5000), len(row) - 1)] = np.nan
    for got, row in zip(
        load(rows, memory_limit=SMALL, missing="interpolate").rows, rows, strict=True
    ):
        known = np.flatnonzero(~np.isnan(row))
        np.testing.assert_allclose(got, np.interp(range(len(row)), known, row[known]), atol=1e-12)


def test_a_recording_is_never_held_in_memory(save):
    path = save(b"1.5\n2.5\n" * 10**6)
    load(save("1\n2\n", "warm.csv"))
    tracemalloc.start()
    with open_source(path, {}, Control(memory_limit=2**23)) as source:
        total = sum(batch.series.sum() for batch in source.batches)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 4e6
    assert peak < 2**23


def test_a_load_reports_progress_and_can_be_interrupted(save):
    def cancel(task, share):
        control.cancelled = share > 0.5

    control = Control(memory_limit=SMALL, on_progress=cancel)
    with pytest.raises(OperationalError, match="interrupted"):
        open_source(save(table(*ROWS)), {}, control)
