"""One version of a table, with what has been decoded from it so far."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from dumpydb.control import Control
from dumpydb.errors import CorruptionError
from dumpydb.storage.blobs import Blobs, DamagedBlobError
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.tables.series_file import SeriesFiles

T = TypeVar("T")


class TableState:
    """Shared by every statement that sees this version; each brings its own `Blobs`."""

    __slots__ = ("blob", "carried", "decoded", "derived", "files", "record")

    def __init__(
        self, record: TableRecord, blob: int, files: SeriesFiles, previous: TableState | None
    ) -> None:
        self.files = files
        self.record = record
        self.blob = blob  # 0 until committed
        self.derived: dict[Hashable, Any] = {}  # true of this version only
        self.decoded: dict[int, Any] = {}  # by the number of a blob or a file
        self.carried: dict[tuple[int, str], Any] = {}  # by an index's model, which outlives trees
        if previous is not None:
            models = [index.model for index in record.indexes]
            self.carried = {k: v for k, v in list(previous.carried.items()) if k[0] in models}
            known = previous.decoded
            if known:
                indexes = (blob for index in record.indexes for blob in (index.model, index.tree))
                wanted = (record.file, *record.row_blobs(), *indexes)
                self.decoded = {number: known[number] for number in wanted if number in known}


class StoredTable:
    """A table's state together with the snapshot or transaction that can read its blobs."""

    __slots__ = ("blobs", "control", "record", "state")

    def __init__(self, state: TableState, blobs: Blobs, control: Control) -> None:
        self.control = control
        self.state = state
        self.record = state.record
        self.blobs = blobs

    def read(self, number: int, decode: Callable[[memoryview], T], remedy: str = "") -> T:
        try:
            return decode(self.blobs.get(number))
        except DamagedBlobError as error:
            raise CorruptionError(
                f"Table {self.record.name} is damaged: {error}.{remedy}"
            ) from None

    def load(self, number: int, decode: Callable[[memoryview], T], remedy: str = "") -> T:
        """As `read`, but remembered for as long as the table refers to the blob."""
        decoded = self.state.decoded
        if number not in decoded:
            decoded[number] = self.read(number, decode, remedy)
        return decoded[number]

    def derive(self, key: Hashable, make: Callable[[], T]) -> T:
        derived = self.state.derived
        if key not in derived:
            derived[key] = make()
        return derived[key]


class Lease:
    """Uncommitted records can be read only until their statement or transaction is undone."""

    def __init__(self) -> None:
        self.revoked = False
        self.mutex = threading.RLock()  # held while reading, since a rollback truncates the file

    def revoke(self) -> None:
        with self.mutex:
            self.revoked = True
