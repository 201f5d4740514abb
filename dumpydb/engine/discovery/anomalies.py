"""ANOMALIES: the top-k time series discords, the windows that are furthest from their neighbours.

Discords are defined in Keogh, Lin and Fu, "HOT SAX: Efficiently Finding the Most Unusual Time
Series Subsequence" (ICDM 2005). The answer is what greedy selection takes from all the candidates,
in falling order of the distance to their neighbours. `__init__.py` defines these terms.

As in that paper, most neighbours are never found. The distance to any partner is an upper bound on
the distance to the neighbour. If greedy selection on the bounds takes only candidates whose bounds
are exact, it has taken the answer, since lowering the other bounds cannot change what it takes. So
most candidates need only some partner that is nearer than the k-th anomaly's neighbour.

1. Look for a partner of each *suspect*: a candidate whose bound is not exact, and is at or above
   `threshold`, the estimated distance of the k-th anomaly. Repeat this approximate pass with a
   larger budget, for the suspects that remain. Between passes, make a few of the highest bounds
   exact and estimate the threshold anew, but spend no more on that than on the passes.
2. Run greedy selection on the bounds. If it takes only exact ones, stop. Otherwise make the highest
   suspects exact, twice as many each time, and try again.

BEYOND gives the threshold its first value, so that any nearer partner settles a window at once.

For example, with k = 1 and six raw rows of one sample each:

    value                 0    1    3   10   12   20
    some partner          1    3   12   12   10   10
    bound                 1    2    9    2    2   10
    20 is made exact      1    2    9    2    2    8    the threshold is 8, so 3 is still a suspect
    3 is made exact       1    2    2    2    2    8    the highest bound is exact: 20 is the answer
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.engine.discovery.bounds import UpperBounds
from dumpydb.engine.discovery.join_costs import SEARCHES_PER_ROUND
from dumpydb.kernels.pairs import NO_PARTNER, Nearest, Verdict

_EXACT_SEARCHES_PER_ANOMALY = 3  # after each approximate pass
_EXACT_PASSES_ALONG_DIAGONALS = 3  # under the Euclidean distance; joins then cost less
_TASK = "Looking for anomalies"


def find_anomalies(
    bounds: UpperBounds, k: int, spacing: int, least_distance: float
) -> tuple[Array, Nearest]:
    """Returns the positions of up to `k` anomalies, most unusual first, and their neighbours.

    Those of one row start at least `spacing` apart, and none is nearer than `least_distance` to
    its neighbour.
    """
    candidates, passes, threshold = bounds.candidates, itertools.count(1), least_distance

    def suspects() -> Array:
        """Returns the indices of the inexact bounds at or above the threshold."""
        return np.flatnonzero(~bounds.are_exact & (bounds.distances >= threshold))

    def raised_threshold() -> float:
        """Makes a few of the highest bounds exact, and estimates the threshold from them."""
        highest = _select_highest(bounds, suspects(), _EXACT_SEARCHES_PER_ANOMALY * k, spacing)
        _make_exact(bounds, highest, suspects(), threshold, along_diagonals=True)
        return max(_estimate_kth_distance(bounds, k, spacing), least_distance)

    if bounds.any_has_partner():  # the bounds of another search stand in for a first pass
        threshold = raised_threshold()
    spent = 0.0  # on approximate passes since bounds were last made exact, in exact searches
    for budget in candidates.search_budgets():
        if not len(indices := suspects()):
            break
        cost = candidates.cost_in_searches(candidates.positions[indices], budget)
        if cost > candidates.searches_to_settle(len(indices)):
            break
        candidates.progress.begin_task(f"{_TASK}, pass {next(passes)}")
        bounds.tighten(indices, budget, good_enough=threshold)
        if (spent := spent + cost) >= SEARCHES_PER_ROUND and k < len(indices):
            threshold, spent = raised_threshold(), 0

    for doublings in itertools.count():
        contenders = _drop_partnerless(bounds, np.flatnonzero(bounds.distances >= threshold))
        taken = _select_highest(bounds, contenders, k, spacing)
        # Fewer than k are the whole answer only if the threshold has left nothing wanted out.
        if bounds.are_exact[taken].all() and (len(taken) == k or threshold == least_distance):
            neighbours = Nearest(bounds.distances[taken], bounds.partners[taken])
            return candidates.positions[taken], neighbours
        candidates.progress.begin_task(f"{_TASK}, pass {next(passes)}")
        highest = _select_highest(bounds, suspects(), k << doublings, candidates.windows_per_search)
        along_diagonals = doublings < _EXACT_PASSES_ALONG_DIAGONALS
        _make_exact(bounds, highest, suspects(), threshold, along_diagonals)
        threshold = max(_estimate_kth_distance(bounds, k, spacing), least_distance)
    raise AssertionError


def _drop_partnerless(bounds: UpperBounds, indices: Array) -> Array:
    """Returns `indices` without the candidates that are known to have no partner at all."""
    return indices[~bounds.are_exact[indices] | (bounds.partners[indices] != NO_PARTNER)]


def _estimate_kth_distance(bounds: UpperBounds, k: int, spacing: int) -> float:
    """Returns the k-th anomaly's distance among the exact bounds alone, or 0 if they give fewer.

    The true distance may be higher or lower. A wrong estimate costs only time.
    """
    exact = _drop_partnerless(bounds, np.flatnonzero(bounds.are_exact))
    taken = _select_highest(bounds, exact, k, spacing)
    return float(bounds.distances[taken[-1]]) if len(taken) == k else 0.0


def _make_exact(
    bounds: UpperBounds, highest: Array, suspects: Array, threshold: float, along_diagonals: bool
) -> None:
    """Finds the neighbours of the `highest` suspects, and deals with the suspects beside them.

    Those are likely to be the next highest. Their bounds are tightened along the diagonals, or
    they are made exact in the same join.
    """
    candidates, highest = bounds.candidates, np.sort(highest)
    concatenated, positions = candidates.concatenated, candidates.positions
    if candidates.diagonal_steps and (along_diagonals or concatenated.is_dtw):
        bounds.make_exact(highest)
        bounds.tighten_along_diagonals(highest, candidates.diagonal_steps, good_enough=threshold)
    else:
        beside = concatenated.ranges_around(positions[highest], candidates.windows_per_search)
        bounds.make_exact(suspects[PositionRanges.covering(*beside).contains(positions[suspects])])


def _select_highest(bounds: UpperBounds, indices: Array, count: int, spacing: int) -> Array:
    """Returns up to `count` of the sorted `indices` by greedy selection, the highest bound first.

    `spacing` serves as the exclusion zone.
    """
    candidates, distances = bounds.candidates, bounds.distances[indices]
    count = min(count, len(indices))
    if count == 1:
        return indices[[distances.argmax()]]
    # Each window taken uses up at most 2 * spacing - 1, so the lowest bounds need not be sorted.
    if (unreachable := len(indices) - count * (2 * spacing - 1)) > 0:
        are_high = distances >= np.partition(distances, unreachable)[unreachable]
        indices, distances = indices[are_high], distances[are_high]
    indices = indices[np.argsort(-distances, kind="stable")]
    verdicts = replace(candidates.concatenated, exclusion_zone=spacing).select_greedily(
        candidates.progress.silent_call(), candidates.positions[indices], count
    )
    return indices[verdicts == Verdict.TAKEN]
