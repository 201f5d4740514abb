"""The functions that turn each series into a new one. They compute nothing until it is read."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from dumpydb.common.arguments import whole_number
from dumpydb.common.model import MAX_SERIES_LENGTH, Array, Series
from dumpydb.sql.expr.operators import numbers
from dumpydb.sql.expr.series import series_math
from dumpydb.sql.expr.series.channel_matching import matched_pair, one_channel
from dumpydb.sql.expr.series.derived import Stepwise, WholeFunction
from dumpydb.sql.expr.series_vectors import SeriesVector, as_series
from dumpydb.sql.expr.vectors import Vector, constant_value, vector_of


def channel(series: Vector, reference: Vector) -> Vector:
    """Returns one channel of each series, by its name or number."""
    return one_channel(as_series(series), constant_value(reference, "The channel"))


def znorm(operand: Vector) -> Vector:
    """Returns each series z-normalised, a channel at a time."""
    series = as_series(operand)
    function, lengths = series_math.znorm, series.lengths
    return WholeFunction(function, series, lengths, keeps_times=True, normalizes=True).result()


def sax(operand: Vector, *shape: Vector) -> Vector:
    """Returns each series' SAX word. `shape` may give the number of segments, and then of bits."""
    series = as_series(operand)
    sizes = [constant_value(vector, "The segments and bits of sax") for vector in shape]

    def words(rows: Series) -> Series:
        return series_math.sax(rows, *sizes)

    words(np.zeros((1, 256), np.float32))  # so that bad arguments fail now, not at the fetch
    lengths = np.minimum(series.lengths, (*sizes, 16)[0])
    return WholeFunction(words, series, lengths, keeps_times=False, normalizes=True).result()


def resample(operand: Vector, length: Vector) -> Vector:
    """Returns each series interpolated linearly to `length` steps, without timestamps."""
    series, count = (
        as_series(operand),
        _constant_count(length, "The length of resample", MAX_SERIES_LENGTH),
    )
    # In float64 from the start, so that Arrow keeps every digit of what is interpolated.
    in_float64 = Stepwise(np.float64, [series], series.channels, series.may_have_gaps)  # type: ignore[arg-type]
    function = functools.partial(series_math.resample, count=count)
    lengths = (series.lengths > 0) * count
    return WholeFunction(
        function, in_float64, lengths, keeps_times=False, normalizes=False
    ).result()


def diff(operand: Vector) -> Vector:
    """Returns the differences between each series' consecutive steps, which are one fewer."""
    series = as_series(operand)
    return Stepwise(series_math.differences, [series], series.channels, series.may_have_gaps, 1)


def smooth(operand: Vector, window: Vector) -> Vector:
    """Returns each series' moving mean over `window` steps, which is `window` - 1 steps shorter."""
    series, size = as_series(operand), _constant_count(window, "The window of smooth", 2**60)
    function = functools.partial(series_math.moving_means, size=size)
    return Stepwise(function, [series], series.channels, series.may_have_gaps, size - 1)


def _constant_count(vector: Vector, what: str, most: int) -> int:
    """Returns a constant operand as a whole number from 1 to `most`, or raises."""
    return whole_number(what, constant_value(vector, what), 1, most)


def sample_by_sample(function: Callable[..., Vector], *given: Vector) -> Vector:
    """Applies a function of numbers to every sample, where one or both operands are series.

    Where the function gives NULL, the result has a gap.
    """
    operands = [
        each if isinstance(each, SeriesVector) else _values_with_nan(each) for each in given
    ]
    series = [each for each in operands if isinstance(each, SeriesVector)]
    if len(series) == 2:
        series = list(matched_pair(*series))
        series_math.common_lengths(series[0].lengths, series[1].lengths, "combined")
        operands = list(series)

    def of_steps(*arrays: Array) -> Array:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        size = int(np.prod(shape))
        flat = (np.broadcast_to(each, shape).reshape(-1) if each.ndim else each for each in arrays)
        return _values_with_nan(
            function(*(vector_of("REAL", each, size) for each in flat)), size
        ).reshape(shape)

    return Stepwise(of_steps, operands, series[0].channels, may_have_gaps=True)


def _values_with_nan(vector: Vector, size: int | None = None) -> Array:
    """Returns a numeric vector's values, with NaN for NULL. Without a `size`, a constant is 0-D."""
    values, nulls = numbers(vector)
    return np.where(nulls if size is None else np.broadcast_to(nulls, size), np.nan, values)
