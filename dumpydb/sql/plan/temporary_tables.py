"""Tables that belong to one statement, each stored in a temporary database of its own."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator

from dumpydb.common.control import Control
from dumpydb.common.model import Batch, Schema
from dumpydb.engine.session import Session
from dumpydb.engine.table_view import TableView
from dumpydb.storage.store import Snapshot
from dumpydb.storage.tables.series import records_of


class _CopiedBlobs:
    """Every blob of a snapshot, copied into memory."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._blobs = {number: bytes(snapshot.get(number)) for number in snapshot.numbers()}

    def get(self, number: int) -> memoryview:
        return memoryview(self._blobs[number])


@contextlib.contextmanager
def temporary_table(
    name: str, schema: Schema, batches: Iterable[Batch], control: Control
) -> Iterator[TableView]:
    """Stores rows in a new database and gives their table. The `with` block's end removes both."""
    # A copy, since a session interrupts its own Control as it closes.
    with contextlib.closing(Session(None, dataclasses.replace(control))) as session:
        with session.writing() as writer:
            writer.create_table(name, schema)
            writer.insert(name, batches)
        with session.reading() as reader:
            table = reader.table(name)
            table.control = control
            yield table


def detached_table(
    name: str, schema: Schema, batches: Iterable[Batch], control: Control
) -> TableView:
    """Returns rows with series as a table that needs no closing, so that a plot can read it later.

    Its scalars and timestamps are in memory. Its series stay in their file, which is removed but
    mapped for as long as the table lives.
    """
    with temporary_table(name, schema, batches, control) as table:
        assert isinstance(table.blobs, Snapshot)
        records_of(table)  # maps the file
        return TableView(table.state, _CopiedBlobs(table.blobs), control)
