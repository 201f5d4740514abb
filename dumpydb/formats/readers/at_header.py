"""What .ts, .tsf and .arff share: lines that begin with @, and then delimited data."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from dumpydb.convert.arrow import numpy_of
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.delimited import TextGrid
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind

_MAX_HEADER_BYTES = 2**26
_ATTRIBUTE = re.compile(r"""('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""")


@dataclass(frozen=True)
class AtHeader:
    """The lines that begin with @ above the data of a .ts, .tsf or .arff file."""

    tags: list[tuple[str, str]]  # each @line, as its keyword in lower case and the rest
    end: int  # where the data starts

    def says(self, keyword: str) -> bool:
        """Whether the header has the line "@keyword true"."""
        return any(tag == keyword and rest.lower().startswith("true") for tag, rest in self.tags)


def read_header(source: Input) -> AtHeader:
    """Reads the @ lines up to @data, and raises DataError if there is no such line."""
    for size in 2**16, 2**21, _MAX_HEADER_BYTES:
        data = source.read(0, size)
        if found := re.search(rb"(?i)(?<![^\r\n])[ \t]{0,80}@data[ \t]*(?![^\r\n])", data):
            lines = re.findall(
                r"(?m)^[ \t]*@(\w+)(.*)", data[: found.start()].decode().replace("\r", "\n")
            )
            return AtHeader([(tag.lower(), rest.strip()) for tag, rest in lines], found.end())
    raise DataError(f"{source.name} has no line @data, after which its series should come.")


def first_line(source: Input, header: AtHeader) -> bytes:
    """Returns the first line of data that is not blank or a comment, or b""."""
    size = 2**16
    while True:
        data = source.read(header.end, size)
        lines = [line for line in data.splitlines() if line.strip()[:1] not in b"#%"]
        if len(lines) > 1 or len(data) < size or size > _MAX_HEADER_BYTES:
            return lines[0] if lines else b""
        size *= 8


def data_grid(source: Input, shape: Shape, job: Job) -> TextGrid:
    """Returns the lines below @data as a Grid. Refuses none, and a wrong number of fields."""
    grid = TextGrid(source, shape, job)
    if not grid.rows:
        raise DataError(f"{source.name} has no rows of data.")
    expected = len(shape.kinds)
    for column in (expected - 1, expected) if Kind.LIST in shape.kinds else ():
        is_present = numpy_of(grid.cells(column).is_valid())
        if (is_wrong := is_present != (column < expected)).any():
            place = grid.row_place(int(np.argmax(is_wrong)))
            raise DataError(f"{source.name}, {place}: the line does not have {expected} fields.")
    return grid


def attribute(rest: str, source: Input) -> tuple[str, str]:
    """Returns the name and the lower-case type in the `rest` of an @attribute line."""
    if not (found := _ATTRIBUTE.fullmatch(rest)):
        raise DataError(f"{source.name} has an @attribute without a name.")
    return found[1].strip("'\""), found[2].lower()
