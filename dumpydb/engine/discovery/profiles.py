"""The matrix profile: every window's neighbour, and the distance to it.

It is defined in Yeh and others, "Matrix Profile I: All Pairs Similarity Joins for Time Series"
(ICDM 2016). For the raw series 0 1 5 0 2, with a length and an exclusion zone of 2:

    window       (0 1)  (1 5)  (5 0)  (0 2)
    neighbour    (0 2)  (0 2)  (0 1)  (0 1)
    distance       1     √10    √26     1
"""

from __future__ import annotations

import numpy as np

from dumpydb.engine.discovery.bounds import UpperBounds
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.kernels.pairs import Nearest

_STRIDES = (64, 8, 1)


def find_profile(candidates: CandidateSet) -> Nearest:
    """Returns every candidate's neighbour.

    Under DTW each window needs a search, which is quick if it begins with a good limit. So every
    64th window goes first, then every 8th, then the rest, and each round bounds the next.
    """
    count = len(candidates.positions)
    if not (candidates.concatenated.is_dtw and count):
        return candidates.nearest(candidates.positions, np.full(count, np.inf))
    bounds, indices = UpperBounds(candidates), np.arange(count)
    candidates.progress.begin_part(0, 0)
    bounds.tighten(indices, next(candidates.search_budgets()), good_enough=0)
    for stride in _STRIDES:
        due = np.flatnonzero(~bounds.are_exact & (indices % stride == 0))
        candidates.progress.begin_part(np.count_nonzero(bounds.are_exact) / count, len(due) / count)
        bounds.make_exact(due)
        bounds.tighten_along_diagonals(due, stride - 1, good_enough=0)
    return Nearest(bounds.distances, bounds.partners)
