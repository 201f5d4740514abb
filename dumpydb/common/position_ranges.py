"""Sets of positions, such as those of windows, that cost their number of runs and no more."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of, spread, spread_in_parts

_FAR = 2**62  # beyond every position


@dataclass(frozen=True, eq=False)
class PositionRanges:
    """The positions `firsts[i]:ends[i]`. The ranges are sorted, and none is empty or overlaps."""

    firsts: Array
    ends: Array

    @classmethod
    def of(cls, firsts: Array, ends: Array) -> PositionRanges:
        """Returns these sorted ranges, which do not overlap, without the empty ones."""
        are_filled = firsts < ends
        return cls(firsts[are_filled], ends[are_filled])

    @classmethod
    def covering(cls, lows: Array, highs: Array) -> PositionRanges:
        """Returns the union of the ranges `lows[i]:highs[i]`, which may be in any order."""
        order = lows.argsort(kind="stable")
        lows, highs = lows[order], np.maximum.accumulate(highs[order])
        begins = np.ones(len(lows) + 1, bool)
        begins[1:-1] = lows[1:] > highs[:-1]
        return cls.of(lows[begins[:-1]], highs[begins[1:]])

    @classmethod
    def of_positions(cls, positions: Array, cuts: Array | Sequence[int] = ()) -> PositionRanges:
        """Returns the runs of consecutive sorted `positions`. Each of `cuts` begins a new run."""
        begins = np.ones(len(positions) + 1, bool)
        begins[1:-1] = np.diff(positions) > 1
        begins[positions.searchsorted(cuts)] = True
        return cls(positions[begins[:-1]], positions[begins[1:]] + 1)

    @cached_property
    def _counts_before(self) -> Array:
        """The number of positions before each range, and then in all of them."""
        return offsets_of(self.ends - self.firsts)

    @property
    def count(self) -> int:
        """The number of positions."""
        return int(self._counts_before[-1])

    def positions(self) -> Array:
        """Returns every position, sorted."""
        return spread(self.firsts, self.ends - self.firsts)

    def in_parts(self, most: int) -> Iterator[Array]:
        """Yields every position in order, `most` at a time."""
        return spread_in_parts(self.firsts, self.ends - self.firsts, most)

    def contains(self, positions: Array) -> Array:
        """Returns whether each position is in a range."""
        begun = self.firsts.searchsorted(positions, "right")
        return begun > self.ends.searchsorted(positions, "right")

    def intersection(self, other: PositionRanges) -> PositionRanges:
        """Returns the parts of these ranges that lie in `other`. No two ranges are joined."""
        lows = other.ends.searchsorted(self.firsts, "right")
        counts = other.firsts.searchsorted(self.ends) - lows
        met = spread(lows, counts)
        return PositionRanges(
            np.maximum(self.firsts.repeat(counts), other.firsts[met]),
            np.minimum(self.ends.repeat(counts), other.ends[met]),
        )

    def without(self, other: PositionRanges) -> PositionRanges:
        """Returns the parts of these ranges that lie outside `other`."""
        holes = PositionRanges.of(np.append(-_FAR, other.ends), np.append(other.firsts, _FAR))
        return self.intersection(holes)

    def sample(self, count: int, run_length: int) -> PositionRanges:
        """Returns about `count` of the positions, in evenly spaced runs of `run_length`."""
        if count >= self.count:
            return self
        runs = max(count // run_length, 1)
        starts = (self.count - count) // (2 * runs) + np.arange(runs) * (self.count // runs)
        lasts = np.minimum(starts + min(run_length, count), self.count) - 1
        return self.intersection(PositionRanges.covering(self._nth(starts), self._nth(lasts) + 1))

    def _nth(self, numbers: Array) -> Array:
        """Returns the positions that have so many others before them."""
        ranges = self._counts_before.searchsorted(numbers, "right") - 1
        return self.firsts[ranges] + numbers - self._counts_before[ranges]
