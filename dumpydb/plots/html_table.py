"""The first rows of a result as an HTML table, with series as sparklines."""

from __future__ import annotations

import html
from collections.abc import Sequence

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.wording import counted, printable
from dumpydb.plots.cell_text import short_text
from dumpydb.plots.panels import thinned
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.expr.series_vectors import SeriesVector
from dumpydb.sql.expr.vectors import Vector

MOST_ROWS = 25
_MOST_COLUMNS = 30
_MOST_CHANNELS = 4
_MOST_SPARKLINES = 120
_MOST_SAMPLES = 2**23  # read for one cell
_LONGEST_TEXT = 120
_LONGEST_LABEL = 24
_WIDTH, _HEIGHT = 160, 24  # of a sparkline, in pixels

# No colour is named: all is drawn in that of the text, so it suits any theme.
_FAINT = 'style="opacity:.65;font-weight:normal"'
_NULL = f"<i {_FAINT}>NULL</i>"


def html_of(rows: Rows, first: int, total: int, control: Control, title: str = "") -> str:
    """Returns an HTML table of a few of `rows`, from row `first` on, with a caption.

    `rows` are the first of a result that has `total`.
    """
    names, vectors = rows.names[:_MOST_COLUMNS], rows.focused().vectors[:_MOST_COLUMNS]
    sparklines = sum(min(v.width, _MOST_CHANNELS) for v in vectors if isinstance(v, SeriesVector))
    count = min(MOST_ROWS, _MOST_SPARKLINES // max(sparklines, 1), rows.size - first)
    shown = np.arange(first, first + count)
    sides = ["right" if vector.kind in ("INTEGER", "REAL") else "left" for vector in vectors]
    headings = [
        f"{_escaped(name)}<br><small {_FAINT}>{vector.kind}</small>"
        for name, vector in zip(names, vectors, strict=True)
    ]
    columns = [_cells(vector.take(shown), control) for vector in vectors]
    body = "".join(_table_row("td", cells, sides) for cells in zip(*columns, strict=True))
    facts = [f"{_escaped(title)}: " * bool(title) + counted(total)]
    if first:
        facts.append(f"{first:,} fetched")
    if first + count < total:
        facts.append(f"the {'next' if first else 'first'} {count} shown")
    if len(names) < len(rows.names):
        facts.append(f"{len(names)} of {len(rows.names):,} columns")
    # The classes keep MathJax from typesetting stored text that has dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
        '<table style="color:inherit">'
        f"<thead>{_table_row('th', headings, sides)}</thead><tbody>{body}</tbody></table>"
        f"<small {_FAINT}>{'; '.join(facts)}</small></div>"
    )


def _table_row(tag: str, cells: Sequence[str], sides: list[str]) -> str:
    """Returns one <tr> of cells, each in this `tag` and aligned to its side."""
    tagged = (
        f'<{tag} style="text-align:{side};white-space:pre">{cell}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(tagged)}</tr>"


def _cells(vector: Vector, control: Control) -> list[str]:
    """Returns the HTML for each value of a column."""
    if isinstance(vector, SeriesVector):
        return [_series_cell(vector.take(np.array([row])), control) for row in range(vector.size)]
    return [_NULL if value is None else _escaped(short_text(value)) for value in vector.tolist()]


def _escaped(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Returns the text escaped for HTML, and cut with an ellipsis after `longest` characters."""
    return html.escape(printable(text[:longest])) + "…" * (len(text) > longest)


def _series_cell(series: SeriesVector, control: Control) -> str:
    """Returns the HTML for one series: a sparkline for each of its first channels, and its size."""
    if np.any(series.nulls()):
        return _NULL
    length, channels = int(series.lengths[0]), series.channels
    drawn = min(length, max(_MOST_SAMPLES // series.width, 1))
    start = series.slice(np.array([0]), np.array([drawn]))
    positions, values = thinned(start, _WIDTH, control)
    labels = [_escaped(name, _LONGEST_LABEL) for name in channels[:_MOST_CHANNELS]]
    size = f"the first {drawn:,} of " * (drawn < length) + counted(length, "step")
    lines = [
        f"{_sparkline(positions / max(drawn - 1, 1), channel)} <small {_FAINT}>{label}</small>"
        for channel, label in zip(values, labels or [size], strict=False)
    ]
    if channels:
        lines.append(f"<small {_FAINT}>{counted(len(channels), 'channel')}, {size}</small>")
    return "<br>".join(lines)


def _sparkline(places: Array, values: Array) -> str:
    """Returns an SVG line through `values`, broken at each gap.

    `places` are shares of the width.
    """
    present = np.isfinite(values)
    begins = (present & ~np.append(False, present[:-1]))[present]
    halves = values[present] / 2  # whose range cannot overflow
    low, high = (halves.min(), halves.max()) if len(halves) else (0, 0)
    depths = (high - halves) / (high - low) if low < high else np.full(len(halves), 0.5)
    points = zip(
        1 + places[present] * (_WIDTH - 2), 1 + depths * (_HEIGHT - 2), begins, strict=True
    )
    # A step of no length draws a sample between two gaps as a dot.
    path = "".join(f"M{x:.0f} {y:.1f}h0" if new else f"L{x:.0f} {y:.1f}" for x, y, new in points)
    summary = f"from {2 * low:.6g} to {2 * high:.6g}" if len(halves) else "no samples"
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" role="img" style="vertical-align:middle">'
        f'<title>{summary}</title><path d="{path}" fill="none" stroke="currentColor" '
        'stroke-linecap="round" stroke-linejoin="round"/></svg>'
    )
