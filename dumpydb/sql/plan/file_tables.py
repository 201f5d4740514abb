"""FROM 'file': loads the file into a temporary database, which lasts as long as the statement.

The file is read as CREATE TABLE would read it. Only where the statement would then fail is it read
as a plain table, and then wherever the statement names it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

from dumpydb import formats
from dumpydb.common.control import Control
from dumpydb.engine.session import Session
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.inputs import STANDARD_INPUT
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import file_path, option_values
from dumpydb.sql.parse.syntax import File


class _Named(NamedTuple):
    path: str
    options: Mapping[str, object]
    control: Control


class FileTables(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self._tables: dict[str, TableView] = {}  # by path and options
        self._of_series: dict[str, _Named] = {}  # those that have not been tried as plain tables
        self.refusal: DataError | None = None  # of a file that was read as a plain table instead

    def table(self, file: File, context: Context) -> TableView:
        """Returns the table that holds a file's rows, loading it on first use."""
        path, options = file_path(file.path, context), option_values(file.options, context)
        if (key := repr((path, sorted(options.items())))) not in self._tables:
            named = _Named(path, options, context.control)
            try:
                self._tables[key] = self._loaded(named)
                self._of_series[key] = named
            except DataError as refusal:
                if (plain := self._plain(named)) is None:
                    raise
                self._tables[key], self.refusal = plain, refusal
        return self._tables[key]

    def find_column(self, name: str) -> bool:
        """Reads a file as a plain table from now on, if that gives it a column of this name."""
        for key, named in list(self._of_series.items()):
            if not _has_column(self._tables[key], name):
                plain = self._plain(named)
                if plain is not None and _has_column(plain, name):
                    self._tables[key] = plain
                    del self._of_series[key]
                    return True
        return False

    def _plain(self, named: _Named) -> TableView | None:
        """Loads a file as a table without a series, or returns None if that is not possible."""
        if "layout" not in named.options and not _is_read_once(named.path):
            with contextlib.suppress(DataError, ProgrammingError):
                return self._loaded(named._replace(options={**named.options, "layout": "table"}))
        return None

    def _loaded(self, named: _Named) -> TableView:
        """Loads a file into a new temporary database, and returns its table."""
        path, options, control = named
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


def _is_read_once(path: str) -> bool:
    """Returns whether `path` is a pipe or a device.

    A pipe would be empty the second time, or wait for a writer.
    """
    path = os.path.expanduser(path)
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return is_special or path in STANDARD_INPUT


def _has_column(table: TableView, name: str) -> bool:
    return name.lower() in map(str.lower, table.schema.names)
