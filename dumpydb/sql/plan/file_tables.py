"""FROM 'file': loads the file into a temporary database, which lasts as long as the statement."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Mapping
from pathlib import PurePath

from dumpydb import formats
from dumpydb.engine.session import Session
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import file_path, option_values
from dumpydb.sql.parse.syntax import File

_PLAIN = {"layout": "table"}


class FileTables(contextlib.ExitStack):
    def __init__(self, names: Collection[str]) -> None:
        """`names` are those of the columns that the statement uses."""
        super().__init__()
        self._names = set(names)

    def table(self, file: File, context: Context) -> TableView:
        """As CREATE TABLE would make it, unless the statement asks for a plain table's columns."""
        path, options = file_path(file.path, context), option_values(file.options, context)
        # A copy, since a session interrupts its own Control as it closes.
        session = Session(None, dataclasses.replace(context.control))
        self.callback(session.close)
        name = PurePath(path).name.partition(".")[0].encode(errors="replace").decode() or "file"

        def load(chosen: Mapping[str, object], needs_a_name: bool = False) -> bool:
            with formats.open_source(path, chosen, context.control) as source:
                known = {column.name.lower() for column in source.schema.columns}
                if needs_a_name and not known & self._names:
                    return False
                with session.writing() as writer:
                    writer.create_table(name, source.schema)
                    writer.insert(name, source.batches)
            return True

        def loads_plainly(needs_a_name: bool) -> bool:
            with contextlib.suppress(DataError, ProgrammingError):
                return may_choose and load(options | _PLAIN, needs_a_name)
            return False

        may_choose = "layout" not in options and "series" not in self._names and path != "-"
        if not (self._names and loads_plainly(needs_a_name=True)):
            try:
                load(options)
            except DataError:
                if not loads_plainly(needs_a_name=False):
                    raise
        table = self.enter_context(session.reading()).table(name)
        table.control = context.control
        return table
