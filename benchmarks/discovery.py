"""Profiles, anomalies, motifs and the neighbour graph, beside their peers.

    python -m benchmarks.discovery [RECORDINGS.npz ...] [--parts PART,...]

A file's array `samples` has a row for each recording; a random walk is always added. The parts:
  peers  the first --samples of each, against STUMPY's whole profile, pyscamp and quickmp
  whole  the first recording of the first file
  all    anomalies in, and motifs across, the first --recordings of the first file
  dtw    the first --dtw-samples of the first file, under DTW(10%)
  graph  knn_graph(10) on --rows indexed walks, against FAISS flat on some of them

Recall is the share of our answer's distances that the peer's profile has for the same windows.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import THREADS, harness, peers
from benchmarks.comparison import HEADER, Score, compared, missing
from benchmarks.harness import LENGTH, K, duration, race
from benchmarks.patterns import walk
from dumpydb.common.model import Array

TOP = 3
STUMPY_SPAN = -(-LENGTH // 4) + 1
PROFILE_TARGET, QUICKER_TARGET = 50, 12
TARGETS = {"anomalies": 200, "motifs": 100}
NOISY_TARGETS = {"anomalies": 100, "motifs": 50}
PARTS = ("peers", "whole", "all", "dtw", "graph")

Rows = Iterator[Sequence[str]]


def stumpy_profile(series: Array) -> Array:
    import stumpy

    return stumpy.stump(series, LENGTH)[:, 0].astype(float)


def pyscamp_profile(series: Array) -> Array:
    import pyscamp

    return pyscamp.selfjoin(series, LENGTH, threads=THREADS)[0]


def quickmp_profile(series: Array) -> Array:
    import quickmp

    quickmp.initialize()
    try:
        return quickmp.selfjoin(series, LENGTH)
    finally:
        quickmp.finalize()


def against_peers(table: dumpydb.Table, rounds: int) -> Rows:
    series, name, options = table.get(0).astype(float), table.name, {"exclude": STUMPY_SPAN}
    if absent := missing("stumpy"):
        yield name, "", "", absent
        return
    stumpy_profile(series[: 4 * LENGTH])  # it compiles
    ((stump, truth),) = race([partial(stumpy_profile, series)], 1, warm=False)

    def agreement(starts: Array | slice, distances: Array) -> float:
        return float(np.isclose(distances, truth[starts], atol=1e-5).mean())

    ((time, (distances, _)),) = race([partial(table.profile, 0, LENGTH, **options)], rounds)
    ours = Score(time, agreement(slice(None), distances))
    yield compared(f"{name}, profile", ours, "stumpy.stump", Score(stump), PROFILE_TARGET)
    others = {"pyscamp": pyscamp_profile, "quickmp": quickmp_profile}
    times = {
        peer: harness.seconds(partial(profile, series))
        for peer, profile in others.items()
        if not missing(peer)
    }
    for peer, time in times.items():
        target = QUICKER_TARGET if time == min(times.values()) else None
        yield compared(f"{name}, profile", ours, peer, Score(time), target)
    for kind, target in (NOISY_TARGETS if name == "vibration" else TARGETS).items():
        ((time, found),) = race([partial(getattr(table, kind), TOP, LENGTH, **options)], rounds)
        ours = Score(time, agreement(found.starts, found.distances))
        yield compared(f"{name}, {TOP} {kind}", ours, "stumpy.stump", Score(stump), target)


def alone(work: str, table: dumpydb.Table, kinds: Sequence[str], **options: str) -> Rows:
    for kind in kinds:
        ask = partial(getattr(table, kind), 0 if kind == "profile" else TOP, LENGTH, **options)
        yield f"{work}, {kind}", duration(harness.seconds(ask))


def graph(db: dumpydb.Connection, count: int) -> Rows:
    base = harness.walks(count)
    table = db.create_table("rows", base)
    table.create_index()
    ((time, (_, ids, _)),) = race([partial(table.knn_graph, K)], 1, warm=False)
    work, some = f"knn_graph({K}) of {count:,} rows", base[:2000]
    if absent := missing("faiss"):
        yield work, duration(time), "", absent
    else:
        flat = partial(peers.faiss_index(base, "Flat").search, some, K + 1)
        ((theirs, (_, truth)),) = race([flat], 1, warm=False)
        ours = Score(time, harness.recall(ids[: len(some)], truth[:, 1:]))
        peer = f"FAISS flat, scaled from {len(some):,} queries"
        yield compared(work, ours, peer, Score(theirs * count / len(some)))
    for kind in TARGETS:
        yield (
            f"{TOP} {kind} of those",
            duration(harness.seconds(partial(getattr(table, kind), TOP))),
        )


def rows(db: dumpydb.Connection, given: argparse.Namespace) -> Rows:
    sets: dict[str, Callable[[], Array]] = {
        path.stem: partial(lambda path: np.load(path)["samples"], path) for path in given.files
    }
    sets["walk"] = lambda: walk(5 * given.samples)[np.newaxis]
    (name, first), parts = next(iter(sets.items())), given.parts.split(",")

    def table_of(title: str, recordings: Array) -> dumpydb.Table:
        return db.create_table(title, np.atleast_2d(recordings).astype(np.float32), length="any")

    for title, samples in sets.items() if "peers" in parts else ():
        yield from against_peers(table_of(title, samples().ravel()[: given.samples]), given.rounds)
    if "whole" in parts:
        one = first()[0]
        yield from alone(f"{name}, {len(one):,}", table_of("whole", one), ("profile", *TARGETS))
    if "all" in parts:
        for kind, count in zip(TARGETS, given.recordings, strict=True):
            some = first()[:count]
            yield from alone(f"{name}, {some.size:,}", table_of(kind, some), [kind])
    if "dtw" in parts:
        table, work = table_of("dtw", first()[0, : given.dtw_samples]), f"{given.dtw_samples:,}"
        yield from alone(f"{name}, {work}, DTW", table, ("profile", *TARGETS), metric="dtw")
    if "graph" in parts:
        yield from graph(db, given.rows)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--samples", type=int, default=131_072)
    parser.add_argument("--dtw-samples", type=int, default=16_384)
    parser.add_argument("--recordings", type=int, nargs=2, default=[48, 48], metavar="N")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory() as folder, harness.connect(Path(folder) / "db") as db:
        harness.print_table(f"Without a query, at length {LENGTH}", HEADER, rows(db, given))


if __name__ == "__main__":
    main()
