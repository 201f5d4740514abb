"""What a search asked and found, for plots. A trace outlives its snapshot."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from dumpydb.common.model import Series

if TYPE_CHECKING:
    from dumpydb.engine.discovery.questions import Findings
    from dumpydb.engine.stored_series import StoredSeries
    from dumpydb.kernels.search import Answer


class SearchTrace(NamedTuple):
    queries: Series | StoredSeries  # stored ones have every channel
    neighbours: Answer
    table: StoredSeries  # with no rows yet
    searched: list[int]  # the channels that the queries hold
    matching: bool


class PairsTrace(NamedTuple):
    kind: str  # "anomalies" or "motifs"
    table: StoredSeries
    found: Findings
    length: int
    searched: tuple[int, ...]


Trace: TypeAlias = SearchTrace | PairsTrace
