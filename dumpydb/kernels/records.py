"""Series files as C sees them: mapping, encoding, decoding and copying records."""

from __future__ import annotations

import os
import threading
from typing import Any

import numpy as np

from dumpydb.control import Control
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer
from dumpydb.model import Array
from dumpydb.ranges import offsets_of

_HEADER_BYTES: int = lib.DUMPY_HEADER_BYTES
_SLOW_TO_FREE = 2**26
# A longer record is verified whole once, and then by the parts that a read covers.
_ALWAYS_VERIFIED_WHOLE = 4096
_SHORTEST_PART = 256
_MOST_PARTS = 2**22


def record_bytes(length: Any) -> Any:
    return _HEADER_BYTES + (length + 1) // 2 * 8


def stored_bytes(lengths: Any, record_length: int) -> Any:
    """The size of series of these lengths, each cut into records of `record_length`."""
    if isinstance(lengths, np.ndarray) and len(lengths) == 1:  # Python's integers are quicker
        return np.array([stored_bytes(int(lengths[0]), record_length)])
    whole, rest = divmod(lengths, record_length)
    return whole * record_bytes(record_length) + (rest > 0) * record_bytes(rest)


def start_writeback(descriptor: int) -> None:
    lib.dumpy_start_writeback(descriptor)


def as_samples(values: Array) -> Array:
    """Contiguous float32 where that loses nothing, and otherwise float64."""
    narrow = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
    return np.ascontiguousarray(values, np.float32 if narrow else np.float64)


class Mapping:
    """A read-only view of a file, which outlives the file's name and descriptor."""

    def __init__(self, descriptor: int, size: int) -> None:
        address = lib.dumpy_map(descriptor, size)
        if address == ffi.NULL:
            raise OSError(ffi.errno, os.strerror(ffi.errno))
        self.size = size
        self.bytes = ffi.gc(ffi.cast("uint8_t *", address), lambda held: _unmap(held, size))

    def read(self, position: int, size: int) -> bytes:
        return ffi.buffer(self.bytes + position, size)[:]


def _unmap(address: Any, size: int) -> None:
    # The last mapping of a deleted file frees its blocks, which takes most of a second a gigabyte.
    if size >= _SLOW_TO_FREE and threading.main_thread().is_alive():
        try:
            return threading.Thread(target=lib.dumpy_unmap, args=(address, size)).start()
        except (RuntimeError, MemoryError):
            pass
    return lib.dumpy_unmap(address, size)


class Records:
    """A table's records in one version of its series file."""

    def __init__(
        self,
        name: str,
        mapping: Mapping,
        *,
        rows: int,
        record_length: int,
        normalized: bool,
        first_record: int,
        slots_position: int,
        ordered_rows: int,
        positions: Array | None,
        lengths: Array | None,
    ) -> None:
        self.name = name
        self.rows = rows
        self.record_length = record_length
        self.lengths = lengths
        self._held = (mapping, pointer(positions, "int64_t"), pointer(lengths, "int64_t"))
        slots = ffi.cast("uint32_t *", mapping.bytes + slots_position)
        self.struct = ffi.new(
            "dumpy_table *",
            (mapping.bytes, first_record, rows, record_length, normalized, ordered_rows, slots),
        )
        self.struct.positions, self.struct.lengths = self._held[1:]
        if record_length > _ALWAYS_VERIFIED_WHOLE and 0 < rows <= _MOST_PARTS:
            part_length = max(-(-record_length // (_MOST_PARTS // rows)), _SHORTEST_PART)
            parts = rows * -(-record_length // part_length)
            self._part_sums = pointer(np.zeros(parts, np.uint32), "uint32_t")
            self.struct.part_length, self.struct.part_sums = part_length, self._part_sums

    def lengths_of(self, rows: Array) -> Array:
        if self.lengths is None:
            return np.full(len(rows), self.record_length, np.int64)
        return self.lengths[rows]

    def decode(self, control: Control, rows: Array, starts: Array, counts: Array) -> Array:
        """The samples, end to end: float32 unless a record is stored around an offset."""
        offsets = offsets_of(counts)
        values = np.empty(offsets[-1], np.float32)
        if self._decode(control, rows, starts, offsets, values):
            values = np.empty(offsets[-1], np.float64)
            self._decode(control, rows, starts, offsets, values)
        return values

    def verify(self, control: Control, rows: Array) -> None:
        self._decode(control, rows, np.zeros_like(rows), offsets_of(self.lengths_of(rows)), None)

    def _decode(
        self, control: Control, rows: Array, starts: Array, offsets: Array, out: Array | None
    ) -> bool:
        needs_double = ffi.new("int *")
        is_double = out is not None and out.dtype == np.float64
        ranges = int64s(rows), int64s(starts), int64s(offsets), len(rows)
        KernelCall(control, self.name)(
            lib.dumpy_decode, self.struct, *ranges, pointer(out), is_double, needs_double
        )
        return bool(needs_double[0])

    def copy(
        self,
        control: Control,
        rows: Array,
        starts: Array,
        counts: Array,
        new_rows: Array,
        out: Array,
    ) -> Array:
        """Copies whole records, renumbered, to the start of `out`; returns where each row went."""
        positions = offsets_of(stored_bytes(counts, self.record_length))
        assert positions[-1] <= out.nbytes
        ranges = int64s(rows), int64s(starts), int64s(offsets_of(counts)), len(rows)
        places = int64s(new_rows), int64s(positions), pointer(out)
        KernelCall(control, self.name)(lib.dumpy_copy_records, self.struct, *ranges, *places)
        return positions

    def ids(self, control: Control, rows: Array) -> Array:
        ids = np.empty(len(rows), np.int64)
        KernelCall(control, self.name)(
            lib.dumpy_read_ids, self.struct, int64s(rows), len(rows), pointer(ids, "int64_t")
        )
        return ids


def encode(
    control: Control, values: Array, lengths: Array, ids: Array, first_row: int, record_length: int
) -> Array:
    """The records of series that lie end to end in `values`."""
    positions = offsets_of(stored_bytes(lengths, record_length))
    out = np.empty(positions[-1], np.uint8)
    samples = as_samples(values)
    held = pointer(samples), int64s(offsets_of(lengths))
    series = ffi.new("dumpy_series *", (held[0], samples.itemsize == 8, held[1], len(lengths)))
    KernelCall(control)(
        lib.dumpy_encode,
        series,
        int64s(ids),
        first_row,
        record_length,
        int64s(positions),
        pointer(out),
    )
    return out
