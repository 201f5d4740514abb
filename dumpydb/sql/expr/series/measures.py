"""Functions that give one number for each series, reading the rows a chunk at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.common.ranges import groups
from dumpydb.engine.discovery.periods import NO_PERIOD, periods_of
from dumpydb.errors import ProgrammingError
from dumpydb.sql.expr.series import series_math
from dumpydb.sql.expr.series.channel_matching import matched_pair
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series_vectors import Repeated, SeriesVector, as_series, chunks
from dumpydb.sql.expr.vectors import Vector, constant_value, vector_of

_STEPS_FOR_A_PERIOD = 2**21  # of a longer series, only so many first ones are read


def statistic(function: Callable[[Ragged], Array], control: Control, operand: Vector) -> Vector:
    """Returns a REAL for each series: `function` of the samples of all its channels, less gaps."""
    series = as_series(operand)

    def of_rows(rows: Series) -> Array:
        return function(series_math.all_samples(rows, series.may_have_gaps))

    return vector_of("REAL", measured(control, of_rows, series), series.size)


def extreme(name: str, control: Control, operand: Vector) -> Vector:
    """Returns each series' least or greatest sample, as `name` is "min" or "max"."""
    if operand.kind != "SERIES":
        raise ProgrammingError(f"The aggregate {name} cannot be used here.")
    operation = np.minimum if name == "min" else np.maximum
    return statistic(functools.partial(series_math.reduced, operation), control, operand)


def period(control: Control, operand: Vector) -> Vector:
    """Returns each series' period in samples, or NULL where it has none."""
    series = as_series(operand)

    def of_rows(some: Series) -> Array:
        rows = Ragged.view(some)
        steps, found = rows.values.reshape(-1, series.width), np.empty(len(rows))
        for length, alike in groups(rows.lengths):
            own = steps[rows.offsets[alike, np.newaxis] + np.arange(length)]
            found[alike] = periods_of(own.swapaxes(1, 2))
        return found

    lengths = np.minimum(series.lengths, _STEPS_FOR_A_PERIOD)
    periods = measured(control, of_rows, series.slice(np.zeros_like(lengths), lengths))
    return vector_of("INTEGER", periods, series.size, periods == NO_PERIOD)


def euclidean(control: Control, left: Vector, right: Vector) -> Vector:
    """Returns the Euclidean distance between each row's two series, without normalising them."""
    return _measure_pairs(control, lambda a, b: series_math.dtw(a, b, 0, control), left, right)


def dtw(control: Control, left: Vector, right: Vector, radius: Vector | None = None) -> Vector:
    """Returns the DTW distance between each row's two series, in a band of `radius` or else 10%.

    The series are not normalised. A gap in either gives NULL.
    """
    window = "10%" if radius is None else constant_value(radius, "The radius of dtw")
    may_have_gaps = as_series(left).may_have_gaps or as_series(right).may_have_gaps

    def distances(a: Series, b: Series) -> Array:
        found = series_math.dtw(a, b, window, control)
        if may_have_gaps:  # the cheapest path is chosen by comparisons, which lose a NaN
            found[series_math.have_gaps(a) | series_math.have_gaps(b)] = np.nan
        return found

    return _measure_pairs(control, distances, left, right)


def correlation(control: Control, left: Vector, right: Vector) -> Vector:
    """Returns Pearson's correlation between each row's two series."""
    return _measure_pairs(control, series_math.correlation, left, right)


def _measure_pairs(
    control: Control, function: Callable[[Series, Series], Array], left: Vector, right: Vector
) -> Vector:
    """Returns `function` of each row's two series as a REAL, after lining up their channels."""
    pair = matched_pair(as_series(left), as_series(right))
    return vector_of("REAL", measured(control, function, *pair), left.size)


def measured(
    control: Control,
    function: Callable[..., Array],
    *operands: SeriesVector,
    shape: tuple[int, ...] = (),
) -> Array:
    """Reads the operands a chunk of rows at a time, and returns `function`'s value for each row.

    Each value has this `shape`. A row that repeats another is not read again. An operand that is
    the same in every row is passed to `function` as one series.
    """
    if not operands[0].size:
        return np.empty((0, *shape))
    repeats = Repeats.among([key for each in operands for key in each.identity()], operands[0].size)
    if repeats:
        operands = tuple(each.take(repeats.firsts) for each in operands)
    size, done = operands[0].size, 0
    values = np.empty((size, *shape))
    ones = [each.one.read() if isinstance(each, Repeated) else None for each in operands]
    for chunk in chunks(operands, size):
        control.report("Reading", done / size)
        pairs = zip(ones, chunk, strict=True)
        rows = [as_series(part).read() if one is None else one for one, part in pairs]
        values[done : done + chunk[0].size] = function(*rows)
        done += chunk[0].size
    return values[repeats.numbers] if repeats else values
