"""A plot in the terminal."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dumpydb.common.model import Array
from dumpydb.plots.panels import Panel, Plot
from dumpydb.shell.drawing import BLANK_BRAILLE, braille
from dumpydb.shell.terminal import BOLD, DIM, Screen, display_width
from dumpydb.times.durations import moment_text

STYLES = (BOLD, "36", "33", "35", "32", "34")
WIDEST, TALLEST, SHORTEST = 120, 16, 5
SHORTEST_OF_SEVERAL = 3
RECORDING_HEIGHT = 4


def draw(plot: Plot, screen: Screen) -> Iterator[str]:
    """Yields the lines that show a plot in the terminal: its title, panels, axes and legend."""
    columns, lines = screen.size or (80, 30)
    legend, panels = _legend(plot, screen, columns), plot.panels
    recordings = plot.recordings[: 1 + (lines > 40)]
    room = lines - len(legend) - 6 - len(recordings) * (RECORDING_HEIGHT + 3)
    height = max(min(room, TALLEST), SHORTEST)
    if len(panels) > 1:
        height = max(min(room // len(panels) - 1, TALLEST // 2), SHORTEST_OF_SEVERAL)
    heights = [height] * len(panels) + [RECORDING_HEIGHT] * len(recordings)
    drawn = [*panels, *recordings]
    ticks = [_ticks(*_limits(panel), own) for panel, own in zip(drawn, heights, strict=True)]
    margin = max(len(tick) for own in ticks for tick in own)
    width, indent = max(min(columns, WIDEST) - margin - 2, 10), " " * margin

    yield screen.styled(plot.title, BOLD)
    for number, (panel, own_ticks) in enumerate(zip(drawn, ticks, strict=True)):
        if panel.title:
            yield f"{indent}  {panel.title}"
        for tick, line in zip(
            own_ticks, _canvas(panel, width, len(own_ticks), screen), strict=True
        ):
            yield screen.styled(f"{tick:>{margin}} {'┤' if tick else '│'}", DIM) + line
        if number >= len(panels) - 1:
            yield screen.styled(f"{indent} └", DIM) + _axis(panel, width, screen)
            first, last = _axis_end_labels(panel)
            yield screen.styled(f"{indent}  {first} {last:>{max(width - len(first) - 1, 0)}}", DIM)
    yield from legend


def _last_position(panel: Panel) -> int:
    """Returns the greatest position that any curve of the panel has."""
    return max(int(curve.positions.max(initial=0)) for curve in panel.curves)


def _canvas(panel: Panel, width: int, height: int, screen: Screen) -> Iterator[str]:
    """Yields the `height` lines of Braille characters that draw a panel's curves, in colour."""
    (low, high), last = _limits(panel), max(_last_position(panel), 1)
    curves = [
        (curve.positions / last, (curve.values - low) / (high - low)) for curve in panel.curves
    ]
    codes, owners = braille(curves, width, height)
    if panel.curves[0].owner is None:
        owners[:] = _mark_owners(panel, width)
    for line_codes, line_owners in zip(codes, owners, strict=True):
        text = _coloured(list(map(chr, line_codes.tolist())), line_owners, screen)
        yield text.replace(chr(BLANK_BRAILLE), " ").rstrip()


def _mark_owners(panel: Panel, width: int) -> Array:
    """Returns the legend entry of the mark in each screen column of a panel.

    That is -1 for a mark without an entry, and -2 where there is no mark.
    """
    owners, steps = np.full(width, -2), _last_position(panel) + 1
    for owner, start, end in reversed(panel.marks):
        columns = slice(start * width // steps, (end - 1) * width // steps + 1)
        owners[columns] = -1 if owner is None else owner
    return owners


def _axis(panel: Panel, width: int, screen: Screen) -> str:
    """Returns the horizontal axis, with a sign under each marked stretch.

    The signs differ in shape too, for a screen without colours.
    """
    owners = _mark_owners(panel, width)
    signs = [{-2: "─", -1: "╨", 0: "▲"}.get(owner, "△") for owner in owners.tolist()]
    return _coloured(signs, owners, screen)


def _axis_end_labels(panel: Panel) -> tuple[str, str]:
    """Returns the labels for the axis' two ends: times that all curves share, or positions."""
    times = [curve.times for curve in panel.curves]
    if times[0] is not None and all(np.array_equal(times[0], own) for own in times):  # type: ignore[arg-type]
        first, last = times[0][[0, -1]].astype(np.int64)
        return moment_text(first), moment_text(last)
    return "0", str(_last_position(panel))


def _limits(panel: Panel) -> tuple[float, float]:
    """Returns the lowest and highest values of the vertical axis, which always differ."""
    values = np.concatenate([curve.values for curve in panel.curves])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    return (low, high) if low < high else (low - max(1, abs(low)), high + max(1, abs(high)))


def _ticks(low: float, high: float, height: int) -> list[str]:
    """Returns the vertical axis' label for each line; only the top, middle and bottom have one.

    The labels have enough digits to tell them apart.
    """
    digits = 3 + max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
    if 1000 <= max(abs(low), abs(high)) < 1e10:
        digits = max(digits, 1 + int(np.log10(max(abs(low), abs(high)))))
    values = np.linspace(high, low, height)
    labelled = (0, height // 2, height - 1)
    return [f"{values[line]:.{digits}g}" if line in labelled else "" for line in range(height)]


def _coloured(signs: list[str], owners: Array, screen: Screen) -> str:
    """Joins the characters, each in the colour of its legend entry; dim if that is negative."""
    runs = groupby(zip(signs, owners.tolist(), strict=True), key=lambda cell: cell[1])
    return "".join(
        screen.styled("".join(sign for sign, _ in run), DIM if owner < 0 else STYLES[owner])
        for owner, run in runs
    )


def _legend(plot: Plot, screen: Screen, columns: int) -> list[str]:
    """Returns the legend's lines, with as many entries on each as fit in `columns`."""
    width = max(map(display_width, plot.legend)) + 2
    entries = [
        f"{screen.styled('──', style)} {label}{' ' * (width - display_width(label))}"
        for label, style in zip(plot.legend, STYLES, strict=False)
    ]
    across = max(min(columns, WIDEST) // (width + len("── ")), 1)
    return ["".join(entries[at : at + across]).rstrip() for at in range(0, len(entries), across)]
