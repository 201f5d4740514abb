"""The arithmetic behind the functions of series, in float64, on rows that are in memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dumpydb.common.arguments import whole_number
from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged, Series, channels_in, lengths_of
from dumpydb.common.ranges import groups, offsets_of, spread
from dumpydb.convert.arrow import channels_apart, channels_together, squared
from dumpydb.engine.search.request import Dtw
from dumpydb.errors import DataError
from dumpydb.index.symbols import breakpoints
from dumpydb.kernels import functions as kernels


def all_samples(series: Series, skips_gaps: bool) -> Ragged:
    """Returns each row's samples from all its channels as one flat row, in no particular order.

    With `skips_gaps`, NaNs are left out.
    """
    width = channels_in(series) or 1
    if isinstance(series, Ragged):
        rows = Ragged(series.values.reshape(-1), series.offsets * width)
    else:
        rows = Ragged.view(series.reshape(len(series), width * series.shape[-1]))
    return _keep_samples(rows, ~np.isnan(rows.values)) if skips_gaps else rows


def moments(rows: Ragged) -> Array:
    """Returns each row's mean and standard deviation, as (rows, 2)."""
    return kernels.normalize(rows)[1]


def mean(rows: Ragged) -> Array:
    return moments(rows)[:, 0]


def std(rows: Ragged) -> Array:
    return moments(rows)[:, 1]


def reduced(operation: np.ufunc, rows: Ragged) -> Array:
    """Reduces each row to one number with `operation`, such as np.add. An empty row gives NaN."""
    results, are_filled = np.full(len(rows), np.nan), rows.lengths > 0
    if are_filled.any():
        results[are_filled] = operation.reduceat(rows.values, rows.offsets[:-1][are_filled])
    return results


def znorm(series: Series) -> Series:
    """Z-normalises each channel of each series to mean 0 and deviation 1. Gaps stay gaps."""
    return _by_channel(_normalized, series)


def _normalized(rows: Ragged) -> Ragged:
    """Z-normalises each row by the samples that it has, leaving its NaNs in place."""
    normalized, moments = kernels.normalize(rows)
    if np.isnan(moments).any():  # perhaps from a gap
        present = ~np.isnan(rows.values)
        normalized.values[:] = np.nan
        normalized.values[present] = kernels.normalize(_keep_samples(rows, present))[0].values
    return normalized


def sax(series: Series, segments: int = 16, bits: int = 8) -> Series:
    """Returns the SAX word of each channel: its z-normalised segment means, as symbols of `bits`.

    A series shorter than `segments` has a segment for each sample. With 2 segments and 1 bit, [1,
    2, 8, 9] becomes [0, 1]. See Lin, Keogh, Wei and Lonardi, "Experiencing SAX: a novel symbolic
    representation of time series" (2007).
    """
    cuts = breakpoints(whole_number("The bits of sax", bits, 1, 8))
    most = whole_number("The segments of sax", segments, 1, 2**31)

    def words(rows: Ragged) -> Ragged:
        normalized, lengths = _normalized(rows), rows.lengths
        sizes = np.minimum(lengths, most)
        means = Ragged(np.empty(sizes.sum()), offsets_of(sizes))
        for size, own in groups(sizes):
            if size:
                alike = normalized if len(own) == len(rows) else normalized.take(own)
                places = spread(means.offsets[own], sizes[own])
                means.values[places] = kernels.paa(alike, size).ravel()
        symbols = cuts.searchsorted(means.values, "right").astype(np.uint8)
        if (gaps := np.isnan(means.values)).any():
            return Ragged(np.where(gaps, np.float32(np.nan), symbols), means.offsets)
        return Ragged(symbols, means.offsets)

    return _by_channel(words, series)


def resample(series: Series, count: int) -> Series:
    """Interpolates each series linearly at `count` even places, from first sample to last."""

    def interpolated(rows: Ragged) -> Ragged:
        are_filled = rows.lengths > 0
        firsts, spans = rows.offsets[:-1][are_filled, None], rows.lengths[are_filled, None] - 1
        # In integers, so that a place that falls on a sample takes nothing from the next.
        before, excess = np.divmod(spans * np.arange(count), max(count - 1, 1))
        low = rows.values[firsts + before].astype(np.float64)
        high = rows.values[firsts + before + (excess > 0)]
        values = low + (high - low) * (excess / max(count - 1, 1))
        return Ragged(values.reshape(-1), offsets_of(are_filled * count))

    return _by_channel(interpolated, series)


def differences(steps: Array) -> Array:
    """Returns each step minus the one before it, in float64."""
    return np.subtract(steps[1:], steps[:-1], dtype=np.float64)


def moving_means(steps: Array, size: int) -> Array:
    """Returns the mean of every window of `size` consecutive steps.

    Each window is summed in the same order, from sums of 1, 2, 4... steps. A running total would be
    quicker, but a large sample or a gap would spoil all the windows after it.
    """
    count = len(steps) - size + 1
    sums, totals, done = steps.astype(np.float64), np.zeros((count, *steps.shape[1:])), 0
    for bit in range(size.bit_length()):
        span = 1 << bit
        if size & span:
            totals += sums[done : done + count]
            done += span
        if done < size:
            sums = sums[:-span] + sums[span:]
    return totals / size


def dtw(left: Series, right: Series, radius: int | str, control: Control) -> Array:
    """Returns the DTW distance of each pair of rows, not normalised. Radius 0 is Euclidean.

    A side with only one series is compared with each series of the other.
    """
    band, lengths = Dtw.of(radius).band, common_lengths(lengths_of(left), lengths_of(right))
    radii = np.zeros(len(lengths), np.int64)
    for length, rows in groups(lengths) if band.amount else ():
        radii[rows] = min(band.samples(length), length)
    width = channels_in(left) or 1
    sides = [
        Ragged(rows.values, rows.offsets[::width]) for rows in map(_row_per_channel, (left, right))
    ]
    return kernels.distances(control, sides[0], sides[1], radii, width)


def have_gaps(series: Series) -> Array:
    """Returns whether each series has a NaN in any channel."""
    rows = all_samples(series, skips_gaps=False)
    return reduced(np.maximum, Ragged(np.isnan(rows.values), rows.offsets)) > 0


def correlation(left: Series, right: Series) -> Array:
    """Returns Pearson's correlation of each pair of rows, over the steps that both have.

    With channels, it is the mean of the channels' correlations. A constant series gives NaN.
    """
    count = len(common_lengths(lengths_of(left), lengths_of(right)))
    a, b = (
        _row_per_channel(
            side if len(side) == count else Ragged.view(side).take(np.zeros(count, np.int64))
        )
        for side in (left, right)
    )
    present = ~(np.isnan(a.values) | np.isnan(b.values))
    (a, a_moments), (b, b_moments) = (
        kernels.normalize(_keep_samples(rows, present)) for rows in (a, b)
    )
    found = reduced(np.add, Ragged(a.values * b.values, a.offsets)) / a.lengths
    found[(a_moments[:, 1] == 0) | (b_moments[:, 1] == 0)] = np.nan
    return found.clip(-1, 1).reshape(count, -1).mean(axis=1)


def common_lengths(left: Array, right: Array, verb: str = "compared") -> Array:
    """Returns the length of each pair of series, and raises if the two of a pair differ."""
    lengths, others = (left, right) if len(left) == len(right) else np.broadcast_arrays(left, right)
    for row in np.flatnonzero(lengths != others)[:1]:
        raise DataError(f"Series of lengths {lengths[row]} and {others[row]} cannot be {verb}.")
    return lengths


def _keep_samples(rows: Ragged, present: Array) -> Ragged:
    """Returns the rows with only the samples at which `present` is true."""
    if present.all():
        return rows
    return Ragged(rows.values[present], offsets_of(present)[rows.offsets])


def _row_per_channel(series: Series) -> Ragged:
    """Returns the series with each channel as a row of its own."""
    return Ragged.view(series) if channels_in(series) is None else channels_apart(series)


def _by_channel(function: Callable[[Ragged], Ragged], series: Series) -> Series:
    """Applies `function` to each channel as a row of its own, and then regroups the channels."""
    results, width = function(_row_per_channel(series)), channels_in(series)
    return squared(results) if width is None else channels_together(results, width)
