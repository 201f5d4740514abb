"""A query and its neighbours over one another, in the terminal or in a picture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.errors import OperationalError, ProgrammingError
from dumpydb.model import Array
from dumpydb.shell.drawing import BLANK_BRAILLE, braille
from dumpydb.shell.terminal import BOLD, DIM, Screen, printable
from dumpydb.sql.expr.series.series_math import znorm

if TYPE_CHECKING:
    from dumpydb.sql.expr.result import SearchTrace

PICTURE_SUFFIXES = (".png", ".svg")
PICTURE_NEIGHBOURS = 10  # the colours in matplotlib's cycle
TERMINAL_STYLES = (BOLD, "36", "33", "35", "32", "34")  # the query, then five neighbours
WIDEST, TALLEST, SHORTEST = 120, 16, 5
SHORTEST_OF_SEVERAL = 3
PANELS_IN_A_COLUMN = 12
PICTURE_PANELS = 96  # laying out more would take minutes


@dataclass(frozen=True)
class Curve:
    label: str
    values: Array  # (time,) or (channels, time)


@dataclass(frozen=True)
class Panel:
    """One channel of every curve."""

    title: str  # empty for series without channels
    lines: list[Array]


@dataclass(frozen=True)
class Plot:
    title: str
    curves: list[Curve]  # the query first
    channels: list[str]  # the title of each

    def panels(self) -> list[Panel]:
        return [
            Panel(title, [np.atleast_2d(curve.values)[number] for curve in self.curves])
            for number, title in enumerate(self.channels or [""])
        ]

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

        pattern, names = search.queries[query], search.series.channels
        if names:  # the query is all gap in a channel that was not searched
            pattern = np.full((len(names), pattern.shape[-1]), np.nan)
            pattern[search.searched] = search.queries[query]
        channels = [
            f"channel {printable(name)}" + ("" if number in search.searched else " (not searched)")
            for number, name in enumerate(names)
        ]
        curves = [curve("query", pattern)]
        for rank, hit in enumerate(range(first, first + shown)):
            start = f", start {found.starts[hit]}" if search.matching else ""
            label = f"id {found.ids[hit]}{start}, distance {found.distances[hit]:.4g}"
            curves.append(curve(label, neighbours[rank]))

        title = f"{printable(search.table)}: "
        title += f"query {query} of 0 to {queries - 1}" if queries > 1 else "the query"
        title += f" and {shown} of {end - first:,}" if shown < end - first else f" and {shown}"
        one, many = ("match", "matches") if search.matching else ("neighbour", "neighbours")
        title += f" {one if end - first == 1 else many}"
        return cls(title + (", z-normalised" if search.normalized else ""), curves, channels)


def draw(search: SearchTrace, query: int, screen: Screen) -> Iterator[str]:
    plot = Plot.of(search, query, len(TERMINAL_STYLES) - 1)
    columns, lines = screen.size or (80, 30)
    legend = _legend(plot, screen, columns)
    panels, height = plot.panels(), max(min(lines - len(legend) - 6, TALLEST), SHORTEST)
    if len(panels) > 1:
        each = (lines - len(legend) - 6) // len(panels) - 1
        height = max(min(each, TALLEST // 2), SHORTEST_OF_SEVERAL)
    limits = [_limits(panel) for panel in panels]
    ticks = [_ticks(low, high, height) for low, high in limits]
    margin = max(len(tick) for own in ticks for tick in own)
    width = max(min(columns, WIDEST) - margin - 2, 10)

    yield screen.styled(plot.title, BOLD)
    for panel, (low, high), own_ticks in zip(panels, limits, ticks, strict=True):
        if panel.title:
            yield f"{'':{margin}}  {panel.title}"
        codes, owners = braille(
            [(line - low) / (high - low) for line in panel.lines], width, height
        )
        for tick, line_codes, line_owners in zip(own_ticks, codes, owners, strict=True):
            axis = screen.styled(f"{tick:>{margin}} {'┤' if tick else '│'}", DIM)
            yield axis + _coloured(line_codes, line_owners, screen)
    last = str(plot.curves[0].values.shape[-1] - 1)
    yield screen.styled(f"{'':{margin}} └{'─' * width}", DIM)
    yield screen.styled(f"{'':{margin}}  0{last:>{width - 1}}", DIM)
    yield from legend


def _limits(panel: Panel) -> tuple[float, float]:
    """The lowest and highest values to show, which differ."""
    low = float(np.nan_to_num(np.fmin.reduce([np.fmin.reduce(line) for line in panel.lines])))
    high = float(np.nan_to_num(np.fmax.reduce([np.fmax.reduce(line) for line in panel.lines])))
    return (low, high) if low < high else (low - max(1, abs(low)), high + max(1, abs(high)))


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
    panels, title = plot.panels()[:PICTURE_PANELS], plot.title
    if len(panels) < len(plot.channels):
        title += f"; the first {len(panels)} of {len(plot.channels):,} channels"
    columns = -(-len(panels) // PANELS_IN_A_COLUMN)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(7 + 4 * columns, max(4.5, 1.6 * rows)), layout="constrained")
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number % rows * columns + number // rows + 1)
        pattern, *neighbours = panel.lines
        axes.plot(pattern, color="black", linewidth=2, zorder=3)
        for rank, line in enumerate(neighbours):
            axes.plot(line, linewidth=1, alpha=0.8, zorder=2 - rank / 100)
        heading = "\n".join(filter(None, ["" if number else title, panel.title]))
        axes.set_title(heading, loc="left", parse_math=False)
        if number % rows == rows - 1 or number == len(panels) - 1:
            axes.set_xlabel("sample")
        axes.set_xlim(0, max(len(pattern) - 1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    labels = [curve.label for curve in plot.curves]
    figure.legend(axes.lines, labels, loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)
