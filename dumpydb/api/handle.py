"""What a connection shares with its cursors and tables."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from dumpydb.api.guard import guarded, text_argument
from dumpydb.api.notebook_bar import listen_in_notebook
from dumpydb.common.control import NO_TIME_LIMIT, Control, TimeLimit
from dumpydb.engine.session import Session
from dumpydb.errors import InterfaceError, OperationalError, ProgrammingError
from dumpydb.storage.file_names import DATA_FILE

if TYPE_CHECKING:
    from dumpydb.engine.reader import Reader
    from dumpydb.engine.search.request import Compared
    from dumpydb.engine.table_view import RowFilter, TableView
    from dumpydb.sql.execute import Executor
    from dumpydb.sql.expr.context import Parameters


class Handle:
    """The session and statement executor that a connection shares with its cursors and tables."""

    def __init__(self, session: Session, file_access: bool) -> None:
        self.session = session
        self.file_access = file_access
        listen_in_notebook(session.control)

    @functools.cached_property
    def executor(self) -> Executor:
        """The object that runs SQL statements, made on first use."""
        from dumpydb.sql.execute import Executor  # a program that only calls knn never needs it

        return Executor(self.session, self.file_access)

    def row_filter(
        self,
        reader: Reader,
        table: TableView,
        where: str | None,
        params: Parameters,
        compared: Compared,
    ) -> RowFilter | None:
        """Returns what a method's `where` and `params` let into a search; None for everything."""
        if where is not None:
            condition = text_argument(where, "where")
            return self.executor.row_filter(reader, table, condition, params, compared)
        if params is not None and (not isinstance(params, list | tuple | dict) or params):
            raise ProgrammingError("params are the values for a where condition; there is none.")
        return None

    def check_open(self) -> None:
        if self.session.closed:
            raise InterfaceError("The connection is closed.")

    def terms(self) -> dict[str, Any]:
        """Returns the path and settings from which `reopened` opens the same database again.

        Saved pickles hold these keys, so none may change.
        """
        self.check_open()
        session, control = self.session, self.session.control
        if session.path is None:
            raise ProgrammingError(
                "A temporary database cannot be pickled, since another process opens a database "
                "by its path. Give connect a path, or make a copy with BACKUP TO."
            )
        return {
            "database": str(session.path),
            "readonly": session.readonly,
            "timeout": session.timeout,
            "threads": control.threads,
            "memory_limit": control.memory_limit,
            "time_limit": control.time_limit.seconds,
            "file_access": self.file_access,
        }


@guarded
def reopened(terms: dict[str, Any]) -> Handle:
    """Opens the database that a pickle's `terms` describe, and raises if it no longer exists."""
    time_limit = TimeLimit(terms.get("time_limit", NO_TIME_LIMIT.seconds))  # older pickles lack it
    path, control = terms["database"], Control(terms["threads"], terms["memory_limit"], time_limit)
    if not Path(path, DATA_FILE).exists():
        raise OperationalError(f"There is no database at {path}, where the pickled one was.")
    session = Session(path, control, readonly=terms["readonly"], timeout=terms["timeout"])
    return Handle(session, terms["file_access"])


class HasHandle(Protocol):
    """A connection, as far as the classes that it makes need to know."""

    @property
    def _handle(self) -> Handle: ...
