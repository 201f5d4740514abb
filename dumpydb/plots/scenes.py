"""What a plot shows: a search, a motif or an anomaly, or some selected series."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import NO_TIME, Array, ColumnType, Comparison
from dumpydb.common.wording import counted, printable
from dumpydb.engine.discovery.questions import Findings
from dumpydb.engine.reader import Reader
from dumpydb.engine.session import Session
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.errors import ProgrammingError
from dumpydb.plots.panels import Curve, Highlight, Panel, Plot, channel_titles, curves_of
from dumpydb.sql.expr.result import Result, Rows
from dumpydb.sql.expr.series.series_math import znorm
from dumpydb.sql.expr.series_vectors import (
    InMemory,
    SeriesVector,
    Stored,
    later_snapshot,
    unchanged_table,
)
from dumpydb.sql.expr.traces import NeighbourSearch, PairSearch
from dumpydb.times.durations import moment_text

_MOST_RECORDINGS = 3
_MOST_MARKS = 200
_LONGEST_NAME = 30
_TITLE_ENDINGS = {Comparison.NORMALIZED: ", z-normalised", Comparison.CENTERED: ", centred"}


class _Window(NamedTuple):
    row: StoredSeries
    start: int
    length: int

    @property
    def is_whole(self) -> bool:
        return self.length == self.row.lengths[0]

    def series(self) -> SeriesVector:
        return _vector(self.row.slice(self.start, self.length))

    def label(self) -> str:
        if self.is_whole:
            return _row_label(self.row)
        (time,) = self.series().times().at(np.zeros(1, np.int64))
        place = f"start {self.start}" if time == NO_TIME else moment_text(time)
        return f"{_row_label(self.row)}, {place}"


def plot_of(session: Session, result: Result, number: int, most: int) -> Plot:
    """Returns the plot of a result: the hits that its rows came from, or else its series.

    `number` picks the query, the motif, the anomaly or the first row; `most` limits the curves.
    """
    with session.reading() as reader, later_snapshot(reader, result.detached_tables):
        if result.trace is None:
            return _selected(result.rows, number, most, session.control)
        search, kept = result.trace.search, result.trace.hits()
        if isinstance(search, PairSearch):
            return _pair(search, kept, number, session.control)
        return _search(search, kept, number, most, session.control)


def row_plot(reader: Reader, row: StoredSeries, control: Control) -> Plot:
    """Of a row, or of a part of one at its place in the row."""
    with later_snapshot(reader):
        title = f"{printable(row.records.name)}: {_row_label(row)}"
        if not row.lengths[0]:
            raise ProgrammingError(f"There is nothing to plot: that part of {title} has no steps.")
        curves = curves_of(_vector(row), 0, control)
        panels = [
            Panel(name, [curve._replace(positions=curve.positions + row.starts[0])])
            for name, curve in zip(channel_titles(row.channels), curves, strict=True)
        ]
        return Plot(title, [], panels)


def _search(search: NeighbourSearch, kept: Array, query: int, most: int, control: Control) -> Plot:
    """Returns the plot of one query, with those of its hits whose positions are in `kept`."""
    queries, found, rows = len(search.queries), search.neighbours, search.table
    _check_number(query, queries, "queries")
    first, end = kept.searchsorted(found.offsets[query : query + 2]).tolist()
    if isinstance(search.queries, StoredSeries):
        own = search.queries.take(slice(query, query + 1))
        pattern, name = own.read()[0], f"query, {_row_label(own)}"
    else:
        pattern, name = _in_every_channel(search.queries[query], rows, search.searched), "query"
    hits = [
        _Window(rows.of_rows(found.rows[hit : hit + 1]), int(found.starts[hit]), pattern.shape[-1])
        for hit in kept[first:end][:_MOST_MARKS]
    ]
    shown = hits[: most - 1]
    legend = [
        f"{hit.label()}, distance {distance:.4g}"
        for hit, distance in zip(shown, found.distances[kept[first:end]], strict=False)
    ]
    title = f"query {query} of 0 to {queries - 1}" if queries > 1 else "the query"
    title += f" and {len(shown)}" + (f" of {end - first:,}" if len(shown) < end - first else "")
    one, many = ("match", "matches") if search.matching else ("neighbour", "neighbours")
    title += f" {one if end - first == 1 else many}"
    compared = [InMemory.of(pattern[np.newaxis]), *(hit.series() for hit in shown)]
    return Plot(
        _titled(title, search),
        [name, *legend],
        _compared(compared, search, control),
        _recordings(shown, 1, hits[len(shown) :], search.searched[0], control),
        has_query=True,
    )


def _pair(search: PairSearch, kept: Array, number: int, control: Control) -> Plot:
    """Returns the plot of one motif or anomaly, counted among those at the positions `kept`."""
    found, count = Findings(*(column[kept] for column in search.found)), len(kept)
    _check_number(number, count, search.kind)

    def windows(rows: Array, starts: Array, numbers: Sequence[int]) -> list[_Window]:
        return [
            _Window(search.table.of_rows(rows[n : n + 1]), int(starts[n]), search.length)
            for n in numbers
        ]

    sides = [(found.rows, found.starts), (found.other_rows, found.other_starts)]
    pair = [windows(*side, [number])[0] for side in sides]
    is_motif, rest = search.kind == "motifs", [n for n in range(count)[:_MOST_MARKS] if n != number]
    others = [each for side in sides[: 1 + is_motif] for each in windows(*side, rest)]
    roles = ("", "") if is_motif else ("anomaly: ", "neighbour: ")
    title = f"{'motif' if is_motif else 'anomaly'} {number} of 0 to {count - 1}"
    return Plot(
        _titled(f"{title}, at distance {found.distances[number]:.4g}", search),
        [role + window.label() for role, window in zip(roles, pair, strict=True)],
        _compared([window.series() for window in pair], search, control),
        _recordings(pair, 0, others, search.searched[0], control),
    )


def _selected(rows: Rows | None, first: int, most: int, control: Control) -> Plot:
    vectors = rows.vectors if rows else []
    columns = [n for n, vector in enumerate(vectors) if isinstance(vector, SeriesVector)]
    if rows is None or not columns:
        raise ProgrammingError(
            "There is nothing to plot: the last statement was no search, and selected no series."
        )
    _check_number(first, rows.size, "rows")
    shown = np.arange(first, min(first + max(most // len(columns), 1), rows.size))
    scalars = [n for n in range(len(vectors)) if n not in columns][:2]
    cells = {n: vectors[n].take(shown).tolist() for n in scalars}
    series: list[SeriesVector] = []
    legend = []
    for place, column in itertools.product(range(len(shown)), columns[:most]):
        vector = vectors[column].take(shown[place : place + 1])
        assert isinstance(vector, SeriesVector)
        words = [f"{rows.names[n]} {cells[n][place]}" for n in scalars] or [f"row {shown[place]}"]
        words += [rows.names[column]] * (len(columns) > 1)
        if not series or vector.channels == series[0].channels:
            series.append(vector.focused())
            legend.append(", ".join(map(_short, words)))
    title = ", ".join(_short(rows.names[column]) for column in columns[:most])
    if len(shown) < rows.size:
        title += f": {len(shown)} of {counted(rows.size)}, from row {first}"
    return Plot(title, legend, _overlaid(series, channel_titles(series[0].channels), control))


def _check_number(number: int, count: int, what: str) -> None:
    if not count:
        raise ProgrammingError(f"The last statement had no {what}, so there is nothing to draw.")
    if number >= count:
        raise ProgrammingError(f"The {what} of the last statement are 0 to {count - 1}.")


def _titled(title: str, search: NeighbourSearch | PairSearch) -> str:
    ending = _TITLE_ENDINGS.get(search.comparison, "")
    return f"{printable(search.table.records.name)}: {title}{ending}"


def _in_every_channel(query: Array, rows: StoredSeries, searched: list[int]) -> Array:
    """It is all gap in a channel that was not searched."""
    if not rows.channels:
        return query
    pattern = np.full((len(rows.channels), query.shape[-1]), np.nan)
    pattern[searched] = query
    return pattern


def _compared(
    series: list[SeriesVector], search: NeighbourSearch | PairSearch, control: Control
) -> list[Panel]:
    """Returns panels of the series as the search compared them: normalised, centred or raw."""
    values = [np.asarray(each.read(), np.float64) for each in series]
    if search.comparison is Comparison.NORMALIZED:
        values = [np.asarray(znorm(each)) for each in values]
    elif search.comparison is Comparison.CENTERED:
        values = [each - each.mean(axis=-1, keepdims=True) for each in values]
    titles = channel_titles(search.table.channels, search.searched)
    return _overlaid(list(map(InMemory.of, values)), titles, control)


def _overlaid(series: Sequence[SeriesVector], titles: list[str], control: Control) -> list[Panel]:
    curves = [curves_of(each, owner, control) for owner, each in enumerate(series)]
    return [Panel(title, list(own)) for title, *own in zip(titles, *curves, strict=True)]


def _recordings(
    shown: list[_Window], first_owner: int, others: list[_Window], channel: int, control: Control
) -> list[Panel]:
    rows = {int(window.row.rows[0]): window.row for window in shown if not window.is_whole}
    owned = [*zip(itertools.count(first_owner), shown), *((None, window) for window in others)]
    panels = []
    for row in list(rows.values())[:_MOST_RECORDINGS]:
        marks = [
            Highlight(owner, window.start, window.start + window.length)
            for owner, window in owned
            if window.row.rows[0] == row.rows[0]
        ]
        curves: list[Curve] = curves_of(
            _vector(row.channel(channel) if row.channels else row), None, control
        )
        title = ", ".join(filter(None, [_row_label(row), channel_titles(row.channels)[channel]]))
        panels.append(Panel(title, curves, marks))
    return panels


def _vector(series: StoredSeries) -> SeriesVector:
    return Stored(series, None, may_have_gaps=True, timed_table=None)


def _row_label(row: StoredSeries) -> str:
    """Its id, and its first text, which is usually its name."""
    label, table = f"id {row.records.ids(Control(1), row.rows)[0]}", unchanged_table(row)
    for column in table.schema.columns if table else ():
        if table and column.type is ColumnType.TEXT:
            (name,) = table.values(column.name, row.rows)
            return f"{_short(name)} ({label})" if name else label
    return label


def _short(text: str) -> str:
    return printable(text[:_LONGEST_NAME]) + "…" * (len(text) > _LONGEST_NAME)
