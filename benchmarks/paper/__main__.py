"""Repeats the experiments of the Dumpy paper, printing Markdown tables and saving plots.

    python -m benchmarks.paper [PART ...] [--data BASE.npy QUERIES.npy]... [--plots FOLDER]

    structure    leaves, nodes, height and fill factor of each kind of index
    accuracy     MAP and error ratio for 1 to 25 leaves
    dtw          the same under DTW, on the smaller walks
    pruning      what exact search rules out, from EXPLAIN ANALYZE
    parameters   the effects of segments, alpha and fuzzy, on the smaller walks
    root         an adaptive root against a full one (timed)
    build        build time against size and against length (timed)
    mixed        inserts with queries between them, on the smaller walks (timed)

Random walks are measured at both sizes, and each --data, evenly thinned, at the smaller.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.paper import quality, timing
from benchmarks.paper.quality import METHODS, Case
from benchmarks.paper.trials import Trials
from dumpydb.common.model import Array

PARTS = ("structure", "accuracy", "dtw", "pruning", "parameters", "root", "build", "mixed")


def parsed_arguments() -> argparse.Namespace:
    parser = harness.command_line(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them by default")
    parser.add_argument(
        "--data", nargs=2, type=Path, action="append", default=[], metavar=("BASE", "QUERIES")
    )
    parser.add_argument("--rows", type=int, default=1_000_000, help="the larger size")
    parser.add_argument("--small-rows", type=int, default=100_000, help="the smaller size")
    parser.add_argument("--leaf-size", type=int, default=100, help="in the parts that are untimed")
    parser.add_argument("-k", type=int, default=harness.K, help="neighbours, for accuracy")
    parser.add_argument("--plots", type=Path, default=Path("build/plots"), help="a folder")
    parser.add_argument("--keep", type=Path, help="a folder whose finished results are reused")
    arguments = parser.parse_args()
    for part in set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {part}; the parts are {', '.join(PARTS)}")
    if not 0 < arguments.small_rows < arguments.rows:
        parser.error("--small-rows must be positive and less than --rows")
    arguments.parts = arguments.parts or PARTS
    return arguments


def thinned(base: Array, rows: int) -> Array:
    return base[np.arange(rows) * len(base) // rows]


def data_sets(arguments: argparse.Namespace, folder: Path) -> Iterator[Trials]:
    """The larger walks, the smaller walks, then the files."""
    trials = partial(Trials, leaf_size=arguments.leaf_size, folder=folder)
    for rows in arguments.rows, arguments.small_rows:
        yield trials(f"walk, {rows:,}", partial(harness.walks, rows), harness.walks(1000, seed=2))
    for path, queries in arguments.data:
        base = np.load(path, mmap_mode="r")
        rows = min(arguments.small_rows, len(base))
        name = f"{path.name.split('.')[0]}, {rows:,}"
        yield trials(name, partial(thinned, base, rows), np.load(queries))


def compare_methods(data: list[Trials], arguments: argparse.Namespace) -> None:
    large, small, k = data[0], data[1], arguments.k
    every = [Case(trials, method) for trials in data for method in METHODS]
    every.remove(Case(large, "Full"))  # nearly a leaf for each series
    cases = {
        "structure": every,
        "accuracy": every,
        "dtw": [case for case in every if case.trials is small],
        "pruning": [case for case in every if case.method in ("Dumpy", "Binary")],
    }
    cases = {part: own for part, own in cases.items() if part in arguments.parts}
    measures: dict[str, Callable[[Case], object]] = {
        "structure": Case.structure,
        "accuracy": partial(Case.curve, metric="euclidean", k=k),
        "dtw": partial(Case.curve, metric="dtw", k=k),
        "pruning": Case.pruning,
    }
    for case in every:  # all parts at once, so that each index is built once
        for part in (part for part in cases if case in cases[part]):
            measures[part](case)
    if "structure" in cases:
        quality.show_structure(cases["structure"])
    for part, metric in ("accuracy", "euclidean"), ("dtw", "dtw"):
        if part in cases:
            quality.show_accuracy(cases[part], metric, k, arguments.plots / f"index-{part}.png")
    if "pruning" in cases:
        quality.show_pruning(cases["pruning"])


def main() -> None:
    arguments = parsed_arguments()
    parts, plots = arguments.parts, arguments.plots
    print(harness.hardware())
    with ExitStack() as stack:
        folder = arguments.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for needed in folder, plots:
            needed.mkdir(parents=True, exist_ok=True)
        data = [stack.enter_context(closing(trials)) for trials in data_sets(arguments, folder)]
        compare_methods(data, arguments)
        if "parameters" in parts:
            quality.show_parameters(data[1], arguments.k, plots / "index-parameters.png")
        if "root" in parts:
            timing.show_roots(data, arguments.k)
        if "build" in parts:
            timing.show_builds(arguments.rows, folder, plots / "index-build.png")
        if "mixed" in parts:
            timing.show_mixed(arguments.small_rows, folder)


if __name__ == "__main__":
    main()
