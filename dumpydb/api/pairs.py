"""The results of `Table.anomalies` and `Table.motifs`."""

from __future__ import annotations

from typing import NamedTuple

from dumpydb.common.model import Array


class Pairs(NamedTuple):
    """Windows, each with its neighbour. `other_ids` are the reference's, if there is one."""

    ids: Array
    starts: Array
    distances: Array
    other_ids: Array
    other_starts: Array


class ScoredPairs(Pairs):
    """What an automatic length finds: the same five arrays, and three more by name only."""

    lengths: Array
    compared: Array  # "normalized", "centered" or "raw"
    scores: Array

    def __repr__(self) -> str:
        fields = self._asdict() | vars(self)
        return f"ScoredPairs({', '.join(f'{name}={value!r}' for name, value in fields.items())})"
