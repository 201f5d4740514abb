"""Creating, altering and dropping tables and indexes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from dumpydb.common.model import AnyLength, Column, ColumnOrder, Schema
from dumpydb.engine import indexing
from dumpydb.engine.changed_tables import ChangedTables
from dumpydb.engine.rows import (
    check_name,
    check_schema,
)
from dumpydb.engine.table_view import TableView
from dumpydb.errors import (
    CorruptionError,
    IntegrityError,
    ProgrammingError,
    suggestion,
)
from dumpydb.index.options import checked_options
from dumpydb.kernels.binding import checksum
from dumpydb.storage.blobs import NO_BLOB
from dumpydb.storage.catalog import Chunk, TableRecord
from dumpydb.storage.tables.series_file import HEADER_BYTES


class SchemaChanges(ChangedTables):
    """A transaction's tables, with the operations of CREATE, ALTER and DROP."""

    def _check_new_table(self, name: str) -> None:
        """Raises if `name` is not a valid name for a table, or is taken."""
        check_name("a table", name)
        if self.has_table(name):
            raise ProgrammingError(f"Table {name} already exists.")

    def create_table(self, name: str, schema: Schema) -> None:
        self._check_new_table(name)
        check_schema(schema)
        if (
            schema.series_column and schema.series.position is None
        ):  # so that a column added later comes last
            schema = schema.with_series(position=len(schema.columns))
        if schema.series_column and not self.transaction.snapshot.has_format_2:
            schema = schema.with_series(source="", column_order=ColumnOrder.AS_GIVEN)
        file = self.transaction.new_file()
        self.save(TableRecord(name, schema, file, HEADER_BYTES, slots_checksum=checksum(b"")), None)

    def drop_table(self, name: str) -> None:
        with self.replacing(name):
            pass

    @contextlib.contextmanager
    def replacing(self, name: str) -> Iterator[None]:
        """Drops a table on entry, but frees its blobs and file only when the block ends.

        So the block can make a new table of that name, while it reads views of the old one.
        """
        try:
            table = self.table(name)
        except CorruptionError:
            self.needs_sweep, table = True, None
            self.transaction.drop_unknown_file()
        self._change(name, None)
        yield
        if table is not None:
            for index in table.indexes():
                indexing.free_index(self, index)
            for blob in table.record.row_blobs():
                self.transaction.free(blob)
            self.transaction.drop_file(table.record.file)

    def rename_table(self, name: str, new_name: str) -> None:
        table = self.table(name)
        self._change(name, None)
        self._check_new_table(new_name)
        self.save(table.record._replace(name=new_name), table)

    def _alter(self, table: TableView, schema: Schema, chunks: Iterable[Chunk]) -> None:
        """Checks a new schema, and saves the table with it and with these column chunks."""
        check_schema(schema)
        self.save(table.record._replace(schema=schema, chunks=tuple(chunks)), table)

    def add_column(self, name: str, column: Column) -> None:
        table = self.table(name)
        if column.not_null and table.live_rows:
            raise IntegrityError(
                f"Column {column.name} cannot be NOT NULL: the stored rows have no value for it."
            )
        chunks = (Chunk(rows, [*blobs, NO_BLOB]) for rows, blobs in table.record.chunks)
        self._alter(table, replace(table.schema, columns=(*table.schema.columns, column)), chunks)

    def drop_column(self, name: str, column: str) -> None:
        table = self.table(name)
        schema = table.schema
        if column.lower() in ("id", (schema.series_name or "id").lower()):
            raise ProgrammingError(
                f"Column {column} cannot be dropped: a table keeps its id and its series."
            )
        number, dropped = table.column_number(column), schema.column(column)
        for chunk in table.record.chunks:
            self.transaction.free(chunk.blobs[number])
        kept = tuple(each for each in schema.columns if each != dropped)
        if schema.series_column and schema.columns.index(dropped) < (schema.series.position or 0):
            schema = schema.with_series(position=(schema.series.position or 0) - 1)
        chunks = (
            Chunk(rows, blobs[:number] + blobs[number + 1 :]) for rows, blobs in table.record.chunks
        )
        self._alter(table, replace(schema, columns=kept), chunks)

    def rename_column(self, name: str, column: str, new_name: str) -> None:
        table = self.table(name)
        schema = table.schema
        if column.lower() == "id":
            raise ProgrammingError("Column id cannot be renamed.")
        if schema.series_column and column.lower() == schema.series.name.lower():
            schema = schema.with_series(name=new_name)
        else:
            old = schema.column(column)
            columns = (
                replace(old, name=new_name) if each == old else each for each in schema.columns
            )
            schema = replace(schema, columns=tuple(columns))
        self._alter(table, schema, table.record.chunks)

    def free_length(self, name: str) -> None:
        """Changes a SERIES(n) column into one of recordings, by rewriting the table.

        An index on whole series needs one length, so it is dropped.
        """
        table = self.table(name)
        if table.schema.series.holds_recordings:
            return
        for index in table.indexes():
            if index.options.pattern_length is None:
                self.drop_index(index.record.name)
        indexing.rebuild_table(
            self, self.table(name), {}, table.schema.with_series(shape=AnyLength())
        )

    def create_index(
        self,
        name: str,
        index_name: str | None,
        options: Mapping[str, object],
        if_not_exists: bool = False,
    ) -> str:
        """Builds an index, and returns its name, or with `if_not_exists` that of an existing one.

        An index on whole series also rewrites the table, in leaf order.
        """
        table = self.table(name)
        chosen = checked_options(options, table.name, table.schema)
        length = chosen.pattern_length
        if index_name is None:
            index_name = f"{table.name}_index" if length is None else f"{table.name}_index_{length}"
        check_name("an index", index_name)
        twin = next(
            (each for each in table.indexes() if each.options.pattern_length == length), None
        )
        if if_not_exists and (twin or self.index_owner(index_name)):
            return twin.record.name if twin else index_name
        if self.index_owner(index_name):
            raise ProgrammingError(f"Index {index_name} already exists.")
        if twin:
            kind = "on whole series" if length is None else f"for patterns of length {length}"
            raise ProgrammingError(
                f"Table {table.name} already has an index {kind}, {twin.record.name}."
            )
        if length is None:
            indexing.rebuild_table(self, table, {index_name: chosen}, table.schema)
        else:
            indexing.build_index(self, table, index_name, chosen)
        return index_name

    def drop_index(self, name: str) -> None:
        table = self.index_owner(name)
        if table is None:
            known = (index for each in self.readable_tables() for index in each.index_names)
            raise ProgrammingError(f"There is no index {name}.{suggestion(name, known)}")
        index = table.index(name)
        indexing.free_index(self, index)
        kept = tuple(each for each in table.record.indexes if each is not index.record)
        self.save(table.record._replace(indexes=kept), table)
