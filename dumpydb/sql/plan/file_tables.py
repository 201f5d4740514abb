"""FROM 'file': loads the file into a temporary table for one statement.

The file is read as CREATE TABLE would read it. Only where the statement would then fail is it read
as a plain table, and then wherever the statement names it.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

from dumpydb import formats
from dumpydb.common.control import Control
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.inputs import STANDARD_INPUT
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.evaluator import file_path, option_values
from dumpydb.sql.parse.syntax import File
from dumpydb.sql.plan.temporary_tables import detached_table, temporary_table


class _FileToLoad(NamedTuple):
    path: str
    options: Mapping[str, object]


class FileTables(contextlib.ExitStack):
    """The files that one statement reads as tables. Use it in a `with` block."""

    def __init__(self, control: Control) -> None:
        super().__init__()
        self._control = control
        # The keys of these three are a file's path and options.
        self._tables: dict[str, TableView] = {}
        self._of_series: dict[str, _FileToLoad] = {}  # those that are not read as plain tables
        self._plain_tables: dict[str, TableView | None] = {}
        self.refusal: DataError | None = None  # of a file that was read as a plain table instead

    def table(self, file: File, context: Context) -> TableView:
        """Returns the table that holds a file's rows, loading it on first use."""
        path, options = file_path(file.path, context), option_values(file.options, context)
        if (key := repr((path, sorted(options.items())))) not in self._tables:
            to_load = _FileToLoad(path, options)
            try:
                self._tables[key] = self._loaded(to_load)
                self._of_series[key] = to_load
            except DataError as refusal:
                if (plain := self._plain(key, to_load)) is None:
                    raise
                self._tables[key], self.refusal = plain, refusal
        if self._tables[key].schema.series_column:
            context.detached_tables.append(self._tables[key])
        return self._tables[key]

    def find_column(self, name: str) -> bool:
        """Reads a file as a plain table from now on, if that gives it a column of this name.

        Returns whether there was such a file.
        """
        for key, to_load in self._of_series.items():
            if not _has_column(self._tables[key], name):
                plain = self._plain(key, to_load)
                if plain is not None and _has_column(plain, name):
                    self._tables[key] = plain
                    del self._of_series[key]
                    return True
        return False

    def _plain(self, key: str, file: _FileToLoad) -> TableView | None:
        """Returns a file as a table without a series, loaded once, or None if it cannot be one."""
        if key not in self._plain_tables:
            self._plain_tables[key] = None
            if "layout" not in file.options and not _is_read_once(file.path):
                with contextlib.suppress(DataError, ProgrammingError):
                    plain = file._replace(options={**file.options, "layout": "table"})
                    self._plain_tables[key] = self._loaded(plain)
        return self._plain_tables[key]

    def _loaded(self, file: _FileToLoad) -> TableView:
        """Loads a file into a new table. One without series, which no plot reads, stays on disk."""
        stem = PurePath(file.path).name.partition(".")[0].encode(errors="replace").decode()
        with formats.open_source(file.path, file.options, self._control) as source:
            contents = stem or "file", source.schema, source.batches, self._control
            if source.schema.series_column:
                return detached_table(*contents)
            return self.enter_context(temporary_table(*contents))


def _is_read_once(path: str) -> bool:
    """Returns whether `path` is a pipe or a device.

    A pipe would be empty the second time, or wait for a writer.
    """
    path = os.path.expanduser(path)
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return is_special or path in STANDARD_INPUT


def _has_column(table: TableView, name: str) -> bool:
    return name.lower() in map(str.lower, table.schema.names)
