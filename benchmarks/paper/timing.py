"""The timed experiments, at the default leaf size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import harness
from benchmarks.harness import LENGTH, duration, print_table, seconds, walks
from benchmarks.paper.plots import Panel, save_plot
from benchmarks.paper.quality import METHODS
from benchmarks.paper.trials import Options, Trials, remembered, temporary_database
from dumpydb.index.options import INDEX_DEFAULTS

LENGTHS = (256, 1024, 4096, 16384)
SIZE_SHARES = (0.25, 0.5, 0.75, 1)
BUILT = ("Dumpy", "Dumpy-Fuzzy")
INITIAL_SHARES = (0.1, 0.5, 0.9)
MIXED = ("Dumpy", "Binary, packed")
MIXED_QUERIES = 100
ROOT_QUERIES = 200


class Mixed(NamedTuple):
    build: float
    inserts: float
    queries: float
    fill_factor: float


def show_roots(data: Sequence[Trials], k: int) -> None:
    def query_time(trials: Trials, options: Options) -> float:
        search = harness.ids_of(trials.indexed(options), k)
        return harness.race_queries([search], trials.queries[:ROOT_QUERIES], 3)[0].seconds

    def rows() -> Iterator[Sequence[str]]:
        for trials in data:
            for root in ("adaptive", "full"):
                options = {"root": root, "leaf_size": INDEX_DEFAULTS["leaf_size"]}
                stats = trials.structure(options)
                precision = trials.accuracy(options, "euclidean", k, 1).map
                time = trials.remembered(("time", options, k), partial(query_time, trials, options))
                shape = f"{stats['leaves']:,}", f"{stats['fill_factor']:.1%}"
                yield trials.name, root, *shape, f"{precision:.3f}", duration(time)

    header = "Data", "Root", "Leaves", "Fill factor", "MAP at one leaf", "Exact query"
    print_table(f"The root, at the default leaf size, k = {k}", header, rows())


def _build_times(rows: int, length: int) -> list[float]:
    with temporary_database() as db:
        db.execute(f"CREATE TABLE walks FROM random_walks({rows}, {length}, seed = 1)")
        times = []
        for method in BUILT:
            times.append(seconds(partial(db.table("walks").create_index, **METHODS[method])))
            db.execute("DROP INDEX walks_index")
        return times


def show_builds(rows: int, folder: Path, plot: Path) -> None:
    """Every length has the bytes of the smallest size, as every length has 100 GB in the paper."""
    sizes = [(round(share * rows), LENGTH) for share in SIZE_SHARES]
    lengths = [(max(sizes[0][0] * LENGTH // length, 1), length) for length in LENGTHS]
    times = {
        shape: remembered(folder, ("build", shape), partial(_build_times, *shape))
        for shape in sizes + lengths
    }
    table = ((f"{n:,}", f"{length:,}", *map(duration, own)) for (n, length), own in times.items())
    print_table("Time to index random walks", ("Series", "Length", *BUILT), table)

    def lines(shapes: Sequence[tuple[int, int]]) -> dict[str, list[float]]:
        return {name: [times[shape][at] for shape in shapes] for at, name in enumerate(BUILT)}

    thousands = [count / 1000 for count, _ in sizes]
    fit = np.corrcoef(thousands, lines(sizes)["Dumpy"])[0, 1] ** 2
    harness.note(f"R² of a straight line through Dumpy's times by size: {fit:.3f}")
    megabytes = f"{sizes[0][0] * LENGTH * 4 / 1e6:,.0f} MB"
    by_size = Panel(f"Length {LENGTH}", "Thousands of series", "Seconds", thousands, lines(sizes))
    by_length = Panel(megabytes, "Length", "Seconds", LENGTHS, lines(lengths), log_x=True)
    save_plot(plot, [[by_size, by_length]])


def _mixed(rows: int, share: float, options: Options) -> Mixed:
    series, first = walks(rows), round(share * rows)
    batches = np.array_split(series[first:], MIXED_QUERIES)
    with temporary_database() as db:
        table = db.create_table("walks", series[:first])
        build, inserts, queries = seconds(partial(table.create_index, **options)), 0.0, 0.0
        for batch, query in zip(batches, walks(MIXED_QUERIES, seed=2), strict=True):
            inserts += seconds(partial(table.insert, batch))
            queries += seconds(partial(table.knn, query, harness.K))
        inserts += seconds(db._session.wait_for_rebuilds)
        return Mixed(build, inserts, queries, table.index_stats()["fill_factor"])


def show_mixed(rows: int, folder: Path) -> None:
    def row(share: float, method: str) -> Sequence[str]:
        measure = partial(_mixed, rows, share, METHODS[method])
        *times, fill_factor = remembered(folder, ("mixed", rows, share, method), measure)
        return f"{share:.0%}", method, *map(duration, [*times, sum(times)]), f"{fill_factor:.1%}"

    print_table(
        f"{rows:,} random walks, with {MIXED_QUERIES} exact queries between batches of inserts",
        ("Indexed at first", "Index", "Build", "Inserts", "Queries", "Total", "Fill factor"),
        (row(share, method) for share in INITIAL_SHARES for method in MIXED),
    )
