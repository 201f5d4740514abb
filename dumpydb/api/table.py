"""A table as NumPy arrays in and out, with no statements to write."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.api import loading, recordings
from dumpydb.api.guard import guarded, text_argument
from dumpydb.api.handle import Handle, HasHandle
from dumpydb.api.notebook_bar import watched
from dumpydb.api.pairs import Pairs
from dumpydb.common.arguments import radius_or_correlation, shown
from dumpydb.common.model import Array, Ragged, rows_of
from dumpydb.common.wording import counted
from dumpydb.engine.search.request import (
    EVERY_HIT,
    Request,
    WholeRows,
    Windows,
    discovery_request,
    request_of,
)
from dumpydb.engine.search.run import search_all
from dumpydb.engine.search.window_census import warn_if_no_window
from dumpydb.errors import Error, InterfaceError, ProgrammingError
from dumpydb.kernels.search import Answer
from dumpydb.queries.reading import is_one_array, queries_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dumpydb.engine.discovery.questions import Kind
    from dumpydb.engine.session import Session
    from dumpydb.sql.expr.context import Parameters
    from dumpydb.sql.expr.result import Rows


class Table:
    """A table's rows and searches, as NumPy arrays. Each call sees the current rows.

    `Connection.table` and `Connection.create_table` make one.
    """

    __module__ = "dumpydb"  # which pickles name, and they outlive releases

    def __init__(self, connection: HasHandle, name: str) -> None:
        self._connection = connection
        self._handle = connection._handle
        self._session = self._handle.session
        self._name = name

    @property
    def name(self) -> str:
        return self._name

    @property
    @guarded
    def channels(self) -> tuple[str, ...] | None:
        """The names of the series' channels, or None if they have none."""
        with self._session.naming() as reader:
            column = reader.table(self._name).schema.series_column
        return column.channels or None if column else None

    @watched
    def insert(
        self,
        data: Any,
        *,
        columns: Mapping[str, Any] | None = None,
        ids: Any = None,
        replace: bool = False,
        **options: Any,
    ) -> Array:
        """Add rows, given as for `create_table`, and return their ids.

        With `replace`, a row takes the place of one that has its id. With `append=True`, each
        series continues the row that has its key, or its id, and an unknown one makes a new row.
        """
        return loading.load_rows(self._handle, self._name, data, columns, ids, replace, options)

    @watched
    def append(
        self, id: int, values: Any, *, times: Any = None, missing: str = "error", **options: Any
    ) -> None:
        """Continue the recording with this id. It costs what it adds, not the recording's length.

        A recording with timestamps needs `times`, none before its last, unless `values` is a frame
        that has them or `rate` is given. With missing="keep", NaN is stored as a gap.

        `options` are these load options: `overlap` ("skip", "replace" or "error") for times that
        are already stored, `max_gap`, `every`, `align`, `zone`, `rate` and `start`.
        """
        wanted, options = loading.one_id(id), recordings.append_options(missing, options)
        with self._session.writing() as writer:
            recordings.append_to_row(
                writer, writer.table(self._name), wanted, values, times, options
            )

    @guarded
    def get(self, ids: Any, start: Any = None, stop: Any = None) -> Any:
        """The series of these ids, in their order: an array, or a list for recordings.

        A single id gives one series: 1-D, or (channels, time). `start` and `stop` are positions, as
        in a slice, or timestamps; only the part from `start` up to `stop` is read.
        """
        wanted = loading.id_array(ids)
        with self._session.reading() as reader:
            table = reader.table(self._name)
            stored = table.series(recordings.rows_with_ids(table, wanted))
            if start is not None or stop is not None:
                stored = recordings.between(table, stored, start, stop)
            series = stored.read()
        if isinstance(ids, int | np.integer):
            return series[0]
        is_list = table.schema.series.holds_recordings or isinstance(series, Ragged)
        return rows_of(series) if is_list else series

    @guarded
    def times(self, id: int, positions: Any = None) -> Any:
        """The timestamps of a row's steps, or of these positions, or None if it has none."""
        wanted = loading.one_id(id)
        with self._session.reading() as reader:
            table = reader.table(self._name)
            stored = table.series(recordings.rows_with_ids(table, wanted))
            if not table.are_timed(stored.rows)[0]:
                return None
            if positions is None:
                return table.times_of(stored)
            at = recordings.checked_positions(positions, int(stored.lengths[0]))
            return table.times(stored.rows.repeat(at.size), at.reshape(-1)).reshape(at.shape)[()]

    @watched
    def plot(self, id: int, start: Any = None, stop: Any = None) -> Figure:
        """A matplotlib figure of one row, of any length, or of a part of it as for `get`."""
        from dumpydb.plots.picture import figure_of
        from dumpydb.plots.scenes import row_plot

        wanted = loading.one_id(id)
        with self._session.reading() as reader:
            table = reader.table(self._name)
            stored = table.series(recordings.rows_with_ids(table, wanted))
            stored = recordings.between(table, stored, start, stop)
            return figure_of(row_plot(reader, stored, table.control))

    @watched
    def delete(self, ids: Any) -> int:
        """Delete the rows with these ids, and return how many there were."""
        wanted = np.unique(loading.id_array(ids))
        with self._session.writing() as writer:
            rows = writer.table(self._name).find(wanted)
            return writer.delete(self._name, rows[rows >= 0])

    @watched
    def create_index(
        self, name: str | None = None, *, if_not_exists: bool = False, **options: Any
    ) -> str:
        """Build an index with the options of CREATE INDEX, and return its name."""
        if name is not None:
            text_argument(name, "The index's name")
        with self._session.writing() as writer:
            return writer.create_index(self._name, name, options, if_not_exists)

    @guarded
    def index_stats(self, name: str | None = None) -> dict[str, Any]:
        """The rows, leaves, nodes, height, fill_factor, copies and bytes of the (named) index."""
        if name is not None:
            text_argument(name, "The index's name")
        with self._session.reading() as reader:
            return dict(reader.table(self._name).index_stats(name))

    @watched
    def knn(
        self,
        query: Any,
        k: int = 10,
        *,
        min_correlation: float | None = None,
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        leaves: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        recall: float | None = None,
    ) -> tuple[Any, Any]:
        """The ids and distances of the k nearest rows, nearest first.

        A 1-D query gives 1-D arrays, and a 2-D one gives a row for each query. `metric` is
        "euclidean" or "dtw"; `window` is DTW's radius, in samples or as a share such as "10%".
        `where` is a condition, with `params` for its parameters. The answer is exact unless
        `leaves`, `epsilon` (and `delta`) or `recall` is given.

        `compare` is "normalized", "centered" or "raw", and by default the column's. With
        `min_correlation`, only rows that are at least so correlated with the query are given, and
        a 2-D query gives lists of arrays.

        Where series have channels, a query is (channels, time) and several are 3-D. `channels`
        picks some, by name or position; the query holds those in that order, or all of them.
        """
        request = request_of(
            k=k,
            min_correlation=min_correlation,
            metric=metric,
            window=window,
            compare=compare,
            channels=channels,
            leaves=leaves,
            epsilon=epsilon,
            delta=delta,
            recall=recall,
        )
        found, single = self._search(request, query, where, params)
        if single:
            return found.ids, found.distances
        shape = _stacked if min_correlation is None else _split
        return shape(found.ids, found), shape(found.distances, found)

    @radius_or_correlation
    @watched
    def within(
        self,
        query: Any,
        radius: float | None,
        *,
        min_correlation: float | None = None,
        k: int | None = None,
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        leaves: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        recall: float | None = None,
    ) -> tuple[Any, Any]:
        """The ids and distances of every row at most `radius` away, nearest first.

        `min_correlation` may stand in for the radius. A 2-D query gives lists of arrays. The other
        keywords are those of `knn`.
        """
        if radius is None and min_correlation is None:
            raise ProgrammingError("radius must be a number, not None; or give min_correlation.")
        request = request_of(
            k=k,
            radius=radius,
            min_correlation=min_correlation,
            metric=metric,
            window=window,
            compare=compare,
            channels=channels,
            leaves=leaves,
            epsilon=epsilon,
            delta=delta,
            recall=recall,
        )
        found, single = self._search(request, query, where, params)
        if single:
            return found.ids, found.distances
        return _split(found.ids, found), _split(found.distances, found)

    @watched
    def match(
        self,
        pattern: Any,
        k: int | None = 10,
        *,
        exclude: int | str = "50%",
        radius: float | None = None,
        min_correlation: float | None = None,
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        leaves: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        recall: float | None = None,
    ) -> tuple[Any, Any, Any]:
        """The ids, starts and distances of the k windows, inside any row, nearest to `pattern`.

        A window that starts less than `exclude` from a better match in its row is dropped. With
        k=None, every match within `radius`, or with `min_correlation`, is given. Several patterns
        give 2-D arrays, or lists of arrays if there is such a limit or their numbers of matches
        differ.

        `exclude` may also be a duration such as "1 day", or "row" for the best match of each row.
        `where` may use the window's `start` and `time`.
        """
        request = request_of(
            matching=True,
            k=k,
            radius=radius,
            min_correlation=min_correlation,
            exclude=exclude,
            metric=metric,
            window=window,
            compare=compare,
            channels=channels,
            leaves=leaves,
            epsilon=epsilon,
            delta=delta,
            recall=recall,
        )
        found, single = self._search(request, pattern, where, params)
        if single:
            return found.ids, found.starts, found.distances
        is_limited = radius is not None or min_correlation is not None
        is_even = not is_limited and len(set(np.diff(found.offsets).tolist())) <= 1
        shape = _stacked if is_even else _split
        return shape(found.ids, found), shape(found.starts, found), shape(found.distances, found)

    @watched
    def anomalies(
        self,
        k: int | None = 10,
        length: int | str | None = None,
        *,
        exclude: int | str = "100%",
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        against: Table | str | None = None,
        against_where: str | None = None,
        against_params: Parameters = None,
        beyond: float | None = None,
        neighbor: int = 1,
    ) -> Pairs:
        """The k windows that are furthest from their nearest neighbours, with those neighbours.

        `length` is a number of samples, a duration or "auto"; without it, whole rows are compared,
        or for recordings it is "auto". Windows of one row that start less than `exclude` apart are
        neither neighbours nor both given.

        With `against`, `where` chooses the windows that are judged, and their neighbours come from
        that table, as far as `against_where` lets them, or from each one's "past". `beyond` keeps
        only those further than that from their neighbour, and all of them if k is None. With
        `neighbor`, a window is judged by its n-th match.
        """
        if k is None and beyond is not None:
            k = EVERY_HIT
        request = discovery_request(
            k=k, exclude=exclude, metric=metric, window=window, compare=compare, channels=channels
        )
        judged, reference = (where, params), (against, against_where, against_params)
        options = {"length": length, "neighbor": neighbor, "beyond": beyond}
        return self._discover("anomalies", request, judged, reference, options)

    @watched
    def motifs(
        self,
        k: int = 10,
        length: int | str | None = None,
        *,
        exclude: int | str = "100%",
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        against: Table | str | None = None,
        against_where: str | None = None,
        against_params: Parameters = None,
    ) -> Pairs:
        """The k closest pairs of windows, nearest first. The keywords are those of `anomalies`."""
        request = discovery_request(
            k=k, exclude=exclude, metric=metric, window=window, compare=compare, channels=channels
        )
        judged, reference = (where, params), (against, against_where, against_params)
        return self._discover("motifs", request, judged, reference, {"length": length})

    @watched
    def profile(
        self,
        id: int,
        length: int | str,
        *,
        exclude: int | str = "100%",
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        against: Any = None,
    ) -> tuple[Array, Array]:
        """For each window of one row, the distance and start of its nearest neighbour.

        That is in the same row or, with `against`, in its "past" or in another series. They are NaN
        and -1 where a window has none, holds a gap, or is flat and would be normalised.
        """
        from dumpydb.api import discovery

        request = discovery_request(
            k=1, exclude=exclude, metric=metric, window=window, compare=compare, channels=channels
        )
        ids = loading.one_id(id)
        return discovery.profile(self._handle, self._name, ids, request, length, against)

    @watched
    def knn_graph(
        self,
        k: int = 10,
        *,
        metric: str = "euclidean",
        window: int | str | None = None,
        compare: str | None = None,
        channels: Sequence[str | int] | None = None,
        where: str | None = None,
        params: Parameters = None,
        leaves: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        recall: float | None = None,
    ) -> tuple[Array, Array, Array]:
        """The id of each row, and the ids and distances of its k nearest other rows.

        The keywords are those of `knn`. Only the rows that pass `where` take part.
        """
        from dumpydb.engine.discovery.graph import neighbour_graph

        request = request_of(
            k=k,
            metric=metric,
            window=window,
            compare=compare,
            channels=channels,
            leaves=leaves,
            epsilon=epsilon,
            delta=delta,
            recall=recall,
        )
        with self._session.reading() as reader:
            table = reader.table(self._name)
            passing = self._handle.row_filter(reader, table, where, params, WholeRows())
            ids, found = neighbour_graph(table, request, passing)
        return ids, _stacked(found.ids, found), _stacked(found.distances, found)

    @guarded
    def __len__(self) -> int:
        with self._session.reading() as reader:
            return reader.table(self._name).live_rows

    @guarded
    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Returns an Arrow stream of every row and column as they are now.

        Series are read as the stream is.
        """
        from dumpydb.api.arrow_stream import stream_of

        return stream_of(self._selected(), requested_schema)

    def __getstate__(self) -> dict[str, Any]:
        """Returns the connection and the name, for pickling.

        Tables that are pickled together share one connection again, which ends with the last.
        """
        return {"connection": self._connection, "name": self._name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._connection, self._name = state["connection"], state["name"]

    @functools.cached_property
    def _handle(self) -> Handle:
        """The connection's handle, fetched late after unpickling, as opening may have failed."""
        return self._connection._handle

    @functools.cached_property
    def _session(self) -> Session:
        """The engine's session behind the connection."""
        return self._handle.session

    @watched
    def _repr_html_(self) -> str | None:
        """Returns the first rows as HTML for a notebook, or None if the table cannot be read."""
        from dumpydb.plots.html_table import MOST_ROWS, html_of

        try:
            rows, total = self._selected(f"LIMIT {MOST_ROWS}"), len(self)
        except (InterfaceError, ProgrammingError):  # closed, or no longer there
            return None
        return html_of(rows, 0, total, self._session.control, self._name)

    def __repr__(self) -> str:
        try:
            with self._session.naming() as reader:
                table = reader.table(self._name)
                column = table.schema.series_column
                facts = [counted(table.live_rows) + (f" of {column.type_name}" if column else "")]
                facts.append(f"columns {', '.join(table.schema.names)}")
                facts += (f"index {index}" for index in table.index_names)
        except Error:
            facts = ["closed" if self._session.closed else "no longer there"]
        return f"<dumpydb.Table {self._name}: {'; '.join(facts)}>"

    def _selected(self, limit: str = "") -> Rows:
        """Returns the rows of SELECT * from the table, with any LIMIT clause given."""
        from dumpydb.sql.dump import quote_name

        statement = f"SELECT * FROM {quote_name(self._name)} {limit}"
        rows = self._handle.executor.execute(statement, None).rows
        assert rows is not None
        return rows

    def _search(
        self,
        request: Request,
        query: Any,
        where: str | None,
        params: Parameters,
        is_shard: bool = False,
    ) -> tuple[Answer, bool]:
        """Runs a search, and returns its hits and whether the query was a single series."""
        with self._session.reading() as reader:
            table = reader.table(self._name)
            column = table.record.schema.series
            if is_one_array(query) and not column.channels:
                series, labels = query[np.newaxis], None
            else:
                listed, whole_rows = (
                    request.listed_channels(column),
                    type(request.target) is WholeRows,
                )
                series, labels = queries_for(query, column, listed, whole_rows)
            passing = None
            if where is not None or params is not None:
                compared = request.compared_with(series)
                passing = self._handle.row_filter(reader, table, where, params, compared)
            found = search_all(table, request, series, passing)
            if type(request.target) is Windows and not is_shard:  # another shard may have some
                warn_if_no_window(table, request, series, passing, found)
            return found, labels is None

    def _discover(
        self,
        kind: Kind,
        request: Request,
        condition: tuple[str | None, Parameters],
        reference: tuple[object, str | None, Parameters],
        options: Mapping[str, object],
    ) -> Pairs:
        """Finds anomalies or motifs. `reference` is `against`, with its condition and params."""
        from dumpydb.api.discovery import Filtered, discover, reference_of

        judged, (against, where, params) = Filtered(self._handle, self._name, *condition), reference
        if (unnamed := reference_of(against)) is not None:
            if where is not None or params is not None:
                raise ProgrammingError("against_where and against_params need a table in against.")
            return discover(kind, request, judged, unnamed, **options)
        if isinstance(against, Table):
            named = Filtered(against._handle, against._name, where, params)
        elif isinstance(against, str):
            named = Filtered(self._handle, against, where, params)
        else:
            raise ProgrammingError(
                f"against must be a Table, a table's name or 'past', not {shown(against)}."
            )
        return discover(kind, request, judged, named, **options)


def _stacked(values: Array, found: Answer) -> Array:
    """Returns the hits' values as a 2-D array with a row for each query. All must have as many."""
    queries = len(found.offsets) - 1
    return values.reshape(queries, len(values) // max(queries, 1))


def _split(values: Array, found: Answer) -> list[Array]:
    """Returns the hits' values as a list with an array for each query."""
    return np.split(values, found.offsets[1:])[:-1]
