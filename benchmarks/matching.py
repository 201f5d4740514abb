"""Finding a pattern of 256 samples inside long recordings, against STUMPY, with k = 10.

    python -m benchmarks.matching RECORDINGS.npz

The file's array `samples` has a row for each recording. The end of each is cut off to supply the
patterns, so no pattern is in the table. STUMPY gets the first few, once, after its compiler has
run and with every window's mean and deviation worked out beforehand, which would otherwise be most
of its time. That does not depend on the pattern. Recall is against STUMPY's answer where there is
one, and otherwise against our scan's.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import harness
from benchmarks.comparison import HEADER, Score, compared, missing
from benchmarks.database import TABLE, reopened
from benchmarks.harness import LENGTH, K, Timed, at_most, duration, race_queries, seconds
from dumpydb.common.model import Array

SCAN_TARGET = 30
INDEX_TARGET = 2000
BYTES_TARGET = 32
EXCLUDE = LENGTH // 2 + 1  # STUMPY's zone of half a pattern includes its ends

Rows = Iterator[Sequence[str]]


def held_out(samples: Array, count: int) -> tuple[Array, Array]:
    """The recordings without their ends, and patterns from those ends, a recording at a time."""
    each = -(-count // len(samples))
    ends = samples[:, -each * LENGTH :].reshape(len(samples), each, LENGTH)
    patterns = ends.swapaxes(0, 1).reshape(-1, LENGTH)[:count]
    return samples[:, : -each * LENGTH].astype(np.float32), patterns.astype(np.float32)


def places(recordings: Array, starts: Array) -> Array:
    """One number for each match, so that answers can be compared as sets."""
    return recordings.astype(np.int64) << 32 | starts.astype(np.int64)


def our_match(table: dumpydb.Table, metric: str, pattern: Array) -> Array:
    return places(*table.match(pattern, K, exclude=EXCLUDE, metric=metric)[:2])


def stumpy_match(prepared: Sequence[tuple[Array, ...]], pattern: Array) -> Array:
    import stumpy

    stumpy.config.STUMPY_EXCL_ZONE_DENOM = 2
    found = [
        stumpy.match(pattern, row, means, deviations, np.inf, K, T_subseq_isconstant=is_flat)
        for row, means, deviations, is_flat in prepared
    ]
    owners = np.repeat(np.arange(len(found)), [len(matches) for matches in found])
    distances, starts = np.vstack(found).astype(np.float64).T
    return places(owners, starts)[np.argsort(distances, kind="stable")[:K]]


def timed_stumpy(recordings: Array, patterns: Array) -> Timed:
    from stumpy.core import preprocess

    prepared = [preprocess(row.astype(np.float64), LENGTH) for row in recordings]
    patterns = patterns.astype(np.float64)
    stumpy_match(prepared[:1], patterns[0])
    return race_queries([partial(stumpy_match, prepared)], patterns, 1, warm=False)[0]


def score(timing: Timed, truth: Timed) -> Score:
    """The truth may cover only the first patterns."""
    return Score(timing.seconds, harness.recall(timing.answer[: len(truth.answer)], truth.answer))


def searches(
    tables: Sequence[dumpydb.Table], recordings: Array, patterns: Array, few: int, rounds: int
) -> Rows:
    def timed(metric: str, count: int) -> list[Timed]:
        ours = [partial(our_match, table, metric) for table in tables]
        return race_queries(ours, patterns[:count], rounds)

    if absent := missing("stumpy"):
        yield "One exact match", "", "", absent
    else:
        peer = timed_stumpy(recordings, patterns[:few])
        kinds = ("no index", SCAN_TARGET), ("indexed", INDEX_TARGET)
        for count in (min(few, len(patterns)), len(patterns)):
            for (kind, target), ours in zip(kinds, timed("euclidean", count), strict=True):
                work = f"One exact match, {kind}, of {count}"
                yield compared(work, score(ours, peer), "stumpy.match", score(peer, peer), target)
    for metric, name in (("euclidean", ""), ("dtw", "DTW(10%) ")):
        scan, indexed = timed(metric, few)
        work = f"One exact {name}match, indexed, of {len(scan.answer)}"
        yield compared(work, score(indexed, scan), "ours, no index", score(scan, scan))


def rows(folder: Path, recordings: Array, patterns: Array, few: int, rounds: int) -> Rows:
    opened = partial(reopened, data=recordings, indexed=False, length="any")
    with opened(folder / "indexed") as db:
        table = db.table(TABLE)
        yield "CREATE INDEX", duration(seconds(partial(table.create_index, pattern_length=LENGTH)))
        size = table.index_stats()["bytes"] / recordings[:, LENGTH - 1 :].size
    yield harness.valued("Index bytes a window", f"{size:.1f}", at_most(size, BYTES_TARGET), HEADER)
    with opened(folder / "plain") as plain, opened(folder / "indexed") as indexed:
        tables = plain.table(TABLE), indexed.table(TABLE)
        yield from searches(tables, recordings, patterns, few, rounds)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--samples", type=int, help="use only the first so many of each recording")
    parser.add_argument("--many", type=int, default=12, help="patterns")
    parser.add_argument("--few", type=int, default=3, help="patterns for STUMPY and for DTW")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    samples = np.atleast_2d(np.load(arguments.recordings)["samples"])[:, : arguments.samples]
    recordings, patterns = held_out(samples, arguments.many)
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder:
        table = rows(Path(folder), recordings, patterns, arguments.few, arguments.rounds)
        title = f"Matching: {len(recordings)} recordings, {recordings.size:,} samples"
        harness.print_table(title, HEADER, table)


if __name__ == "__main__":
    main()
