"""The state of one run of a statement: its snapshot, its parameters and its permissions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from dumpydb.common.control import Control
from dumpydb.common.wording import counted
from dumpydb.errors import Error, ProgrammingError
from dumpydb.sql.expr.conversions import plain_value
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.error_places import PlacedError, UnknownName, clip, placed
from dumpydb.sql.parse.syntax import Common, File, Name, Parameter, Parsed, Select

if TYPE_CHECKING:
    from dumpydb.engine.session import Reader
    from dumpydb.engine.table_view import TableView
    from dumpydb.sql.expr.frames import Frame

T = TypeVar("T")
Part = TypeVar("Part")
Parameters: TypeAlias = "Iterable[Any] | Mapping[str, Any] | None"
Bound: TypeAlias = Any  # a list or a dict, indexed by Parameter.key


def bind(parsed: Parsed, given: Parameters) -> Bound:
    """Matches the given values to a statement's placeholders, and returns them as plain values.

    Raises if they do not match. A value is never read as SQL.
    """
    if given is None:
        given = ()
    if not isinstance(given, (list, tuple)):
        if isinstance(given, (dict, Mapping)):
            return _bind_names(parsed, given)
        if isinstance(given, str | bytes | set) or not isinstance(given, Iterable):
            raise ProgrammingError(
                f"Parameters come in a list, a tuple or a dict, not in a {type(given).__name__}."
            )
        given = list(given)
    if len(parsed.parameters) > parsed.positional:
        return _bind_names(parsed, {})
    if len(given) != parsed.positional:
        at = (
            parsed.parameters[min(len(given), parsed.positional - 1)].at if parsed.parameters else 0
        )
        advice = " One series is passed as [series]." if parsed.positional == 1 and given else ""
        wanted = counted(parsed.positional, "parameter")
        raise PlacedError(at, f"The statement has {wanted}, but got {len(given):,}.{advice}")
    return list(map(_plain_parameter, given, parsed.parameters))


def _bind_names(parsed: Parsed, given: Mapping[Any, Any]) -> Bound:
    """Returns the plain value of each :name placeholder, and raises if one is not given."""
    bound = {}
    for parameter in parsed.parameters:
        if parsed.positional:
            raise PlacedError(
                parameter.at,
                "A ? takes its value from a list; to give values by name, write :name.",
            )
        if parameter.key not in given:
            raise PlacedError(parameter.at, f"No value was given for :{parameter.key}.")
        bound[parameter.key] = _plain_parameter(given[parameter.key], parameter)
    return bound


def _plain_parameter(value: object, parameter: Parameter) -> object:
    """Returns `plain_value(value)`, with any error pointing at the parameter's placeholder."""
    try:
        return plain_value(value)
    except Error as error:
        raise PlacedError(parameter.at, str(error), type(error)) from None


class Context:
    """What planning and evaluating need during one run of a statement, with the run's cache."""

    def __init__(
        self,
        reader: Reader,
        control: Control,
        parameters: Bound,
        file_access: bool,
        run_select: Callable[[Select, Context], Rows],
        open_query: Callable[[Select | Common, Context, bool, bool], TableView],
        open_file: Callable[[File, Context], TableView] | None = None,
    ) -> None:
        self.reader = reader
        self.control = control
        self.parameters = parameters
        self.file_access = file_access
        self.scopes: list[Frame] = []  # the rows of the queries around the one being run
        self.open_query = open_query  # copies a searched query's rows into a table
        self.searched_tables: dict[str, TableView] = {}  # by their names in lower case
        self.detached_tables: list[TableView] = []  # those of files and queries that have series
        self._run_select = run_select
        self._open_file = open_file
        self._known: dict[tuple[object, int], Any] = {}

    def table(self, source: Name | File) -> TableView:
        """Returns the table that a FROM names: a stored one, or a file read as a table."""
        with placed(source.at):
            if isinstance(source, Name):
                return self.reader.table(source.text)
            if self._open_file is None:
                raise ProgrammingError("A file cannot be read as a table here. Load it first.")
            return self.once(self._open_file, source)

    def once(self, function: Callable[[Part, Context], T], part: Part) -> T:
        """Returns `function(part, self)`, computed once a run for each node of the syntax tree."""
        if (key := (function, id(part))) not in self._known:
            self._known[key] = function(part, self)
        return self._known[key]

    def release_tables(self) -> None:
        """Drops this run's references to temporary tables, so that their files are freed at once.

        Plans and their context refer to each other, and would wait for the garbage collector.
        """
        self._known, self.scopes, self.detached_tables = {}, [], []

    def subquery(self, select: Select) -> Rows:
        """Returns the rows of a subquery that is used as a value.

        A subquery cannot see the outer row, so it runs only once.
        """
        outer = len(self.scopes)
        try:
            return self.once(self._run_select, select)
        except UnknownName as failure:
            if any(scope.has(failure.reference) for scope in self.scopes[:outer]):
                failure.args = (_correlated_subquery_message(failure.reference),)
            raise
        finally:
            del self.scopes[outer:]


def _correlated_subquery_message(name: Name) -> str:
    """Returns the error message for a subquery that names a column of the outer query."""
    spelled = clip(name.text if name.table is None else f"{name.table}.{name.text}")
    return (
        f"{spelled} belongs to the outer query, and a correlated subquery is not supported. Write "
        "a join, as in FROM a JOIN (SELECT k, max(x) AS top FROM b GROUP BY k) USING (k), or "
        "k IN (SELECT k FROM b). To search for each row's series, write NEAR (SELECT ...)."
    )
