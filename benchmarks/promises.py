"""Whether approximate searches keep their promises on queries that are not in the table.

    python -m benchmarks.promises [BASE.npy QUERIES.npy] [--keep FOLDER]

Each kind of search is judged against the exact answer. DTW queries are slow, so that distance has a
smaller table, of evenly spaced rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import harness
from benchmarks.database import DATABASE, TABLE, reopened
from benchmarks.harness import at_least, duration, figure, race, seconds
from dumpydb.common.model import Array

PROMISES = ({"epsilon": 0.5}, {"epsilon": 0.05, "delta": 0.9}, {"recall": 0.95})
HEADER = (
    *("k", "Promise", "Calibration", "A query", "Exact", "Times faster", "Recall"),
    *("Worst distance ratio", "Queries within epsilon", "Target", "Result"),
)
ROUNDING = 1 + 1e-6


def judged(found: Array, truth: Array, promise: dict[str, float]) -> Sequence[str]:
    """From distances, so that a tie with a true neighbour counts."""
    recall = float((found <= truth[:, -1:] * ROUNDING).mean())
    worst = np.divide(found, truth, out=np.ones_like(found), where=truth > 0).max()
    cells = f"{recall:.3f}", f"{worst:.3f}"
    if "recall" in promise:
        return *cells, "", *at_least(recall, promise["recall"])
    within = float((found <= truth * (1 + promise["epsilon"]) * ROUNDING).all(axis=1).mean())
    return *cells, f"{within:.3f}", *at_least(within, promise.get("delta", 1))


def rows(table: dumpydb.Table, queries: Array, metric: str, rounds: int) -> Iterator[Sequence[str]]:
    table.knn(queries, metric=metric)
    for k in (1, 10):
        exact = partial(table.knn, k=k, metric=metric)
        searches = [partial(exact, **promise) for promise in PROMISES]
        first_calls = [seconds(partial(search, queries[0])) for search in searches]
        truth, *timings = race(
            [partial(s, queries) for s in (exact, *searches)], rounds, warm=False
        )
        for promise, first, timing in zip(PROMISES, first_calls, timings, strict=True):
            yield (
                str(k),
                ", ".join(f"{name} = {value}" for name, value in promise.items()),
                "none" if promise.keys() == {"epsilon"} else duration(first),
                duration(timing.seconds / len(queries)),
                duration(truth.seconds / len(queries)),
                figure(truth.seconds / timing.seconds),
                *judged(timing.answer[1], truth.answer[1], promise),
            )


def report(name: str, path: Path, data: Array, queries: Array, metric: str, rounds: int) -> None:
    title = f"Promises: {name}, {metric}, {len(data):,} series, {len(queries):,} queries a call"
    with reopened(path, data) as db:
        harness.print_table(title, HEADER, rows(db.table(TABLE), queries, metric, rounds))


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_workload_arguments(parser)
    parser.add_argument("--metric", choices=["euclidean", "dtw"], help="both by default")
    parser.add_argument("--many", type=int, default=1000, help="Euclidean queries")
    parser.add_argument("--few", type=int, default=200, help="DTW queries")
    parser.add_argument("--dtw-rows", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    print(harness.hardware())
    with harness.opened_workload(arguments) as (workload, folder):
        name, base, queries = workload.name, workload.base, workload.queries
        if arguments.metric != "dtw":
            asked = queries[: arguments.many]
            report(name, folder / DATABASE, base, asked, "euclidean", arguments.rounds)
        if arguments.metric != "euclidean":
            sample = np.array(base[:: max(1, len(base) // arguments.dtw_rows)])
            path = folder / f"sample-{len(sample)}.dumpy"
            report(name, path, sample, queries[: arguments.few], "dtw", arguments.rounds)


if __name__ == "__main__":
    main()
