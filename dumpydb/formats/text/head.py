"""The first rows of a text file, from which its shape is told."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dumpydb.formats.text.cells import (
    Cells,
)
from dumpydb.formats.text.spellings import (
    Kind,
    is_among,
    kinds_of,
    majority,
)
from dumpydb.model import Array


class Head:
    """The first rows, each cell with its Kind."""

    def __init__(self, cells: Cells, missing_words: Sequence[str]) -> None:
        self.cells, self.count = cells, len(cells.widths)
        self._missing_words = missing_words
        self.text = cells.text(np.arange(len(cells.starts)))
        self.kinds = kinds_of(self.text)
        self.kinds[is_among(self.text, missing_words)] = Kind.EMPTY
        self.row_of = np.repeat(np.arange(self.count), cells.widths)
        self.filled = self.per_row(cells.ends > cells.starts)

    def per_row(self, flags: Array) -> Array:
        return np.bincount(self.row_of[flags], minlength=self.count)

    def span(self, row: int) -> slice:
        return slice(self.cells.offsets[row], self.cells.offsets[row + 1])

    def column_kinds(self, first_row: int) -> Array:
        body = slice(self.cells.offsets[first_row], None)
        return majority(self.kinds[body], self.cells.columns[body], int(self.cells.widths.max()))

    def agreement(self, expected: Array) -> tuple[Array, Array]:
        """How many cells of each row hold the numbers or times `expected`, and how many do not."""
        wanted = expected[self.cells.columns]
        is_checked = ~np.isin(wanted, [Kind.EMPTY, Kind.TEXT]) & (self.kinds != Kind.EMPTY)
        fits = self.kinds == wanted
        return self.per_row(is_checked & fits), self.per_row(is_checked & ~fits)

    def follows_a_blank(self, row: int) -> bool:
        """Whether an empty line, which is no row, lies between this row and the one before."""
        first = self.cells.offsets[row]
        between = self.cells.block.data[self.cells.ends[first - 1] : self.cells.starts[first]]
        return row > 0 and max(between.count(b"\n"), between.count(b"\r") // 2) > 1

    def part(self, start: int, stop: int) -> Head:
        """Only these rows."""
        if (start, stop) == (0, self.count):
            return self
        cells, kept = self.cells, slice(*self.cells.offsets[[start, stop]])
        cells = replace(
            cells,
            starts=cells.starts[kept],
            ends=cells.ends[kept],
            widths=cells.widths[start:stop],
            quoted=cells.quoted[kept],
        )
        return Head(cells, self._missing_words)
