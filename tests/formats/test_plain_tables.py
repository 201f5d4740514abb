"""layout = 'table': typed columns, and no series."""

import json
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from dumpydb.common.model import Column, ColumnType, Schema
from dumpydb.errors import DataError, ProgrammingError
from tests.formats.support import load, table

COLUMNS = {
    "record": ["a 1", "b", "Total"],
    "age": [61, None, 48],
    "label": [1.0, 2.0, 2.5],
    "x1": [True, False, None],
    "seen": [datetime(2024, 3, day, 8) for day in (15, 13, 14)],
}
TYPES = ["TEXT", "INTEGER", "REAL", "BOOLEAN", "TIMESTAMP"]
ROWS = list(zip(*COLUMNS.values(), strict=True))
TARGET = Schema((Column("record", ColumnType.TEXT), Column("age", ColumnType.INTEGER)), None)


def as_text(delimiter):
    rows = (["" if cell is None else cell for cell in row] for row in ROWS)
    return table(COLUMNS, *rows, delimiter=delimiter)


def as_json():
    records = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]
    return json.dumps(records, default=datetime.isoformat)


def as_parquet(save):
    pyarrow.parquet.write_table(pa.table(COLUMNS), path := save(b"", "a.parquet"))
    return path


def as_workbook(save):
    book = pytest.importorskip("openpyxl").Workbook()
    pytest.importorskip("python_calamine")
    for row in (list(COLUMNS), *ROWS):
        book.active.append(row)
    book.save(path := save(b"", "a.xlsx"))
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda save: save(as_text(",")),
        lambda save: save("Patients\n\n" + as_text(";")),
        lambda save: save(as_text("\t")),
        lambda save: save(as_json(), "a.json"),
        as_parquet,
        as_workbook,
        lambda save: COLUMNS,
        lambda save: pa.table(COLUMNS),
        lambda save: pytest.importorskip("polars").DataFrame(COLUMNS),
        lambda save: pytest.importorskip("pandas").DataFrame(COLUMNS).astype({"age": "Int64"}),
    ],
)
def test_every_tabular_input(save, make):
    loaded = load(make(save), layout="table")
    assert (loaded.columns, list(loaded.types.values())) == (COLUMNS, TYPES)
    assert (loaded.schema.series_column, loaded.ids) == (None, [])
    assert [(row.shape, row.dtype) for row in loaded.rows] == [((0,), np.float32)] * 3


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (
            "who,room\nJo Day,Room 12\nAl Roe,\n",
            {"who": ["Jo Day", "Al Roe"], "room": ["Room 12", None]},
        ),
        ("who\nJo Day\nAl Roe\n", {"who": ["Jo Day", "Al Roe"]}),
        ("what,n\nm,kg\nsum,2\nmax,3\n", {"what": ["m", "sum", "max"], "n": ["kg", "2", "3"]}),
        ("a,1\nb,2\n", {"column_1": ["a", "b"], "column_2": [1, 2]}),
        (",series,zip\n0,a,007\n1,b,120\n", {"series": ["a", "b"], "zip": ["007", "120"]}),
        ("geo,2001,2002,2003\na,1,2,3\n", {"geo": ["a"], "2001": [1], "2002": [2], "2003": [3]}),
        ("id,n\n4,1\n4,2\n", {"name": [4, 4], "n": [1, 2]}),
        ("a,b\n", {"a": [], "b": []}),
        ('{"a": 1, "b": "x"}\n', {"a": [1], "b": ["x"]}),
    ],
)
def test_no_line_is_lost(save, text, columns):
    assert load(save(text), layout="table").columns == columns


def test_ids_and_text_as_an_export_writes_them(save):
    loaded = load(save('id,code\n7,"12"\n3,""\n5,\n'), layout="table")
    assert (loaded.ids, loaded.columns) == ([7, 3, 5], {"code": ["12", "", None]})


def test_missing_values_are_null(save):
    loaded = load(save("a,b\n1,-99\nERR,2\n"), layout="table", missing_values="-99,ERR")
    assert loaded.columns == {"a": [1, None], "b": [None, 2]}


def test_a_table_without_series_implies_the_layout(save):
    assert load(save("AGE,record\n61,100\n"), TARGET).columns == {"AGE": [61], "record": ["100"]}
    assert load(save("a,61\nb,48\n"), TARGET).columns == {"record": ["a", "b"], "age": [61, 48]}


def test_several_files_in_small_batches(save):
    for part in range(2):
        rows = ([n, n / 2] for n in range(part * 40_000, (part + 1) * 40_000))
        path = save(table(["id", "half"], *rows), f"part{part}.csv")
    loaded = load(path.with_name("part*.csv"), memory_limit=2**22, layout="table")
    assert loaded.batches > 1 and loaded.ids == list(range(80_000))
    assert loaded.columns == {"half": [n / 2 for n in range(80_000)]}


def test_what_is_no_plain_table(save):
    with pytest.raises(DataError, match="holds series"):
        load(np.ones((2, 3)), TARGET)
    with pytest.raises(ProgrammingError, match="option cut"):
        load(COLUMNS, layout="table", cut=2)
    with pytest.raises(ProgrammingError, match="option layout"):
        load(COLUMNS, TARGET, layout="rows")
    with pytest.raises(ProgrammingError, match="needs one in each row"):
        load(COLUMNS, Schema.of_series(3), layout="table")
