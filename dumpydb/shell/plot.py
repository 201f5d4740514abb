"""A query and its neighbours over one another, in the terminal or in a picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.engine.series_math import znorm
from dumpydb.errors import OperationalError, ProgrammingError
from dumpydb.model import Array
from dumpydb.shell.drawing import BLANK_BRAILLE, braille
from dumpydb.shell.terminal import BOLD, DIM, Screen, printable

if TYPE_CHECKING:
    from dumpydb.sql.expr.result import SearchTrace

PICTURE_SUFFIXES = (".png", ".svg")
PICTURE_NEIGHBOURS = 10  # the colours in matplotlib's cycle
TERMINAL_STYLES = (BOLD, "36", "33", "35", "32", "34")  # the query, then five neighbours
WIDEST, TALLEST, SHORTEST = 120, 16, 5


@dataclass(frozen=True)
class Curve:
    label: str
    values: Array


@dataclass(frozen=True)
class Plot:
    title: str
    curves: list[Curve]  # the query first

    @classmethod
    def of(cls, search: SearchTrace, query: int, most_neighbours: int) -> Plot:
        queries, found = len(search.queries), search.neighbours
        if not queries:
            raise ProgrammingError("The last search had no queries, so there is nothing to draw.")
        if query >= queries:
            raise ProgrammingError(f"The queries of the last search are 0 to {queries - 1}.")
        first, end = map(int, found.offsets[query : query + 2])
        shown = min(end - first, most_neighbours)
        neighbours = search.series.take(slice(first, first + shown)).read()

        def curve(label: str, values: Array) -> Curve:
            values = np.asarray(values, np.float64)
            return Curve(label, znorm(values[None])[0] if search.normalized else values)

        curves = [curve("query", search.queries[query])]
        for rank, hit in enumerate(range(first, first + shown)):
            start = f", start {found.starts[hit]}" if search.matching else ""
            label = f"id {found.ids[hit]}{start}, distance {found.distances[hit]:.4g}"
            curves.append(curve(label, neighbours[rank]))

        title = f"{printable(search.table)}: "
        title += f"query {query} of 0 to {queries - 1}" if queries > 1 else "the query"
        title += f" and {shown} of {end - first:,}" if shown < end - first else f" and {shown}"
        one, many = ("match", "matches") if search.matching else ("neighbour", "neighbours")
        title += f" {one if end - first == 1 else many}"
        return cls(title + (", z-normalised" if search.normalized else ""), curves)


def draw(search: SearchTrace, query: int, screen: Screen) -> Iterator[str]:
    plot = Plot.of(search, query, len(TERMINAL_STYLES) - 1)
    columns, lines = screen.size or (80, 30)
    legend = _legend(plot, screen, columns)
    height = max(min(lines - len(legend) - 6, TALLEST), SHORTEST)

    low = min(float(curve.values.min()) for curve in plot.curves)
    high = max(float(curve.values.max()) for curve in plot.curves)
    if low == high:
        low, high = low - max(1, abs(low)), high + max(1, abs(high))
    ticks = _ticks(low, high, height)
    margin = max(map(len, ticks))
    width = max(min(columns, WIDEST) - margin - 2, 10)
    shares = [(curve.values.astype(np.float64) - low) / (high - low) for curve in plot.curves]
    codes, owners = braille(shares, width, height)

    yield screen.styled(plot.title, BOLD)
    for tick, line_codes, line_owners in zip(ticks, codes, owners, strict=True):
        axis = screen.styled(f"{tick:>{margin}} {'┤' if tick else '│'}", DIM)
        yield axis + _coloured(line_codes, line_owners, screen)
    last = str(len(plot.curves[0].values) - 1)
    yield screen.styled(f"{'':{margin}} └{'─' * width}", DIM)
    yield screen.styled(f"{'':{margin}}  0{last:>{width - 1}}", DIM)
    yield from legend


def _ticks(low: float, high: float, height: int) -> list[str]:
    """A label for the top, middle and bottom lines, with enough digits to tell them apart."""
    digits = 3 + max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
    if 1000 <= max(abs(low), abs(high)) < 1e10:
        digits = max(digits, 1 + int(np.log10(max(abs(low), abs(high)))))
    values = np.linspace(high, low, height)
    labelled = (0, height // 2, height - 1)
    return [f"{values[line]:.{digits}g}" if line in labelled else "" for line in range(height)]


def _coloured(codes: Array, owners: Array, screen: Screen) -> str:
    runs = groupby(zip(codes.tolist(), owners.tolist(), strict=True), key=lambda cell: cell[1])
    text = "".join(
        screen.styled("".join(chr(code) for code, _ in run), TERMINAL_STYLES[owner])
        for owner, run in runs
    )
    return text.replace(chr(BLANK_BRAILLE), " ").rstrip()


def _legend(plot: Plot, screen: Screen, columns: int) -> list[str]:
    width = max(len(curve.label) for curve in plot.curves) + 2
    entries = [
        f"{screen.styled('──', style)} {curve.label:{width}}"
        for curve, style in zip(plot.curves, TERMINAL_STYLES, strict=False)
    ]
    across = max(min(columns, WIDEST) // (width + len("── ")), 1)
    return ["".join(entries[at : at + across]).rstrip() for at in range(0, len(entries), across)]


def save(search: SearchTrace, query: int, path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise ProgrammingError(f"A picture's name must end in .png or .svg, unlike {path}.")
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError as error:
        raise OperationalError(
            "Saving a plot needs matplotlib: pip install 'dumpydb[plot]'"
        ) from error

    plot = Plot.of(search, query, PICTURE_NEIGHBOURS)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    axes = figure.subplots()
    pattern, *neighbours = plot.curves
    axes.plot(pattern.values, label=pattern.label, color="black", linewidth=2, zorder=3)
    for rank, curve in enumerate(neighbours):
        axes.plot(curve.values, label=curve.label, linewidth=1, alpha=0.8, zorder=2 - rank / 100)
    axes.set_title(plot.title, loc="left", parse_math=False)
    axes.set_xlabel("sample")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)
