"""Finds the later windows within a small Euclidean limit, for a whole block of windows at once.

The windows that start in a block all contain one *core*. If two windows are within the limit, so
are their cores within some radius, and one search for the core finds every such shift. Each shift
is then tried on smaller blocks, whose cores are longer, down to single windows.

In a raw column the radius is the limit. Otherwise let t = limit² / 2m, for windows of m steps. The
best fit of one window to the other leaves at most a share t(2 - t) of its energy. If the core holds
a share e of that energy, the best fit of the cores leaves at most s = t(2 - t) / e of theirs. So if
s < 1, their correlation is at least √(1 - s). That bound on the squared distance is convex in t,
so with the least e of any channel it holds for their sum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs
from dumpydb.engine.discovery.window_field import WindowField
from dumpydb.kernels.entries import SpanEntries
from dumpydb.kernels.pairs import Line, Nearest
from dumpydb.kernels.search import Origins, Scope

_SMALLEST_BLOCK = 16
_SIZES_TRIED = 4
_FEWEST_WINDOWS = 2**13
_LOOSEST_SEARCHED = 0.1  # of s; a search for less costs more than the diagonals
_FAN = 4
_HITS_AT_A_TIME = 2**18
_WINDOWS_A_HIT = 250  # so many pairs on a diagonal cost about as much as one sample of a hit
_MARGIN = 1e-6  # far more than float64's rounding of a deviation or a distance


class CoreScreen:
    def __init__(self, field: WindowField) -> None:
        self._field = field
        self.block = _largest_block(field.line)
        self._cores: dict[int, Line] = {}
        self._scopes: dict[int, Scope] = {}

    @staticmethod
    def suits(field: WindowField) -> bool:
        line, count = field.line, len(field.positions)
        return (
            not line.band
            and _largest_block(line) >= _SMALLEST_BLOCK
            and count >= max(_FEWEST_WINDOWS, line.length * len(field.spans.rows))
        )

    def nearest(self, asked: Array, limit: float) -> Nearest:
        """As `field.nearest` with `later_only`."""
        batch = _Batch(self, self._field, asked, limit)
        left = np.arange(len(asked))
        for size in (self.block >> halvings for halvings in range(_SIZES_TRIED)):
            if size >= _SMALLEST_BLOCK and len(left):
                left = batch.screen(left, size)
        limits = np.full(len(left), limit)
        batch.found.put(left, self._field.nearest(asked[left], limits, later_only=True))
        return batch.found

    def cores(self, size: int) -> Line:
        if size not in self._cores:
            line = self._field.line
            self._cores[size] = replace(line, length=line.length - size + 1)
        return self._cores[size]

    def scope(self, size: int) -> Scope:
        """Every core of an eligible window, and a few more."""
        if size not in self._scopes:
            line, spans = self.cores(size), self._field.spans
            spans = spans._replace(ends=spans.ends + size - 1).joined(line.length)
            self._scopes[size] = Scope(SpanEntries(line.records, line.length, 1, spans), None, None)
        return self._scopes[size]


def _largest_block(line: Line) -> int:
    return 1 << max(line.length.bit_length() - 2, 0)


class _Batch:
    """A window goes by its number in `asked`, and a block by its last position: its core's."""

    def __init__(self, screen: CoreScreen, field: WindowField, asked: Array, limit: float) -> None:
        self._screen, self._field, self._asked, self._limit = screen, field, asked, limit
        self.found = Nearest.none(len(asked))
        if field.line.records.normalized:
            self._deviations = field.line.deviations(field.meter.quiet(), asked)

    def screen(self, numbers: Array, size: int) -> Array:
        """Returns those that it could not settle."""
        field, line = self._field, self._screen.cores(size)
        blocks = self._asked[numbers] | (size - 1)
        are_new = begin_runs(blocks)
        blocks = blocks[are_new]
        radii = self._radii(blocks, size, _LOOSEST_SEARCHED)
        most = len(field.positions) * size // (_WINDOWS_A_HIT * field.line.length) + 2
        are_left, searched = np.isinf(radii), np.flatnonzero(np.isfinite(radii))
        step = _HITS_AT_A_TIME // most + 1
        for first in range(0, len(searched), step):
            own = searched[first : first + step]
            origins = Origins(*line.located(blocks[own]), radii[own], line.apart, True)
            scope, call = self._screen.scope(size), field.meter.quiet()
            hits = scope.search_from(call, field.settings(most), origins)
            counts = np.diff(hits.offsets)
            are_left[own] = counts == most
            owners = own.repeat(counts)
            shifts = field.line.positions_of(hits.rows, hits.starts) - blocks[owners]
            are_whole = ~are_left[owners]
            self._refine(blocks[owners][are_whole], shifts[are_whole], size)
        return numbers[are_left[are_new.cumsum() - 1]]

    def _refine(self, blocks: Array, shifts: Array, size: int) -> None:
        field, asked = self._field, self._asked
        smaller = max(size // _FAN, 1)
        for first in range(0, len(blocks), _HITS_AT_A_TIME):
            part = slice(first, first + _HITS_AT_A_TIME)
            own = (blocks[part, np.newaxis] - np.arange(0, size, smaller)).reshape(-1)
            own_shifts = shifts[part].repeat(size // smaller)
            kept = asked.searchsorted(own - smaller, "right") < asked.searchsorted(own, "right")
            own, own_shifts = own[kept], own_shifts[kept]
            if smaller == 1:
                self._measure(own, own + own_shifts)
                continue
            distinct, places = np.unique(own, return_inverse=True)
            radii = self._radii(distinct, smaller)[places]
            cores = self._screen.cores(smaller)
            kept = cores.measure(field.meter.quiet(), own, own + own_shifts) <= radii
            self._refine(own[kept], own_shifts[kept], smaller)

    def _measure(self, positions: Array, others: Array) -> None:
        field, found = self._field, self.found
        kept = field.are_allowed(positions, others) & (others > positions)
        positions, others = positions[kept], others[kept]
        distances = field.line.measure(field.meter.quiet(), positions, others)
        kept = distances <= self._limit
        numbers = self._asked.searchsorted(positions[kept])
        distances = np.concatenate([distances[kept], found.distances[numbers]])
        others = np.concatenate([others[kept], found.partners[numbers]])
        numbers = np.tile(numbers, 2)
        order = np.lexsort((others, distances, numbers))
        best = order[begin_runs(numbers[order])]
        found.put(numbers[best], Nearest(distances[best], others[best]))

    def _radii(self, blocks: Array, size: int, loosest: float = 1 - _MARGIN) -> Array:
        """Infinity where s is above `loosest`. The blocks are sorted, and none is empty."""
        line, cores = self._field.line, self._screen.cores(size)
        limit = self._limit * (1 + _MARGIN)
        if not len(blocks):
            return np.empty(0)
        deviations = cores.deviations(self._field.meter.quiet(), blocks)
        if not line.records.normalized:
            energies = cores.length * (deviations**2).sum(axis=1)
            return np.where(limit**2 <= loosest * energies, limit, np.inf)
        firsts = self._asked.searchsorted(blocks - size, "right")
        ends = self._asked.searchsorted(blocks, "right")
        edges = np.column_stack([firsts, ends]).reshape(-1)
        edges = edges[:-1] if edges[-1] == len(self._asked) else edges
        widest = np.maximum.reduceat(self._deviations, edges)[::2]
        share = min((limit + _MARGIN) ** 2 / (2 * line.length), 1)
        with np.errstate(all="ignore"):
            ratios = deviations / widest
            left = share * (2 - share) * line.length / (cores.length * ratios.min(axis=1) ** 2)
            radii = np.sqrt(2 * cores.length * left / (1 + np.sqrt(1 - left)))
        return np.where(left < loosest, radii, np.inf)
