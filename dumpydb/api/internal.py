"""What the shell and the shards need of Connection, Cursor and Table beyond their public methods.

Outside `dumpydb.api`, the package reaches the private members of those classes only through this
module. Nothing here is promised to users.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from dumpydb.api.cursor import Cursor
from dumpydb.api.guard import guarded
from dumpydb.api.table import Table
from dumpydb.sql.expr.series_vectors import SeriesVector

if TYPE_CHECKING:
    from dumpydb.api.connection import Connection
    from dumpydb.common.model import Series
    from dumpydb.engine.search.request import Request
    from dumpydb.engine.session import Session
    from dumpydb.kernels.search import Answer
    from dumpydb.plots.panels import Plot
    from dumpydb.sql.expr.context import Parameters


def session_of(connection: Connection) -> Session:
    """Returns the engine's session behind a connection."""
    return connection._session


@guarded
def execute_at(connection: Connection, sql: str, parameters: Parameters, line: int) -> Cursor:
    """Runs a statement that begins on this line of a script, from which its errors count lines."""
    return Cursor(connection)._execute_at(sql, parameters, line)


def status_of(cursor: Cursor) -> str | None:
    """Returns the message of a statement that gave no rows, such as "Inserted 3 rows."."""
    return cursor._status


def channels_of(cursor: Cursor) -> list[tuple[str, ...]]:
    """Returns the names of each result column's channels; a scalar column has none."""
    rows = cursor._result.rows
    vectors = rows.vectors if rows else []
    return [vector.channels if isinstance(vector, SeriesVector) else () for vector in vectors]


def cut_to_found_windows(cursor: Cursor) -> None:
    """Makes the cursor give the window that a search found, in place of the series around it."""
    if cursor._result.rows is not None:
        cursor._result = cursor._result._replace(rows=cursor._result.rows.focused())


def plot_of(cursor: Cursor, number: int, most_curves: int) -> Plot:
    """Returns what `Cursor.plot` would draw, without needing matplotlib."""
    return cursor._plot(number, most_curves)


def search_shard(
    table: Table, request: Request, queries: Series, where: str | None, params: Parameters
) -> Answer:
    """Searches one shard's table. It does not warn of having no window, as another may have one."""
    return table._search(request, queries, where, params, is_shard=True)[0]


class TableSearchedBy(Table):
    """Gives another search the arguments and answers of `Table.knn`, `within` and `match`.

    `search` takes the request, the query, `where` and `params`. It returns the answer, and whether
    the query was a single series. No other method of Table works on this class.
    """

    def __init__(self, search: Callable[..., tuple[Answer, bool]]) -> None:
        self._search = search  # type: ignore[method-assign]
