"""Appends to recordings, what many of them do to a table, and rows with channels.

    python -m benchmarks.recordings [--parts append growth channels]

Recall is against a fresh load of the same samples, or against FAISS Panorama.
"""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import lmdb
import numpy as np

import dumpydb
from benchmarks import harness, peers
from benchmarks.database import TABLE, reopened
from benchmarks.harness import against, at_least, at_most, ids_of, seconds, valued
from dumpydb.common.model import Array

LONG_OVER_SHORT_TARGET = 1.5
COMMITS_TARGET = 5
SEARCH_TARGET = 1.5
SIZE_TARGET = 2
PANORAMA_TARGET = 10
APPENDED, SHORT, RECORDINGS, CHANNELS = 100, 1000, 100, 3
TIMED_APPENDS = 500
PARTS = "append", "growth", "channels"

Rows = Iterator[Sequence[str]]


def noise(*shape: int) -> Array:
    return np.random.default_rng(1).standard_normal(shape, np.float32)


def _seconds_from(start: int, count: int) -> Array:
    return (np.arange(start, start + count) * 10**6).view("datetime64[us]")


def _appender(db: dumpydb.Connection, samples: int, is_timed: bool) -> Callable[[], None]:
    name, values = f"of_{samples}", noise(samples)
    table = db.create_table(
        name, {"time": _seconds_from(0, samples), "value": values} if is_timed else values
    )
    starts, more = itertools.count(samples, APPENDED), noise(APPENDED).astype(np.float64) / 3
    return lambda: table.append(
        0, more, times=_seconds_from(next(starts), APPENDED) if is_timed else None
    )


def appends(folder: Path, samples: int, is_timed: bool) -> Rows:
    keys, kind = itertools.count(), " with timestamps" * is_timed
    with (
        lmdb.open(str(folder / f"bare{kind}.lmdb")) as environment,
        harness.connect(folder / f"appends{kind}") as db,
    ):

        def commit() -> None:
            with environment.begin(write=True) as transaction:
                transaction.put(b"%d" % next(keys), b"value")

        actions = [_appender(db, size, is_timed) for size in (samples, SHORT)]
        long, short, bare = harness.race([*actions, commit], TIMED_APPENDS)
    work = f"One durable append of {APPENDED} samples{kind} to {samples:,}"
    yield against(
        work, long.seconds, f"one to {SHORT:,}", short.seconds, None, LONG_OVER_SHORT_TARGET
    )
    yield against(work, long.seconds, "a bare LMDB commit", bare.seconds, None, COMMITS_TARGET)


def growth(folder: Path, count: int, size: int, rounds: int) -> Rows:
    turns = count // RECORDINGS
    whole = noise(RECORDINGS, SHORT + turns * size).cumsum(axis=1)
    grown, fresh = folder / f"grown by {size}", folder / f"fresh by {size}"
    with harness.connect(grown) as db:
        table = db.create_table(TABLE, whole[:, :SHORT], length="any")

        def grow() -> None:
            for start in range(SHORT, whole.shape[1], size):
                with db.transaction():
                    for row in range(RECORDINGS):
                        table.append(row, whole[row, start : start + size])

        work = f"{turns * RECORDINGS:,} appends of {size} to {RECORDINGS} recordings"
        yield f"{work}, {RECORDINGS} to a commit", harness.duration(seconds(grow))
    with harness.connect(grown) as db, reopened(fresh, whole, False, length="any") as new:

        def matches_in(table: dumpydb.Table) -> Callable[[Array], Array]:
            return lambda pattern: np.ravel_multi_index(table.match(pattern)[:2], whole.shape)

        searches = [matches_in(each.table(TABLE)) for each in (db, new)]
        ours, theirs = harness.race_queries(searches, harness.walks(5, seed=2), rounds)
    recall = harness.recall(ours.answer, theirs.answer)
    yield against(
        "Then one pattern", ours.seconds, "a fresh load", theirs.seconds, recall, SEARCH_TARGET
    )
    ratio = harness.folder_bytes(grown) / harness.folder_bytes(fresh)
    yield valued("Files over a fresh load's", f"{ratio:.3f}", at_most(ratio, SIZE_TARGET))


def channels(folder: Path, count: int, many: int, rounds: int) -> Rows:
    rows = harness.walks(count * CHANNELS).reshape(count, CHANNELS, -1)
    queries = harness.walks(many * CHANNELS, seed=2).reshape(many, CHANNELS, -1)
    panorama = peers.faiss_search(peers.panorama_index(rows.reshape(count, -1)))
    with reopened(folder / "channels", rows) as db:
        table, plain = db.table(TABLE), db.create_table("plain", rows)
        searches = [ids_of(table), lambda query: panorama(query.ravel())]
        ours, theirs = harness.race_queries(searches, queries, rounds)
        work = f"One exact query on {count:,} rows of {CHANNELS} walks"
        recall, lead = harness.recall(ours.answer, theirs.answer), theirs.seconds / ours.seconds
        yield against(work, ours.seconds, "FAISS Panorama", theirs.seconds, recall)
        yield valued("Times faster", harness.figure(lead), at_least(lead, PANORAMA_TARGET))
        for listed in [0], [0, 2]:
            searches = [ids_of(each, channels=listed) for each in (table, plain)]
            ours, scan = harness.race_queries(searches, queries[:20], rounds)
            recall = harness.recall(ours.answer, scan.answer)
            yield against(
                f"On {len(listed)} of the channels", ours.seconds, "no index", scan.seconds, recall
            )


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--samples", type=int, default=100_000_000, help="of the long recording")
    parser.add_argument("--appends", type=int, default=100_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 10], help="of those appends")
    parser.add_argument("--rows", type=int, default=300_000, help="with channels")
    parser.add_argument("--many", type=int, default=100, help="queries")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = {
            "append": [partial(appends, folder, given.samples, timed) for timed in (False, True)],
            "growth": [
                partial(growth, folder, given.appends, size, given.rounds) for size in given.sizes
            ],
            "channels": [partial(channels, folder, given.rows, given.many, given.rounds)],
        }
        rows = (row for part in given.parts for rows_of in parts[part] for row in rows_of())
        harness.print_table("Recordings", harness.AGAINST, rows)


if __name__ == "__main__":
    main()
