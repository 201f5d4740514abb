"""Refusals of samples that cannot be stored or searched for, and warnings of rounded ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dumpydb.common.model import Array, Ragged, Series
from dumpydb.errors import DataError, DataWarning, warn

LARGEST_EXACT_INTEGER = 2**53  # float64 holds every integer up to this one


class NanSampleError(DataError):
    """A series that was to be stored or searched for holds a NaN."""

    def __init__(self, finding: str, rule: str) -> None:
        super().__init__(f"{finding}. {rule}")
        self.finding = finding  # such as "The query has NaN at position 3"
        self.rule = rule

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.finding, self.rule)


class MissingSampleError(DataError):
    """A load found a missing sample, which the option `missing` does not allow."""

    def __init__(self, place: str, advice: str) -> None:
        super().__init__(f"{place}: the sample is missing.{advice}")
        self.place = place
        self.advice = advice  # sentences on the options that would work, each after a space

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.place, self.advice)


def rounded_integer_text(number: int) -> str:
    """Returns the warning's text for an integer beyond 2**53, without a full stop."""
    return (
        f"integers beyond 2**53, such as {number}, are rounded (subtract a base from the samples "
        "to keep every digit)"
    )


def warn_of_rounded_integer(number: int) -> None:
    warn(DataWarning(f"In the series, {rounded_integer_text(number)}."))


def large_integers(values: Array) -> Array:
    """Returns the values of an integer array that lie beyond LARGEST_EXACT_INTEGER."""
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return np.empty(0, np.int64)
    return values[(values > LARGEST_EXACT_INTEGER) | (values < -LARGEST_EXACT_INTEGER)]


def warn_if_float64_rounds(arrays: Iterable[Array]) -> None:
    """Warns once if an integer in these arrays would change on becoming a float64."""
    for large in map(large_integers, arrays):
        if len(large):
            with np.errstate(invalid="ignore"):  # the largest round up, out of their type
                changed = large[large.astype(np.float64).astype(large.dtype) != large]
            if len(changed):
                return warn_of_rounded_integer(int(changed[0]))


def warn_if_made_floats(arrays: Iterable[Array]) -> None:
    """Warns once of large integers that are about to become floats, and so may be rounded."""
    for large in map(large_integers, arrays):
        if len(large):
            return warn_of_rounded_integer(int(large[0]))


def first_bad_sample(series: Series, keeps_gaps: bool = False) -> tuple[int, int, int]:
    """Returns the series, channel and step of the first sample that cannot be stored.

    That is one beyond float32's range or, unless gaps are kept, NaN. There must be one.
    """
    steps = Ragged.view(series)
    sizes = np.abs(steps.values.reshape(len(steps.values), -1).astype(np.float64))
    largest = float(np.finfo(np.float32).max)
    bad = sizes > largest if keeps_gaps else ~(sizes <= largest)
    step, channel = divmod(int(bad.argmax()), bad.shape[1])
    row = int(steps.offsets.searchsorted(step, "right")) - 1
    return row, channel, step - int(steps.offsets[row])


def bad_sample(place: str, position: int, value: Any, could_be_gap: bool = False) -> DataError:
    """Returns the error for a sample that is NaN, infinite or too large for float32."""
    number = float(value)
    what = "NaN" if math.isnan(number) else "infinity" if math.isinf(number) else f"{number:g}"
    rule = "are too large for float32" if math.isfinite(number) else "are not allowed in a series"
    subject = "Such values" if math.isfinite(number) else "NaN and infinity"
    hint = " With missing = 'keep', NaN is stored as a gap." * could_be_gap
    finding = f"{place} has {what} at position {position}"
    if what == "NaN":
        return NanSampleError(finding, f"{subject} {rule}.{hint}")
    return DataError(f"{finding}. {subject} {rule}.")


def bad_query(queries: Series) -> DataError:
    """Returns the error that names the first NaN, infinite or too large sample of `queries`.

    The queries are read one at a time, since overlapping views can stand for very many.
    """
    largest = float(np.finfo(np.float32).max)
    number = next(
        at
        for at in range(len(queries))
        if not np.abs(queries[at], dtype=np.float64).max(initial=0) <= largest
    )
    query = np.atleast_2d(queries[number])
    _, channel, step = first_bad_sample(query[np.newaxis])
    place = "The query" if len(queries) == 1 else f"Query {number}"
    if len(query) > 1:
        place = f"Channel {channel} of {place.lower()}"
    return bad_sample(place, step, query[channel, step])
