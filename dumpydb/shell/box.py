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

from dumpydb.shell.drawing import sparkline
from dumpydb.shell.printout import Field, Printout, Row, scalar_text
from dumpydb.shell.terminal import BOLD, CYAN, DIM, Screen, display_width, printable
from dumpydb.wording import counted

SPARKLINE_WIDTH = 48
NARROWEST = 12  # text and sparklines shrink to this before any column is left out
MAX_WRAPPED_LINES = 4
FRAME = len("│  ")  # what each column adds to the width of its text
ELLIPSIS = "…"


@dataclass(frozen=True)
class _Slot:
    """A column on the screen."""

    position: int | None  # in the result; None stands for the columns left out
    width: int


def box(result: Printout, screen: Screen) -> Iterator[str]:
    fields = result.fields
    wanted = [max(display_width(printable(field.name)), 1) for field in fields]
    slots: list[_Slot] = []
    count = 0
    for rows in result.chunks:
        for position, column in enumerate(zip(*rows, strict=True)):
            wanted[position] = max(wanted[position], *map(_natural_width, column))
        fitted = _fit(fields, wanted, screen)
        # Later rows may need more room. They get a new frame, as a number is never cut short.
        if fitted != slots:
            if slots:
                yield _rule("└┴┘", slots, screen)
            slots = fitted
            yield from _heading(fields, slots, screen)
        for row in rows:
            yield from _row(row, fields, slots, screen)
        count += len(rows)
    yield _rule("└┴┘", slots, screen)
    summary = counted(count)
    if any(slot.position is None for slot in slots):
        summary += f"; {len(slots) - 1} of {len(fields)} columns (.mode line shows all)"
    yield screen.styled(summary, DIM)


def _cell_text(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, float):
        # Six significant digits, or as many as keep the whole part and two decimals.
        text = f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"
        return f"{text}.0" if text.lstrip("-").isdigit() else text
    return printable(scalar_text(value))


def _natural_width(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return min(len(value), SPARKLINE_WIDTH)
    return display_width(_cell_text(value))


def _fit(fields: Sequence[Field], wanted: Sequence[int], screen: Screen) -> list[_Slot]:
    """Narrow the widest text and sparklines, then leave out columns from the middle."""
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


def _rule(corners: str, slots: Sequence[_Slot], screen: Screen) -> str:
    left, joint, right = tuple(corners)
    return screen.styled(left + joint.join("─" * (slot.width + 2) for slot in slots) + right, DIM)


def _heading(fields: Sequence[Field], slots: Sequence[_Slot], screen: Screen) -> Iterator[str]:
    yield _rule("┌┬┐", slots, screen)
    yield from _row([field.name for field in fields], fields, slots, screen, BOLD)
    yield _rule("├┼┤", slots, screen)


def _row(
    row: Row,
    fields: Sequence[Field],
    slots: Sequence[_Slot],
    screen: Screen,
    style: str | None = None,
) -> Iterator[str]:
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


def _cell(value: Any, field: Field, width: int, screen: Screen, style: str | None) -> list[str]:
    """The lines of one cell, each exactly `width` wide."""
    if isinstance(value, np.ndarray):
        return [screen.styled(sparkline(value, width).ljust(width), CYAN)]
    lines = []
    for text in _wrap(_cell_text(value), width):
        padding = " " * (width - display_width(text))
        text = screen.styled(text, DIM if value is None else style)
        lines.append(padding + text if field.is_number else text + padding)
    return lines


def _wrap(text: str, width: int) -> list[str]:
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
