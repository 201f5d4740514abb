"""MOTIFS: the top-k motif pairs, the pairs of windows that are nearest to each other.

Motif pairs are defined in Mueen, Keogh, Zhu, Cash and Westover, "Exact Discovery of Time Series
Motifs" (SDM 2009). The answer is what greedy selection takes from all pairs of partners, nearest
first. `__init__.py` defines these terms.

1. Find each candidate's nearest *later* partner, so that no pair is met twice. Only pairs within
   `limit`, an upper bound on the k-th motif's distance, are of interest. Candidates are taken in
   random batches, so that the limit falls early and makes the remaining searches cheap.
2. Run greedy selection on those pairs. Where a motif excludes a window's partner but not the
   window, search for that window again among the candidates that are left.

For example, with k = 2 and five raw rows of one sample each:

    value                    5    0    7    8   20
    nearest later partner    7    7    8   20    -    the first motif is (7, 8)
    without 7 and 8          0   20              -    the second is (5, 0)

Against a reference, step 1 finds each candidate's neighbour there, whether later or not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.ranges import begin_runs, spread
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.engine.discovery.screening import BlockScreen
from dumpydb.engine.discovery.window_candidates import WindowCandidates
from dumpydb.kernels.binding import TooCostlyError
from dumpydb.kernels.pairs import Nearest, Verdict

_TASK = "Looking for motifs"
_GROUPS_IN_FIRST_BATCH = 16  # and four more for each motif wanted
_BATCH_GROWTH = 4
_SMALL_GROUPS_PER_LARGE_GROUP = 8
# So that progress can be reported, batches stop growing at 1/64 of the windows, or 2**17 if more.
_FEWEST_BATCHES, _LARGE_BATCH = 64, 2**17


class _Pairs(NamedTuple):
    """Windows with a partner each, sorted by distance and then by position."""

    positions: Array
    distances: Array
    partners: Array

    @classmethod
    def of(cls, positions: Array, found: Nearest) -> _Pairs:
        """Returns the sorted pairs of those windows for which a partner was found."""
        kept = np.flatnonzero(np.isfinite(found.distances))
        kept = kept[np.lexsort((positions[kept], found.distances[kept]))]
        return cls(positions, *found).take(kept)

    def take(self, which: Array | slice) -> _Pairs:
        """Returns the pairs that a mask, indices or a slice select."""
        return _Pairs(*(each[which] for each in self))

    def merged_with(self, other: _Pairs) -> _Pairs:
        """Returns the pairs of both, sorted."""
        positions, *found = map(np.concatenate, zip(self, other, strict=True))
        return _Pairs.of(positions, Nearest(*found))


_NO_PAIRS = _Pairs(np.empty(0, np.int64), *Nearest.none(0))


def find_motifs(candidates: CandidateSet, k: int) -> tuple[Array, Nearest]:
    """Returns up to `k` motifs, nearest first: each one's candidate, and its partner."""
    k = min(k, len(candidates.positions))
    try:
        positions, *found = _select_motifs(candidates, k, *_close_pairs(candidates, k))
    except TooCostlyError:  # equal windows make too many ties
        assert isinstance(candidates, WindowCandidates)
        return find_motifs(candidates.deduplicated_for(k).kept, k)
    return positions, Nearest(*found)


def _close_pairs(candidates: CandidateSet, k: int) -> tuple[_Pairs, float]:
    """Pairs each window with its nearest later partner, within a limit that holds `k` motifs.

    Returns the pairs and the limit.
    """
    pairs, limit = _NO_PAIRS, _initial_limit(candidates, k)
    screen = None
    if isinstance(candidates, WindowCandidates) and BlockScreen.suits(candidates):
        screen = BlockScreen(candidates)
    group_size = screen.block_size if screen else candidates.windows_per_search * 4
    done, total = 0, len(candidates.positions)
    candidates.progress.begin_task(_TASK)
    for queries in _random_batches(candidates, k, group_size):
        candidates.progress.begin_part(done / total, len(queries) / total)
        if screen and limit < np.inf:
            found = screen.nearest_later(queries, limit)
        else:
            found = candidates.nearest(queries, np.full(len(queries), limit), once_per_pair=True)
        pairs = pairs.merged_with(_Pairs.of(queries, found))
        limit = min(limit, _bound_kth_distance(candidates, pairs, k))
        pairs, done = pairs.take(pairs.distances <= limit), done + len(queries)
    return pairs, limit


def _initial_limit(candidates: CandidateSet, k: int) -> float:
    """Returns a first bound on the k-th motif's distance; infinity, except for windows under DTW.

    The closest Euclidean pairs cost far less to find, and are close under DTW too.
    """
    concatenated = candidates.concatenated
    if not (isinstance(candidates, WindowCandidates) and concatenated.is_dtw):
        return np.inf
    try:
        pairs, _ = _close_pairs(candidates.as_euclidean(), k)
    except TooCostlyError:
        pairs, _ = _close_pairs(candidates.as_euclidean().deduplicated_for(2 * k).kept, k)
    positions, _, partners = pairs
    distances = concatenated.distances(candidates.progress.silent_call(), positions, partners)
    return _bound_kth_distance(candidates, _Pairs.of(positions, Nearest(distances, partners)), k)


def _bound_kth_distance(candidates: CandidateSet, pairs: _Pairs, k: int) -> float:
    """Returns an upper bound on the k-th motif's distance, or infinity if `pairs` give none.

    It takes 2k - 1 pairs so far apart that no window's exclusion zone touches two of them. Each
    motif then excludes at most two, so one is left after k - 1 motifs.
    """
    spacing, needed = 2 * candidates.concatenated.exclusion_zone - 1, 2 * k - 1
    verdicts = replace(candidates.concatenated, exclusion_zone=spacing).select_greedily(
        candidates.progress.silent_call(), pairs.positions, needed, pairs.partners
    )
    distances = pairs.distances[verdicts == Verdict.TAKEN]
    return float(distances[-1]) if len(distances) == needed else np.inf


def _random_batches(candidates: CandidateSet, k: int, group_size: int) -> Iterator[Array]:
    """Yields every candidate's position once, in growing batches of randomly chosen groups.

    A group is a run of consecutive windows. The first batch has small groups, of `group_size`,
    which soon give a good limit. The rest have large ones, which cost less for each window.
    """
    left, batch_size = candidates.positions, (_GROUPS_IN_FIRST_BATCH + 4 * k) * group_size
    random = np.random.default_rng(0)
    for size in (group_size, group_size * _SMALL_GROUPS_PER_LARGE_GROUP):
        edges = np.append(np.flatnonzero(begin_runs(left // size)), len(left))
        order, done = random.permutation(len(edges) - 1), 0
        while done < len(order):
            chosen = np.sort(order[done : done + batch_size // size + 1])
            indices = spread(edges[chosen], edges[chosen + 1] - edges[chosen])
            yield left[indices]
            largest = max(len(left) // _FEWEST_BATCHES, _LARGE_BATCH, batch_size)
            batch_size = min(batch_size * _BATCH_GROWTH, largest)
            done += len(chosen)
            if size == group_size:
                left = np.delete(left, indices)
                break


def _select_motifs(candidates: CandidateSet, k: int, pairs: _Pairs, limit: float) -> _Pairs:
    """Returns up to `k` motifs by greedy selection, given the result of `_close_pairs`.

    A window whose partner a motif excludes may have another within `limit`. So selection stops at
    the first such window, and goes on once all of them have been searched for again.
    """
    concatenated, motifs = candidates.concatenated, _NO_PAIRS
    while True:
        call, wanted = candidates.progress.silent_call(), k - len(motifs.positions)
        verdicts = concatenated.select_greedily(call, pairs.positions, wanted, pairs.partners)
        stale = np.flatnonzero(verdicts == Verdict.PARTNER_EXCLUDED)
        taken = pairs.take(np.flatnonzero(verdicts[: stale.min(initial=2**62)] == Verdict.TAKEN))
        motifs = motifs.merged_with(taken)
        if not len(stale):
            return motifs
        members = np.concatenate([taken.positions, taken.partners])
        zones = concatenated.ranges_around(members, concatenated.exclusion_zone)
        candidates = candidates.without(PositionRanges.covering(*zones))
        pairs = pairs.take(candidates.contains(pairs.positions))
        keep_partner = candidates.are_partners(pairs.positions, pairs.partners)
        queries = np.sort(pairs.positions[~keep_partner])
        found = candidates.nearest(queries, np.full(len(queries), limit), once_per_pair=True)
        pairs = pairs.take(keep_partner).merged_with(_Pairs.of(queries, found))
