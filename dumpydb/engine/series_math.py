"""SQL's functions of series."""

from __future__ import annotations

import numpy as np

from dumpydb.arguments import whole_number
from dumpydb.control import Control
from dumpydb.engine.search.request import Dtw
from dumpydb.errors import DataError
from dumpydb.index.symbols import breakpoints
from dumpydb.kernels import functions as kernels
from dumpydb.model import Array, Ragged, Series
from dumpydb.ranges import groups, offsets_of, spread


def mean(series: Series) -> Array:
    return kernels.normalize(Ragged.view(series))[1][:, 0]


def std(series: Series) -> Array:
    return kernels.normalize(Ragged.view(series))[1][:, 1]


def znorm(series: Series) -> Series:
    normalized = kernels.normalize(Ragged.view(series))[0]
    return normalized if isinstance(series, Ragged) else normalized.values.reshape(series.shape)


def sax(series: Series, segments: int = 16, bits: int = 8) -> Series:
    """The SAX word of each z-normalised series; a short series has a segment for each sample."""
    cuts = breakpoints(whole_number("The bits of sax", bits, 1, 8))
    normalized = kernels.normalize(Ragged.view(series))[0]
    lengths = normalized.lengths
    sizes = np.minimum(lengths, whole_number("The segments of sax", segments, 1, 2**31))
    words = Ragged(np.empty(sizes.sum(), np.uint8), offsets_of(sizes))
    for size, rows in groups(sizes):
        if size:
            values = normalized.values[spread(normalized.offsets[rows], lengths[rows])]
            means = kernels.paa(Ragged(values, offsets_of(lengths[rows])), size)
            words.values[spread(words.offsets[rows], sizes[rows])] = cuts.searchsorted(
                means.ravel(), "right"
            )
    if isinstance(series, Ragged):
        return words
    return words.values.reshape(len(series), min(series.shape[1], segments))


def euclidean(left: Series, right: Series, control: Control | None = None) -> Array:
    return dtw(left, right, 0, control)


def dtw(left: Series, right: Series, radius: int | str, control: Control | None = None) -> Array:
    """Of the values as given. A side with one series is compared with each of the other's."""
    band, sides = Dtw.of(radius).band, (Ragged.view(left), Ragged.view(right))
    lengths, others = np.broadcast_arrays(sides[0].lengths, sides[1].lengths)
    for row in np.flatnonzero(lengths != others)[:1]:
        raise DataError(f"Series of lengths {lengths[row]} and {others[row]} cannot be compared.")
    radii = np.empty(len(lengths), np.int64)
    for length, rows in groups(lengths):
        radii[rows] = min(band.samples(length), length)
    return kernels.distances(control or Control(), *sides, radii)
