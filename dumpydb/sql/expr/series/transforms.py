"""Functions that give a series of new samples."""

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
    return one_channel(as_series(series), constant_value(reference, "The channel"))


def znorm(operand: Vector) -> Vector:
    series = as_series(operand)
    function, lengths = series_math.znorm, series.lengths
    return WholeFunction(function, series, lengths, keeps_times=True, normalizes=True).result()


def sax(operand: Vector, *shape: Vector) -> Vector:
    series = as_series(operand)
    sizes = [constant_value(vector, "The segments and bits of sax") for vector in shape]

    def words(rows: Series) -> Series:
        return series_math.sax(rows, *sizes)

    words(np.zeros((1, 256), np.float32))  # so that bad arguments fail now, not at the fetch
    lengths = np.minimum(series.lengths, (*sizes, 16)[0])
    return WholeFunction(words, series, lengths, keeps_times=False, normalizes=True).result()


def resample(operand: Vector, length: Vector) -> Vector:
    series, count = as_series(operand), _count(length, "The length of resample", MAX_SERIES_LENGTH)
    # In float64 from the start, so that Arrow keeps every digit of what is interpolated.
    wide = Stepwise(np.float64, [series], series.channels, series.may_have_gaps)  # type: ignore[arg-type]
    function = functools.partial(series_math.resample, count=count)
    lengths = (series.lengths > 0) * count
    return WholeFunction(function, wide, lengths, keeps_times=False, normalizes=False).result()


def diff(operand: Vector) -> Vector:
    series = as_series(operand)
    return Stepwise(series_math.differences, [series], series.channels, series.may_have_gaps, 1)


def smooth(operand: Vector, window: Vector) -> Vector:
    series, size = as_series(operand), _count(window, "The window of smooth", 2**60)
    function = functools.partial(series_math.moving_means, size=size)
    return Stepwise(function, [series], series.channels, series.may_have_gaps, size - 1)


def _count(vector: Vector, what: str, most: int) -> int:
    return whole_number(what, constant_value(vector, what), 1, most)


def sample_by_sample(function: Callable[..., Vector], *given: Vector) -> Vector:
    """A function of numbers, of which one or both are series. Where it gives NULL is a gap."""
    operands = [each if isinstance(each, SeriesVector) else _reals(each) for each in given]
    series = [each for each in operands if isinstance(each, SeriesVector)]
    if len(series) == 2:
        series = list(matched_pair(*series))
        series_math.common_lengths(series[0].lengths, series[1].lengths, "combined")
        operands = list(series)

    def of_steps(*arrays: Array) -> Array:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        size = int(np.prod(shape))
        flat = (np.broadcast_to(each, shape).reshape(-1) if each.ndim else each for each in arrays)
        return _reals(function(*(vector_of("REAL", each, size) for each in flat)), size).reshape(
            shape
        )

    return Stepwise(of_steps, operands, series[0].channels, may_have_gaps=True)


def _reals(vector: Vector, size: int | None = None) -> Array:
    """NaN for NULL. Without a `size`, a constant stays 0-D."""
    values, nulls = numbers(vector)
    return np.where(nulls if size is None else np.broadcast_to(nulls, size), np.nan, values)
