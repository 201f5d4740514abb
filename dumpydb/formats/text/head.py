"""Some rows of a text file, mostly the first, from which its shape is told."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array
from dumpydb.convert.arrow import arrow_of, numpy_of
from dumpydb.formats.text.cells import FAILED_CELL, Cells
from dumpydb.formats.text.spellings import Kind, is_among, kinds_of, majority, matches


class Head:
    """Some rows of a text file, with the Kind of each cell, from which to tell the file's shape."""

    def __init__(self, cells: Cells, missing_words: Sequence[str]) -> None:
        self.cells, self.count = cells, len(cells.widths)
        self._missing_words = missing_words
        self.text = cells.text(np.arange(len(cells.starts)))
        self.kinds = kinds_of(self.text, cells.columns)
        if Kind.NUMBER not in self.kinds:  # then marked numbers are all the samples there are
            self.kinds = kinds_of(self.text)
        self.kinds[is_among(self.text, missing_words)] = Kind.EMPTY
        self.row_of = np.repeat(np.arange(self.count), cells.widths)
        self.filled = self.per_row(cells.ends > cells.starts)
        self.is_named = self.kinds[cells.offsets[:-1]] == Kind.TEXT
        self.first_cells = self.text.take(arrow_of(cells.offsets[:-1]))

    @cached_property
    def is_comment(self) -> Array:
        """For each row, whether it starts with # or %, and not with an error such as #N/A."""
        return matches(self.first_cells, "^[#%]") & ~matches(self.first_cells, f"^{FAILED_CELL}$")

    @cached_property
    def first_recurs(self) -> Array:
        """For each row, whether another row starts with the same cell."""
        codes = numpy_of(self.first_cells.dictionary_encode().indices)
        return (np.bincount(codes)[codes] > 1) & ~self.is_comment

    def per_row(self, flags: Array) -> Array:
        """Returns how many cells of each row are flagged, given a flag for each cell."""
        return np.bincount(self.row_of[flags], minlength=self.count)

    def span(self, row: int) -> slice:
        """Returns the slice of `text` and `kinds` that holds one row's cells."""
        return slice(self.cells.offsets[row], self.cells.offsets[row + 1])

    def column_kinds(self, first_row: int) -> Array:
        """Returns the Kind that most cells of each column have, from `first_row` down."""
        body = slice(self.cells.offsets[first_row], None)
        return majority(self.kinds[body], self.cells.columns[body], int(self.cells.widths.max()))

    def follows_a_blank(self, row: int) -> bool:
        """Whether an empty line, which is no row, lies between this row and the one before."""
        first = self.cells.offsets[row]
        between = self.cells.block.data[self.cells.ends[first - 1] : self.cells.starts[first]]
        return row > 0 and (between.count(b"\n") or between.count(b"\r")) > 1

    def part(self, start: int, stop: int) -> Head:
        """Returns a Head of only the rows from `start` up to `stop`."""
        if (start, stop) == (0, self.count):
            return self
        rows = np.arange(self.count)
        return Head(self.cells.only((start <= rows) & (rows < stop)), self._missing_words)
