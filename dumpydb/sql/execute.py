"""Runs statements: picks each one's handler, and gives it a snapshot or the write lock."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from dumpydb import formats
from dumpydb.common.wording import counted
from dumpydb.engine.settings import apply_setting
from dumpydb.errors import Error, ProgrammingError
from dumpydb.sql.expr.context import Bound, Context, Parameters, bind
from dumpydb.sql.expr.evaluator import UnknownColumn, file_path, option_values
from dumpydb.sql.expr.result import Result, Rows, record_batches
from dumpydb.sql.expr.series_vectors import SeriesVector
from dumpydb.sql.parse import syntax
from dumpydb.sql.parse.error_places import PlacedError, placed, with_caret
from dumpydb.sql.parse.parser import CACHED_STATEMENTS, MAX_CACHED_CHARACTERS, parse
from dumpydb.sql.parse.syntax import Command, Condition, CopyTo, Insert, Parsed, Select
from dumpydb.sql.plan import definitions, filters, show, writes
from dumpydb.sql.plan.explain_plan import explain
from dumpydb.sql.plan.planner import run_select
from dumpydb.sql.plan.prepared import PreparedSearch

if TYPE_CHECKING:
    from dumpydb.engine.search.request import Compared
    from dumpydb.engine.session import Reader, Session, Writer
    from dumpydb.engine.table_view import RowFilter, TableView
    from dumpydb.sql.plan.file_tables import FileTables

# Both are keyed by the statement's type or, for a Command, its verb.
_READS: dict[object, Callable[[Any, Context], Rows]] = {
    Select: run_select,
    syntax.Explain: explain,
    "SHOW TABLES": show.show_tables,
    "SHOW INDEXES": show.show_indexes,
    "DESCRIBE": show.describe_table,
    "DESCRIBE INDEX": show.describe_index,
}
_WRITES: dict[object, Callable[[Any, Writer, Context], Result]] = {
    syntax.CreateTable: definitions.create_table,
    syntax.CreateIndex: definitions.create_index,
    syntax.Drop: definitions.drop,
    syntax.Alter: definitions.alter,
    syntax.AlterType: definitions.alter_type,
    "REINDEX": definitions.reindex,
    Insert: writes.insert,
    syntax.Update: writes.update,
    syntax.Delete: writes.delete,
    syntax.CopyFrom: writes.copy_from,
}


class Executor:
    """Runs one connection's statements, and adds the line and a caret to their errors."""

    def __init__(self, session: Session, file_access: bool) -> None:
        self._session = session
        self._file_access = file_access
        self._prepared: dict[str, PreparedSearch] = {}

    def execute(self, text: str, parameters: Parameters, first_line: int | None = None) -> Result:
        """Parses and runs one statement. `first_line` is where it begins, if in a script."""
        try:
            prepared = self._prepared.get(text) if first_line is None else None
            if prepared is not None:
                bound = bind(prepared.parsed, parameters)
                with self._session.reading() as reader:
                    result = prepared.run(reader, bound, self._context)
                if result is not None:
                    return result
                return self._run(prepared.parsed, bound, text)
            parsed = parse(text)
            return self._run(parsed, bind(parsed, parameters), text)
        except (PlacedError, Error) as failure:
            raise with_caret(failure, text, first_line or 1) from failure.__cause__

    def execute_many(self, text: str, parameter_sets: Iterable[Parameters]) -> Result:
        """Runs an INSERT, UPDATE or DELETE once for each set of parameters, atomically."""
        try:
            parsed = parse(text)
            statement = parsed.tree
            if not isinstance(statement, Insert | syntax.Update | syntax.Delete):
                raise ProgrammingError("executemany runs only INSERT, UPDATE and DELETE.")
            runs = [bind(parsed, parameters) for parameters in parameter_sets]
            with self._session.writing() as writer:
                if isinstance(statement, Insert) and statement.plain_values:
                    return writes.insert_many(statement, writer, self._context(writer, []), runs)
                key = type(statement)
                changed = sum(self._write(statement, key, writer, run).changed for run in runs)
                return Result(status=f"Changed {counted(changed)}.", changed=changed)
        except (PlacedError, Error) as failure:
            raise with_caret(failure, text) from failure.__cause__

    def row_filter(
        self,
        reader: Reader,
        table: TableView,
        text: str,
        parameters: Parameters,
        compared: Compared,
    ) -> RowFilter:
        """Returns the rows or windows that pass `text`, which is one condition and no more."""
        try:
            parsed = parse(text, "filter")
            assert isinstance(parsed.tree, Condition)
            context = self._context(reader, bind(parsed, parameters))
            passing = filters.search_filter(table, None, parsed.tree, context, compared)
            if context.detached_tables:
                context.release_tables()
            return passing
        except (PlacedError, Error) as failure:
            raise with_caret(failure, text) from failure.__cause__

    def _context(
        self, reader: Reader, parameters: Bound, files: FileTables | None = None
    ) -> Context:
        """Returns the context of one run of a statement. Without `files`, none can be a table."""
        control, open_file = self._session.control, files.table if files else None
        return Context(
            reader, control, parameters, self._file_access, run_select, _query_table, open_file
        )

    def _prepare(self, text: str, parsed: Parsed, context: Context) -> None:
        """Keeps a prepared form of the statement for its next run, if it can have one."""
        prepared = (
            PreparedSearch.of(parsed, context) if len(text) <= MAX_CACHED_CHARACTERS else None
        )
        if prepared is not None:
            if len(self._prepared) >= CACHED_STATEMENTS:
                self._prepared.clear()
            self._prepared[text] = prepared

    def _run(
        self, parsed: Parsed, parameters: Bound, text: str, files: FileTables | None = None
    ) -> Result:
        """Runs a parsed statement of any kind, in a snapshot or under the write lock."""
        if parsed.reads_files and files is None:
            return self._run_with_files(parsed, parameters, text)
        statement = parsed.tree
        key = statement.verb if isinstance(statement, Command) else type(statement)
        if key in _READS:
            with self._session.reading() as reader:
                context = self._context(reader, parameters, files)
                try:
                    read = _READS[key](statement, context)
                except BaseException:
                    context.release_tables()
                    raise
                rows = Rows(read.names, [vector.detached() for vector in read.vectors], read.size)
                self._prepare(text, parsed, context)
                is_of_hits = any(read.traces) and not _has_own_series(statement, rows)
                result = Result(rows, trace=read.traces[0] if is_of_hits else None)
                if context.detached_tables:
                    if is_of_hits or _has_series(rows):
                        result = result._replace(detached_tables=context.detached_tables)
                    context.release_tables()
                return result
        if key in _WRITES:
            with self._session.writing() as writer:
                return self._write(statement, key, writer, parameters, files)
        if isinstance(statement, CopyTo):
            return self._copy_to(statement, parameters, files)
        return self._command(statement, parameters) if isinstance(statement, Command) else Result()

    def _write(
        self,
        statement: object,
        key: object,
        writer: Writer,
        parameters: Bound,
        files: FileTables | None = None,
    ) -> Result:
        """Runs a statement that changes the database, by the handler that `key` names."""
        context = self._context(writer, parameters, files)
        try:
            return _WRITES[key](statement, writer, context)
        finally:
            context.release_tables()

    def _run_with_files(self, parsed: Parsed, parameters: Bound, text: str) -> Result:
        """Runs a statement that reads files as tables.

        If it fails for a column that a file has only as a plain table, it is run again with that.
        """
        from dumpydb.sql.plan.file_tables import FileTables

        with FileTables(self._session.control) as files:
            while True:
                try:
                    return self._run(parsed, parameters, text, files)
                except (PlacedError, ProgrammingError) as failure:
                    if isinstance(failure, UnknownColumn) and files.find_column(failure.name):
                        continue
                    if files.refusal is not None:
                        why = "A file was read as a plain table, since it did not load as series:"
                        failure.args = (f"{failure} {why} {files.refusal}",)
                    raise

    def _copy_to(self, statement: CopyTo, parameters: Bound, files: FileTables | None) -> Result:
        """Runs COPY ... TO, which writes a query's rows to a file."""
        session = self._session
        with session.reading() as reader:
            context = self._context(reader, parameters, files)
            path = file_path(statement.file.path, context)
            if session.owns(path):
                message = "That path is inside the database's own directory."
                raise PlacedError(statement.file.path.at, message)
            options = option_values(statement.file.options, context)
            is_long = str(options.get("layout")).lower() == "long"
            batches = record_batches(run_select(statement.select, context), with_times=is_long)
            first = next(batches)
            with placed(statement.file.path.at):
                every = itertools.chain([first], batches)
                count = formats.write_file(path, first.schema, every, options, session.control)
            context.release_tables()
        return Result(status=f"Wrote {counted(count)} to {path}.", changed=count)

    def _command(self, statement: Command, parameters: Bound) -> Result:
        """Runs CHECK, SET, BACKUP, VACUUM, or a statement that begins or ends a transaction."""
        session, (verb, name, value) = self._session, statement
        if verb == "CHECK":
            problems = [(_as_text(problem),) for problem in session.check()]
            return Result(Rows.of({"check": "TEXT"}, problems or [("ok",)]))
        if name is not None and value is not None:  # SET
            with session.naming() as reader, placed(name.at):
                option = syntax.Option(name, value)
                (setting,) = option_values([option], self._context(reader, parameters)).items()
                apply_setting(session.control, *setting)
            return Result(status=f"Set {name.text}.")
        if value is not None:  # BACKUP
            with session.naming() as reader:
                path = file_path(value, self._context(reader, parameters))
            session.backup(path)
            return Result(status=f"Backed up to {path}.")
        action, status = {
            "BEGIN": (session.begin, "Began a transaction."),
            "BEGIN IMMEDIATE": (lambda: session.begin(immediate=True), "Began a transaction."),
            "COMMIT": (session.commit, "Committed."),
            "ROLLBACK": (session.rollback, "Rolled back."),
            "VACUUM": (session.vacuum, "Vacuumed."),
        }[verb]
        action()
        return Result(status=status)


def _query_table(
    query: Select | syntax.Common, context: Context, reads_rows: bool, whole_rows: bool
) -> TableView:
    """Calls `query_tables.query_table`, which is imported late to keep start-up short."""
    from dumpydb.sql.plan.query_tables import query_table

    return query_table(query, context, reads_rows, whole_rows)


def _has_series(rows: Rows) -> bool:
    return any(isinstance(each, SeriesVector) for each in rows.vectors)


def _has_own_series(statement: object, rows: Rows) -> bool:
    """Returns whether a statement that is not itself a search gives series.

    A plot then draws those series, and not the search that they came from.
    """
    is_search = isinstance(statement, syntax.Select) and statement.search is not None
    return not is_search and _has_series(rows)


def _as_text(message: str) -> str:
    """Returns a message with any bytes that are not UTF-8, as a path may have, escaped."""
    return message.encode(errors="surrogateescape").decode(errors="backslashreplace")
