"""Timestamps of samples: one stream for the table, in compressed pieces of differences."""

from __future__ import annotations

import zlib
from collections.abc import Iterator

import numpy as np

from dumpydb.model import NO_TIME, Array
from dumpydb.ranges import groups, offsets_of
from dumpydb.storage.blobs import BlobWriter, DamagedBlobError
from dumpydb.storage.catalog import TimePiece
from dumpydb.storage.tables.state import StoredTable

_PIECE = 2**17


def read_time_piece(table: StoredTable, piece: TimePiece) -> Array:
    def decode(payload: memoryview) -> Array:
        try:
            differences = zlib.decompressobj().decompress(payload, 8 * _PIECE)
        except zlib.error:
            differences = b""
        if len(differences) != 8 * piece.size:
            raise DamagedBlobError("its timestamps cannot be read")
        return np.frombuffer(differences, np.int64).cumsum()

    return table.read(piece.blob, decode)


def times_at(table: StoredTable, positions: Array) -> Array:
    """The stream's values; a negative position has none."""
    pieces = table.record.times
    starts = offsets_of(np.array([piece.size for piece in pieces], int))
    times = np.full(len(positions), NO_TIME)
    for number, asked in groups(starts.searchsorted(positions, "right") - 1):
        if 0 <= number < len(pieces):
            times[asked] = read_time_piece(table, pieces[number])[positions[asked] - starts[number]]
    return times


def new_pieces(blobs: BlobWriter, times: Array) -> Iterator[TimePiece]:
    for start in range(0, len(times), _PIECE):
        differences = np.diff(np.asarray(times[start : start + _PIECE], np.int64), prepend=0)
        yield TimePiece(blobs.put(zlib.compress(differences.tobytes(), 1)), len(differences))


def kept_pieces(
    table: StoredTable, blobs: BlobWriter, starts: Array, lengths: Array
) -> Iterator[TimePiece]:
    """A new stream of just these ranges, which ascend."""
    first = 0
    for piece in table.record.times if len(starts) else ():
        positions = np.arange(first, first + piece.size)
        owner = starts.searchsorted(positions, "right") - 1
        kept = (owner >= 0) & (positions < starts[owner] + lengths[owner])
        yield from new_pieces(blobs, read_time_piece(table, piece)[kept])
        first += piece.size
