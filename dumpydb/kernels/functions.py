"""Float64 functions of series that lie end to end."""

from __future__ import annotations

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer


def _doubles(values: Array) -> Array:
    """Returns the values as a contiguous float64 array."""
    return np.ascontiguousarray(values, np.float64)


def normalize(series: Ragged) -> tuple[Ragged, Array]:
    """Returns the z-normalised series, and a row of (mean, standard deviation) for each."""
    values, moments = np.array(series.values, np.float64), np.empty((len(series), 2))
    lib.dumpy_normalize(
        pointer(values, "double"), int64s(series.offsets), len(series), pointer(moments, "double")
    )
    return Ragged(values, series.offsets), moments


def paa(series: Ragged, segments: int) -> Array:
    """Returns the means of `segments` nearly equal parts of each series, as (series, segments)."""
    assert (series.lengths >= segments).all()
    means = np.empty((len(series), segments))
    values = pointer(_doubles(series.values), "double")
    lib.dumpy_paa(values, int64s(series.offsets), len(series), segments, pointer(means, "double"))
    return means


def distances(
    control: Control, left: Ragged, right: Ragged, radii: Array, channels: int = 1
) -> Array:
    """Returns the DTW distance of each `left[i]` from `right[i]`, within the band `radii[i]`.

    A radius of 0 gives the Euclidean distance. The two of a pair have equal lengths, and their
    channels lie end to end. A side with one series is paired with each of the other's.
    """
    held = [
        (pointer(_doubles(side.values)), 1, int64s(side.offsets // channels))
        for side in (left, right)
    ]
    sides = [ffi.new("dumpy_series *", (*side, len(side[2]) - 1, channels)) for side in held]
    out = np.empty(len(radii))
    KernelCall(control)(
        lib.dumpy_distances, *sides, int64s(radii), len(out), pointer(out, "double")
    )
    return out
