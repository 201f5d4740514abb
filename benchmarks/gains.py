"""What this checkout gains over release 1: out of the cache, under DTW, and in writing.

    python -m benchmarks.gains RELEASE_1 [BASE.npy QUERIES.npy] [--parts PART,...]

RELEASE_1 is a checkout whose extension has been built in place. Linux only. Each side builds its
own database, in a process of its own, and they take turns. The parts:
  cold     opening the database and asking 11 queries, with its files out of the cache
  dtw      one exact DTW query, radius 26
  build    a durable CREATE INDEX on a table that has just been loaded
  inserts  batches of 10,000 walks into the indexed table, until it has grown by a quarter
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import THREADS, harness
from benchmarks.comparison import HEADER, Score, compared
from benchmarks.harness import at_least, figure, race, seconds
from benchmarks.release import do, side
from benchmarks.scale import drop_from_cache, megabytes

PARTS = ("cold", "dtw", "build", "inserts")
COLD_TARGETS = {"walk": (5, 6)}  # in time, and in bytes
DTW_TARGETS = {"walk": 3, "ecg": 2, "vibration": 2}
BUILD_TARGET, INSERT_TARGET = 1.5, 2.5
BATCH = 10_000
OTHER = "release 1"

_SIDE = """
import sys, numpy as np, dumpydb
database, base, queries, threads = sys.argv[1:]
connect, queries = lambda: dumpydb.connect(database, threads=int(threads)), np.load(queries)
db = connect()
table = db.create_table("t", base)
table.create_index()
print(dumpydb.__file__, flush=True)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""

Rows = Iterator[Sequence[str]]


class Sides:
    """Each part is a method that yields rows of the table."""

    def __init__(
        self,
        processes: dict[Path, subprocess.Popen],
        workload: harness.Workload,
        given: argparse.Namespace,
    ) -> None:
        self.processes, self.workload, self.given = processes, workload, given

    def cold(self) -> Rows:
        def first_queries(database: Path, process: subprocess.Popen) -> tuple[float, int]:
            do(process, "db.close(); import time; time.sleep(0.3)")  # files are unmapped meanwhile
            drop_from_cache(database)
            counts = psutil.Process(process.pid).io_counters
            before = counts().read_bytes
            code = "db = connect(); table = db.table('t'); [*map(table.knn, queries[:11])]"
            return seconds(partial(do, process, code)), counts().read_bytes - before

        rounds = range(self.given.rounds)
        found = [[first_queries(*each) for each in self.processes.items()] for _ in rounds]
        (ours, our_bytes), (theirs, their_bytes) = np.median(found, axis=0)
        in_time, in_bytes = COLD_TARGETS.get(self.workload.name, (None, None))
        yield compared("The first 11 queries, cold", Score(ours), OTHER, Score(theirs), in_time)
        ratio, sizes = their_bytes / max(our_bytes, 1), map(megabytes, (our_bytes, their_bytes))
        cells = "Read for them", next(sizes), "", OTHER, next(sizes), "", figure(ratio)
        yield *cells, *at_least(ratio, in_bytes)

    def dtw(self) -> Rows:
        count = len(self.workload.queries[: self.given.few])
        code = f"for q in queries[:{count}]: table.knn(q, metric='dtw', window=26)"
        timings = race(
            [partial(do, each, code) for each in self.processes.values()], self.given.rounds
        )
        ours, theirs = (Score(timing.seconds / count) for timing in timings)
        target = DTW_TARGETS.get(self.workload.name)
        yield compared(f"One exact DTW query, of {count}", ours, OTHER, theirs, target)

    def build(self) -> Rows:
        def once(process: subprocess.Popen) -> float:
            do(process, "db.execute('DROP TABLE t'); table = db.create_table('t', base)")
            return seconds(partial(do, process, "table.create_index()"))

        found = [list(map(once, self.processes.values())) for _ in range(self.given.rounds)]
        ours, theirs = map(Score, np.median(found, axis=0))
        yield compared("Durable CREATE INDEX", ours, OTHER, theirs, BUILD_TARGET)

    def inserts(self) -> Rows:
        rows, length = self.workload.base.shape
        size, totals = min(BATCH, rows // 4), np.zeros(2)
        batches = rows // 4 // size
        for seed in range(batches):
            for number, process in enumerate(self.processes.values()):
                steps = f"np.random.default_rng({seed}).standard_normal(({size}, {length}), 'f4')"
                do(process, f"batch = {steps}.cumsum(axis=1)")
                totals[number] += seconds(partial(do, process, "table.insert(batch)"))
        ours, theirs = map(Score, totals / batches)
        yield compared(
            f"A batch of {size:,} inserts, of {batches}", ours, OTHER, theirs, INSERT_TARGET
        )


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("other", type=Path)
    harness.add_workload_arguments(parser)
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--few", type=int, default=20, help="DTW queries")
    given = parser.parse_args()
    print(harness.hardware())
    with (
        harness.opened_workload(given) as (workload, folder),
        tempfile.TemporaryDirectory(dir=folder) as name,
    ):
        scratch, here = Path(name).resolve(), Path(__file__).resolve().parents[1]
        np.save(queries := scratch / "queries.npy", workload.queries)
        inputs = workload.path.resolve(), queries, THREADS
        with (
            side(here, _SIDE, scratch / "ours", *inputs) as ours,
            side(given.other.resolve(), _SIDE, scratch / "theirs", *inputs) as theirs,
        ):
            sides = Sides({scratch / "ours": ours, scratch / "theirs": theirs}, workload, given)
            parts = filter(given.parts.split(",").__contains__, PARTS)
            rows = (row for part in parts for row in getattr(sides, part)())
            harness.print_table(f"Beside {OTHER}: {workload}", HEADER, rows)


if __name__ == "__main__":
    main()
