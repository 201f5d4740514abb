"""One version of a table, with what has been worked out from it so far."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

from dumpydb.common.control import Control
from dumpydb.errors import CorruptionError
from dumpydb.storage.blobs import Blobs, DamagedBlobError
from dumpydb.storage.catalog import IndexRecord, TableRecord
from dumpydb.storage.tables.series_file import MappedFile, SeriesFiles

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


class Lease:
    """The right to read uncommitted records, until their statement or transaction is undone."""

    def __init__(self) -> None:
        self.revoked = False
        self.mutex = threading.RLock()  # held while reading, since a rollback truncates the file

    def revoke(self) -> None:
        """Waits for any read under this lease to end, and forbids further ones."""
        with self.mutex:
            self.revoked = True


class TableState:
    """One version of a table: its record, its mapped file, and caches of what derives from it.

    Every statement that sees this version shares it, and brings its own `Blobs`.
    """

    def __init__(
        self, record: TableRecord, blob: int, files: SeriesFiles, previous: TableState | None
    ) -> None:
        self.files = files
        self.record = record
        self.blob = blob  # 0 until committed
        self.leases: tuple[Lease, ...] = ()  # none once committed
        self.file: MappedFile | None = None  # once it is known to cover this version
        self.earlier_file: MappedFile | None = None  # which may have room for this version too
        self._per_version: dict[Hashable, Any] = {}
        self._per_blob: dict[int, Any] = {}
        self._per_model: dict[tuple[int, PerModel[Any]], Any] = {}
        if previous is not None:
            self._inherit(previous)

    def _inherit(self, previous: TableState) -> None:
        """Takes over the mapping and the cached values of `previous` that still apply."""
        record, known = self.record, previous._per_blob
        if previous.record.file == record.file:
            self.earlier_file = previous.file or previous.earlier_file
        models = [index.model for index in record.indexes]
        self._per_model = {k: v for k, v in list(previous._per_model.items()) if k[0] in models}
        if known:
            of_indexes = (n for index in record.indexes for n in (index.tree, index.side_runs))
            wanted = (*record.row_blobs(), *models, *of_indexes)
            self._per_blob = {number: known[number] for number in wanted if number in known}


class StoredTable:
    """A table's state together with the snapshot or transaction that can read its blobs."""

    __slots__ = ("blobs", "control", "record", "state")

    def __init__(self, state: TableState, blobs: Blobs, control: Control) -> None:
        self.control = control
        self.state = state
        self.record = state.record
        self.blobs = blobs

    def read(self, number: int, decode: Callable[[memoryview], T], remedy: str = "") -> T:
        """Returns `decode` of a blob. Damage raises an error that names the table and `remedy`."""
        try:
            return decode(self.blobs.get(number))
        except DamagedBlobError as error:
            raise CorruptionError(
                f"Table {self.record.name} is damaged: {error}.{remedy}"
            ) from None

    def load(self, number: int, decode: Callable[[memoryview], T], remedy: str = "") -> T:
        """As `read`, but the result is cached for as long as the table refers to the blob."""
        known = self.state._per_blob
        if number not in known:
            known.setdefault(number, self.read(number, decode, remedy))
        return known[number]


def per_version(function: Function) -> Function:
    """Makes `function(table, *arguments)` cache its result until the table changes."""

    @functools.wraps(function)
    def remembered(table: StoredTable, *arguments: Hashable) -> Any:
        """Returns the result that this version of the table has cached, or computes it."""
        known, key = table.state._per_version, (function, arguments)
        if key not in known:
            known.setdefault(key, function(table, *arguments))  # the first of several threads wins
        return known[key]

    return cast(Function, remembered)


class PerModel(Generic[T]):
    """A cache of one value for each index, which lasts as long as the index keeps its model.

    Replace a value rather than change it: a table's versions share it, and this one may yet be
    undone.
    """

    def get(self, table: StoredTable, index: IndexRecord) -> T | None:
        """Returns the value cached for an index of this table, or None."""
        return table.state._per_model.get((index.model, self))

    def set(self, table: StoredTable, index: IndexRecord, value: T) -> None:
        """Caches `value` for an index, in this version of the table and those made from it."""
        table.state._per_model[index.model, self] = value
