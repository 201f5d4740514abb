"""Finds later partners within a small Euclidean limit, for a whole block of windows at once.

This is a filter-and-refine search, whose bound is derived below. A *block* is the windows at 2ⁿ
consecutive positions, and its *shared part* is the steps that all of them contain. If two windows
are within the limit, their shared parts are within some radius. So one search for the shared part
finds every *lag* (a partner's position less the window's) at which the block may have a partner.
Each lag is then tried on smaller blocks, whose shared parts are longer, down to single windows.

For example, the 32 windows of length 64 that start at 0 to 31 share steps 31 to 63. If a search
finds those steps again at 531, the lag 500 is tried on four blocks of 8 windows, which share 57
steps each. Those that pass are split into blocks of 2, and then the pairs (i, i + 500) measured.

Unless windows are normalised, the radius is the limit: a part is no further away than the whole,
and centring it anew only brings it nearer. Otherwise let t = limit² / 2m, for m steps. The
best fit of one window to the other leaves at most a share t(2 - t) of its energy. If the shared
part holds a share e of that energy, the best fit of the shared parts leaves at most a *residual*
s = t(2 - t) / e of theirs. So if s < 1, their correlation is at least √(1 - s). That bound on the
squared distance is convex in t, so with the least e of any channel it holds for their sum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.ranges import begin_runs
from dumpydb.engine.discovery.window_candidates import WindowCandidates
from dumpydb.kernels.entries import SpanEntries
from dumpydb.kernels.pairs import ConcatenatedRows, Nearest
from dumpydb.kernels.search import Direction, Scope

_SMALLEST_BLOCK = 16  # that is searched for
_BLOCK_SIZES_TRIED = 4
_FEWEST_WINDOWS = 2**13
_LARGEST_SEARCHED_RESIDUAL = 0.1  # beyond it, a search costs more than a join
_PARTS_PER_BLOCK = 4  # into which refining splits it
_HITS_AT_A_TIME = 2**18
_PAIRS_PER_HIT_SAMPLE = 250  # so many pairs of a join cost about as much as one sample of a hit
_MARGIN = 1e-6  # far more than float64's rounding of a deviation or a distance


class BlockScreen:
    """A faster `candidates.nearest(..., once_per_pair=True)`, for small limits."""

    def __init__(self, candidates: WindowCandidates) -> None:
        self.candidates = candidates
        self.block_size = _largest_block(candidates.concatenated.length)
        self._shared_parts: dict[int, ConcatenatedRows] = {}  # by the size of the block
        self._scopes: dict[int, Scope] = {}  # likewise

    @staticmethod
    def suits(candidates: WindowCandidates) -> bool:
        """Returns whether screening pays: for many long, mostly consecutive, Euclidean windows."""
        length, count = candidates.concatenated.length, len(candidates.positions)
        return (
            not candidates.concatenated.is_dtw
            and _largest_block(length) >= _SMALLEST_BLOCK
            and count >= max(_FEWEST_WINDOWS, length * len(candidates.spans.rows))
        )

    def nearest_later(self, queries: Array, limit: float) -> Nearest:
        """Finds each query's nearest later partner within `limit`, exactly.

        Where a block cannot be screened its halves are tried, and in the end `candidates.nearest`.
        """
        batch = _Batch(self, queries, limit)
        left = np.arange(len(queries))
        for size in (self.block_size >> halvings for halvings in range(_BLOCK_SIZES_TRIED)):
            if size >= _SMALLEST_BLOCK and len(left):
                left = batch.screen(left, size)
        limits = np.full(len(left), limit)
        batch.found.put(left, self.candidates.nearest(queries[left], limits, once_per_pair=True))
        return batch.found

    def shared_parts(self, size: int) -> ConcatenatedRows:
        """Returns the same rows, with windows as long as the shared part of a block of `size`."""
        if size not in self._shared_parts:
            windows = self.candidates.concatenated
            self._shared_parts[size] = replace(windows, length=windows.length - size + 1)
        return self._shared_parts[size]

    def scope(self, size: int) -> Scope:
        """Returns what to search for shared parts: all that lie in a candidate, and a few more."""
        if size not in self._scopes:
            parts, spans = self.shared_parts(size), self.candidates.spans
            spans = spans._replace(ends=spans.ends + size - 1).joined(parts.length)
            source = SpanEntries(parts.table.records, parts.length, 1, spans)
            self._scopes[size] = Scope(source, None, None)
        return self._scopes[size]


def _largest_block(length: int) -> int:
    """Returns the largest power of two that is at most half of `length`, or else 1."""
    return 1 << max(length.bit_length() - 2, 0)


class _Batch:
    """The work of one `nearest_later`, whose answer gathers in `found`.

    A block is named by its last position, which is where its shared part starts.
    """

    def __init__(self, screen: BlockScreen, queries: Array, limit: float) -> None:
        self._screen, self._queries, self._limit = screen, queries, limit
        self._candidates = candidates = screen.candidates
        self.found = Nearest.none(len(queries))
        if candidates.concatenated.comparison is Comparison.NORMALIZED:
            call = candidates.progress.silent_call()
            self._deviations = candidates.concatenated.deviations(call, queries)

    def screen(self, indices: Array, size: int) -> Array:
        """Answers the queries at `indices` in blocks of `size`, and returns those it could not.

        A block is left unanswered if its radius is too large, or its search has too many hits.
        """
        candidates, parts = self._candidates, self._screen.shared_parts(size)
        windows = candidates.concatenated
        blocks = self._queries[indices] | (size - 1)
        begin_block = begin_runs(blocks)
        blocks = blocks[begin_block]
        radii = self._radii(blocks, size, _LARGEST_SEARCHED_RESIDUAL)
        most_hits = len(candidates.positions) * size // (_PAIRS_PER_HIT_SAMPLE * windows.length) + 2
        are_left, searched = np.isinf(radii), np.flatnonzero(np.isfinite(radii))
        step = _HITS_AT_A_TIME // most_hits + 1
        for first in range(0, len(searched), step):
            chunk = searched[first : first + step]
            origins = parts.origins(blocks[chunk], radii[chunk], Direction.LATER_ONLY)
            scope, call = self._screen.scope(size), candidates.progress.silent_call()
            hits = scope.search_from(call, candidates.search_settings(most_hits), origins)
            counts = np.diff(hits.offsets)
            are_left[chunk] = counts == most_hits
            owners = chunk.repeat(counts)
            lags = windows.partner_positions(hits.rows, hits.starts) - blocks[owners]
            are_complete = ~are_left[owners]
            self._refine(blocks[owners][are_complete], lags[are_complete], size)
        return indices[are_left[begin_block.cumsum() - 1]]

    def _refine(self, blocks: Array, lags: Array, size: int) -> None:
        """Tries each block's lag on ever smaller blocks in it, and records the pairs that pass."""
        queries, smaller = self._queries, max(size // _PARTS_PER_BLOCK, 1)
        for first in range(0, len(blocks), _HITS_AT_A_TIME):
            chunk = slice(first, first + _HITS_AT_A_TIME)
            inner = (blocks[chunk, np.newaxis] - np.arange(0, size, smaller)).reshape(-1)
            inner_lags = lags[chunk].repeat(size // smaller)
            ends = queries.searchsorted(inner, "right")
            hold_query = queries.searchsorted(inner - smaller, "right") < ends
            inner, inner_lags = inner[hold_query], inner_lags[hold_query]
            if smaller == 1:
                self._record_pairs(inner, inner + inner_lags)
                continue
            distinct, places = np.unique(inner, return_inverse=True)
            radii = self._radii(distinct, smaller)[places]
            parts = self._screen.shared_parts(smaller)
            call = self._candidates.progress.silent_call()
            kept = parts.distances(call, inner, inner + inner_lags) <= radii
            self._refine(inner[kept], inner_lags[kept], smaller)

    def _record_pairs(self, positions: Array, others: Array) -> None:
        """Measures these pairs, and keeps each query's nearest later partner within the limit."""
        candidates, found = self._candidates, self.found
        kept = candidates.are_partners(positions, others) & (others > positions)
        positions, others = positions[kept], others[kept]
        call = candidates.progress.silent_call()
        distances = candidates.concatenated.distances(call, positions, others)
        kept = distances <= self._limit
        indices = self._queries.searchsorted(positions[kept])
        distances = np.concatenate([distances[kept], found.distances[indices]])
        others = np.concatenate([others[kept], found.partners[indices]])
        indices = np.tile(indices, 2)
        order = np.lexsort((others, distances, indices))
        best = order[begin_runs(indices[order])]
        found.put(indices[best], Nearest(distances[best], others[best]))

    def _radii(self, blocks: Array, size: int, largest_residual: float = 1 - _MARGIN) -> Array:
        """Returns how far each block's shared part can be from that of a partner within the limit.

        The radius is infinite where the residual is above `largest_residual`. The blocks are
        sorted, and each holds a query.
        """
        windows, parts = self._candidates.concatenated, self._screen.shared_parts(size)
        limit = self._limit * (1 + _MARGIN)
        if not len(blocks):
            return np.empty(0)
        deviations = parts.deviations(self._candidates.progress.silent_call(), blocks)
        if windows.comparison is not Comparison.NORMALIZED:
            energies = parts.length * (deviations**2).sum(axis=1)
            return np.where(limit**2 <= largest_residual * energies, limit, np.inf)
        firsts = self._queries.searchsorted(blocks - size, "right")
        ends = self._queries.searchsorted(blocks, "right")
        edges = np.column_stack([firsts, ends]).reshape(-1)
        edges = edges[:-1] if edges[-1] == len(self._queries) else edges
        largest_deviations = np.maximum.reduceat(self._deviations, edges)[::2]
        t = min((limit + _MARGIN) ** 2 / (2 * windows.length), 1)  # as in the module's docstring
        with np.errstate(all="ignore"):
            ratios = (deviations / largest_deviations).min(axis=1)
            residuals = t * (2 - t) * windows.length / (parts.length * ratios**2)
            radii = np.sqrt(2 * parts.length * residuals / (1 + np.sqrt(1 - residuals)))
        return np.where(residuals < largest_residual, radii, np.inf)
