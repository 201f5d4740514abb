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

    def any_has_partner(self) -> bool:
        """Returns whether a partner has been found for some candidate."""
        return bool((self.partners != NO_PARTNER).any())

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
        """Lowers the bounds of up to `steps` candidates on either side of each of these exact ones.

        If window i is near window j, then i + 1 is probably near j + 1, so that pair is measured.
        A walk ends at an exact bound, and passes over those already below `good_enough`.
        """
        candidates, count = self.candidates, len(self.are_exact)
        indices = indices[self.partners[indices] != NO_PARTNER]
        lags = self.partners[indices] - candidates.positions[indices]
        for direction in (-1, 1):
            walks = indices[:, np.newaxis] + direction * np.arange(1, steps + 1)
            are_open = (walks >= 0) & (walks < count) & ~self.are_exact.take(walks, mode="clip")
            are_tried = np.logical_and.accumulate(are_open, axis=1)
            are_tried &= self.distances.take(walks, mode="clip") >= good_enough
            tried, positions = walks[are_tried], candidates.positions[walks[are_tried]]
            partners = positions + lags.repeat(are_tried.sum(axis=1))
            kept = candidates.are_partners(positions, partners)
            call = candidates.progress.silent_call()
            distances = candidates.concatenated.distances(call, positions[kept], partners[kept])
            self._keep_nearer(tried[kept], Nearest(distances, partners[kept]))

    def _keep_nearer(self, indices: Array, found: Nearest) -> None:
        """Adopts the partners in `found` that lower these candidates' bounds."""
        are_nearer = found.distances < self.distances[indices]
        self.distances[indices[are_nearer]] = found.distances[are_nearer]
        self.partners[indices[are_nearer]] = found.partners[are_nearer]
