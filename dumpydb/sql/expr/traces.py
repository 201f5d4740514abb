"""Which search, and which of its hits, some rows came from. That is what their plot draws.

A search's node attaches a trace to its frame, and each frame made from that one passes it on. A
trace holds no frame, so it outlives the statement's snapshot.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dumpydb.common.model import Array, Comparison, Series

if TYPE_CHECKING:
    from dumpydb.engine.discovery.questions import Findings
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.kernels.search import Answer


class NeighbourSearch(NamedTuple):
    """What a SELECT KNN asked and found."""

    queries: Series | StoredSeries  # stored ones have every channel
    neighbours: Answer
    table: StoredSeries  # with no rows yet
    searched: list[int]  # the channels that the queries hold
    comparison: Comparison
    matching: bool = False


class PairSearch(NamedTuple):
    """What a SELECT MOTIFS or SELECT ANOMALIES asked and found."""

    kind: str  # "anomalies" or "motifs"
    found: Findings
    tables: tuple[StoredSeries, StoredSeries]  # of the judged windows, and of their partners
    searched: tuple[tuple[int, ...], tuple[int, ...]]  # the channels of each, in matching order


class Trace(NamedTuple):
    """Maps `size` rows to the hits of `search`. The mapping is applied only if a plot asks."""

    search: NeighbourSearch | PairSearch
    size: int
    # Each maps positions among a frame's rows to those of its input, the last frame's first.
    to_inputs: tuple[Callable[[Array], Array], ...] = ()

    def take(self, positions: Array) -> Trace:
        """Returns the trace of the rows at `positions`. A negative one is a row with no hit."""

        def to_input(rows: Array) -> Array:
            taken = positions[rows]
            return taken[taken >= 0]

        return Trace(self.search, len(positions), (to_input, *self.to_inputs))

    def grouped(self, group_of_row: Array, samples: Array) -> Trace:
        """Returns the trace of the groups that hold the rows `samples`, each with all its hits."""

        def to_input(groups: Array) -> Array:
            if not len(group_of_row):  # the one group of no rows
                return groups[:0]
            return np.flatnonzero(np.isin(group_of_row, group_of_row[samples[groups]]))

        return Trace(self.search, len(samples), (to_input, *self.to_inputs))

    def hits(self) -> Array:
        """Returns the positions of the rows' hits in the search's answer, sorted and distinct."""
        rows: Array = np.arange(self.size)
        for to_input in self.to_inputs:
            rows = to_input(rows)
        return np.unique(rows)
