"""What a sheet holds that its cells, as text, do not show."""

import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from dumpydb.errors import DataError
from tests.formats.support import load


def write_sheet(path, rows, formats=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, number_format in (formats or {}).items():
        book.active[cell].number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("margin", [[], [None]])
@pytest.mark.parametrize("above", [[], ["v"], ["Levels of the Inn", None, "v"]])
def test_a_lone_column_keeps_its_errors_and_empty_cells(tmp_path, margin, above):
    cells = [*above, 1, 2, "#N/A", 4, None, 6]
    path = write_sheet(tmp_path / "a.xlsx", [[*margin, cell] for cell in cells])
    assert_array_equal(load(path, missing="keep").rows, [[1, 2, nan, 4, nan, 6]])
    with pytest.raises(DataError, match=f"line {len(above) + 3}.*missing"):
        load(path)


def test_errors_at_the_ends_of_a_lone_column_are_counted(tmp_path, summary):
    cells = ["v", "#N/A", "#N/A", 1, 2, 3, "#DIV/0!"]
    assert load(write_sheet(tmp_path / "a.xlsx", [[cell] for cell in cells])).series == [[1, 2, 3]]
    assert "2 empty or error cells above the first number" in summary()
    assert "1 empty or error cell below the last number" in summary()


def test_an_empty_row_of_a_wider_sheet_is_no_sample(tmp_path):
    path = write_sheet(tmp_path / "a.xlsx", [["Runs"], [], [1, 5, 3], [], [4, 2, 6]])
    assert load(path).series == [[1, 5, 3], [4, 2, 6]]


def test_a_panic_in_calamine_is_a_data_error(tmp_path):
    rows = [["t", "v"], [45000, 1], [-1e20, 2]]
    path = write_sheet(tmp_path / "a.xlsx", rows, {"A2": "yyyy-mm-dd", "A3": "yyyy-mm-dd"})
    with pytest.raises(DataError, match="sheet 'Sheet'"):
        load(path)
