"""Finds the rows of a column that hold the same series, so that each is worked on once.

A search repeats a recording for each of its matches, and a join for each of its partners.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs


class Repeats(NamedTuple):
    """Which rows repeat an earlier one: row i is the same as row `firsts[numbers[i]]`."""

    firsts: Array  # the first row of each kind, ascending
    numbers: Array

    @classmethod
    def among(cls, keys: Sequence[Array], size: int) -> Repeats:
        """Finds the repeats among `size` rows. Rows are the same if they are equal in every key."""
        rows = np.arange(size)
        if size <= 1 or any((key[1:] > key[:-1]).all() for key in keys):
            return cls(rows, rows)
        varying = [key for key in keys if (key != key[0]).any()]
        if not varying:
            return cls(rows[:1], np.zeros_like(rows))
        order = np.lexsort(varying[::-1])
        are_new = np.logical_or.reduce([begin_runs(key[order]) for key in varying])
        first_of_row = np.empty_like(rows)
        first_of_row[order] = order[are_new][are_new.cumsum() - 1]
        are_first = first_of_row == rows
        return cls(np.flatnonzero(are_first), (are_first.cumsum() - 1)[first_of_row])

    def __bool__(self) -> bool:
        """Returns whether any row repeats another."""
        return len(self.firsts) < len(self.numbers)
