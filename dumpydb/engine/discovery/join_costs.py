"""What joins and searches cost, which decides between them. It never changes an answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dumpydb.common.model import Array
from dumpydb.kernels.pairs import DIAGONALS_PER_TRIED, ConcatenatedRows

# What each partner costs, in steps along a diagonal: to load for a join, and in one search.
LOAD_COST, SEARCH_COST = 300, 60
TIES_PER_WINDOW = 2  # a join that meets more gives up, as equal windows are better handled apart
SEARCHES_PER_ROUND = 4  # about what making a few bounds exact costs, as one join does it
_FIRST_BUDGET_IN_LENGTHS = 16
_BUDGET_GROWTH = 4


def steps_of_join(queries: Array, length: int) -> float:
    """Returns the steps along diagonals that a join of these sorted queries takes per partner."""
    restart = length / 3  # the cost of beginning a diagonal afresh
    return float(np.minimum(np.diff(queries), restart).sum()) + restart


def cost_of_pass(
    queries: Array, partners: int, most_steps: float, length: int, is_full: bool
) -> float:
    """Returns the steps that an approximate join takes, if a partner meets `most_steps` queries."""
    steps = min(steps_of_join(queries, length), most_steps)
    return partners * (LOAD_COST + (steps if is_full else steps / DIAGONALS_PER_TRIED))


def windows_per_search(windows: ConcatenatedRows) -> int:
    """Returns how many consecutive queries cost little more than one does."""
    return max(windows.length // (16 if windows.is_dtw else 8), 1)


def budgets_up_to(full_budget: int, windows: ConcatenatedRows, rank: int = 1) -> Iterator[int]:
    """Yields growing numbers of partners for an approximate pass to try, and last `full_budget`."""
    # Under DTW each partner is measured, so finding it may cost as much.
    budget = windows.length * (_FIRST_BUDGET_IN_LENGTHS + 64 * windows.band) * rank
    budget += min(windows.exclusion_zone, 4 * windows.length)
    while budget < full_budget:
        yield budget
        budget *= _BUDGET_GROWTH
    yield full_budget
