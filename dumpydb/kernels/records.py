"""Records as C sees them: encoding, decoding and copying."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.kernels.mapping import Mapping

WIDE: int = lib.DUMPY_WIDE
LONGEST_SHAPE: int = lib.DUMPY_LONGEST_SHAPE
OUTLINE_BYTES: int = lib.DUMPY_OUTLINE_BYTES
SHORTEST_OUTLINED: int = lib.DUMPY_SHORTEST_OUTLINED
_HEADER_BYTES: int = lib.DUMPY_HEADER_BYTES
# A longer record is verified whole once, and then by the parts that a read covers.
_ALWAYS_VERIFIED_WHOLE = 4096
_SHORTEST_PART = 256
_STEPS_IN_MEMORY = 256
_MOST_PARTS = 2**22
_LONGEST_SCATTERED = 2**13  # samples in a row; a longer one is worth the kernel's reading ahead
_FEW_ROWS = 16
_SERIES, _DESTINATION = ffi.typeof("dumpy_series *"), ffi.typeof("dumpy_destination *")


def _record_bytes(length: Any, wide: Any) -> Any:
    """Returns the size of a record of `length` samples, float64 if `wide`, with its header."""
    return _HEADER_BYTES + (length * (1 + wide) + 1) // 2 * 8


class Blocking(NamedTuple):
    """How series are cut into blocks, each of which has a record for every channel."""

    length: int  # the steps in a full block
    channels: int
    of_recordings: bool

    def bytes_for(self, lengths: Any, wide: Any) -> Any:
        """Returns the bytes that series of these lengths take in a file; float64 if `wide`."""
        if isinstance(lengths, np.ndarray) and len(lengths) == 1:  # Python's integers are quicker
            return np.array([self.bytes_for(int(lengths[0]), bool(wide[0]))])
        whole, rest = divmod(lengths, self.length)
        each = whole * _record_bytes(self.length, wide) + (rest > 0) * _record_bytes(rest, wide)
        return each * self.channels


class Places(NamedTuple):
    """Where each recording's extents lie in the file; `dumpy_table` describes the fields."""

    positions: Array
    lengths: Array
    extents: Array | None  # a row of (start, position) for each
    first_extent: Array | None

    @classmethod
    def of(cls, count: int, rows: Array, starts: Array, lengths: Array, positions: Array) -> Places:
        """Returns the places of `count` rows, from their extents, sorted by row and start."""
        if len(rows) == count and not starts.any():
            return cls(positions, lengths, None, None)
        first_extent = offsets_of(np.bincount(rows, minlength=count))
        firsts = np.minimum(first_extent[:-1], len(rows) - 1)
        ends = (starts + lengths)[first_extent[1:] - 1]
        return cls(positions[firsts], ends, np.column_stack([starts, positions]), first_extent)


class Ranges(NamedTuple):
    """`counts` steps of each of `rows`, from `starts`."""

    rows: Array
    starts: Array
    counts: Array


def is_narrow(values: Array) -> bool:
    """Returns whether float32 can hold every value of this array's dtype exactly."""
    return values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)


def as_samples(values: Array) -> Array:
    """Returns `values` as contiguous float32 if their dtype loses nothing so, or else float64."""
    return np.ascontiguousarray(values, np.float32 if is_narrow(values) else np.float64)


class Samples:
    """Series in the form in which C reads and writes them."""

    def __init__(self, series: Series, channels: int, keeps_gaps: bool = False) -> None:
        if isinstance(series, Ragged):
            self.values, self.offsets = as_samples(series.values), series.offsets
        else:
            self.values = as_samples(series)
            self.offsets = np.arange(len(series) + 1) * series.shape[-1]
        self._held = pointer(self.values if self.values.size else None), int64s(self.offsets)
        values, offsets = self._held
        layout = len(series), channels, isinstance(series, Ragged)
        self.struct = ffi.new(
            _SERIES, (values, self.values.itemsize == 8, offsets, *layout, keeps_gaps)
        )

    def need_float64(self, control: Control, blocking: Blocking, exactly: bool = False) -> Array:
        """Returns whether each series would lose too much if it were stored as float32.

        With `exactly`, which is for series of a fixed length, any rounding is too much.
        """
        wide = np.zeros(len(self.offsets) - 1, bool)
        judging = blocking.length, blocking.of_recordings, exactly
        KernelCall(control)(lib.dumpy_find_wide, self.struct, judging, pointer(wide))
        return wide

    def encode(
        self,
        control: Control,
        blocking: Blocking,
        rows: Array,
        ids: Array,
        wide: Array,
        remainders: Array | None = None,
    ) -> tuple[Array, bool]:
        """Returns the series as the bytes of their records, and whether they hold a gap.

        A series is float64 where `wide` is set. `rows`, `ids` and `remainders` go into the headers.
        """
        positions = offsets_of(blocking.bytes_for(self.offsets[1:] - self.offsets[:-1], wide))
        out, has_gaps = np.empty(positions[-1], np.uint8), ffi.new("int *")
        held = pointer(out), int64s(positions[:-1] + wide), int64s(rows), int64s(ids)
        own = held[3], pointer(remainders, "float")
        to = ffi.new(_DESTINATION, (*held[:3], blocking.length, blocking.of_recordings, *own))
        KernelCall(control)(lib.dumpy_encode, self.struct, to, has_gaps)
        return out, bool(has_gaps[0])


def peek_last_values(
    mapping: Mapping, size: int, blocking: Blocking, positions: Array, lengths: Array
) -> Array:
    """Returns the last stored step of some extents, as (extents, channels), without verifying it.

    Only the first `size` bytes of the mapping are read.
    """
    out = np.empty((len(lengths), blocking.channels))
    extents = int64s(positions), int64s(lengths), len(lengths)
    lib.dumpy_peek_last_values(mapping.bytes, size, *blocking[:2], *extents, pointer(out, "double"))
    return out


def outlines_of(control: Control, records: Array, length: int, leeway: int = 0) -> Array:
    """Returns the outline of each of some float32 records, which lie end to end, a row each.

    `leeway` is 0 for the outlines to store, and -1 or 1 for the tightest or loosest that are sound.
    """
    out = np.empty((len(records) // _record_bytes(length, False), OUTLINE_BYTES), np.uint8)
    KernelCall(control)(lib.dumpy_outline, pointer(records), len(out), length, leeway, pointer(out))
    return out


class _Bytes(NamedTuple):
    """Records in memory, which stand in for a file's Mapping."""

    bytes: Any


class Records:
    """A table's records in one version of its series file."""

    def __init__(
        self,
        name: str,
        mapping: Mapping | _Bytes,
        blocking: Blocking,
        *,
        slots_position: int,
        places: Places | None,
        outlines_position: int | None = None,
        **fields: int,
    ) -> None:
        """`fields` are those of `dumpy_table` that are plain numbers."""
        self.name = name
        self.blocking = blocking
        self.rows = fields["rows"]
        self.lengths = places and places.lengths
        self._mapping = mapping
        self._held = {
            name: pointer(array, "dumpy_extent" if name == "extents" else "int64_t")
            for name, array in (places._asdict() if places else {}).items()
        }
        length, records = blocking.length, self.rows * blocking.channels
        if length > _ALWAYS_VERIFIED_WHOLE and 0 < records <= _MOST_PARTS:
            fields["part_length"] = max(-(-length // (_MOST_PARTS // records)), _SHORTEST_PART)
            parts = records * -(-length // fields["part_length"])
            self._held["part_sums"] = pointer(np.zeros(parts, np.uint32), "uint32_t")
        slots = ffi.cast("uint32_t *", mapping.bytes + slots_position)
        shape = {"record_length": length, "channels": blocking.channels}
        self.struct = ffi.new(
            "dumpy_table *",
            {"bytes": mapping.bytes, "slots": slots, **shape, **fields, **self._held},
        )
        if outlines_position is not None:
            self.struct.outlines = mapping.bytes + outlines_position

    @classmethod
    def in_memory(
        cls, control: Control, series: Ragged, channels: int, normalized: bool
    ) -> Records:
        """Returns float64 records for series that are in no table. None of them may be empty."""
        blocking, count = Blocking(_STEPS_IN_MEMORY, channels, of_recordings=True), len(series)
        rows, wide = np.arange(count), np.ones(count, bool)
        samples = Samples(series, channels, keeps_gaps=True)
        encoded, has_gaps = samples.encode(control, blocking, rows, rows, wide)
        positions = offsets_of(blocking.bytes_for(series.lengths, wide))[:-1] + WIDE
        places = Places(positions, series.lengths, None, None)
        fields = {"rows": count, "wide_rows": count, "normalized": normalized, "has_gaps": has_gaps}
        return cls(
            "", _Bytes(pointer(encoded)), blocking, slots_position=0, places=places, **fields
        )

    @MadeOnce
    def scattered_struct(self) -> Any:
        """`struct` over the mapping for random reads, if the rows are short and of one length."""
        blocking, mapping = self.blocking, self._mapping
        is_short = blocking.length * blocking.channels <= _LONGEST_SCATTERED
        if blocking.of_recordings or not is_short or not isinstance(mapping, Mapping):
            return self.struct
        struct = ffi.new("dumpy_table *", self.struct[0])
        struct.bytes = mapping.scattered_bytes
        return struct

    @property
    def normalized(self) -> bool:
        return bool(self.struct.normalized)

    def lengths_of(self, rows: Array) -> Array:
        """Returns the number of steps in each row."""
        if self.lengths is None:
            return np.full(len(rows), self.blocking.length, np.int64)
        return self.lengths[rows]

    def decode(self, control: Control, ranges: Ranges, channels: range) -> Series:
        """Returns the samples of `channels` in these ranges, always with an axis for channels.

        They are float32, unless a record holds more precision than that.
        """
        counts, width = ranges.counts, len(channels)
        is_even = len(counts) > 0 and (counts == counts[0]).all()

        def attempt(kind: type) -> tuple[Series, bool]:
            """Decodes into the dtype `kind`; returns the series, and if they need float64."""
            out: Series = (
                np.empty((len(counts), width, counts[0]), kind)
                if is_even
                else Ragged(np.empty((counts.sum(), width), kind), offsets_of(counts))
            )
            samples = Samples(out, width)
            return out, bool(self._decode(control, ranges, channels.start, samples.struct).any())

        series, needs_float64 = attempt(np.float32)
        return attempt(np.float64)[0] if needs_float64 else series

    def verify(self, control: Control, rows: Array) -> Array:
        """Checks the rows' records, and returns whether each holds more precision than float32.

        Raises CorruptionError at a damaged record.
        """
        ranges = Ranges(rows, np.zeros_like(rows), self.lengths_of(rows))
        offsets = int64s(offsets_of(ranges.counts))
        nowhere = ffi.new(_SERIES, (ffi.NULL, 0, offsets, len(rows), self.blocking.channels))
        return self._decode(control, ranges, 0, nowhere)

    def outlines_are_sound(self, control: Control, slots: range) -> bool:
        """Returns whether the stored outlines of these slots are true bounds on their records."""

        def stored(address: Any, size: int) -> Array:
            """Returns the bytes of the slots' items, in an array of `size` bytes an item."""
            return np.frombuffer(
                ffi.buffer(address + slots.start * size, len(slots) * size), np.uint8
            )

        table, length = self.struct, self.blocking.length
        records = stored(table.bytes + table.first_record, _record_bytes(length, False))
        found = stored(table.outlines, OUTLINE_BYTES)
        ends = [outlines_of(control, records, length, leeway).ravel() for leeway in (-1, 1)]
        return bool(((np.minimum(*ends) <= found) & (found <= np.maximum(*ends))).all())

    def _decode(self, control: Control, ranges: Ranges, first_channel: int, out: Any) -> Array:
        """Decodes ranges into the C series `out`, and returns whether each needs float64."""
        wide, held = np.zeros(len(ranges.rows), bool), (int64s(ranges.rows), int64s(ranges.starts))
        source = ffi.new("dumpy_ranges *", (*held, first_channel))
        table = self.scattered_struct if len(wide) <= _FEW_ROWS else self.struct
        KernelCall(control, self.name)(lib.dumpy_decode, table, source, out, pointer(wide))
        return wide

    def copy(
        self,
        control: Control,
        ranges: Ranges,
        blocking: Blocking,
        new_rows: Array,
        wide: Array,
        out: Array,
    ) -> int:
        """Writes the ranges as records of `new_rows` to `out`, and returns their size."""
        positions = offsets_of(blocking.bytes_for(ranges.counts, wide))
        assert positions[-1] <= out.nbytes
        held = int64s(ranges.rows), int64s(ranges.starts)
        written = pointer(out), int64s(positions[:-1] + wide), int64s(new_rows)
        KernelCall(control, self.name)(
            lib.dumpy_copy_records,
            self.struct,
            ffi.new("dumpy_ranges *", held),
            int64s(offsets_of(ranges.counts)),
            len(new_rows),
            ffi.new(_DESTINATION, (*written, blocking.length, blocking.of_recordings)),
        )
        return int(positions[-1])

    def remainders(self, control: Control, rows: Array) -> Array:
        """Returns each recording's last value as given, less as stored, as (rows, channels).

        It is NaN where that is unknown.
        """
        out = np.empty((len(rows), self.blocking.channels), np.float32)
        KernelCall(control, self.name)(
            lib.dumpy_read_remainders, self.struct, int64s(rows), len(rows), pointer(out, "float")
        )
        return out

    def ids(self, control: Control, rows: Array) -> Array:
        """Returns the id that each row's record has in its header."""
        ids = np.empty(len(rows), np.int64)
        KernelCall(control, self.name)(
            lib.dumpy_read_ids, self.struct, int64s(rows), len(rows), pointer(ids, "int64_t")
        )
        return ids
