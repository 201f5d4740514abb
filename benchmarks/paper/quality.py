"""Structure, accuracy and pruning: the results that do not depend on the machine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import print_table
from benchmarks.paper.plots import Panel, save_plot
from benchmarks.paper.trials import LEAVES, PRUNING_K, Accuracy, Options, Pruning, Trials
from dumpydb.index.options import INDEX_DEFAULTS

METHODS: dict[str, Options] = {
    "Dumpy": {},
    "Dumpy-Fuzzy": {"fuzzy": 0.3},
    "Dumpy, full root": {"root": "full"},
    "Binary": {"split": "binary", "pack_below": 0},
    "Binary, packed": {"split": "binary"},
    "Full": {"split": "full", "pack_below": 0},
}
SWEEPS: dict[str, Sequence[float]] = {
    "segments": (8, 12, 16, 20),
    "alpha": (0, 0.1, 0.2, 0.3, 1),
    "fuzzy": (0, 0.1, 0.3, 0.5),
}
METRICS = {"euclidean": "Euclidean", "dtw": "DTW"}


class Case(NamedTuple):
    """One index of one data set."""

    trials: Trials
    method: str

    @property
    def names(self) -> tuple[str, str]:
        return self.trials.name, self.method

    def structure(self) -> dict[str, Any]:
        return self.trials.structure(METHODS[self.method])

    def curve(self, metric: str, k: int) -> list[Accuracy]:
        return [self.trials.accuracy(METHODS[self.method], metric, k, n) for n in LEAVES]

    def pruning(self) -> list[Pruning]:
        return [self.trials.pruning(METHODS[self.method], metric) for metric in METRICS]


class Point(NamedTuple):
    """One value of one option."""

    stats: dict[str, Any]
    map: float
    error_ratio: float


def show_structure(cases: Sequence[Case]) -> None:
    def row(case: Case) -> Sequence[str]:
        stats = case.structure()
        counts = (f"{stats[name]:,}" for name in ("leaves", "nodes", "height", "copies"))
        return *case.names, *counts, f"{stats['fill_factor']:.1%}", f"{stats['bytes'] / 1e6:.0f}"

    header = "Data", "Index", "Leaves", "Nodes", "Height", "Copies", "Fill factor", "MB"
    print_table("Structure", header, map(row, cases))


def show_accuracy(cases: Sequence[Case], metric: str, k: int, plot: Path) -> None:
    curves = {case.names: case.curve(metric, k) for case in cases}
    header = "Data", "Index", *(f"MAP, {n}" for n in LEAVES), *(f"Error, {n}" for n in LEAVES)
    rows = (
        (*names, *(f"{value:.3f}" for values in zip(*curve, strict=True) for value in values))
        for names, curve in curves.items()
    )
    print_table(f"{METRICS[metric]} accuracy by leaves visited, k = {k}", header, rows)

    def panels(field: str, label: str) -> Iterator[Panel]:
        for data in dict.fromkeys(data for data, _ in curves):
            lines = {
                method: [getattr(point, field) for point in curve]
                for (own, method), curve in curves.items()
                if own == data
            }
            yield Panel(data, "Leaves visited", label, LEAVES, lines, from_zero=field == "map")

    maps, errors = list(panels("map", "MAP")), list(panels("error_ratio", "Error ratio"))
    save_plot(plot, [maps, errors] if len(maps) > 1 else [maps + errors])


def show_pruning(cases: Sequence[Case]) -> None:
    header = "Data", "Index", "Distance", "Leaves visited", "Pruned by leaves", "Never read"
    rows = (
        (*case.names, metric, f"{leaves:,.0f}", f"{by_leaves:.1%}", f"{by_summaries:.2%}")
        for case in cases
        for metric, (leaves, by_leaves, by_summaries) in zip(
            METRICS.values(), case.pruning(), strict=True
        )
    )
    print_table(f"Pruning in exact search, k = {PRUNING_K}", header, rows)


def show_parameters(trials: Trials, k: int, plot: Path) -> None:
    def point(name: str, value: float) -> Point:
        options = {} if value == INDEX_DEFAULTS[name] else {name: value}
        return Point(trials.structure(options), *trials.accuracy(options, "euclidean", k, 1))

    points = {name: [point(name, value) for value in values] for name, values in SWEEPS.items()}
    header = "Option", "Value", "Leaves", "Copies", "Fill factor", "MAP", "Error ratio"
    rows = (
        (
            *(name, value, f"{stats['leaves']:,}", f"{stats['copies']:,}"),
            *(f"{stats['fill_factor']:.1%}", f"{precision:.3f}", f"{error:.3f}"),
        )
        for name, values in SWEEPS.items()
        for value, (stats, precision, error) in zip(values, points[name], strict=True)
    )
    print_table(f"Parameters on {trials.name}, one leaf, k = {k}", header, rows)

    def panels(label: str, value: Callable[[Point], float]) -> list[Panel]:
        return [
            Panel("", name, label, SWEEPS[name], {"Dumpy": list(map(value, points[name]))})
            for name in SWEEPS
        ]

    fills = panels("Fill factor", lambda point: point.stats["fill_factor"])
    save_plot(plot, [panels("MAP at one leaf", lambda point: point.map), fills])
