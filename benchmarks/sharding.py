"""Sharded tables: what a second worker gains, and the costs that docs/scaling.md builds on.

    python -m benchmarks.sharding [--base BASE.npy --queries QUERIES.npy]

Without files it generates random walks. Every time is the median of several runs on a warm cache.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
from distributed import Client, LocalCluster

import dumpydb
from dumpydb.distributed import ShardedTable

K = 10
TARGET_SPEEDUP = 1.6
TINY_SHARDS = 50  # of two rows each, so that a query costs only its scheduling

# The scheduler has no core of its own here, so its sampling would come out of the workers' time.
NO_PROFILING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
}

# The cluster that the estimates are for.
SHARDS_A_MACHINE = 8
CORES_A_MACHINE = 64
MEMORY_A_MACHINE = 512e9


@dataclass(frozen=True)
class Costs:
    """Of one series, or one task, on one core."""

    build_seconds: float
    stored_bytes: float
    index_bytes: float
    search_seconds: float  # for one query of a batch
    task_seconds: float


def median_times(actions: Sequence[Callable[[], object]], runs: int) -> list[float]:
    """The actions take turns, so that a machine whose speed drifts favours none of them."""
    times = np.zeros((runs + 1, len(actions)))
    for run, number in np.ndindex(times.shape):
        started = time.perf_counter()
        actions[number]()
        times[run, number] = time.perf_counter() - started
    return np.median(times[1:], axis=0).tolist()  # the first round opens the shards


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


def report(what: str, value: str) -> None:
    print(f"{what:<58}{value}", flush=True)


def measure(base: Path, queries: np.ndarray, shards: int, runs: int, folder: Path) -> Costs:
    rows, length = np.load(base, mmap_mode="r").shape
    print(f"{rows:,} series of length {length}, {shards} shards, {len(queries):,} queries, k = {K}")
    with local_client(2, folder) as pair, dumpydb.connect(folder / "local.dumpy") as db:
        tiny = ShardedTable.create(pair, folder / "tiny", queries[:100], shards=TINY_SHARDS)
        started = time.perf_counter()
        table = ShardedTable.create(pair, folder / "shards", [base], shards=shards)
        build = time.perf_counter() - started
        report("Load, index and seal, 2 workers", f"{build:.1f} s")

        local = db.create_table("local", base)
        local.create_index()
        index_bytes = local.index_stats()["bytes"]
        np.testing.assert_equal(table.knn(queries, k=K), local.knn(queries, k=K))

        single, idle = median_times([partial(t.knn, queries[0], K) for t in (table, tiny)], runs)
        report("One query, 2 workers", f"{single * 1000:.0f} ms")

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
            times = median_times(list(batches.values()), runs)
    for setting, seconds in zip(batches, times, strict=True):
        report(f"The batch, {setting}", f"{seconds:.2f} s")
    on_two, on_one = times[:2]
    report(f"Gain from the second worker (target {TARGET_SPEEDUP})", f"{on_one / on_two:.2f}x")

    stored = sum(path.stat().st_size for path in (folder / "shards").rglob("*") if path.is_file())
    search = on_one / len(queries)
    return Costs(
        2 * build / rows, stored / rows, index_bytes / rows, search / rows, idle / TINY_SHARDS
    )


def estimate(costs: Costs, rows: int, batch: int) -> None:
    """Scale the costs in proportion, on enough machines to hold every shard in memory."""
    machines = math.ceil(rows * costs.stored_bytes / MEMORY_A_MACHINE)
    cores, shards = machines * CORES_A_MACHINE, machines * SHARDS_A_MACHINE
    print(f"\nEstimate for {rows:,} series")
    report("Stored", f"{rows * costs.stored_bytes / 1e12:.3g} TB")
    report("Of which index", f"{rows * costs.index_bytes / 1e12:.2g} TB")
    report(f"Machines of {CORES_A_MACHINE} cores, {MEMORY_A_MACHINE / 1e9:.0f} GB", f"{machines:,}")
    report(f"Shards, {SHARDS_A_MACHINE} a machine", f"{shards:,}")
    report("Build, in all", f"{rows * costs.build_seconds / 3600:,.0f} core-hours")
    report("Build, on those machines", f"{rows * costs.build_seconds / cores:,.0f} s")
    searching = batch * rows * costs.search_seconds / cores
    report(f"A batch of {batch:,} queries, searching", f"{searching:,.1f} s")
    report("Any call, scheduling", f"{shards * costs.task_seconds:,.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--base", type=Path, help="a .npy file of series")
    parser.add_argument("--queries", type=Path, help="a .npy file of queries")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of random walks")
    parser.add_argument("--shards", type=int, default=2)
    parser.add_argument("--runs", type=int, default=7)
    arguments = parser.parse_args()
    if (arguments.base is None) != (arguments.queries is None):
        parser.error("give both --base and --queries, or neither")

    with tempfile.TemporaryDirectory() as name:
        folder, base = Path(name), arguments.base
        if base is None:
            base, generator = folder / "walks.npy", np.random.default_rng(0)
            np.save(base, generator.standard_normal((arguments.rows, 256), np.float32).cumsum(1))
            queries = generator.standard_normal((1000, 256), np.float32).cumsum(1)
        else:
            queries = np.load(arguments.queries)
        costs = measure(base, queries, arguments.shards, arguments.runs, folder)

    print("\nCosts")
    report("Build, a series", f"{costs.build_seconds * 1e6:.1f} core-µs")
    report("Stored, a series", f"{costs.stored_bytes:,.0f} bytes")
    report("Of which index", f"{costs.index_bytes:,.0f} bytes")
    report("Exact query, a million series", f"{costs.search_seconds * 1e9:.2f} core-ms")
    report("Scheduling, a shard and call", f"{costs.task_seconds * 1000:.1f} ms")
    for rows in (10**9, 10**11):
        estimate(costs, rows, len(queries))


if __name__ == "__main__":
    main()
