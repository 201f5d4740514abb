"""Opening a database."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from dumpydb.api import loading
from dumpydb.api.cursor import Cursor
from dumpydb.api.guard import guarded, text_argument
from dumpydb.api.handle import Handle, reopened
from dumpydb.api.notebook_bar import watched
from dumpydb.api.table import Table
from dumpydb.common.arguments import real_number
from dumpydb.common.control import Control
from dumpydb.engine.session import Session
from dumpydb.engine.settings import apply_setting
from dumpydb.errors import Error, ProgrammingError

if TYPE_CHECKING:
    from datetime import timedelta

    from dumpydb.sql.expr.context import Parameters


@guarded
def connect(
    database: str | os.PathLike[str] | None = None,
    *,
    readonly: bool = False,
    timeout: float = 5.0,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    file_access: bool = True,
) -> Connection:
    """Open the database in a directory, creating it if need be; with no path, a temporary one.

    `timeout` is how many seconds a write waits for another writer. With `file_access=False`,
    nothing done through the connection can read or write a file outside the database.
    """
    timeout = real_number("timeout", timeout, 0)
    readonly, file_access = _flag("readonly", readonly), _flag("file_access", file_access)
    control = Control()
    for name, value in (("threads", threads), ("memory_limit", memory_limit)):
        if value is not None:
            apply_setting(control, name, value)
    is_temporary = isinstance(database, str) and database in ("", ":memory:")  # as in SQLite
    path = None if is_temporary else database
    session = Session(path, control, readonly=readonly, timeout=timeout)
    return Connection(session, file_access)


def _flag(name: str, value: object) -> bool:
    """Returns the argument `name` as a bool, and raises unless it equals True or False."""
    if isinstance(value, str) or value not in (True, False):
        raise ProgrammingError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class Connection:
    """An open database, made by `connect`. Threads may share it.

    Each statement commits by itself, except between BEGIN and COMMIT or inside `transaction()`.
    """

    __module__ = "dumpydb"  # which pickles name, and they outlive releases

    def __init__(self, session: Session, file_access: bool) -> None:
        self._session = session
        self._handle = Handle(session, file_access)

    @property
    def in_transaction(self) -> bool:
        """Whether a transaction is open."""
        return self._session.in_transaction

    def cursor(self) -> Cursor:
        """Return a new cursor on this connection."""
        self._handle.check_open()
        return Cursor(self)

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
        return Cursor(self)._execute_at(sql, parameters, None, time_limit)

    def executemany(self, sql: str, parameter_sets: Iterable[Parameters]) -> Cursor:
        """Run an INSERT, UPDATE or DELETE for each set of parameters, all or nothing."""
        return Cursor(self).executemany(sql, parameter_sets)

    @watched
    def executescript(self, script: str) -> Cursor:
        """Run statements in order, stopping at the first error; the last one's rows are kept."""
        return Cursor(self).executescript(script)

    @watched
    def create_table(
        self,
        name: str,
        data: Any = None,
        *,
        columns: Mapping[str, Any] | None = None,
        ids: Any = None,
        replace: bool = False,
        **options: Any,
    ) -> Table:
        """Make a table from an array, a list of series, a path, a frame or an Arrow table.

        `columns` maps names to one value a row. `options` are the file options, among them
        `normalize=False` for a RAW column. With no data, give `length` (a number, or "any"), and
        let `columns` map names to types. layout="table" makes a table without a series. With
        `replace`, it takes the place of one that has its name.
        """
        name, replace = text_argument(name, "The name"), _flag("replace", replace)
        self._session.control.time_limit.start()  # a file is read before the write begins
        loading.load_new_table(self._handle, name, data, columns, ids, replace, options)
        return Table(self, name)

    @guarded
    def table(self, name: str) -> Table:
        """Return the existing table with this name, or raise if there is none."""
        with self._session.naming() as reader:
            return Table(self, reader.table(text_argument(name, "The name")).name)

    @contextlib.contextmanager
    def transaction(self, *, immediate: bool = False) -> Iterator[Connection]:
        """Run a `with` block in a transaction: commit if it ends normally, roll back if it raises.

        With `immediate` it waits for the write lock at the start, and so is never stale.
        """
        guarded(self._session.begin)(_flag("immediate", immediate))
        try:
            yield self
        except BaseException:
            if not self._session.closed:
                self.rollback()
            raise
        self.commit()

    @guarded
    def commit(self) -> None:
        """Commit the open transaction, if there is one."""
        self._handle.check_open()
        if self._session.in_transaction:
            self._session.commit()

    @guarded
    def rollback(self) -> None:
        """Undo the open transaction, if there is one."""
        self._handle.check_open()
        if self._session.in_transaction:
            self._session.rollback()

    def interrupt(self) -> None:
        """From another thread, make the calls running now stop with an OperationalError."""
        self._session.interrupt()

    @guarded
    def close(self) -> None:
        """Roll back any open transaction and close; a temporary database is removed."""
        self._session.close()

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __copy__(self) -> Connection:
        """Return a connection that shares this one's session, and so its transaction."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: the database's path and the connection's settings."""
        return self._handle.terms()

    def __setstate__(self, terms: dict[str, Any]) -> None:
        """Reopen the database that a pickle names.

        A failure waits for the first use: one here would kill a Pool's worker, and hang the Pool.
        """
        self._terms = terms
        with contextlib.suppress(Error):
            self._handle = reopened(terms)

    @functools.cached_property
    def _handle(self) -> Handle:
        """The handle of an unpickled connection that failed to reopen: each use tries again."""
        return reopened(self._terms)

    @functools.cached_property
    def _session(self) -> Session:
        """The engine's session, which an unpickled connection takes from its handle."""
        return self._handle.session

    def __repr__(self) -> str:
        session = self._session
        states = {
            "read-only": session.readonly,
            "in a transaction": session.in_transaction,
            "closed": session.closed,
        }
        described = ["temporary" if session.path is None else repr(str(session.path))]
        described += [state for state, holds in states.items() if holds]
        return f"<dumpydb.Connection {', '.join(described)}>"
