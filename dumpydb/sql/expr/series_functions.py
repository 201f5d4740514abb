"""The functions of series. The engine computes them; this feeds it rows a chunk at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from dumpydb.control import Control
from dumpydb.engine import series_math as kernels
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.model import Array, Series
from dumpydb.sql.expr.series_vectors import Derived, Repeated, SeriesVector, chunks
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector, vector_of


def _mean(control: Control, series: Vector) -> Vector:
    return _measure(control, kernels.mean, series)


def _std(control: Control, series: Vector) -> Vector:
    return _measure(control, kernels.std, series)


def _euclidean(control: Control, left: Vector, right: Vector) -> Vector:
    return _measure(control, lambda a, b: kernels.euclidean(a, b, control), left, right)


def _dtw(control: Control, left: Vector, right: Vector, radius: Vector | None = None) -> Vector:
    window = "10%" if radius is None else _constant(radius, "The radius of dtw")
    return _measure(control, lambda a, b: kernels.dtw(a, b, window, control), left, right)


def _znorm(control: Control, series: Vector) -> Vector:
    return _transform(kernels.znorm, series, _series(series).lengths)


def _sax(control: Control, series: Vector, *shape: Vector) -> Vector:
    numbers = [_constant(vector, "The segments and bits of sax") for vector in shape]
    function = functools.partial(_words, numbers)
    function(np.zeros((1, 256), np.float32))  # so that bad arguments fail now, not at the fetch
    return _transform(function, series, np.minimum(_series(series).lengths, (*numbers, 16)[0]))


def _words(shape: list[int], series: Series) -> Series:
    return kernels.sax(series, *shape)


def _slice(control: Control, series: Vector, start: Vector, length: Vector) -> Vector:
    spans = []
    for what, vector in (("start", start), ("length", length)):
        if vector.kind != "INTEGER":
            raise ProgrammingError(f"The {what} of a slice is an INTEGER, not {vector.kind}.")
        values, nulls = vector.masked()
        if vector.size and (nulls.any() or (values < 0).any()):
            raise DataError(f"The {what} of a slice cannot be negative or NULL.")
        spans.append(np.minimum(values, 2**61))  # start + length must not overflow
    if isinstance(series, Repeated) and not spans[0].ndim and not spans[1].ndim:
        return Repeated(series.series[spans[0] : spans[0] + spans[1]], series.size)
    return _series(series).slice(*(np.broadcast_to(span, series.size) for span in spans))


def length(series: SeriesVector) -> Vector:
    return Numbers("INTEGER", np.asarray(series.lengths, np.int64))


def _series(vector: Vector) -> SeriesVector:
    if not isinstance(vector, SeriesVector):
        raise ProgrammingError(f"Expected a series, but this is {vector.kind}.")
    return vector


def _constant(vector: Vector, what: str) -> int:
    if not isinstance(vector, Constant):
        raise ProgrammingError(f"{what} must be the same for every row.")
    return vector.value


def _transform(function: Callable[[Series], Series], vector: Vector, lengths: Array) -> Vector:
    if isinstance(vector, Repeated):
        return Repeated(function(vector.series[np.newaxis])[0], vector.size)
    return Derived(_series(vector), function, lengths)


def _measure(control: Control, function: Callable[..., Array], *operands: Vector) -> Vector:
    def read(vector: Vector) -> Series:
        return vector.series[np.newaxis] if isinstance(vector, Repeated) else _series(vector).read()

    size = min(_series(operand).size for operand in operands)
    if all(isinstance(operand, Repeated) for operand in operands):
        return vector_of("REAL", function(*map(read, operands))[0], size)
    values = np.empty(size)
    done = 0
    for chunk in chunks(operands, size) if size else ():
        control.report("Reading", done / size)
        values[done : done + chunk[0].size] = function(*map(read, chunk))
        done += chunk[0].size
    return vector_of("REAL", values, size)


# Each takes the Control first, then its operands.
SERIES_FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "dtw": _dtw,
    "euclidean": _euclidean,
    "mean": _mean,
    "sax": _sax,
    "slice": _slice,
    "std": _std,
    "znorm": _znorm,
}
