"""Our searches beside other systems', on one workload, with k = 10.

    python -m benchmarks.search [BASE.npy QUERIES.npy] [--parts PART,...] [--keep FOLDER]

The parts:
  scan     one exact query with no index, against FAISS flat
  build    CREATE INDEX against FAISS's IVF, once each, and the size of the files
  exact    one exact query, against FAISS flat
  panorama one exact query, against FAISS's Panorama, the quickest exact peer
  batch    many exact queries in one call, against FAISS flat
  dtw      one exact DTW query, against DaiSy's MESSI
  daisy    one exact Euclidean query, against DaiSy's MESSI and DumpyOS
  recall   recall=0.99, against the cheapest settings of IVF-PQ, HNSW and SymphonyQG that reach it
  context  one exact query, against sqlite-vec and LanceDB
  simd     our own times at each level of DUMPYDB_SIMD

Times are medians of rounds taken in turn with the peer's, on a warm cache. The targets are set for
a million series of length 256, in files named after their workload. With --keep, scan and build
load our table afresh, and the other parts reuse it.
"""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import dumpydb
from benchmarks import harness, peers
from benchmarks.approximate import RIVALS, Contest
from benchmarks.child import served
from benchmarks.comparison import HEADER, Score, compared, missing, pooled_recalls
from benchmarks.database import DATABASE, TABLE, reopened
from benchmarks.harness import K, Workload, ask_each, at_most, ids_of, race, seconds
from dumpydb.common.model import Array
from dumpydb.kernels.binding import simd_levels

WINDOW = 26
SCAN_TARGET = 2.5
BUILD_TARGET = 4
SIZE_TARGET = 1.2
EXACT_TARGETS = {"walk": 150, "dna": 150, "ecg": 300, "vibration": 15}
PANORAMA_TARGETS = {"walk": 45, "ecg": 60, "vibration": 15}
BATCH_TARGETS = {"walk": 50, "vibration": 6}
DTW_TARGETS = {"walk": 25, "ecg": 12}
RECALL_TARGETS = {"walk": 2.5, "ecg": 2.5}  # against IVF-PQ

# In the order they run, with the modules that each needs.
PARTS = {
    "scan": ["faiss"],
    "build": ["faiss"],
    "exact": ["faiss"],
    "panorama": ["faiss"],
    "batch": ["faiss"],
    "dtw": ["daisy"],
    "daisy": ["daisy"],
    "recall": ["faiss"],
    "context": [],
    "simd": [],
}

Rows = Iterator[Sequence[str]]
Searches = Callable[[Array], Any]  # a set of queries in, K ids for each out


def one_by_one(search: peers.Search) -> Searches:
    return partial(ask_each, search)


def metric_options(window: int) -> dict[str, Any]:
    return {"metric": "dtw", "window": window} if window else {}


def our_searches(database: Path) -> Callable[[int, Array], Any]:
    table = harness.connect(database, readonly=True).table(TABLE)
    return lambda window, queries: ask_each(ids_of(table, **metric_options(window)), queries)


class Benchmark:
    """Each part is a method that yields rows of the table."""

    def __init__(self, workload: Workload, folder: Path, arguments: argparse.Namespace) -> None:
        self.workload, self.folder, self.arguments = workload, folder, arguments
        self.database = folder / DATABASE
        self.many = workload.queries[: arguments.many]
        self.few = workload.queries[: arguments.few]
        self.fewest = workload.queries[: arguments.fewest]

    def rows(self, parts: Sequence[str]) -> Rows:
        if {"scan", "build"} & set(parts) and self.database.exists():
            shutil.rmtree(self.database)
        for part in filter(parts.__contains__, PARTS):
            absent = missing(*PARTS[part])
            yield from [(part, "", "", absent)] if absent else getattr(self, part)()

    @contextmanager
    def table(self, indexed: bool = True) -> Iterator[dumpydb.Table]:
        with reopened(self.database, self.workload.path, indexed) as db:
            yield db.table(TABLE)

    @cached_property
    def flat(self) -> Any:
        return peers.faiss_index(self.workload.base, "Flat")

    def scores(
        self, ours: Searches, others: Sequence[Searches], queries: Array, window: int = 0
    ) -> list[Score]:
        ours(queries)  # the peers hold their data in memory, or read all of it for any one query
        for search in others:
            search(queries[:1])
        actions = [partial(search, queries) for search in (ours, *others)]
        timings = race(actions, self.arguments.rounds, warm=False, pause=harness.SETTLING)
        answers = [timing.answer for timing in timings]
        recalls = pooled_recalls(self.workload.base, queries, answers, window)
        return [Score(t.seconds / len(queries), r) for t, r in zip(timings, recalls, strict=True)]

    def scan(self) -> Rows:
        with self.table(indexed=False) as table:
            flat = one_by_one(peers.faiss_search(self.flat))
            ours, theirs = self.scores(one_by_one(ids_of(table)), [flat], self.fewest)
        yield compared("One exact query, no index", ours, "FAISS flat", theirs, SCAN_TARGET)

    def build(self) -> Rows:
        base = self.workload.base
        with self.table(indexed=False) as table:
            ours = Score(seconds(table.create_index))
        peer = f"{peers.inverted_file(len(base))},Flat"
        theirs = Score(seconds(lambda: peers.faiss_index(base, peer)))
        yield compared("Durable CREATE INDEX", ours, f"FAISS {peer}", theirs, BUILD_TARGET)
        size = harness.folder_bytes(self.database) / base.nbytes
        yield harness.valued(
            "Files over raw data", f"{size:.3f}", at_most(size, SIZE_TARGET), HEADER
        )

    def exact(self) -> Rows:
        target = EXACT_TARGETS.get(self.workload.name)
        with self.table() as table:
            search, flat = one_by_one(ids_of(table)), one_by_one(peers.faiss_search(self.flat))
            ours, theirs = self.scores(search, [flat], self.few)
            yield compared(
                f"One exact query, of {len(self.few)}", ours, "FAISS flat", theirs, target
            )
            # Our time depends on the query and a scan's does not, so ours is taken on more too.
            (overall,) = race([partial(search, self.many)], self.arguments.rounds)
        truth = self.flat.search(self.many, K)[1]
        share = pooled_recalls(self.workload.base, self.many, [overall.answer, truth])[0]
        ours, peer = Score(overall.seconds / len(self.many), share), "FAISS flat, as above"
        yield compared(f"One exact query, of {len(self.many)}", ours, peer, theirs, target)

    def panorama(self) -> Rows:
        queries = self.many[: 10 * len(self.few)]  # its time depends on the query, as ours does
        peer = one_by_one(peers.faiss_search(peers.panorama_index(self.workload.base)))
        with self.table() as table:
            ours, theirs = self.scores(one_by_one(ids_of(table)), [peer], queries)
        work, target = (
            f"One exact query, of {len(queries)}",
            PANORAMA_TARGETS.get(self.workload.name),
        )
        yield compared(work, ours, "FAISS Panorama", theirs, target)

    def batch(self) -> Rows:
        with self.table() as table:
            flat = [lambda queries: self.flat.search(queries, K)[1]]
            ours, theirs = self.scores(ids_of(table), flat, self.many)
        work = f"{len(self.many)} exact queries in one call, each"
        target = BATCH_TARGETS.get(self.workload.name)
        yield compared(work, ours, "FAISS flat, batched", theirs, target)

    def dtw(self) -> Rows:
        work, target = f"One exact DTW query, radius {WINDOW}", DTW_TARGETS.get(self.workload.name)
        yield self._against_daisy(work, "Messi", WINDOW, target)

    def daisy(self) -> Rows:
        for method in ("Messi", "DumpyOS"):
            yield self._against_daisy("One exact query", method, 0, None)

    def _against_daisy(
        self, work: str, method: str, window: int, target: float | None
    ) -> Sequence[str]:
        queries, name = self.fewest if window else self.few, f"DaiSy {method}"
        build = partial(peers.daisy_searches, method, self.workload.path, window)
        try:
            with self.table() as table, served(build) as peer:
                search = one_by_one(ids_of(table, **metric_options(window)))
                ours, theirs = self.scores(search, [peer], queries, window)
        except BrokenProcessPool:
            return work, "", "", f"skipped: {name} crashed"
        return compared(f"{work}, of {len(queries)}", ours, name, theirs, target)

    def recall(self) -> Rows:
        with self.table() as table:
            contest, rounds = Contest(table, self.workload, self.many), self.arguments.rounds
            target = RECALL_TARGETS.get(self.workload.name)
            yield from contest.rows(self.folder, self.arguments.rivals, rounds, target)
            if self.arguments.plot:
                contest.plot(self.arguments.plot, rounds)

    def context(self) -> Rows:
        work = f"One exact query, of {len(self.fewest)}"
        for name, modules, opened in (
            ("sqlite-vec", ["apsw", "sqlite_vec"], peers.sqlite_vec_search),
            ("LanceDB, no index", ["lancedb"], peers.lancedb_search),
        ):
            if absent := missing(*modules):
                yield work, "", "", absent
                continue
            with self.table() as table:
                peer = one_by_one(opened(self.workload.base, self.folder))
                ours, theirs = self.scores(one_by_one(ids_of(table)), [peer], self.fewest)
            yield compared(work, ours, name, theirs)

    def simd(self) -> Rows:
        levels = simd_levels()[::-1]
        with self.table(), ExitStack() as stack:
            opening = partial(our_searches, self.database)
            children = [stack.enter_context(served(opening, {"DUMPYDB_SIMD": n})) for n in levels]
            for kind, window, queries in (("", 0, self.many), ("DTW ", WINDOW, self.fewest)):
                best, *others = (partial(child, window) for child in children)
                for other in others:
                    other(queries)
                ours, *slower = self.scores(best, others, queries, window)
                work = f"One exact {kind}query, of {len(queries)}, {levels[0]}"
                for level, score in zip(levels[1:], slower, strict=True):
                    yield compared(work, ours, f"ours, {level}", score)


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_workload_arguments(parser)
    parser.add_argument("--parts", default=",".join(PARTS), help="all of them by default")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--many", type=int, default=500, help="queries for quick searches")
    parser.add_argument("--few", type=int, default=10, help="queries for slow peers")
    parser.add_argument("--fewest", type=int, default=5, help="queries for the slowest")
    parser.add_argument("--rivals", nargs="+", default=RIVALS, choices=RIVALS, help="in recall")
    parser.add_argument("--plot", type=Path, help="a picture of recall against time to write")
    arguments = parser.parse_args()
    parts = arguments.parts.split(",")
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    print(harness.hardware())
    with harness.opened_workload(arguments) as (workload, folder):
        rows = Benchmark(workload, folder, arguments).rows(parts)
        harness.print_table(f"Search: {workload}", HEADER, rows)


if __name__ == "__main__":
    main()
