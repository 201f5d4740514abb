"""Tables full of ties, against tables of as many distinct series.

    python -m benchmarks.duplicates [--rows N]

Each ratio is of two times taken in turn. Recall is against the lowest ids or starts, to which ties
must go.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import dumpydb
from benchmarks import THREADS, harness
from benchmarks.harness import LENGTH, K, against, seconds

METRICS = ("euclidean", "dtw")
BATCH = 32

Rows = Iterator[Sequence[str]]


def searches(tied: dumpydb.Table, distinct: dumpydb.Table, way: str, rounds: int) -> Rows:
    row, others = tied.get(0), harness.walks(BATCH, seed=2)
    for metric in METRICS:
        for name, query in (
            ("equal query", row),
            ("near query", row + others[0] / 10),
            ("far query", others[0]),
            (f"batch of {BATCH}", others),
        ):
            ours, usual = harness.race(
                [partial(table.knn, query, metric=metric) for table in (tied, distinct)], rounds
            )
            recall = harness.recall([ours.answer[0].reshape(-1, K)[-1]], [np.arange(K)])
            work = f"{way}, {metric}, {name}"
            yield against(work, ours.seconds, "distinct rows", usual.seconds, recall)


def whole_rows(db: dumpydb.Connection, count: int, constant: bool, rounds: int) -> Rows:
    walks = harness.walks(count)
    ties = walks[:, :1].repeat(LENGTH, axis=1) if constant else walks[:1].repeat(count, axis=0)
    tied, distinct = db.create_table("tied", ties), db.create_table("walks", walks)
    yield from searches(tied, distinct, "Scan", rounds)
    building = seconds(tied.create_index), seconds(distinct.create_index)
    yield against("CREATE INDEX", building[0], "distinct rows", building[1])
    yield from searches(tied, distinct, "Index", rounds)


def flat_stretch(db: dumpydb.Connection, count: int, rounds: int) -> Rows:
    walk, pattern = harness.walks(1, count)[0], harness.walks(1, seed=2)[0]
    tables = db.create_table("flat", [0 * walk]), db.create_table("walk", [walk])
    for way in ("Scan", "Index"):
        for table in tables if way == "Index" else ():
            table.create_index(pattern_length=LENGTH)
        for metric in METRICS:
            ours, usual = harness.race(
                [partial(table.match, pattern, metric=metric) for table in tables], rounds
            )
            recall = harness.recall([ours.answer[1]], [np.arange(K) * LENGTH // 2])
            yield against(f"{way}, {metric}", ours.seconds, "a walk", usual.seconds, recall)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="and samples of a recording")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    count, rounds = arguments.rows, arguments.rounds
    if count < K * LENGTH:
        parser.error(f"--rows must be at least {K * LENGTH}")
    print(harness.hardware())
    for title, measure in (
        ("identical rows", partial(whole_rows, constant=False)),
        ("constant rows", partial(whole_rows, constant=True)),
        ("flat samples under MATCHING", flat_stretch),
    ):
        with dumpydb.connect(threads=THREADS) as db:
            rows = measure(db, count, rounds=rounds)
            harness.print_table(f"Duplicates: {count:,} {title}", harness.AGAINST[:-2], rows)


if __name__ == "__main__":
    main()
