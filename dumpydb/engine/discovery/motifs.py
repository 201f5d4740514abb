"""The closest pairs.

Each window is asked for its nearest *later* one, within a limit that falls as pairs are found.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs, spread
from dumpydb.engine.discovery.field import Field
from dumpydb.engine.discovery.screening import CoreScreen
from dumpydb.engine.discovery.window_field import WindowField
from dumpydb.kernels.binding import TooCostlyError
from dumpydb.kernels.pairs import Nearest, Verdict

_TASK = "Looking for motifs"
_FIRST_GROUPS = 16
_GROWTH = 4
_LARGE_GROUP = 8  # small ones
_FEWEST_BATCHES, _LARGE_BATCH = 64, 2**17  # so that progress can be told


class _Candidates(NamedTuple):
    """Pairs, nearest first and then by their positions."""

    positions: Array
    distances: Array
    partners: Array

    @classmethod
    def of(cls, positions: Array, found: Nearest) -> _Candidates:
        kept = np.flatnonzero(np.isfinite(found.distances))
        kept = kept[np.lexsort((positions[kept], found.distances[kept]))]
        return cls(positions, *found).take(kept)

    def take(self, which: Array | slice) -> _Candidates:
        return _Candidates(*(each[which] for each in self))

    def joined(self, other: _Candidates) -> _Candidates:
        positions, *found = map(np.concatenate, zip(self, other, strict=True))
        return _Candidates.of(positions, Nearest(*found))


_NO_CANDIDATES = _Candidates(np.empty(0, np.int64), *Nearest.none(0))


def find_motifs(field: Field, k: int) -> tuple[Array, Nearest]:
    """The lower position of each pair, nearest first, and the other."""
    k = min(k, len(field.positions))
    try:
        positions, *found = _greedy(field, k, *_close_pairs(field, k))
    except TooCostlyError:
        assert isinstance(field, WindowField)
        return find_motifs(field.thinned_for(k).field, k)
    return positions, Nearest(*found)


def _close_pairs(field: Field, k: int) -> tuple[_Candidates, float]:
    """A limit within which the k motifs lie, and each window's nearest later one within it."""
    pairs, limit, done = _NO_CANDIDATES, _first_limit(field, k), 0
    finder = (
        CoreScreen(field) if isinstance(field, WindowField) and CoreScreen.suits(field) else None
    )
    field.meter.begin(_TASK)
    for asked in _batches(field, k, finder.block if finder else field.company * 4):
        field.meter.enter(done / len(field.positions), len(asked) / len(field.positions))
        if finder and limit < np.inf:
            found = finder.nearest(asked, limit)
        else:
            found = field.nearest(asked, np.full(len(asked), limit), later_only=True)
        pairs = pairs.joined(_Candidates.of(asked, found))
        limit = min(limit, _limit(field, pairs, k))
        pairs, done = pairs.take(pairs.distances <= limit), done + len(asked)
    return pairs, limit


def _first_limit(field: Field, k: int) -> float:
    """The Euclidean motifs cost far less to find, and are close under DTW too."""
    if not (isinstance(field, WindowField) and field.line.band):
        return np.inf
    try:
        positions, _, partners = _close_pairs(field.euclidean(), k)[0]
    except TooCostlyError:
        positions, _, partners = _close_pairs(field.euclidean().thinned_for(2 * k).field, k)[0]
    distances = field.line.measure(field.meter.quiet(), positions, partners)
    return _limit(field, _Candidates.of(positions, Nearest(distances, partners)), k)


def _limit(field: Field, pairs: _Candidates, k: int) -> float:
    """Of pairs so far apart that no window is too close to two, a motif drops two at most."""
    line, needed = replace(field.line, apart=2 * field.line.apart - 1), 2 * k - 1
    verdicts = line.take_apart(field.meter.quiet(), pairs.positions, needed, pairs.partners)
    distances = pairs.distances[verdicts == Verdict.TAKEN]
    return float(distances[-1]) if len(distances) == needed else np.inf


def _batches(field: Field, k: int, group: int) -> Iterator[Array]:
    """Growing samples from all over the field, in groups of consecutive windows."""
    left, size, chance = field.positions, (_FIRST_GROUPS + 4 * k) * group, np.random.default_rng(0)
    # Small groups soon give a good limit, and large ones cost less for each window.
    for groups in (1, _LARGE_GROUP):
        edges = np.append(np.flatnonzero(begin_runs(left // (group * groups))), len(left))
        order, done = chance.permutation(len(edges) - 1), 0
        while done < len(order):
            chosen = np.sort(order[done : done + size // (group * groups) + 1])
            numbers = spread(edges[chosen], edges[chosen + 1] - edges[chosen])
            yield left[numbers]
            size = min(size * _GROWTH, max(len(left) // _FEWEST_BATCHES, _LARGE_BATCH, size))
            done += len(chosen)
            if groups == 1:
                left = np.delete(left, numbers)
                break


def _greedy(field: Field, k: int, pairs: _Candidates, limit: float) -> _Candidates:
    """A window whose partner is too close to a motif may have another, so it is asked again."""
    line, taken = field.line, _NO_CANDIDATES
    while True:
        wanted = k - len(taken.positions)
        verdicts = line.take_apart(field.meter.quiet(), pairs.positions, wanted, pairs.partners)
        doubts = np.flatnonzero(verdicts == Verdict.PARTNER_GONE)
        sure = pairs.take(np.flatnonzero(verdicts[: doubts.min(initial=2**62)] == Verdict.TAKEN))
        taken = taken.joined(sure)
        if not len(doubts):
            return taken
        zones = line.zones(np.concatenate([sure.positions, sure.partners]), line.apart)
        field = field.among(np.delete(field.positions, field.numbers_in(*zones, field.positions)))
        pairs = pairs.take(field.holds(pairs.positions))
        are_fresh = field.holds(pairs.partners)
        asked = np.sort(pairs.positions[~are_fresh])
        found = field.nearest(asked, np.full(len(asked), limit), later_only=True)
        pairs = pairs.take(are_fresh).joined(_Candidates.of(asked, found))
