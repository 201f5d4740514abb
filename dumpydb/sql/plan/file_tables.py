"""FROM 'file': loads the file into a temporary database, which lasts as long as the statement."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import PurePath

from dumpydb import formats
from dumpydb.control import Control
from dumpydb.engine.session import Session
from dumpydb.engine.table_view import TableView
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import UnknownColumn, file_path, option_values
from dumpydb.sql.parse.error_places import PlacedError, clip
from dumpydb.sql.parse.syntax import File


class FileTables(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[tuple[str, str], TableView] = {}  # by path and options

    def table(self, file: File, context: Context) -> TableView:
        """As CREATE TABLE would make it, whatever else the statement says."""
        path, options = file_path(file.path, context), option_values(file.options, context)
        if (key := (path, repr(sorted(options.items())))) not in self._tables:
            self._tables[key] = self._loaded(path, options, context.control)
        return self._tables[key]

    def with_advice(self, failure: UnknownColumn) -> PlacedError:
        """The column may have gone into a file's series."""
        for (path, _), table in self._tables.items():
            if table.schema.series_column:
                advice = (
                    f"{clip(path)} was read as series; WITH (layout = 'table') reads its lines."
                )
                return PlacedError(failure.at, f"{failure} {advice}")
        return failure

    def _loaded(self, path: str, options: dict[str, object], control: Control) -> TableView:
        # A copy, since a session interrupts its own Control as it closes.
        session = Session(None, dataclasses.replace(control))
        self.callback(session.close)
        name = PurePath(path).name.partition(".")[0].encode(errors="replace").decode() or "file"
        with formats.open_source(path, options, control) as source, session.writing() as writer:
            writer.create_table(name, source.schema)
            writer.insert(name, source.batches)
        table = self.enter_context(session.reading()).table(name)
        table.control = control
        return table
