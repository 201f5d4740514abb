"""A plot, ready to be drawn, and series thinned to as many points as can be seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import MOMENT, NO_TIME, Array
from dumpydb.common.wording import printable
from dumpydb.sql.expr.series_vectors import SeriesVector

_MOST_POINTS = 4000
_WIDEST_TIME_AXIS = 3  # times its longest curve
_READ_AT_A_TIME = 2**22


class Curve(NamedTuple):
    """One line of a panel: one channel of a series, thinned for drawing."""

    owner: int | None  # its entry in the legend, which gives its colour; None for the background
    values: Array
    positions: Array  # in samples
    times: Array | None = None


class Highlight(NamedTuple):
    """A marked stretch of a panel's first curve, in the colour of the legend's entry `owner`."""

    owner: int | None
    start: int
    end: int


@dataclass(frozen=True)
class Panel:
    """One set of axes: its title, its curves, and the stretches that are marked on it."""

    title: str
    curves: list[Curve]
    marks: list[Highlight] = field(default_factory=list)

    @property
    def is_timed(self) -> bool:
        """Whether the horizontal axis shows timestamps, rather than positions.

        It does if every curve has them and they lie close together. Stretches from far apart would
        be slivers on one time axis, so they are overlaid.
        """
        ends = [curve.times[[0, -1]] for curve in self.curves if curve.times is not None]
        if not ends or len(ends) < len(self.curves):
            return False
        return bool(np.ptp(ends) <= _WIDEST_TIME_AXIS * np.diff(ends).max())


@dataclass(frozen=True)
class Plot:
    """Everything that a picture shows, whether matplotlib or the terminal draws it."""

    title: str
    legend: list[str]
    panels: list[Panel]  # one for each channel
    recordings: list[Panel] = field(default_factory=list)  # in which the curves are marked
    has_query: bool = False  # as the first entry of the legend


def channel_titles(names: Sequence[str], searched: Sequence[int] | None = None) -> list[str]:
    """Returns a title for each channel's panel, marking any not `searched`; [""] if none."""
    return [
        f"channel {printable(name)}" + " (not searched)" * (number not in (searched or [number]))
        for number, name in enumerate(names)
    ] or [""]


def curves_of(series: SeriesVector, owner: int | None, control: Control) -> list[Curve]:
    """Returns a thinned curve for each channel of a single series, with any timestamps."""
    positions, channels = thinned(series, _MOST_POINTS, control)
    times = series.take(np.zeros_like(positions)).times().at(positions)
    moments = times.view(MOMENT) if len(times) and times[0] != NO_TIME else None
    return [Curve(owner, values, positions, moments) for values in channels]


def thinned(series: SeriesVector, most_points: int, control: Control) -> tuple[Array, Array]:
    """Reduces one series to about `most_points`, and returns positions and each channel's values.

    A long series keeps the least and the greatest sample of each stretch, so that no spike is lost.
    """
    length = int(series.lengths[0])
    size = 1 if length <= most_points else -(-2 * length // most_points)
    step, parts = max(_READ_AT_A_TIME // series.width // size, 1) * size, []
    for start in range(0, length, step):
        control.report("Reading", start / length)
        part = series.slice(np.array([start]), np.array([min(step, length - start)])).read()
        values = np.atleast_2d(part[0]).astype(np.float64)
        if size > 1:
            edges = np.arange(0, values.shape[1], size)
            extremes = [extreme.reduceat(values, edges, axis=1) for extreme in (np.fmin, np.fmax)]
            # In the order in which the stretch runs, or a steady fall would look like a saw.
            falls = values[:, edges] > values[:, np.append(edges[1:], 0) - 1]
            extremes = list(np.where(falls, extremes[::-1], extremes))
            values = np.stack(extremes, axis=2).reshape(series.width, -1)
        parts.append(values)
    positions = np.arange(0, length, size)
    if size > 1:
        positions = np.column_stack([positions, np.minimum(positions + size, length) - 1]).ravel()
    return positions, np.hstack([np.empty((series.width, 0)), *parts])
