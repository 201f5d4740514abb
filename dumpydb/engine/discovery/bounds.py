"""Upper bounds on each candidate's distance to its neighbour."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.kernels.pairs import NO_PARTNER, Nearest


class KnownPartners(NamedTuple):
    """Where a search of the same rows found a partner for each window, at any length."""

    middles: Array  # of the windows, as sorted positions
    lags: Array  # each partner's position, less its window's

    @classmethod
    def none(cls) -> KnownPartners:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64))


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

    def known_partners(self) -> KnownPartners:
        """Returns the partners found so far, for another search to start from."""
        paired = self.partners != NO_PARTNER
        positions = self.candidates.positions[paired]
        middles = positions + self.candidates.concatenated.length // 2
        return KnownPartners(middles, self.partners[paired] - positions)

    def start_from(self, known: KnownPartners) -> None:
        """Bounds each candidate by the partner that another search found at the same place.

        Windows that are alike at one length are usually alike at another, however compared.
        """
        if len(known.lags) and self.candidates.rank == 1:
            middles = self.candidates.positions + self.candidates.concatenated.length // 2
            lags = known.lags.take(known.middles.searchsorted(middles), mode="clip")
            self._try_lags(np.arange(len(lags)), lags)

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
            self._try_lags(walks[are_tried], lags.repeat(are_tried.sum(axis=1)))

    def _try_lags(self, indices: Array, lags: Array) -> None:
        """Measures each of these candidates against the window at its lag, if that is a partner."""
        candidates, positions = self.candidates, self.candidates.positions[indices]
        kept = candidates.are_partners(positions, positions + lags)
        positions, partners = positions[kept], (positions + lags)[kept]
        call = candidates.progress.silent_call()
        distances = candidates.concatenated.distances(call, positions, partners)
        self._keep_nearer(indices[kept], Nearest(distances, partners))

    def _keep_nearer(self, indices: Array, found: Nearest) -> None:
        """Adopts the partners in `found` that lower these candidates' bounds."""
        are_nearer = found.distances < self.distances[indices]
        self.distances[indices[are_nearer]] = found.distances[are_nearer]
        self.partners[indices[are_nearer]] = found.partners[are_nearer]
