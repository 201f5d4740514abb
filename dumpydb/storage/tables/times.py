"""Timestamps of samples: one stream for the table, in pieces that are even or compressed."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator

import numpy as np

from dumpydb.common.model import NO_TIME, Array
from dumpydb.common.ranges import groups, offsets_of, spread_in_parts
from dumpydb.storage.blobs import DamagedBlobError
from dumpydb.storage.catalog import EvenTimes, PackedTimes, TimePiece
from dumpydb.storage.tables.state import StoredTable
from dumpydb.storage.transaction import Transaction

_PIECE = 2**17
# Shorter runs are packed even if they are even, which keeps a table's list of pieces short.
_SHORTEST_EVEN = _PIECE // 2
_PIECES_REMEMBERED = 32
STEPS_AT_A_TIME = _PIECE * _PIECES_REMEMBERED // 4


def unpack(table: StoredTable, piece: PackedTimes) -> Array:
    """Decompresses a piece of the time stream, and returns its timestamps."""

    def decode(payload: memoryview) -> Array:
        """Returns the timestamps in the blob, or raises DamagedBlobError."""
        try:
            differences = zlib.decompressobj().decompress(payload, 8 * _PIECE)
        except zlib.error:
            differences = b""
        if len(differences) != 8 * piece.size:
            raise DamagedBlobError("its timestamps cannot be read")
        return np.frombuffer(differences, np.int64).cumsum()

    return table.read(piece.blob, decode)


class TimeStream:
    """Reads a table's stream of timestamps, and caches the pieces that it unpacked last."""

    def __init__(self, table: StoredTable) -> None:
        self._pieces = table.record.times
        self._starts = offsets_of(np.array([piece.size for piece in self._pieces], int))
        self._unpacked = functools.lru_cache(_PIECES_REMEMBERED)(functools.partial(unpack, table))

    def at(self, places: Array) -> Array:
        """Returns the timestamps at these places in the stream, and NO_TIME for a negative one."""
        times = np.full(len(places), NO_TIME)
        for number, asked in groups(self._starts.searchsorted(places, "right") - 1):
            if 0 <= number < len(self._pieces):
                piece, within = self._pieces[number], places[asked] - self._starts[number]
                if isinstance(piece, EvenTimes):
                    times[asked] = piece.at(within)
                else:
                    times[asked] = self._unpacked(piece)[within]
        return times

    def ranges(self, firsts: Array, counts: Array) -> Iterator[Array]:
        """Yields `counts[i]` timestamps from each place `firsts[i]`, end to end, in parts.

        A range whose first place is negative is all NO_TIME.
        """
        firsts = np.where(firsts < 0, -1 - counts, firsts)
        return map(self.at, spread_in_parts(firsts, counts, STEPS_AT_A_TIME))


def stream_size(pieces: tuple[TimePiece, ...]) -> int:
    """Returns the number of timestamps in these pieces."""
    return sum(piece.size for piece in pieces)


def with_times(
    table: StoredTable, transaction: Transaction, pieces: tuple[TimePiece, ...], times: Array
) -> tuple[TimePiece, ...]:
    """Adds `times` to the end of the stream `pieces`, and returns its new pieces.

    The new times merge with trailing pieces no larger than themselves, as in a binary counter.
    """
    kept, times = list(pieces), np.asarray(times, np.int64)
    while (
        kept
        and isinstance(last := kept[-1], PackedTimes)
        and last.size <= min(len(times), _PIECE - len(times))
    ):
        times = np.concatenate([unpack(table, last), times])
        transaction.free(last.blob)
        kept.pop()
    for start in range(0, len(times), _PIECE):
        own = times[start : start + _PIECE]
        differences = own.copy()
        differences[1:] -= own[:-1]
        last_piece = kept[-1] if kept else None
        if isinstance(last_piece, EvenTimes) and _goes_on(last_piece, differences):
            kept[-1] = last_piece._replace(size=last_piece.size + len(own))
        elif (
            transaction.snapshot.has_format_2
            and len(own) >= _SHORTEST_EVEN
            and (differences[2:] == differences[1]).all()
        ):
            kept.append(EvenTimes(int(own[0]), int(differences[1]), len(own)))
        else:
            kept.append(PackedTimes(transaction.put(zlib.compress(differences.data, 1)), len(own)))
    return tuple(kept)


def _goes_on(piece: EvenTimes, differences: Array) -> bool:
    """Returns whether new times, given as the first and then its differences, continue `piece`."""
    return differences[0] == piece.at(piece.size) and bool((differences[1:] == piece.step).all())
