"""Small line plots."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

_MARKERS = "osD^vx"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    lines: Mapping[str, Sequence[float]]
    from_zero: bool = True
    log_x: bool = False


def save_plot(path: Path, rows: Sequence[Sequence[Panel]]) -> None:
    """A line has the same colour in every panel, and the figure has one legend."""
    columns = len(rows[0])
    figure = Figure((max(2.4 * columns, 6.4), 2.1 * len(rows) + 0.4), layout="constrained")
    panels = [panel for row in rows for panel in row]
    names = list(dict.fromkeys(name for panel in panels for name in panel.lines))
    handles = {}
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        for name, values in panel.lines.items():
            number = names.index(name)
            style = {"color": f"C{number}", "marker": _MARKERS[number], "markersize": 3.5}
            (handles[name],) = axes.plot(panel.x, values, linewidth=1.2, **style)
        if panel.log_x:
            axes.set_xscale("log", base=2)
        if panel.from_zero:
            axes.set_ylim(0, 1.1 * max(map(max, panel.lines.values())) or 1)
        if panel.log_x or np.diff(panel.x).min() > np.ptp(panel.x) / 8:  # else labels would overlap
            axes.set_xticks(panel.x, [f"{x:,g}" for x in panel.x])
        axes.set_title(panel.title, fontsize=9)
        axes.set_xlabel(panel.x_label, fontsize=8)
        axes.set_ylabel(panel.y_label, fontsize=8)
        axes.tick_params(labelsize=8)
        axes.grid(alpha=0.25)
    if len(names) > 1:
        across = 3 if columns < 4 else len(names)
        figure.legend(
            handles.values(),
            names,
            loc="outside upper center",
            ncols=across,
            frameon=False,
            fontsize=8,
        )
    picture = io.BytesIO()
    figure.savefig(picture, dpi=96)
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path)
