"""Upper bounds on each candidate's distance to its neighbour."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.kernels.pairs import NO_PARTNER, Nearest


class UpperBounds:
    """The nearest partner found so far for each candidate, and a bound on its distance.

    The arrays run parallel to `candidates.positions`, and the methods take sorted indices into
    them. Bounds start at infinity. Where `are_exact` is set, the partner is the neighbour, or
    NO_PARTNER if the candidate has none.
    """

    def __init__(self, candidates: CandidateSet) -> None:
        self.candidates = candidates
        self.distances, self.partners = Nearest.none(len(candidates.positions))
        self.are_exact = np.zeros(len(candidates.positions), bool)

    def tighten(self, indices: Array, budget: int, good_enough: float) -> None:
        """Lowers these candidates' bounds by an approximate search within `budget`."""
        queries, limits = self.candidates.positions[indices], self.distances[indices]
        found = self.candidates.approximate_nearest(queries, limits, budget, good_enough)
        self._keep_nearer(indices, found)

    def make_exact(self, indices: Array) -> None:
        """Finds these candidates' neighbours, with their present bounds as limits."""
        found = self.candidates.nearest(self.candidates.positions[indices], self.distances[indices])
        self.distances[indices], self.partners[indices] = found
        self.are_exact[indices] = True

    def tighten_along_diagonals(self, indices: Array, steps: int, good_enough: float) -> None:
        """Lowers the bounds of up to `steps` candidates on either side of each of these.

        If window i is near window j, then i + 1 is probably near j + 1, so that pair is measured.
        A walk ends at an exact bound, and passes over those already below `good_enough`.
        """
        candidates = self.candidates
        for direction in (-1, 1):
            front = indices[self.partners[indices] != NO_PARTNER]
            lags = self.partners[front] - candidates.positions[front]
            for _ in range(steps):
                front = front + direction
                goes_on = (front >= 0) & (front < len(candidates.positions))
                goes_on[goes_on] = ~self.are_exact[front[goes_on]]
                front, lags = front[goes_on], lags[goes_on]
                if not len(front):
                    break
                positions = candidates.positions[front]
                tried = candidates.are_partners(positions, positions + lags)
                tried &= self.distances[front] >= good_enough
                partners, call = (positions + lags)[tried], candidates.progress.silent_call()
                distances = candidates.concatenated.distances(call, positions[tried], partners)
                self._keep_nearer(front[tried], Nearest(distances, partners))

    def _keep_nearer(self, indices: Array, found: Nearest) -> None:
        """Adopts the partners in `found` that lower these candidates' bounds."""
        are_nearer = found.distances < self.distances[indices]
        self.distances[indices[are_nearer]] = found.distances[are_nearer]
        self.partners[indices[are_nearer]] = found.partners[are_nearer]
