"""Sharded tables: what a second worker gains, and the costs that docs/scaling.md builds on.

    python -m benchmarks.sharding [--base BASE.npy --queries QUERIES.npy]

Without files it generates random walks. Every time is the median of several runs on a warm cache.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
from distributed import Client, LocalCluster

import dumpydb
from benchmarks import harness
from benchmarks.harness import K, at_least, print_table, race, walks
from dumpydb.distributed import ShardedTable

TARGET_SPEEDUP = 1.6
HEADER = ("What", "Figure")
TINY_SHARDS = 50  # of two rows each, so that a query costs only its scheduling

# The scheduler has no core of its own here, so its sampling would come out of the workers' time.
NO_PROFILING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
}


@dataclass(frozen=True)
class Costs:
    """Of one series, or one task, on one core."""

    build_seconds: float
    stored_bytes: float
    index_bytes: float
    search_seconds: float  # for one query of a batch
    task_seconds: float


@contextmanager
def local_client(workers: int, folder: Path) -> Iterator[Client]:
    with (
        dask.config.set(NO_PROFILING),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page, on any port
            local_directory=str(folder / "scratch"),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def measure(base: Path, queries: np.ndarray, shards: int, runs: int, folder: Path) -> Costs:
    rows, length = np.load(base, mmap_mode="r").shape
    lines: list[Sequence[str]] = []
    with local_client(2, folder) as pair, dumpydb.connect(folder / "local.dumpy") as db:
        tiny = ShardedTable.create(pair, folder / "tiny", queries[:100], shards=TINY_SHARDS)
        started = time.perf_counter()
        table = ShardedTable.create(pair, folder / "shards", [base], shards=shards)
        build = time.perf_counter() - started
        lines.append(("Load, index and seal, 2 workers", f"{build:.1f} s"))

        local = db.create_table("local", base)
        local.create_index()
        index_bytes = local.index_stats()["bytes"]
        np.testing.assert_equal(table.knn(queries, k=K), local.knn(queries, k=K))

        single, idle = race([partial(t.knn, queries[0], K) for t in (table, tiny)], runs)
        lines.append(("One query, 2 workers", f"{single.seconds * 1000:.0f} ms"))

        def on_threads(threads: int) -> None:
            db.execute("SET threads = ?", [threads])
            local.knn(queries, k=K)

        with local_client(1, folder) as lone:
            batches = {
                "2 workers": partial(table.knn, queries, K),
                "1 worker": partial(ShardedTable.open(lone, folder / "shards").knn, queries, K),
                "one local table, 2 threads": partial(on_threads, 2),
                "one local table, 1 thread": partial(on_threads, 1),
            }
            times = [timing.seconds for timing in race(list(batches.values()), runs)]
    for setting, seconds in zip(batches, times, strict=True):
        lines.append((f"The batch, {setting}", f"{seconds:.2f} s"))
    on_two, on_one = times[:2]
    gain = on_one / on_two
    lines.append(("Gain from the second worker", f"{gain:.2f}", *at_least(gain, TARGET_SPEEDUP)))
    title = f"{rows:,} series of length {length}, {shards} shards, {len(queries):,} queries"
    print_table(title, (*HEADER, "Target", "Result"), lines)

    stored = sum(path.stat().st_size for path in (folder / "shards").rglob("*") if path.is_file())
    search = on_one / len(queries)
    return Costs(
        2 * build / rows,
        stored / rows,
        index_bytes / rows,
        search / rows,
        idle.seconds / TINY_SHARDS,
    )


def cost_rows(costs: Costs) -> Iterator[Sequence[str]]:
    yield "Build, a series", f"{costs.build_seconds * 1e6:.1f} core-µs"
    yield "Stored, a series", f"{costs.stored_bytes:,.0f} bytes"
    yield "Of which index", f"{costs.index_bytes:,.0f} bytes"
    yield "Exact query, a million series", f"{costs.search_seconds * 1e9:.2f} core-ms"
    yield "Scheduling, a shard and call", f"{costs.task_seconds * 1000:.1f} ms"


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--base", type=Path, help="a .npy file of series")
    parser.add_argument("--queries", type=Path, help="a .npy file of queries")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of random walks")
    parser.add_argument("--shards", type=int, default=2)
    parser.add_argument("--runs", type=int, default=7)
    arguments = parser.parse_args()
    if (arguments.base is None) != (arguments.queries is None):
        parser.error("give both --base and --queries, or neither")

    print(harness.hardware())
    with tempfile.TemporaryDirectory() as name:
        folder, base = Path(name), arguments.base
        if base is None:
            base, queries = folder / "walks.npy", walks(1000, seed=2)
            np.save(base, walks(arguments.rows))
        else:
            queries = np.load(arguments.queries)
        costs = measure(base, queries, arguments.shards, arguments.runs, folder)

    print_table("Costs", HEADER, cost_rows(costs))


if __name__ == "__main__":
    main()
