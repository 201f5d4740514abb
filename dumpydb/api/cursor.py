"""The cursor of PEP 249."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from dumpydb.api.guard import guarded, text_argument
from dumpydb.api.handle import HasHandle
from dumpydb.api.notebook_bar import watched
from dumpydb.common.arguments import whole_number
from dumpydb.common.control import NO_TIME_LIMIT, current_deadline
from dumpydb.common.wording import counted
from dumpydb.engine.settings import time_limit_of
from dumpydb.errors import InterfaceError, ProgrammingError
from dumpydb.sql.expr.result import Result, Rows, arrow_table, data_frame
from dumpydb.sql.expr.series_vectors import chunks, is_small
from dumpydb.sql.parse.script import split_statements

if TYPE_CHECKING:
    from datetime import timedelta

    import pandas
    import pyarrow
    from matplotlib.figure import Figure

    from dumpydb.plots.panels import Plot
    from dumpydb.sql.expr.context import Parameters

T = TypeVar("T")
Row = tuple[Any, ...]
_NO_RESULT = Result()
_NO_ROWS = Rows([], [], 0)


class Cursor:
    """Runs statements and hands out the last one's rows. Series are read as they are fetched."""

    arraysize = 1
    _closed = False
    _result = _NO_RESULT
    _time_limit = NO_TIME_LIMIT  # the statement's, which each fetch has anew
    _fetched = 0
    _pending: Iterator[Row] | None = None

    def __init__(self, connection: HasHandle) -> None:
        self.connection: Any = connection
        self._handle = connection._handle

    @property
    def description(self) -> tuple[tuple[str, str, None, None, None, None, None], ...] | None:
        """Each column's name and type, or None after a statement that gives no rows."""
        rows = self._result.rows
        if rows is None:
            return None
        kinds = ("TEXT" if vector.kind == "NULL" else vector.kind for vector in rows.vectors)
        columns = zip(rows.names, kinds, strict=True)
        return tuple((name, kind, None, None, None, None, None) for name, kind in columns)

    @property
    def rowcount(self) -> int:
        """How many rows the last statement gave or changed; -1 where neither applies."""
        return self._result.changed if self._result.rows is None else self._result.rows.size

    @property
    def lastrowid(self) -> int | None:
        """The id of the last row of the last statement, if that was an INSERT."""
        return self._result.last_id

    @watched
    def execute(
        self,
        sql: str,
        parameters: Parameters = None,
        *,
        time_limit: float | str | timedelta | None = None,
    ) -> Cursor:
        """Run one statement, with a sequence of values for `?` or a mapping for `:name`.

        `time_limit`, in seconds or as a duration, replaces the connection's for this statement;
        0 is no limit. A statement that takes longer ends with an OperationalError.
        """
        return self._execute_at(sql, parameters, None, time_limit)

    def executemany(self, sql: str, parameter_sets: Iterable[Parameters]) -> Cursor:
        """Run an INSERT, UPDATE or DELETE for each set of parameters, all or nothing."""
        if not isinstance(parameter_sets, Iterable):
            raise ProgrammingError("executemany takes a list with one set of parameters a run.")
        return self._execute_many(sql, list(parameter_sets))  # the caller's own errors stay theirs

    @watched
    def executescript(self, script: str) -> Cursor:
        """Run statements in order, stopping at the first error; the last one's rows are kept."""
        self._start(script)
        execute = guarded(self._execute_at)  # so that each has a deadline of its own
        for statement in split_statements(script):
            self._handle.session.control.poll()
            execute(statement.text, None, statement.line)
        return self

    def fetchone(self) -> Row | None:
        """Return the next row, or None if there is no more."""
        rows = self.fetchmany(1)
        return rows[0] if rows else None

    @guarded
    def fetchmany(self, size: int | None = None) -> list[Row]:
        """Return the next `size` rows, by default `arraysize`, or as many as are left."""
        size = whole_number("size", self.arraysize if size is None else size, 0)
        return self._fetch(min(size, sys.maxsize))

    @guarded
    def fetchall(self) -> list[Row]:
        """Return all the rows not yet fetched."""
        return self._fetch(None)

    @guarded
    def df(self) -> pandas.DataFrame:
        """The rows not yet fetched, as a pandas frame; a series cell is a NumPy array."""
        return self._fetch_rest(data_frame)

    @guarded
    def arrow(self) -> pyarrow.Table:
        """The rows not yet fetched, as an Arrow table; a series cell is a list of floats.

        With channels it is a list of those, and the field's metadata has the channels' names, as
        JSON, under `dumpydb.channels`.
        """
        return self._fetch_rest(arrow_table)

    @watched
    def plot(self, number: int = 0) -> Figure:
        """A matplotlib figure of the last search, or else of the selected series.

        `number` picks the query, the motif, the anomaly or the first row. No row is fetched.
        """
        from dumpydb.plots.picture import MOST_CURVES, figure_of

        return figure_of(self._plot(whole_number("number", number, 0), MOST_CURVES))

    def close(self) -> None:
        """Drop the result, and refuse any further use of the cursor."""
        self._closed = True
        self._clear()

    def setinputsizes(self, sizes: object) -> None:
        """Does nothing, as PEP 249 allows."""

    def setoutputsize(self, size: object, column: object = None) -> None:
        """Does nothing, as PEP 249 allows."""

    def __iter__(self) -> Cursor:
        return self

    def __next__(self) -> Row:
        row = self.fetchone()
        if row is None:
            raise StopIteration
        return row

    def __enter__(self) -> Cursor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @guarded
    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Return the rows not yet fetched as an Arrow C stream.

        They do not count as fetched, since DuckDB asks anew for each scan.
        """
        from dumpydb.api.arrow_stream import stream_of

        self._start_fetch()
        return stream_of(self._unfetched(), requested_schema)

    def __copy__(self) -> Cursor:
        """Return a cursor on the same result that goes on from the same row, independently."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self), _pending=None)
        return duplicate

    def __reduce__(self) -> NoReturn:
        """Refuse to be pickled."""
        raise ProgrammingError("A cursor cannot be pickled, but its df() or arrow() can.")

    @watched
    def _repr_html_(self) -> str | None:
        """Return the next rows as an HTML table for a notebook, without fetching them.

        With no result this returns None, and the notebook shows the repr.
        """
        from dumpydb.plots.html_table import html_of

        rows, session = self._result.rows, self._handle.session
        if rows is None or session.closed:
            return None
        self._time_limit.start()
        return html_of(rows, self._fetched, rows.size, session.control)

    def __repr__(self) -> str:
        rows = self._result.rows
        if rows is None:
            state = "closed" if self._closed else self._status or "no result"
        else:
            state = f"{counted(rows.size)} of ({', '.join(rows.names)}), {self._fetched:,} fetched"
        return f"<dumpydb.Cursor: {state}>"

    @property
    def _status(self) -> str | None:
        """The message of the last statement, such as "Inserted 3 rows.", if it gave no rows."""
        return self._result.status

    @guarded
    def _plot(self, number: int, most_curves: int) -> Plot:
        """Returns what a plot of the last result shows, with at most `most_curves` curves."""
        from dumpydb.plots.scenes import plot_of

        self._check_open()
        self._time_limit.start()  # even if it is none, or the snapshot would start the connection's
        return plot_of(self._handle.session, self._result, number, most_curves)

    def _execute_at(
        self, sql: str, parameters: Parameters, first_line: int | None, time_limit: object = None
    ) -> Cursor:
        """Runs one statement under its time limit, keeps the result, and returns this cursor.

        `first_line` is the line of a script on which the statement starts, for error messages.
        """
        self._start(sql)
        executor = self._handle.executor
        if time_limit is None:
            self._time_limit = self._handle.session.control.time_limit
        else:
            self._time_limit = time_limit_of(time_limit)
        self._time_limit.start()
        result = executor.execute(sql, parameters, first_line)
        # Only a query is checked here, since a write may have committed.
        if self._time_limit is not NO_TIME_LIMIT and result.rows is not None:
            current_deadline().check()
        self._result = result
        return self

    @watched
    def _execute_many(self, sql: str, parameter_sets: list[Parameters]) -> Cursor:
        """Runs a statement once for each set of parameters, and returns this cursor."""
        self._start(sql)
        self._result = self._handle.executor.execute_many(sql, parameter_sets)
        return self

    def _start(self, sql: object) -> None:
        """Prepares for a new statement: checks the cursor and `sql`, and drops the last result."""
        self._check_open()
        text_argument(sql, "The statement")
        self._clear()  # so that a failure does not leave the previous rows behind

    def _clear(self) -> None:
        """Forgets the last result, and how much of it was fetched."""
        self._result = _NO_RESULT
        self._fetched = 0
        self._pending = None

    def _check_open(self) -> None:
        if self._closed:
            raise InterfaceError("The cursor is closed.")
        self._handle.check_open()

    def _start_fetch(self) -> None:
        """Checks that the cursor is open, and starts the statement's time limit anew, if any."""
        self._check_open()
        if self._time_limit is not NO_TIME_LIMIT:
            self._time_limit.start()

    def _fetch(self, count: int | None) -> list[Row]:
        """Returns the next `count` rows as tuples, or all that are left if `count` is None."""
        self._start_fetch()
        # A fetch that fails leaves this None, so the next starts afresh and skips no row.
        pending, self._pending = self._pending or _tuples(self._unfetched()), None
        rows = list(itertools.islice(pending, count))
        self._pending = pending
        self._fetched += len(rows)
        return rows

    def _unfetched(self) -> Rows:
        """Returns the result's rows that have not been fetched, without consuming them."""
        rows = self._result.rows or _NO_ROWS
        if not self._fetched:
            return rows
        positions = np.arange(self._fetched, rows.size)
        return Rows(rows.names, [vector.take(positions) for vector in rows.vectors], len(positions))

    def _fetch_rest(self, convert: Callable[[Rows], T]) -> T:
        """Fetches the remaining rows through `convert`.

        If that fails, they can still be fetched.
        """
        self._start_fetch()
        rows = self._unfetched()
        converted = convert(rows)
        self._fetched += rows.size
        self._pending = None
        return converted


def _tuples(rows: Rows) -> Iterator[Row]:
    """Returns an iterator over the rows as tuples, which reads a large result a chunk at a time."""
    if is_small(rows.vectors, rows.size):
        return zip(*[vector.tolist() for vector in rows.vectors], strict=False)
    parts = chunks(rows.vectors, rows.size)
    lists = ([vector.tolist() for vector in chunk] for chunk in parts)
    return itertools.chain.from_iterable(itertools.starmap(zip, lists))
