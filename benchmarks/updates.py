"""Writes to an indexed table of random walks, and what many of them do to it.

    python -m benchmarks.updates [--rows N]

The table doubles through inserts, then loses a random third to deletes. Recall is against a fresh
index of the same rows.
"""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import lmdb
import numpy as np

import dumpydb
from benchmarks import harness
from benchmarks.database import DATABASE, TABLE, reopened
from benchmarks.harness import against, at_least, at_most, ids_of, seconds, valued
from dumpydb.common.model import Array

INSERT_TARGET = 100_000
COMMITS_TARGET = 5
QUERY_TARGET = 1.5
FILL_TARGET = 0.45
SIZE_TARGET = 2.5
VACUUMED_SIZE_TARGET = 1.2
SINGLE_INSERTS = 200
FIRST_BATCHES = 10

Rows = Iterator[Sequence[str]]


def single_inserts(table: dumpydb.Table, series: Array, folder: Path) -> Rows:
    rows, keys = iter(series), itertools.count()
    with lmdb.open(str(folder / "bare.lmdb")) as environment:

        def commit() -> None:
            with environment.begin(write=True) as transaction:
                transaction.put(b"%d" % next(keys), b"value")

        ours, bare = harness.race([lambda: table.insert(next(rows)), commit], len(series) - 1)
    work = "One durable insert of a row"
    yield against(work, ours.seconds, "a bare LMDB commit", bare.seconds, None, COMMITS_TARGET)


def batched_inserts(db: dumpydb.Connection, series: Array, batch: int) -> Rows:
    table, starts = db.table(TABLE), range(0, len(series), batch)
    times = [seconds(partial(table.insert, series[start : start + batch])) for start in starts]
    waiting = seconds(db._session.wait_for_rebuilds)
    first = min(len(series), FIRST_BATCHES * batch)
    for what, rate in (
        (f"the first {first:,}", first / sum(times[:FIRST_BATCHES])),
        ("until the table has doubled", len(series) / sum(times)),
    ):
        work = f"Series a second in batches of {batch:,}, {what}"
        yield valued(work, harness.figure(rate), at_least(rate, INSERT_TARGET))
    yield "The slowest batch", harness.duration(max(times))
    yield "Background rebuilds after the last batch", harness.duration(waiting)


def size_row(work: str, database: Path, live_bytes: int, target: float) -> Sequence[str]:
    size = harness.folder_bytes(database) / live_bytes
    return valued(work, f"{size:.3f}", at_most(size, target))


def rows(folder: Path, count: int, batch: int, queries: Array, rounds: int) -> Rows:
    series, database = harness.walks(2 * count), folder / DATABASE
    order = np.random.default_rng(3).permutation(len(series))
    deleted, live = order[: len(series) // 3], np.sort(order[len(series) // 3 :])
    with reopened(database, series[:count]) as db:
        table = db.table(TABLE)
        yield from single_inserts(table, series[count:][:SINGLE_INSERTS], folder)
        yield from batched_inserts(db, series[count + SINGLE_INSERTS :], batch)
        deleting = seconds(partial(table.delete, deleted))
        yield f"Deleting {len(deleted):,} rows in one call", harness.duration(deleting)
        db._session.wait_for_rebuilds()
    series = series[live]
    with harness.connect(database) as db, reopened(folder / "fresh", series, ids=live) as fresh:
        table = db.table(TABLE)
        ours, new = harness.race_queries(
            [ids_of(table), ids_of(fresh.table(TABLE))], queries, rounds
        )
        recall = harness.recall(ours.answer, new.answer)
        work = "One exact query, after all that"
        yield against(work, ours.seconds, "a fresh index", new.seconds, recall, QUERY_TARGET)
        fill = table.index_stats()["fill_factor"]
        yield valued("Fill factor", f"{fill:.3f}", at_least(fill, FILL_TARGET))
        yield size_row("Files over live data", database, series.nbytes, SIZE_TARGET)
        yield "VACUUM", harness.duration(seconds(partial(db.execute, "VACUUM")))
        yield size_row(
            "Files over live data, after VACUUM", database, series.nbytes, VACUUMED_SIZE_TARGET
        )


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="at the start")
    parser.add_argument("--batch", type=int, default=10_000)
    parser.add_argument("--many", type=int, default=500, help="queries")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.rows <= SINGLE_INSERTS:
        parser.error(f"--rows must be above {SINGLE_INSERTS}")
    print(harness.hardware())
    queries = harness.walks(arguments.many, seed=2)
    with tempfile.TemporaryDirectory() as folder:
        table = rows(Path(folder), arguments.rows, arguments.batch, queries, arguments.rounds)
        harness.print_table(f"Updates: {arguments.rows:,} random walks", harness.AGAINST, table)


if __name__ == "__main__":
    main()
