"""Tells a class label or a row number from a sample, at either end of rows that have no names.

Labels are whole numbers, so one beside fractions stands out. Among other whole numbers it must
have few values, and be out of character with its neighbours. The thresholds are judgements,
each with its reason; where they leave doubt the verdict is UNCLEAR, and the user is asked.
"""

from __future__ import annotations

import enum

import numpy as np

from dumpydb.common.model import Array

NEIGHBOURS = 8  # columns looked at beside the one in question

# A sample differs from the next about as much as the others do; three times that is a jump.
_JUMP = 3
# If a share p of samples is whole, a column of n is whole by chance with probability p ** n. That
# says little above nine in ten, where the series are counts with a few fractions among them.
_BY_CHANCE, _MOSTLY_WHOLE = 0.02, 0.9
# Classes are numbered from about 0 or 1 on, and so the first is small.
_LARGEST_FIRST_CLASS = 20
# Among 10 rows, classes would nearly always repeat, so values that do not are keys.
_ROWS_FOR_KEYS = 10
# Of random values, five ascend once in 120 times, and in even steps far more rarely.
_ROWS_FOR_A_COUNT = 5
# Fewer rows than this cannot show two classes of three.
_ROWS_FOR_CLASSES = 6
# Neighbours that are samples of the same signal mostly lie in its range; a third is "mostly not".
_LITTLE_OVERLAP = 0.35
# With this many rows, classes of like size tell labels from a clipped signal's rare values.
_ROWS_FOR_BALANCE = 30
_UNEVEN_STEPS = 0.02  # of a step, which lets times that were rounded for printing still count


class EndColumn(enum.Enum):
    """What the first or last column of rows without names is taken to be."""

    SAMPLE = enum.auto()
    LABEL = enum.auto()
    KEY = enum.auto()
    UNCLEAR = enum.auto()


def is_whole(values: Array) -> bool:
    """Whether there are values other than NaN, and all of those are whole numbers."""
    present = values[~np.isnan(values)]
    return bool(len(present) and (present == np.rint(present)).all())


def counts(values: Array) -> bool:
    """Whether the values go up in even steps."""
    steps = np.diff(values)
    return bool(
        len(steps) and steps[0] > 0 and (np.abs(steps - steps[0]) <= _UNEVEN_STEPS * steps[0]).all()
    )


def judge(block: Array) -> EndColumn:
    """Returns whether the first column of `block` is a sample, a label, a key or unclear.

    `block` holds some rows of the column in question, then of its neighbours, going inwards.
    """
    block = block.astype(np.float64)
    is_present = np.isfinite(block[:, 0])
    if block.shape[1] < 3 or is_present.mean() <= 0.5:
        return EndColumn.SAMPLE
    edge, inner = block[is_present, 0], block[is_present, 1:]
    known = inner[np.isfinite(inner)]
    if not is_whole(edge) or not len(known):
        return EndColumn.SAMPLE
    rows, classes = len(edge), np.unique(edge)
    offset = _mean(np.abs(inner[:, 0] - edge))
    step = _mean(np.abs(np.diff(inner[:, :4], axis=1)))
    jumps = offset > _JUMP * step
    is_key = rows >= _ROWS_FOR_KEYS and len(classes) == rows
    whole_share = float((known == np.rint(known)).mean())
    if whole_share < _MOSTLY_WHOLE and whole_share**rows < _BY_CHANCE:
        if len(classes) > 1 or jumps:
            return EndColumn.KEY if is_key else EndColumn.LABEL
        could_be_class = (
            rows > 2 and 0 < abs(edge[0]) <= _LARGEST_FIRST_CLASS and offset > 0.1 * abs(edge[0])
        )
        return EndColumn.UNCLEAR if could_be_class else EndColumn.SAMPLE
    if rows >= _ROWS_FOR_A_COUNT and counts(edge) and not counts(inner[:, 0]):
        return EndColumn.KEY if is_key or jumps else EndColumn.SAMPLE
    is_compact = (
        classes[-1] - classes[0] <= 2 * len(classes) and abs(classes[0]) <= _LARGEST_FIRST_CLASS
    )
    if not is_compact or rows < 3:
        return EndColumn.SAMPLE
    if jumps and (block.shape[1] > NEIGHBOURS or rows >= _ROWS_FOR_CLASSES):
        return EndColumn.LABEL
    return EndColumn.LABEL if _has_fewer_values(edge, inner[:, :3]) else EndColumn.SAMPLE


def _mean(values: Array) -> float:
    """Returns the mean of the finite values, or NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def _has_fewer_values(edge: Array, inner: Array) -> bool:
    """Whether the `edge` column has a few common values where its neighbours have many."""
    classes, sizes = np.unique(edge, return_counts=True)
    variety = min(len(np.unique(column)) for column in inner.T)
    if len(edge) < _ROWS_FOR_CLASSES or not 2 <= len(classes) <= variety / 2:
        return False
    overlap = ((inner >= classes[0]) & (inner <= classes[-1])).mean()
    return bool(
        overlap < _LITTLE_OVERLAP
        or (len(edge) >= _ROWS_FOR_BALANCE and sizes.min() * 4 >= sizes.mean())
    )
