"""Which step of a grid each sample belongs to.

A step usually takes the samples from its time up to the next step's. But where a log has the grid's
own step, a reading that is 20 ms early would then land in the step before, and leave a gap. So such
a log's samples go to their nearest steps:

    every = '5 minutes'    10:00:00.03   10:04:59.98   10:10:00.01
    from its time on       10:00         10:00         10:10
    nearest                10:00         10:05         10:10
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs, spread
from dumpydb.times.grids import GridPlaces, TimeGrid
from dumpydb.times.steps import Timestamps, first_steps

SAMPLES_IN_A_RUN = 256  # which share an offset from the grid; few enough to follow a drifting clock
# A log counts as having the grid's step only within these, which are in steps: how far one sample
# is off its time, and how much the clock gains or loses from each sample to the next.
_MOST_JITTER_FOR_NEAREST, _LARGEST_DRIFT = 0.4, 0.05
_SHORT_APPEND = 16  # samples
_LONG_HOLE = 2.5  # steps, after which a logger may have restarted at another offset
_NEAR_HALF = 0.05  # of a step: an offset so near the middle goes to the earlier step every time


def have_grid_step(stamps: Timestamps, grid: TimeGrid, is_append: bool) -> Array:
    """Returns which series have the grid's own step, but for jitter and lost samples.

    Either their samples are one step apart on average, or they are all nearly whole steps apart. An
    append may be too short to show that, and then each sample must be near a step of its own.
    """
    keeps = np.empty(len(stamps.lengths), bool)
    for part, microseconds, owners in first_steps(stamps, len(keeps)):
        distances, size = microseconds / float(grid.step.microseconds), part.stop - part.start
        keeps[part] = _are_one_apart(distances, owners, size) | _are_whole(distances, owners, size)
        keeps[part] &= np.bincount(owners, minlength=size) > 0
        is_sparse = np.bincount(owners, distances < 1 - 2 * _MOST_JITTER_FOR_NEAREST, size) == 0
        if is_append:
            short = part.start + np.flatnonzero(is_sparse & (stamps.lengths[part] <= _SHORT_APPEND))
            keeps[short] |= _are_near_own_steps(stamps, grid, short)
    return keeps


def _are_near_own_steps(stamps: Timestamps, grid: TimeGrid, series: Array) -> Array:
    """Returns for which `series` every sample is near a grid step that no other takes."""
    counts = stamps.lengths[series]
    numbers = np.arange(len(series)).repeat(counts)
    times = stamps.at(series[numbers], spread(np.zeros_like(counts), counts))
    steps, fractions = grid.places(series[numbers], times)
    is_odd = np.minimum(fractions, 1 - fractions) >= _MOST_JITTER_FOR_NEAREST
    is_odd |= ~begin_runs(numbers) & ~begin_runs(steps + (fractions > 0.5)) & begin_runs(times)
    return np.bincount(numbers, is_odd, len(series)) == 0


def _are_one_apart(distances: Array, owners: Array, size: int) -> Array:
    """Returns for which series the samples are one grid step apart on average.

    `distances` are between neighbouring samples, in grid steps, and `owners` are their series. Most
    must span no lost sample.
    """
    is_next = distances < 1 + 2 * _MOST_JITTER_FOR_NEAREST
    counts = np.bincount(owners[is_next], minlength=size)
    excess = np.bincount(owners[is_next], distances[is_next] - 1, size)
    # Jitter cancels in a sum of distances, but for that of the first and last sample.
    is_one = np.abs(excess) <= _LARGEST_DRIFT * counts + _MOST_JITTER_FOR_NEAREST
    return is_one & (3 * counts >= 2 * np.bincount(owners, minlength=size))


def _are_whole(distances: Array, owners: Array, size: int) -> Array:
    """Returns for which series the `distances` are near whole numbers above 0.

    Each is taken as an angle of so many turns. The mean of those unit vectors is near 1 for such a
    series, and near 0 for any other.
    """
    angles = 2 * np.pi * np.maximum(distances, 0.5)
    counts, cosines, sines = (
        np.bincount(owners, weights, size) for weights in (None, np.cos(angles), np.sin(angles))
    )
    noise = 1 / np.sqrt(np.maximum(counts, 1))  # of such a mean, where the angles are random
    drift = np.abs(np.arctan2(sines, cosines)) / (2 * np.pi)
    return (cosines >= counts * np.minimum(2 * noise, 0.75)) & (drift <= _LARGEST_DRIFT + noise / 4)


def nearest_steps(series: Array, places: GridPlaces) -> Array:
    """Returns the nearest grid step of each sample. `series` says whose the samples are.

    The samples are in order. Where a log runs about half a step off the grid, its jitter would send
    samples either way. So a run of samples is first moved by its mean offset, if that lets fewer of
    them share a step.
    """
    nearest = places.steps + (places.fractions > 0.5)
    begins = begin_runs(series)
    is_shared = ~begins & ~begin_runs(nearest)
    if not is_shared.any() and (np.abs(places.fractions - 0.5) > 2 * _NEAR_HALF).all():
        return nearest
    begins[1:] |= np.diff(places.steps) + np.diff(places.fractions) > _LONG_HOLE
    begins[::SAMPLES_IN_A_RUN] = True
    starts, runs, angles = np.flatnonzero(begins), begins.cumsum() - 1, 2 * np.pi * places.fractions
    sines, cosines = (
        np.add.reduceat(np.sin(angles), starts),
        np.add.reduceat(np.cos(angles), starts),
    )
    offsets = np.arctan2(sines, cosines) / (2 * np.pi)
    offsets += offsets <= _NEAR_HALF - 0.5
    moved = places.steps + np.rint(places.fractions - offsets[runs]).astype(np.int64)
    gains = np.add.reduceat(
        (is_shared & ~begins).astype(int) - (~begins & ~begin_runs(moved)), starts
    )
    is_better = (gains > 0) | ((gains == 0) & (offsets > 0.5 - 2 * _NEAR_HALF))
    return np.where(is_better[runs], moved, nearest)
