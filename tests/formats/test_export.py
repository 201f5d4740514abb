"""What COPY TO writes reads back the same, here and in other programs."""

import csv
import json
import os
from datetime import datetime

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dumpydb.common.control import Control
from dumpydb.convert.arrays import to_series
from dumpydb.convert.arrow import series_to_arrow
from dumpydb.errors import DataError, OperationalError, ProgrammingError
from dumpydb.formats import write_file
from tests.formats.support import load

FORMS = ["csv", "tsv", "csv.gz", "json", "jsonl", "parquet", "arrow"]
COLUMNS = {
    "text": ["=1+1", "", None, ' "a",\r\nb ', "'-x"],
    "digits": ["1", "2", "3", None, "5"],
    "dates": ["2024-01-01"] * 5,
    "label": [1.0, 2.0, None, -4.0, 5.0],
    "big number": [2**63 - 1, -(2**63), None, 0, 1],
    "flag": [True, False, None, True, True],
    "time": [datetime(2024, 1, 2, 3, 4, 5, 6), None, *[datetime(1900, 1, 1)] * 3],
}


def write(path, columns, **options):
    table = pa.table(columns)
    return write_file(path, table.schema, table.to_batches(2), options, Control())


def lists(rows, dtype=np.float64):
    return series_to_arrow(to_series([np.array(row, dtype) for row in rows], "rows"))


@pytest.mark.parametrize("form", FORMS)
def test_every_type_reads_back(tmp_path, form):
    rows = [[1e9 + 0.001, 1e9], [1], [0.1, 2, 3], [-1e-30, 1e30], [4, 5]]
    ids = [9, 0, 2**62 + 1, 3, 4]
    assert write(tmp_path / f"a.{form}", {"id": ids, **COLUMNS, "signal": lists(rows)}) == 5
    created = load(tmp_path / f"a.{form}")
    for loaded in created, load(tmp_path / f"a.{form}", created.schema):
        assert (loaded.ids, loaded.columns, loaded.series) == (ids, COLUMNS, rows)
        assert list(loaded.types.values()) == [
            *["TEXT"] * 3,
            "REAL",
            "INTEGER",
            "BOOLEAN",
            "TIMESTAMP",
        ]


@pytest.mark.parametrize("form", ["csv", "json", "parquet", "npy"])
def test_float32_reads_back_bit_for_bit(tmp_path, form):
    bits = np.random.default_rng(0).integers(0, 2**32, (20, 50), np.uint32)
    bits[0, :4] = 0x15AE43FD, 0x80000000, 0x7F7FFFFF, 1
    rows = np.nan_to_num(bits.view(np.float32))
    rows[1] = 1e6 + np.arange(50) / 16
    write(tmp_path / f"a.{form}", {"series": series_to_arrow(rows)})
    loaded = load(tmp_path / f"a.{form}")
    assert np.array(loaded.rows, np.float32).tobytes() == rows.tobytes()
    assert loaded.series[1] == rows[1].tolist()


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.none() | st.text(max_size=6) | st.text("=+-'\",;\t\r\n\\ #[]1.", max_size=6),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(["csv", "json"]),
)
@example([";\r"], "csv")
@example(["a", "b", "0"], "csv")
@example(["a;\nb;\nc;\nd;\n"], "csv")
def test_any_text_reads_back(tmp_path_factory, texts, form):
    path = tmp_path_factory.getbasetemp() / f"text.{form}"
    write(path, {"note": pa.array(texts, pa.string()), "series": lists([[1, 2]] * len(texts))})
    assert load(path).columns == {"note": texts}


@pytest.mark.parametrize("header", ["", "label," + ",".join("abcdefghij") + "\n"])
def test_rows_named_by_words_above_rows_named_by_numbers_are_never_skipped(tmp_path, header):
    lines = (f"{name},0.5,{'1.5,' * 8}{i}.5\n" for i, name in enumerate(["x", "y", *"1234567"]))
    (tmp_path / "a.csv").write_text(header + "".join(lines))
    loaded = load(tmp_path / "a.csv")
    assert [row[-1] for row in loaded.series] == [i + 0.5 for i in range(9)]


def test_a_semicolon_that_ends_one_cell_is_text(tmp_path):
    notes = [*"abcdefg", "h;"]
    (tmp_path / "a.csv").write_text("series,note\n" + "".join(f'"[1,2]",{n}\n' for n in notes))
    assert load(tmp_path / "a.csv").columns == {"note": notes}


@pytest.mark.parametrize("form", [*FORMS, "npy"])
def test_no_rows(tmp_path, form):
    write(tmp_path / f"a.{form}", {"id": pa.array([], pa.int64()), "series": lists([[1]])[:0]})
    assert load(tmp_path / f"a.{form}").series == []


def test_other_programs_can_read_it(tmp_path):
    columns = {
        "=note": ["=cmd()", "@x"],
        "n": [-1, None],
        "series": lists([[0.1, 2], [3]], np.float32),
    }
    for form in "csv", "json", "npy":
        write(tmp_path / f"a.{form}", columns)
    with open(tmp_path / "a.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=note", "n", "series"],
            ["'=cmd()", "-1", "[0.1,2]"],
            ["'@x", "", "[3]"],
        ]
    assert json.loads((tmp_path / "a.json").read_text())[0] == {
        "=note": "=cmd()",
        "n": -1,
        "series": [0.1, 2],
    }
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.float32([[0.1, 2], [3, np.nan]]))
    assert [len(row) for row in load(tmp_path / "a.npy").rows] == [2, 1]


@pytest.mark.parametrize("form", ["csv", "json", "parquet", "npy"])
def test_a_failure_leaves_the_old_file(save, tmp_path, form):
    batch = pa.record_batch({"series": lists([[1, 2]])})

    def failing():
        yield batch
        raise DataError("no more")

    path = save("old", f"a.{form}")
    with pytest.raises(DataError, match="no more"):
        write_file(path, batch.schema, failing(), {}, Control())
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", [path.name])


def test_refusals(tmp_path):
    with pytest.raises(OperationalError, match="Cannot write"):
        write(tmp_path / "absent" / "a.csv", {"n": [1]})
    for name, options, message in [
        ("a.xlsx", {}, "cannot write 'xlsx'"),
        ("a.csv", {"cut": 3}, "does not apply"),
        ("a.npy", {}, "only columns of numbers"),
    ]:
        with pytest.raises(ProgrammingError, match=message):
            write(tmp_path / name, {"n": ["x"]}, **options)
    assert not os.listdir(tmp_path)
