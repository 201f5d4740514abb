"""Our time and recall beside a peer's."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import at_least, duration, figure
from dumpydb.common.model import Array

HEADER = ("Work", "Ours", "Recall", "Peer", "Time", "Recall", "Times faster", "Target", "Result")
_TIE = 1 + 1e-5


class Score(NamedTuple):
    seconds: float
    recall: float | None = None

    @property
    def cells(self) -> tuple[str, str]:
        return duration(self.seconds), "" if self.recall is None else f"{self.recall:.3f}"


def compared(
    work: str, ours: Score, peer: str, theirs: Score, target: float | None = None
) -> Sequence[str]:
    ratio = theirs.seconds / ours.seconds
    return (work, *ours.cells, peer, *theirs.cells, figure(ratio), *at_least(ratio, target))


def missing(*modules: str) -> str | None:
    """A note for the reader, if one of a peer's modules is absent."""
    return next((f"skipped: {m} is not installed" for m in modules if find_spec(m) is None), None)


def pooled_recalls(
    base: Array, queries: Array, answers: Sequence[Any], window: int = 0
) -> list[float]:
    """The recall of each answer (k ids a query), of which one at least should be exact.

    No contender is trusted: the truth is the k nearest, in float64, of the rows that any of them
    found. A row as near as the k-th counts, once.
    """
    found = [np.sort(np.asarray(answer).astype(np.int64), axis=1) for answer in answers]
    pool = _distances(base, queries, np.sort(np.hstack(found), axis=1), window)
    limit = np.sort(pool, axis=1)[:, found[0].shape[1] - 1, None] * _TIE
    return [float((_distances(base, queries, ids, window) <= limit).mean()) for ids in found]


def _distances(base: Array, queries: Array, ids: Array, window: int) -> Array:
    """Infinite for an id that is no row, or that repeats the one before it."""
    counts = (ids >= 0) & (ids < len(base)) & (np.diff(ids, axis=1, prepend=-1) != 0)
    rows, asked = base[np.where(counts, ids, 0)], queries[:, None].astype(np.float64)
    squared = _warped(rows, asked, window) if window else np.square(rows - asked).sum(axis=2)
    return np.where(counts, np.sqrt(squared), np.inf)


def _warped(rows: Array, asked: Array, window: int) -> Array:
    length = rows.shape[2]
    above = np.full((length + 1, *rows.shape[:2]), np.inf)
    above[0] = 0
    for i in range(length):
        costs = np.full_like(above, np.inf)
        for j in range(max(0, i - window), min(length, i + window + 1)):
            cheapest = np.minimum(np.minimum(above[j], above[j + 1]), costs[j])
            costs[j + 1] = cheapest + np.square(rows[..., j] - asked[..., i])
        above = costs
    return above[length]
