"""The catalogue: what tables there are, and which blobs and files hold them."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dumpydb.common.model import Schema
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError

USUAL_FORMAT = 2  # of a new database, until a commit needs a later one
NEWEST_FORMAT = 3
MAX_ROWS = 2**32 - 1

# A chunk's first columns are the table's own, of int64; the scalar columns follow.
ID, POSITION, LENGTH, TIMES = range(4)
OWN_COLUMNS = 4


class Chunk(NamedTuple):
    """Consecutive rows, with a blob for each column. `NO_BLOB` stands for the column's default."""

    rows: int
    blobs: list[int]


class IdRun(NamedTuple):
    """A blob of the lookup from ids to rows, with its size and its range of ids."""

    blob: int
    size: int
    lowest: int
    highest: int


class ExtentRun(NamedTuple):
    """A blob of the log of appends, with its number of extents."""

    blob: int
    size: int


class PackedTimes(NamedTuple):
    """A blob of `size` consecutive timestamps of a table's stream."""

    blob: int
    size: int


class EvenTimes(NamedTuple):
    """Evenly spaced timestamps, which need no blob."""

    first: int
    step: int
    size: int

    def at(self, places: Any) -> Any:
        """Returns the timestamps at these places, counted from the first."""
        return self.first + self.step * places


TimePiece: TypeAlias = PackedTimes | EvenTimes


class Circumstances(NamedTuple):
    """The kind of search, the promise and the filter for which a calibration holds."""

    k: int
    band: int
    exclusion: int
    epsilon: float
    share: float
    of_queries: bool
    one_in: int  # one row in so many passes the filter; 1 without one


class Calibration(NamedTuple):
    """The prune factors that a trial found for some circumstances; see index/calibration.py."""

    circumstances: Circumstances
    method: int  # the way of searching that it was made for
    written: int  # the index's `written` at the time
    prune_factor: float  # for boxes
    sketch_prune_factor: float
    median_distance: float


class IndexRecord(NamedTuple):
    """An index's entry in its table's record: its options, its blobs and its counts."""

    name: str
    options: dict[str, Any]
    model: int
    tree: int
    entries: int  # later entries wait outside the tree
    built: int  # live entries when the model was trained
    written: int  # entries inserted or deleted since
    reviewed: int  # `written` when the model was last found to fit
    side_runs: int = NO_BLOB  # the blob that lists them
    calibrations: tuple[Calibration, ...] = ()


class TableRecord(NamedTuple):
    """One version of a table: its schema, its counts, and the file and blobs that hold it."""

    name: str
    schema: Schema
    file: int
    file_bytes: int
    rows: int = 0  # deleted ones too
    deleted_rows: int = 0
    deleted_bytes: int = 0
    next_id: int = 0
    dense_rows: int = 0  # each of the first so many rows has its number for its id
    ordered_rows: int = 0  # so many rows are in leaf order, and found through the slot table
    slots_checksum: int = 0
    chunks: tuple[Chunk, ...] = ()
    id_runs: tuple[IdRun, ...] = ()
    bitmap: tuple[int, ...] = ()
    times: tuple[TimePiece, ...] = ()
    indexes: tuple[IndexRecord, ...] = ()
    extents: tuple[ExtentRun, ...] = ()  # the log of appends, oldest first
    has_gaps: bool = False  # or has had
    wide_rows: int = 0  # with float64 samples, deleted ones too
    has_outlines: bool = False  # for the ordered rows
    superseded_bytes: int = 0  # of records whose steps a later extent has replaced

    @property
    def live_rows(self) -> int:
        """The number of rows that are not deleted."""
        return self.rows - self.deleted_rows

    def row_blobs(self) -> Iterator[int]:
        """Yields the blobs that hold the rows, as opposed to the indexes."""
        for chunk in self.chunks:
            yield from filter(None, chunk.blobs)
        yield from (run.blob for run in self.id_runs)
        yield from (blob for blob in self.bitmap if blob != NO_BLOB)
        yield from (piece.blob for piece in self.times if isinstance(piece, PackedTimes))
        yield from (run.blob for run in self.extents)


@dataclass(frozen=True)
class Root:
    """The blob that names every table's record. Writing it commits a transaction."""

    database_id: str  # in the names of the series files, so that no other file is taken for one
    next_blob: int  # numbers files too
    changes: int  # commits that a user could notice
    tables: dict[str, int]  # the blob of each table's record, by its name in lower case
    stored: bytes
    _members: dict[str, str]  # `tables` as JSON, so that a commit encodes only what it changes

    @classmethod
    def empty(cls, database_id: str) -> Root:
        """Returns the root of a new database, which has no table."""
        return cls(database_id, 1, 0, {}, b"", {}).following(1, 0, {})

    def following(self, next_blob: int, changes: int, changed: Mapping[str, int]) -> Root:
        """Returns the next root, with these counters and with the tables in `changed` replaced.

        `changed` has each such table's new blob, or `NO_BLOB` if it is dropped.
        """
        tables = self.tables.copy()
        members = self._members.copy() or {key: _member(key, tables[key]) for key in tables}
        for key, blob in changed.items():
            tables[key], members[key] = blob, _member(key, blob)
            if blob == NO_BLOB:
                del tables[key], members[key]
        stored = (
            f'{{"database_id":{json.dumps(self.database_id)},"next_blob":{next_blob},'
            f'"changes":{changes},"tables":{{{",".join(members.values())}}}}}'
        )
        return Root(self.database_id, next_blob, changes, tables, stored.encode(), members)

    @classmethod
    def decode(cls, stored: bytes) -> Root:
        """Returns the root in a blob, or raises DamagedBlobError."""
        try:
            fields = json.loads(stored)
            counts = fields["next_blob"], fields["changes"]
            return cls(fields["database_id"], *counts, dict(fields["tables"]), stored, {})
        except (ValueError, TypeError, KeyError):
            raise DamagedBlobError("the list of tables cannot be read") from None


def _member(key: str, blob: int) -> str:
    """Returns one table's `"name":blob` pair of the root's JSON."""
    return f"{json.encoder.encode_basestring_ascii(key)}:{blob}"
