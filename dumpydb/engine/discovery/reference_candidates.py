"""Candidates whose partners are a set of their own: a reference, or each one's past."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.engine.discovery.candidates import CandidateSet, Searched
from dumpydb.kernels.pairs import Nearest
from dumpydb.kernels.search import Direction, Settings

POSITIONS_AT_A_TIME = 2**21
R = TypeVar("R", bound="ReferenceCandidates")


@dataclass(eq=False)
class ReferenceCandidates(CandidateSet):
    """Candidates that are compared with the eligible windows in `reference`.

    A reference may be far longer than what is judged against it, and most questions are settled by
    a small part. So it is held as ranges, and a window is checked for gaps and flatness only when
    it is about to be used.
    """

    reference: PositionRanges  # each range is inside one row
    direction: Direction = Direction.ANY_OTHER  # EARLIER_ONLY for the past

    def without(self: R, excluded: PositionRanges) -> R:
        return replace(super().without(excluded), reference=self.reference.without(excluded))

    def are_partners(self, positions: Array, others: Array) -> Array:
        passes = self.reference.contains(others) & self.concatenated.are_apart(positions, others)
        if self.direction is Direction.EARLIER_ONLY:
            passes &= others < positions
        passes[passes] = self._are_eligible(others[passes])
        return passes

    @abc.abstractmethod
    def _searched(self, partners: PositionRanges) -> Searched:
        """Returns the quickest way to search exactly these partners."""

    def _search(
        self, queries: Array, limits: Array, direction: Direction, settings: Settings
    ) -> Nearest:
        """Finds each query's neighbour by an ordinary search of the reference.

        A search skips windows with gaps, but may match a flat one. Only if it does is the whole
        reference checked, and searched again without those.
        """
        if "_eligible" not in vars(self):
            found = self._search_each(self._unchecked, settings, queries, limits, direction)
            if self._are_eligible(found.positions).all():
                return found.neighbours
        return self._search_each(self._eligible, settings, queries, limits, direction).neighbours

    @cached_property
    def _unchecked(self) -> Searched:
        """A search of the whole reference, flat windows too."""
        return self._searched(self.reference)

    @cached_property
    def _eligible(self) -> Searched:
        """A search of the reference's eligible windows."""
        eligible = self.reference
        for part in self.reference.in_parts(POSITIONS_AT_A_TIME):
            ineligible = part[~self._are_eligible(part)]
            eligible = eligible.without(PositionRanges.covering(ineligible, ineligible + 1))
        return self._searched(eligible)

    def _are_eligible(self, positions: Array) -> Array:
        """Returns whether each window, in any order, can be compared."""
        call = self.progress.silent_call()
        if (positions[1:] > positions[:-1]).all():
            return self.concatenated.are_eligible(call, positions)
        distinct, places = np.unique(positions, return_inverse=True)
        return self.concatenated.are_eligible(call, distinct)[places]
