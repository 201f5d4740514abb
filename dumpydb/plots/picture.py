"""A plot as a matplotlib figure."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from dumpydb.errors import OperationalError
from dumpydb.plots.panels import Panel, Plot

try:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
except ModuleNotFoundError as error:
    raise OperationalError("A picture needs matplotlib: pip install 'dumpydb[plot]'") from error

MOST_CURVES = 11  # the colours in matplotlib's cycle, and a query in black
_PANELS_IN_A_COLUMN = 12
_MOST_PANELS = 96  # laying out more would take minutes
_BACKGROUND = "0.55"


class _ShownFigure(Figure):
    """A matplotlib figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """Returns the figure as PNG, for a notebook.

        A notebook shows a plain Figure only once pyplot has drawn something.
        """
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def figure_of(plot: Plot) -> Figure:
    """Draws a plot as a matplotlib figure: a panel for each channel, then for each recording."""
    panels, title = plot.panels[:_MOST_PANELS], plot.title
    if len(panels) < len(plot.panels):
        title += f"; the first {len(panels)} of {len(plot.panels):,} channels"
    columns = -(-len(panels) // _PANELS_IN_A_COLUMN)
    rows = -(-len(panels) // columns)
    heights = [max(3.6 / rows, 1.6)] * rows + [1.8] * len(plot.recordings)
    figure = _ShownFigure(figsize=(7 + 4 * columns, sum(heights) + 0.8), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(grid[number % rows, number // rows])
        _draw_panel(
            axes, panel, plot, "\n".join(filter(None, ["" if number else title, panel.title]))
        )
        if not panel.is_timed and (number % rows == rows - 1 or number == len(panels) - 1):
            axes.set_xlabel("sample")
    for number, panel in enumerate(plot.recordings):
        _draw_panel(figure.add_subplot(grid[rows + number, :]), panel, plot, panel.title)
    if plot.legend:
        keys = [Line2D([], [], color=_colour(owner, plot)) for owner in range(len(plot.legend))]
        legend = figure.legend(keys, ["."] * len(keys), loc="outside right upper", frameon=False)
        # Set afterwards, since older matplotlib drops a label that starts with an underscore.
        for text, label in zip(legend.get_texts(), plot.legend, strict=True):
            text.set(text=label, parse_math=False)
    return figure


def _colour(owner: int | None, plot: Plot) -> str:
    """Returns the colour of the legend's entry `owner`: black for the query, grey for None."""
    if owner is None:
        return _BACKGROUND
    return "black" if plot.has_query and owner == 0 else f"C{owner - plot.has_query}"


def _draw_panel(axes: Any, panel: Panel, plot: Plot, heading: str) -> None:
    """Draws a panel's curves, marks and heading on matplotlib axes."""
    for rank, curve in enumerate(panel.curves):
        is_query = plot.has_query and curve.owner == 0
        axes.plot(
            curve.times if panel.is_timed else curve.positions,
            curve.values,
            color=_colour(curve.owner, plot),
            linewidth=2 if is_query else 0.6 if curve.owner is None else 1,
            zorder=3 - rank / 100,
        )
    ground = panel.curves[0]
    places = ground.times if panel.is_timed else ground.positions
    for owner, start, end in panel.marks:
        assert places is not None
        edges = np.clip(ground.positions.searchsorted([start, end - 1]), 0, len(places) - 1)
        # The outline keeps a mark that is thinner than a pixel in sight.
        style = {"alpha": 0.3 if owner is None else 0.6, "linewidth": 1.5, "zorder": 4}
        axes.axvspan(*places[edges], color=_colour(owner, plot), **style)
    if panel.is_timed:
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_title(heading, loc="left", parse_math=False)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
