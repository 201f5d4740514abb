"""How building and searching grow with the number of random walks, and with their length.

    python -m benchmarks.scale [--rows N ...] [--lengths N ...]

Linux only. Ten million rows need 22 GB of disk in the temporary folder. A load's time includes
generating the walks. Recall is against a scan, on the first few queries. For cold times, the
database's own files are dropped from the page cache, and a new process opens it.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import dumpydb
from benchmarks import harness
from benchmarks.child import new_process
from benchmarks.database import DATABASE, TABLE
from benchmarks.harness import ask_each, at_most, duration, figure, ids_of, seconds
from dumpydb.common.model import Array

MEMORY_LIMIT = "1GB"
MEMORY_TARGET = 1.5e9
GROWTH_TARGET = 1.3  # over growth in proportion
CHECKED = 3
COLD_QUERIES = 10
HEADER = (
    *("Rows", "Length", "Load", "Build", "Peak anonymous memory", "Files", "A query", "Recall"),
    *("Open and first query, warm", "The same, cold", "Read for it"),
    f"Next {COLD_QUERIES} queries, cold, each",
    *("A query with the series evicted before it", "Read for that"),
)


class Build(NamedTuple):
    load: float
    index: float
    scanned: list[Array]


class Opening(NamedTuple):
    first_query: float
    bytes_read: int
    next_query: float


class Result(NamedTuple):
    rows: int
    seconds: float  # to load and build
    peak_memory: int
    cells: Sequence[str]


def build(database: Path, rows: int, queries: Array) -> Build:
    statement = f"CREATE TABLE {TABLE} FROM random_walks({rows}, {queries.shape[1]}, seed = 7)"
    with harness.connect(database, memory_limit=MEMORY_LIMIT) as db:
        load = seconds(partial(db.execute, statement))
        scanned = db.table(TABLE).knn(queries[:CHECKED])[0]
        return Build(load, seconds(db.table(TABLE).create_index), list(scanned))


def watched_build(database: Path, rows: int, queries: Array) -> tuple[Build, int]:
    """Also gives the most anonymous memory that the building process was seen to hold."""
    with new_process() as process:
        builder, peak = psutil.Process(process.submit(os.getpid).result()), 0
        building = process.submit(build, database, rows, queries)
        while True:
            memory = builder.memory_info()
            peak = max(peak, memory.rss - memory.shared)
            if wait([building], timeout=0.02).done:
                return building.result(), peak


def open_and_ask(database: Path, queries: Array) -> Opening:
    def bytes_read() -> int:
        return psutil.Process().io_counters().read_bytes

    before = bytes_read()
    (opening,) = harness.race([partial(harness.connect, database)], 1, warm=False)
    with opening.answer as db:
        first = opening.seconds + seconds(lambda: db.table(TABLE).knn(queries[0]))
        read, others = bytes_read() - before, queries[1:][:COLD_QUERIES]
        later = seconds(partial(ask_each, ids_of(db.table(TABLE)), others))
    return Opening(first, read, later / len(others))


def opened_anew(database: Path, queries: Array) -> Opening:
    with new_process() as process:
        return process.submit(open_and_ask, database, queries).result()


def drop_file(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def drop_from_cache(database: Path) -> None:
    for path in filter(Path.is_file, database.rglob("*")):
        drop_file(path)


def evict_series(database: Path) -> None:
    """The kernel keeps the pages that are mapped, so this process first lets go of its own."""
    madvise = ctypes.CDLL(None).madvise
    for line in Path("/proc/self/maps").read_text().splitlines():
        if line.endswith(".series") and str(database) in line:
            first, end = (int(each, 16) for each in line.split()[0].split("-"))
            madvise(ctypes.c_void_p(first), ctypes.c_size_t(end - first), mmap.MADV_DONTNEED)
    for path in database.glob("*.series"):
        drop_file(path)


def with_series_evicted(
    database: Path, table: dumpydb.Table, queries: Array
) -> tuple[float, float]:
    """The mean time of a query and the bytes that it reads, as in a table larger than memory."""
    counts, found = psutil.Process().io_counters, []
    for query in queries:
        evict_series(database)
        before = counts().read_bytes
        found.append((seconds(partial(table.knn, query)), counts().read_bytes - before))
    time, size = np.mean(found, axis=0)
    return time, size


def measure(rows: int, length: int, many: int, rounds: int) -> Result:
    queries = harness.walks(max(many, CHECKED), length, seed=2)
    with tempfile.TemporaryDirectory() as folder:
        database = Path(folder) / DATABASE
        built, peak = watched_build(database, rows, queries)
        with harness.connect(database) as db:
            (query,) = harness.race_queries([ids_of(db.table(TABLE))], queries, rounds)
        warm = opened_anew(database, queries)
        with harness.connect(database) as db:
            db.table(TABLE).knn(queries)
            evicted = with_series_evicted(database, db.table(TABLE), queries[: 2 * COLD_QUERIES])
        drop_from_cache(database)
        cold = opened_anew(database, queries)
        stored = harness.folder_bytes(database)
    cells = (
        *(f"{rows:,}", f"{length:,}", duration(built.load), duration(built.index)),
        *(megabytes(peak), megabytes(stored), duration(query.seconds)),
        f"{harness.recall(query.answer[:CHECKED], built.scanned):.3f}",
        *(duration(warm.first_query), duration(cold.first_query)),
        *(megabytes(cold.bytes_read), duration(cold.next_query)),
        *(duration(evicted[0]), megabytes(evicted[1])),
    )
    return Result(rows, built.load + built.index, peak, cells)


def megabytes(size: float) -> str:
    return f"{figure(size / 1e6)} MB"


def verdicts(results: Sequence[Result]) -> Iterator[Sequence[str]]:
    *smaller, largest = results
    peak, work = largest.peak_memory, f"Loading and building {largest.rows:,} rows"
    verdict = at_most(peak, MEMORY_TARGET, megabytes)
    yield harness.valued(f"{work}, peak anonymous memory", megabytes(peak), verdict)
    for other in smaller[-1:]:
        target = GROWTH_TARGET * largest.rows / other.rows
        yield harness.against(
            work, largest.seconds, f"{other.rows:,} rows", other.seconds, None, target
        )


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000, 10_000_000])
    parser.add_argument("--lengths", type=int, nargs="*", default=[64, 256, 1024, 4096])
    parser.add_argument("--length-rows", type=int, default=100_000, help="rows of each length")
    parser.add_argument("--many", type=int, default=200, help="queries")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(harness.hardware())
    results: list[Result] = []

    def measured(rows: int, length: int) -> Sequence[str]:
        results.append(measure(rows, length, arguments.many, arguments.rounds))
        return results[-1].cells

    if arguments.rows:
        table = (measured(rows, harness.LENGTH) for rows in sorted(arguments.rows))
        harness.print_table(f"Scale: rows, with memory_limit = '{MEMORY_LIMIT}'", HEADER, table)
        harness.print_table("Scale: targets", harness.AGAINST, verdicts(results))
    if arguments.lengths:
        table = (measured(arguments.length_rows, length) for length in arguments.lengths)
        harness.print_table("Scale: length", HEADER, table)


if __name__ == "__main__":
    main()
