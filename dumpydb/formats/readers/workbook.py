"""Spreadsheets, whose cells are read as delimited text."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from typing import Any

from dumpydb.formats.collection import Job, choose, cited
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import extra_module

_BYTES_A_CELL = 32  # in the dense range that calamine builds for a sheet


def sheet_as_csv(source: Input, job: Job) -> Input:
    """A sheet as text, so that titles, headers and bad cells are treated as in any other file."""
    calamine = extra_module("python_calamine", "excel", source)
    if zipfile.is_zipfile(source.file):
        _check_workbook(source)
    source.file.seek(0)
    workbook = calamine.CalamineWorkbook.from_filelike(source.file)
    names = workbook.sheet_names
    if job.options.dataset is None and len(names) > 1:
        kinds = (str, int, float) if job.options.layout == "table" else (int, float)
        names = [name for name in names if _has_cells(workbook.get_sheet_by_name(name), kinds)]
    name = names[choose(names, job.options.dataset, "dataset", source.name)]
    job.note(f"sheet {cited(name)}")
    text = io.TextIOWrapper(job.scratch.file(), "utf-8", newline="")
    writer = csv.writer(text)
    for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False):
        job.scratch.control.poll()
        writer.writerow(map(_cell_text, row) if any(cell != "" for cell in row) else ())
    return Input(f"{source.name}, sheet {cited(name)}", "csv", text.detach())


def _cell_text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _has_cells(sheet: Any, kinds: tuple[type, ...]) -> bool:
    cells = (cell for row in sheet.to_python(nrows=100) for cell in row)
    return sum(isinstance(cell, kinds) and cell != "" for cell in cells) > 1


def _check_workbook(source: Input) -> None:
    """Two cells in far corners of a sheet would make the reader allocate all that lies between."""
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
