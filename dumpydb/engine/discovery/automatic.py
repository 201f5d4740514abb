"""ANOMALIES and MOTIFS with an automatic length: several exact searches, and a choice among them.

No one length or comparison suits every anomaly. A spike stands out in a short centred window, a
missing beat in a long normalised one, and a change of level only in a raw one. Distances of
different searches cannot be compared, but how far a search's best places stand above its next ones
can. So each search votes, with the drops between its consecutive distances: a drop is the logarithm
of their ratio, and is shared equally by the places above it.

    distance    8       4       4       1
    drop          ln 2      0     ln 4
    vote        1.15    0.46    0.46    0

A place's score is the root of the sum of the squares of its votes, so one search that is sure
outweighs several that are not. Its row is the window that cast its largest vote, and those votes
count for no later place.

A motif's score is how far its distance lies below that of a typical window to its neighbour.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.wording import Facts
from dumpydb.engine.discovery.bounds import KnownPartners
from dumpydb.engine.discovery.periods import periods_of
from dumpydb.engine.discovery.questions import Findings, Question
from dumpydb.engine.discovery.references import Selection
from dumpydb.errors import DataWarning, warn
from dumpydb.kernels.search import TableChannels

# Seven lengths grow by equal factors from the shortest to the longest: 4, 8, ..., 256 as a rule.
_LENGTHS, _SHORTEST, _USUAL_LONGEST = 7, 4, 256
_FEWEST_PLACES = 8  # the longest windows must fit the data so many times
_STEPS_FOR_THE_PERIOD = 2**16
# Which of the lengths each comparison is tried at. Normalising a short window magnifies its noise.
_TRIED = {Comparison.NORMALIZED: (5, 6), Comparison.CENTERED: (0, 2, 3, 5), Comparison.RAW: (3,)}
# Wherever the level is usual, the raw search repeats a centred one, and would count it twice.
_WEIGHT_OF_RAW_BESIDE_OTHERS = 0.5
_MOTIF_LENGTHS = (3, 4, 5, 6)  # shorter windows repeat by chance
_EXTRA_PLACES = 2  # that each search finds beyond those wanted, to measure those against
_TYPICAL_WINDOWS = 32
_LEAST_RATIO = 1e-6  # of two distances; so that a distance of 0 has a logarithm


@dataclass(frozen=True)
class AutomaticQuestion:
    """The searches that answer one request with an automatic length, the longest first."""

    searches: tuple[Question, ...]

    @classmethod
    def of(cls, question: Question) -> AutomaticQuestion:
        """Chooses the searches for `question`, whose own length is ignored."""
        longest = _longest_length(question)
        shortest = min(_SHORTEST, max(longest // 4, 2))
        lengths = np.geomspace(shortest, longest, _LENGTHS).round().astype(int).tolist()
        tried: dict[Comparison, tuple[int, ...]]
        if question.kind == "motifs":  # unless normalised, the quietest windows are the nearest
            tried = {question.comparison: _MOTIF_LENGTHS}
        elif isinstance(question.request.comparison, Comparison):
            tried = {question.comparison: tuple(range(_LENGTHS))}
        else:
            tried = _TRIED
        chosen = dict.fromkeys((lengths[n], each) for each in tried for n in tried[each])
        searches = [
            replace(question, length=length, request=replace(question.request, comparison=each))
            for length, each in sorted(chosen, key=lambda pair: -pair[0])
        ]
        searches[-1].check()
        return cls(tuple(searches))

    @property
    def length(self) -> int:
        """The longest length that is tried."""
        return self.searches[0].length

    @property
    def partners(self) -> Selection:
        return self.searches[0].partners

    @property
    def channels(self) -> tuple[TableChannels, TableChannels]:
        return self.searches[0].channels

    def facts(self) -> Facts:
        """Returns the rows of EXPLAIN that say how this question is answered."""
        tried = ", ".join(f"{each.length} {each.comparison.value}" for each in self.searches)
        facts: Facts = [("method", "pairs of windows"), ("length", "automatic"), ("tried", tried)]
        return facts + self.searches[0].reference_facts()

    def answer(self) -> tuple[Findings, Array]:
        """Returns the most outstanding places, and their scores. If there is none, it warns."""
        k = self.searches[0].request.k
        choose = self._motifs if self.searches[0].kind == "motifs" else self._anomalies
        # The places of different searches may coincide, and then too few are left.
        for each_finds in (k << doublings for doublings in range(3)):
            found, scores, is_exhausted = choose(each_finds)
            if len(scores) >= k or is_exhausted:
                break
        if not len(scores):
            warn(DataWarning(self.searches[-1].why_no_pair()))
        return found.take(slice(k)), scores[:k]

    def _anomalies(self, count: int) -> tuple[Findings, Array, bool]:
        """Returns places by falling score, their scores, and whether the searches have no more."""
        parts, votes, known = [], [], KnownPartners.none()
        for search in self.searches:
            wanted = _asking_for(search, count + _EXTRA_PLACES)
            found, _, known = wanted.run(max(2 * search.length, self.length), known)
            distances = found.distances
            if 0 < len(distances) <= count:  # too few places to be measured against each other
                distances = np.append(distances, np.median(_typical_distances(search)))
            parts.append(found)
            cast = _votes(np.minimum.accumulate(distances))[: len(found.rows)]
            votes.append(cast * self._weight_of(search))
        middles = [self._middles(part.rows, part.starts, part.lengths) for part in parts]
        taken, scores = _best_places(middles, votes, self.length, self.searches[0].request.k)
        is_exhausted = all(len(part.rows) <= count for part in parts)
        return Findings.joined(parts).take(taken), scores, is_exhausted

    def _weight_of(self, search: Question) -> float:
        """Returns the factor by which a search's votes are multiplied."""
        is_mixed = len({each.comparison for each in self.searches}) > 1
        is_raw = search.comparison is Comparison.RAW
        return _WEIGHT_OF_RAW_BESIDE_OTHERS if is_raw and is_mixed else 1

    def _motifs(self, count: int) -> tuple[Findings, Array, bool]:
        """Returns pairs by falling score, their scores, and whether the searches have no more."""
        parts = [_asking_for(search, count).run().findings for search in self.searches]
        scores = np.concatenate(
            [
                _shortfalls(part.distances, _typical_distances(search))
                for search, part in zip(self.searches, parts, strict=True)
            ]
        )
        found, order = Findings.joined(parts), np.argsort(-scores, kind="stable")
        first = self.searches[0]
        # The rows of another table are other places.
        is_other_table = first.partners.table is not first.table
        other_rows = found.other_rows + is_other_table * first.table.record.rows
        sides = (found.rows, found.starts), (other_rows, found.other_starts)
        middles = np.column_stack([self._middles(*side, found.lengths) for side in sides])
        taken = order[_apart(found.lengths[order], middles[order], first.request.k)]
        return found.take(taken), scores[taken], all(len(part.rows) < count for part in parts)

    def _middles(self, rows: Array, starts: Array, lengths: Array) -> Array:
        """Returns each window's middle as one number, with different rows far apart."""
        return rows * self._row_stride + starts + lengths // 2

    @cached_property
    def _row_stride(self) -> int:
        first = self.searches[0]
        return max(first.judged.longest_row(), first.partners.longest_row()) + 2 * self.length


def _longest_length(question: Question) -> int:
    """Returns the usual longest length or the data's period, but no more than the data allow."""
    table, rows = question.partners.table, question.partners.rows()
    series = table.series(rows if len(rows) else table.rows())
    longest = min(question.judged.longest_row(), int(series.lengths.max(initial=0)))
    least = _SHORTEST if isinstance(question.reference, Selection) else 2
    most = max(min(longest // 2, int(series.lengths.sum()) // _FEWEST_PLACES), least)
    if most <= _USUAL_LONGEST:
        return most
    first = series.take(np.array([series.lengths.argmax()])).slice(0, _STEPS_FOR_THE_PERIOD).read()
    samples = np.asarray(first).reshape(1, table.schema.series.width, -1)
    period = int(periods_of(samples[:, list(question.channels[1].channels)])[0])
    return min(max(_USUAL_LONGEST, period), most)


def _asking_for(search: Question, count: int) -> Question:
    return replace(search, request=replace(search.request, k=count))


def _typical_distances(search: Question) -> Array:
    """Returns the distances to their neighbours of some evenly spaced windows, or else a 0."""
    candidates = search.candidates()
    sample = candidates.positions[:: len(candidates.positions) // _TYPICAL_WINDOWS + 1]
    distances = candidates.nearest(sample, np.full(len(sample), np.inf)).distances
    return distances[np.isfinite(distances)] if np.isfinite(distances).any() else np.zeros(1)


def _votes(distances: Array) -> Array:
    """Returns the vote of each of one search's falling distances, as the module describes."""
    if not distances.any():
        return np.zeros(len(distances))
    drops = -np.diff(np.log(np.maximum(distances / distances[0], _LEAST_RATIO)))
    shares = drops / np.arange(1, len(distances))
    return np.append(shares[::-1].cumsum()[::-1], 0)


def _shortfalls(distances: Array, typical: Array) -> Array:
    """Returns how far each distance's logarithm lies below the typical ones', in their spread.

    The spread is that between the quartiles. It makes up for short windows being near by chance.
    """
    if not (median := np.median(typical)):
        return np.zeros(len(distances))
    own, usual = (np.log(np.maximum(each / median, _LEAST_RATIO)) for each in (distances, typical))
    return np.maximum(-own, 0) / max(np.ptp(np.percentile(usual, [25, 75])), _LEAST_RATIO)


def _best_places(
    middles: list[Array], votes: list[Array], radius: int, most: int
) -> tuple[Array, Array]:
    """Takes up to `most` places by falling score, and uses each vote once.

    Each search gives its windows' `middles`, which are at least `radius` apart, and their `votes`.
    Returns each place's window, as an index into those of all the searches, and its score.
    """
    every, cast = np.concatenate(middles), np.concatenate(votes)
    nobody, first = len(every), 0
    # For each search and each window: that search's window on either side of it, if it is near.
    voters = np.empty((len(middles), 2, len(every)), np.int64)
    for beside, own in zip(voters, middles, strict=True):
        in_order = np.concatenate([[nobody], first + own.argsort(), [nobody]])
        after = np.sort(own).searchsorted(every)
        beside[:], first = (in_order[after], in_order[after + 1]), first + len(own)
    voters[abs(np.append(every, 0)[voters] - every) >= radius] = nobody
    are_left, scores = np.ones(len(every), bool), []
    taken: list[int] = []
    while len(taken) < most and are_left.any():
        nearby = np.append(cast * are_left, 0)[voters].max(axis=1)
        # A place is named by the window with its largest vote.
        squares = np.where(are_left & (cast >= nearby.max(axis=0)), (nearby**2).sum(axis=0), -1)
        taken.append(int(squares.argmax()))
        scores.append(np.sqrt(squares.max()))
        are_left &= abs(every - every[taken[-1]]) >= radius
    order = np.argsort(-np.array(scores), kind="stable")
    return np.array(taken, np.int64)[order], np.array(scores)[order]


def _apart(lengths: Array, middles: Array, most: int) -> Array:
    """Takes up to `most` findings in order, so that no windows overlap; returns their indices.

    `middles` has a row for each finding, with the middle of each of its windows.
    """
    are_left = np.ones(len(middles), bool)
    taken: list[int] = []
    while len(taken) < most and are_left.any():
        taken.append(best := int(are_left.argmax()))
        gaps = abs(middles[:, :, np.newaxis] - middles[best]).min(axis=(1, 2))
        are_left &= 2 * gaps >= lengths + lengths[best] + (lengths != lengths[best])
    return np.array(taken, np.int64)
