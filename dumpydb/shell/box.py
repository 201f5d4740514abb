"""The default mode: a table fitted to the terminal, with series drawn as sparklines.

It is laid out a chunk of rows at a time, so the first screen of a huge result appears at once.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.wording import counted, printable
from dumpydb.plots.cell_text import short_text
from dumpydb.shell.drawing import sparkline
from dumpydb.shell.printout import Heading, Printout, Row
from dumpydb.shell.terminal import BOLD, CYAN, DIM, Screen, display_width

SPARKLINE_WIDTH = 48
NARROWEST = 12  # text and sparklines shrink to this before any column is left out
MAX_WRAPPED_LINES = 4
LONGEST_LABEL = 25  # of a channel, with the space after it
FRAME = len("│  ")  # what each column adds to the width of its text
ELLIPSIS = "…"


@dataclass(frozen=True)
class _Slot:
    """A column on the screen: which column of the result it shows, and how wide it is."""

    position: int | None  # in the result; None stands for the columns left out
    width: int


def box(result: Printout, screen: Screen) -> Iterator[str]:
    """Yields the lines of a result as a framed table that fits the screen, then the row count."""
    fields = result.fields
    wanted = [max(display_width(printable(field.name)), 1) for field in fields]
    slots: list[_Slot] = []
    count = 0
    for rows in result.chunks:
        for position, column in enumerate(zip(*rows, strict=True)):
            labels = _label_width(fields[position], LONGEST_LABEL)
            wanted[position] = max(wanted[position], labels + max(map(_natural_width, column)))
        fitted = _fit_columns(fields, wanted, screen)
        # Later rows may need more room. They get a new frame, as a number is never cut short.
        if fitted != slots:
            if slots:
                yield _border_line("└┴┘", slots, screen)
            slots = fitted
            yield from _heading(fields, slots, screen)
        for row in rows:
            yield from _row(row, fields, slots, screen)
        count += len(rows)
    yield _border_line("└┴┘", slots, screen)
    summary = counted(count)
    if any(slot.position is None for slot in slots):
        summary += f"; {len(slots) - 1} of {len(fields)} columns (.mode line shows all)"
    yield screen.styled(summary, DIM)


def _cell_text(value: Any) -> str:
    """Returns the text that a cell shows for a scalar value or NULL."""
    return "NULL" if value is None else printable(short_text(value))


def _natural_width(value: Any) -> int:
    """Returns how many columns a value's text or sparkline takes, if nothing narrows it."""
    if isinstance(value, np.ndarray):
        return min(value.shape[-1], SPARKLINE_WIDTH)
    return display_width(_cell_text(value))


def _label_width(field: Heading, most: int) -> int:
    """Returns the width, up to `most`, for a column's channel names; 0 if they are not shown."""
    widest = max((display_width(printable(name)) for name in field.channels), default=0)
    return min(widest + 1, most) if widest and most > 1 else 0


def _fit_columns(fields: Sequence[Heading], wanted: Sequence[int], screen: Screen) -> list[_Slot]:
    """Returns the columns to show and their widths, so that the table fits the screen.

    The widest text and sparklines are narrowed first. Then columns are left out from the middle.
    """
    if screen.size is None:
        return [_Slot(position, width) for position, width in enumerate(wanted)]
    room = screen.size.columns - len("│")
    least = [
        min(width, NARROWEST) if field.type in ("TEXT", "SERIES") else width
        for field, width in zip(fields, wanted, strict=True)
    ]
    shown = list(range(len(fields)))
    needed = sum(least) + FRAME * len(fields)
    if needed > room and len(shown) > 1:
        room -= len(ELLIPSIS) + FRAME
        while needed > room and len(shown) > 1:
            needed -= least[shown.pop(len(shown) // 2)] + FRAME

    widths = {position: min(least[position], max(room - FRAME, 2)) for position in shown}
    for _ in range(room - needed):
        cramped = [position for position in shown if widths[position] < wanted[position]]
        if not cramped:
            break
        widths[min(cramped, key=widths.__getitem__)] += 1
    slots = [_Slot(position, width) for position, width in widths.items()]
    if len(shown) < len(fields):
        slots.insert((len(shown) + 1) // 2, _Slot(None, len(ELLIPSIS)))
    return slots


def _border_line(corners: str, slots: Sequence[_Slot], screen: Screen) -> str:
    """Returns a horizontal line of the frame. `corners` are its left, inner and right joints."""
    left, joint, right = tuple(corners)
    return screen.styled(left + joint.join("─" * (slot.width + 2) for slot in slots) + right, DIM)


def _heading(fields: Sequence[Heading], slots: Sequence[_Slot], screen: Screen) -> Iterator[str]:
    """Yields the lines of the table's head: the top border, the columns' names and a line below."""
    yield _border_line("┌┬┐", slots, screen)
    yield from _row([field.name for field in fields], fields, slots, screen, BOLD)
    yield _border_line("├┼┤", slots, screen)


def _row(
    row: Row,
    fields: Sequence[Heading],
    slots: Sequence[_Slot],
    screen: Screen,
    style: str | None = None,
) -> Iterator[str]:
    """Yields the screen lines of one row, which are several if a cell wraps or has channels."""
    cells = []
    for slot in slots:
        if slot.position is None:
            cells.append([screen.styled(ELLIPSIS, DIM)])
        else:
            field = fields[slot.position]
            cells.append(_cell(row[slot.position], field, slot.width, screen, style))
    bar = screen.styled("│", DIM)
    for parts in zip_longest(*cells):
        filled = (part or " " * slot.width for part, slot in zip(parts, slots, strict=True))
        yield f"{bar} {f' {bar} '.join(filled)} {bar}"


def _cell(value: Any, field: Heading, width: int, screen: Screen, style: str | None) -> list[str]:
    """Returns the lines of one cell, each exactly `width` wide."""
    if isinstance(value, np.ndarray):
        return _sparklines(value, field, width, screen)
    lines = []
    for text in _wrap(_cell_text(value), width):
        padding = " " * (width - display_width(text))
        text = screen.styled(text, DIM if value is None else style)
        lines.append(padding + text if field.is_number else text + padding)
    return lines


def _sparklines(series: Array, field: Heading, width: int, screen: Screen) -> list[str]:
    """Returns a cell's lines for a series: a sparkline for each channel, after its name.

    The names give way first where there is little room.
    """
    labels = _label_width(field, min(LONGEST_LABEL, width - min(series.shape[-1], width // 2)))
    lines = []
    for name, channel in zip_longest(field.channels, np.atleast_2d(series)):
        label = screen.styled(_label(name, labels - 1) + " ", DIM) if labels else ""
        bars = sparkline(channel, width - labels).ljust(width - labels)
        lines.append(label + screen.styled(bars, CYAN))
    return lines


def _label(name: str, width: int) -> str:
    """Returns a channel's name padded or cut to `width`.

    The name is cut at its start, since the channels of one sensor tend to differ at the end.
    """
    text = printable(name)
    if display_width(text) > width:
        text = text[-width:]
        while display_width(text) >= width:
            text = text[1:]
        text = ELLIPSIS + text
    return text + " " * (width - display_width(text))


def _wrap(text: str, width: int) -> list[str]:
    """Wraps text to `width`, in at most MAX_WRAPPED_LINES lines, with an ellipsis if it is cut."""
    if display_width(text) <= width:
        return [text]
    start = text[: width * (MAX_WRAPPED_LINES + 1)]
    if start.isascii():
        lines = textwrap.wrap(start, width) or [""]
    else:
        from rich.cells import chop_cells

        lines = chop_cells(start, width)
    if len(lines) > MAX_WRAPPED_LINES or len(start) < len(text):
        lines = lines[:MAX_WRAPPED_LINES]
        while display_width(lines[-1]) >= width:
            lines[-1] = lines[-1][:-1]
        lines[-1] += ELLIPSIS
    return lines
