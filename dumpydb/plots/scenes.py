"""Decides what a plot shows: a search, a motif or an anomaly, or some selected series."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import NO_TIME, Array, ColumnType, Comparison
from dumpydb.common.wording import counted, printable
from dumpydb.engine.reader import Reader
from dumpydb.engine.session import Session
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import TableView
from dumpydb.errors import ProgrammingError
from dumpydb.plots.panels import Curve, Highlight, Panel, Plot, channel_titles, curves_of
from dumpydb.sql.expr.result import Result, Rows
from dumpydb.sql.expr.series.series_math import znorm
from dumpydb.sql.expr.series_vectors import InMemory, SeriesVector, Stored, unchanged_table
from dumpydb.sql.expr.traces import NeighbourSearch, PairSearch
from dumpydb.times.durations import moment_text

_MOST_RECORDINGS = 3
_MOST_MARKS = 200
_LONGEST_NAME = 30
_TITLE_ENDINGS = {Comparison.NORMALIZED: ", z-normalised", Comparison.CENTERED: ", centred"}


class _ResultTables(Reader):
    """Finds a result's tables: those of a snapshot, and those of its files and searched queries."""

    def __init__(self, snapshot: Reader, detached: Sequence[TableView]) -> None:
        self._snapshot = snapshot
        self._detached = detached

    def tables_called(self, name: str) -> list[TableView]:
        detached = [table for table in self._detached if table.name == name]
        return [*detached, *self._snapshot.tables_called(name)]


class _Window(NamedTuple):
    """`length` steps of one stored row, from `start`."""

    row: StoredSeries
    start: int
    length: int
    channel: int  # the one that shows the window's place in its row

    @property
    def row_key(self) -> tuple[int, int]:
        """What tells the window's row from the other rows of any table."""
        return id(self.row.records), int(self.row.rows[0])

    @property
    def is_whole(self) -> bool:
        """Whether the window covers its whole row."""
        return self.length == self.row.lengths[0]

    def series(self, reader: Reader) -> SeriesVector:
        """Returns the window's samples, as a column of one series."""
        return _vector(self.row.slice(self.start, self.length), reader)

    def label(self, reader: Reader) -> str:
        """Returns the window's entry in the legend: its row and, for a part, where it starts."""
        if self.is_whole:
            return _row_label(self.row, reader)
        (time,) = self.series(reader).times().at(np.zeros(1, np.int64))
        place = f"start {self.start}" if time == NO_TIME else moment_text(time)
        return f"{_row_label(self.row, reader)}, {place}"


def plot_of(session: Session, result: Result, number: int, most: int) -> Plot:
    """Returns the plot of a result: the hits that its rows came from, or else its series.

    `number` picks the query, the motif, the anomaly or the first row; `most` limits the curves.
    """
    with session.reading() as snapshot:
        reader = _ResultTables(snapshot, result.detached_tables)
        if result.trace is None:
            return _selected_series_plot(result.rows, number, most, reader, session.control)
        search, kept = result.trace.search, result.trace.hits()
        if isinstance(search, PairSearch):
            return _pair_plot(search, kept, number, reader, session.control)
        return _search_plot(search, kept, number, most, reader, session.control)


def row_plot(reader: Reader, row: StoredSeries, control: Control) -> Plot:
    """Returns the plot of one stored row, or of a part of one at its place in the row."""
    title = f"{printable(row.records.name)}: {_row_label(row, reader)}"
    if not row.lengths[0]:
        raise ProgrammingError(f"There is nothing to plot: that part of {title} has no steps.")
    curves = curves_of(_vector(row, reader), 0, control)
    panels = [
        Panel(name, [curve._replace(positions=curve.positions + row.starts[0])])
        for name, curve in zip(channel_titles(row.channels), curves, strict=True)
    ]
    return Plot(title, [], panels)


def _search_plot(
    search: NeighbourSearch, kept: Array, query: int, most: int, reader: Reader, control: Control
) -> Plot:
    """Returns the plot of one query, with those of its hits whose positions are in `kept`."""
    queries, found, rows = len(search.queries), search.neighbours, search.table
    _check_number(query, queries, "queries")
    first, end = kept.searchsorted(found.offsets[query : query + 2]).tolist()
    if isinstance(search.queries, StoredSeries):
        own = search.queries.take(slice(query, query + 1))
        pattern, name = own.read()[0], f"query, {_row_label(own, reader)}"
    else:
        pattern, name = _in_every_channel(search.queries[query], rows, search.searched), "query"
    length, channel = pattern.shape[-1], search.searched[0]
    hits = [
        _Window(rows.of_rows(found.rows[hit : hit + 1]), int(found.starts[hit]), length, channel)
        for hit in kept[first:end][:_MOST_MARKS]
    ]
    shown = hits[: most - 1]
    legend = [
        f"{hit.label(reader)}, distance {distance:.4g}"
        for hit, distance in zip(shown, found.distances[kept[first:end]], strict=False)
    ]
    title = f"query {query} of 0 to {queries - 1}" if queries > 1 else "the query"
    title += f" and {len(shown)}" + (f" of {end - first:,}" if len(shown) < end - first else "")
    one, many = ("match", "matches") if search.matching else ("neighbour", "neighbours")
    title += f" {one if end - first == 1 else many}"
    compared = [InMemory.of(pattern[np.newaxis]), *(hit.series(reader) for hit in shown)]
    return Plot(
        _titled(title, rows, search.comparison),
        [name, *legend],
        _comparison_panels(compared, rows, search.searched, search.comparison, control),
        _recording_panels(shown, 1, hits[len(shown) :], reader, control),
        has_query=True,
    )


def _pair_plot(
    search: PairSearch, kept: Array, number: int, reader: Reader, control: Control
) -> Plot:
    """Returns the plot of one motif or anomaly, counted among those at the positions `kept`."""
    found, count = search.found.take(kept), len(kept)
    _check_number(number, count, search.kind)

    def window(side: int, n: int) -> _Window:
        """Returns the n-th finding's own window for side 0, and its partner for side 1."""
        rows, starts = (found.other_rows, found.other_starts) if side else found[:2]
        row, channel = search.tables[side].of_rows(rows[n : n + 1]), search.searched[side][0]
        return _Window(row, int(starts[n]), int(found.lengths[n]), channel)

    pair = [window(0, number), window(1, number)]
    is_motif, rest = search.kind == "motifs", [n for n in range(count)[:_MOST_MARKS] if n != number]
    others = [window(side, n) for side in range(1 + is_motif) for n in rest]
    (own, theirs), (searched, their_channels) = search.tables, search.searched
    series = [each.series(reader) for each in pair]
    if theirs.channels != own.channels:  # draws the partner in the channels that it matched
        samples = np.atleast_2d(series[1].read()[0])[list(their_channels)]
        matched = _in_every_channel(samples if own.channels else samples[0], own, list(searched))
        series[1] = InMemory.of(matched[np.newaxis])
    roles = ("", "") if is_motif else ("anomaly: ", "neighbour: ")
    title = f"{'motif' if is_motif else 'anomaly'} {number} of 0 to {count - 1}"
    comparison = Comparison(found.compared[number])
    return Plot(
        _titled(f"{title}, at distance {found.distances[number]:.4g}", own, comparison),
        [role + each.label(reader) for role, each in zip(roles, pair, strict=True)],
        _comparison_panels(series, own, searched, comparison, control),
        _recording_panels(pair, 0, others, reader, control),
    )


def _selected_series_plot(
    rows: Rows | None, first: int, most: int, reader: Reader, control: Control
) -> Plot:
    """Returns the plot of up to `most` series of a result, from row `first` on."""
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
            series.append(vector.focused().with_snapshot(reader))
            legend.append(", ".join(map(_shortened, words)))
    title = ", ".join(_shortened(rows.names[column]) for column in columns[:most])
    if len(shown) < rows.size:
        title += f": {len(shown)} of {counted(rows.size)}, from row {first}"
    return Plot(title, legend, _overlaid(series, channel_titles(series[0].channels), control))


def _check_number(number: int, count: int, what: str) -> None:
    """Raises unless `number` is that of one of the result's `count` queries, rows or findings."""
    if not count:
        raise ProgrammingError(f"The last statement had no {what}, so there is nothing to draw.")
    if number >= count:
        raise ProgrammingError(f"The {what} of the last statement are 0 to {count - 1}.")


def _titled(title: str, rows: StoredSeries, comparison: Comparison) -> str:
    """Returns `title` after the table's name, and says so if series are normalised or centred."""
    return f"{printable(rows.records.name)}: {title}{_TITLE_ENDINGS.get(comparison, '')}"


def _in_every_channel(query: Array, rows: StoredSeries, searched: list[int]) -> Array:
    """Returns the query with all the table's channels, those that were not searched being NaN."""
    if not rows.channels:
        return query
    pattern = np.full((len(rows.channels), query.shape[-1]), np.nan)
    pattern[searched] = query
    return pattern


def _comparison_panels(
    series: list[SeriesVector],
    rows: StoredSeries,
    searched: Sequence[int],
    comparison: Comparison,
    control: Control,
) -> list[Panel]:
    """Returns panels that overlay the series as the search compared them.

    Each starts at position 0, and is z-normalised or centred if `comparison` says so.
    """
    values = [np.asarray(each.read(), np.float64) for each in series]
    if comparison is Comparison.NORMALIZED:
        values = [np.asarray(znorm(each)) for each in values]
    elif comparison is Comparison.CENTERED:
        values = [each - each.mean(axis=-1, keepdims=True) for each in values]
    shapes = list(map(InMemory.of, values))
    return _overlaid(shapes, channel_titles(rows.channels, searched), control)


def _overlaid(series: Sequence[SeriesVector], titles: list[str], control: Control) -> list[Panel]:
    """Returns a panel for each channel, with that channel of every series drawn in it."""
    curves = [curves_of(each, owner, control) for owner, each in enumerate(series)]
    return [Panel(title, list(own)) for title, *own in zip(titles, *curves, strict=True)]


def _recording_panels(
    shown: list[_Window],
    first_owner: int,
    others: list[_Window],
    reader: Reader,
    control: Control,
) -> list[Panel]:
    """Returns a panel for each of the first recordings that hold `shown` windows, with them marked.

    The `shown` windows take the legend's colours from `first_owner` on, and the `others` are grey.
    """
    rows = {window.row_key: window for window in shown if not window.is_whole}
    owned = [*zip(itertools.count(first_owner), shown), *((None, window) for window in others)]
    panels = []
    for key, (row, _, _, channel) in list(rows.items())[:_MOST_RECORDINGS]:
        marks = [
            Highlight(owner, window.start, window.start + window.length)
            for owner, window in owned
            if window.row_key == key
        ]
        curves: list[Curve] = curves_of(
            _vector(row.channel(channel) if row.channels else row, reader), None, control
        )
        title = ", ".join(
            filter(None, [_row_label(row, reader), channel_titles(row.channels)[channel]])
        )
        panels.append(Panel(title, curves, marks))
    return panels


def _vector(series: StoredSeries, reader: Reader) -> SeriesVector:
    """Wraps stored series as a column, with their timestamps if `reader` still has them."""
    return Stored(series, None, may_have_gaps=True, timed_table=None).with_snapshot(reader)


def _row_label(row: StoredSeries, reader: Reader) -> str:
    """Returns a row's name in a plot: its id, after the value of its first TEXT column if any."""
    label, table = f"id {row.records.ids(Control(1), row.rows)[0]}", unchanged_table(reader, row)
    for column in table.schema.columns if table else ():
        if table and column.type is ColumnType.TEXT:
            (name,) = table.values(column.name, row.rows)
            return f"{_shortened(name)} ({label})" if name else label
    return label


def _shortened(text: str) -> str:
    """Returns the text made printable, and cut with an ellipsis if it is too long for a label."""
    return printable(text[:_LONGEST_NAME]) + "…" * (len(text) > _LONGEST_NAME)
