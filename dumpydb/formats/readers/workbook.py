"""Spreadsheets, whose cells are read as delimited text."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, choose, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.containers import extra_module

_BYTES_A_CELL = 32  # in the dense range that calamine builds for a sheet
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?\s*")


def sheet_as_csv(source: Input, job: Job) -> Input:
    """Returns the chosen sheet of a workbook as a temporary CSV file.

    Titles, headers and bad cells are then treated as in any other text file.
    """
    calamine = extra_module("python_calamine", "excel", source)
    if zipfile.is_zipfile(source.file):
        _check_workbook(source)
    source.file.seek(0)
    with _panic_reported(source.name):
        workbook = calamine.CalamineWorkbook.from_filelike(source.file)
    names = workbook.sheet_names
    if job.options.dataset is None and len(names) > 1:
        kinds = (str, int, float) if job.options.layout == "table" else (int, float)
        names = [name for name in names if _has_cells(workbook, name, kinds, source)]
    name = names[choose(names, job.options.dataset, "dataset", source.name)]
    job.note(f"sheet {cited(name)}")
    where = f"{source.name}, sheet {cited(name)}"
    with _panic_reported(where):
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    widths = [len(row) - row.count("") for row in rows]
    if 0 in widths and 1 in widths:
        _mark_missing(rows, widths, job)
    text = io.TextIOWrapper(job.scratch.file(), "utf-8", newline="")
    writer = csv.writer(text)
    for row, width in zip(rows, widths, strict=True):
        job.scratch.control.poll()
        writer.writerow(map(_cell_text, row) if width else ())
    return Input(where, "csv", text.detach())


@contextmanager
def _panic_reported(where: str) -> Iterator[None]:
    """Turns a panic of calamine, the Rust library that reads workbooks, into DataError.

    A panic is not an Exception, and its class cannot be imported.
    """
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"{where} cannot be read: calamine fails on it with {cited(error)}. Look for a cell "
            "that is formatted as a date but holds a huge number, or save the sheet as CSV."
        ) from None


def _mark_missing(rows: list[list[Any]], widths: list[int], job: Job) -> None:
    """Writes "NA" into the empty rows within a lone column of numbers, so that they are gaps.

    calamine gives an error such as #N/A as an empty cell too. `widths` are the rows' counts of
    filled cells, and are updated.
    """

    def number_in(row: int) -> int | None:
        """Returns the column of a row's only filled cell if that is a number, or else None."""
        cells = enumerate(rows[row]) if widths[row] == 1 else ()
        return next((at for at, cell in cells if _NUMBER.fullmatch(str(cell))), None)

    if 2 * widths.count(1) <= len(widths) - widths.count(0):
        return
    first = next((row for row in range(len(rows)) if number_in(row) is not None), None)
    if first is None:
        return
    column = number_in(first)
    last = next(row for row in reversed(range(len(rows))) if number_in(row) == column)
    for row in range(first, last):
        if not widths[row]:
            rows[row][column or 0], widths[row] = "NA", 1
    # At either end they may as well set the numbers apart from a title, or be spare formulas.
    above = next((first - 1 - row for row in reversed(range(first)) if widths[row]), 0)
    below = 0 if any(widths[last + 1 :]) else len(rows) - last - 1
    for count, side in (above, "above the first"), (below, "below the last"):
        if count:
            job.note(LoadWarning(f"{counted(count, 'empty or error cell')} {side} number left out"))


def _cell_text(cell: object) -> str:
    """Returns a cell as text, with a whole float written as an integer."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _has_cells(workbook: Any, name: str, kinds: tuple[type, ...], source: Input) -> bool:
    """Whether the first 100 rows of a sheet have more than one filled cell of these `kinds`."""
    with _panic_reported(f"{source.name}, sheet {cited(name)}"):
        rows = workbook.get_sheet_by_name(name).to_python(nrows=100)
    cells = (cell for row in rows for cell in row)
    return sum(isinstance(cell, kinds) and cell != "" for cell in cells) > 1


def _check_workbook(source: Input) -> None:
    """Refuses a zipped workbook that would take too much memory to read.

    Two cells in far corners of a sheet would make the reader allocate all that lies between.
    """
    with zipfile.ZipFile(source.file) as archive:
        source.check_expansion(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/") or not name.endswith(".xml"):
                continue
            sheet = archive.read(name)
            rows = max(map(int, set(re.findall(rb"""\sr=["'][A-Z]*(\d+)""", sheet))), default=0)
            letters = set(re.findall(rb"""\sr=["']([A-Z]+)""", sheet))
            last = max(letters, key=lambda column: (len(column), column), default=b"")
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(last[::-1]))
            source.check_expansion(rows * columns * _BYTES_A_CELL)
