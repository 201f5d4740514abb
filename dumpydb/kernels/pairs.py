"""Pairs of stored windows: the calls of `csrc/pairs/`."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.kernels.records import Records

NO_PARTNER = -1


class Direction(enum.IntEnum):
    ANY_OTHER = lib.DUMPY_ANY_OTHER
    LATER_ONLY = lib.DUMPY_LATER_ONLY
    MUTUAL = lib.DUMPY_MUTUAL


class Verdict(enum.IntEnum):
    DROPPED = lib.DUMPY_DROPPED
    TAKEN = lib.DUMPY_TAKEN
    PARTNER_GONE = lib.DUMPY_PARTNER_GONE


class Comparison(NamedTuple):
    """The fields of `dumpy_comparison`, by name, apart from the windows."""

    direction: Direction
    within_rows: bool = False
    is_rough: bool = False
    is_sparse: bool = False
    reach: int = 0
    enough: float = 0.0
    most_ties: int = 0


class Nearest(NamedTuple):
    """Of each window that was asked about; infinity and NO_PARTNER where it has none."""

    distances: Array
    partners: Array

    @classmethod
    def none(cls, count: int) -> Nearest:
        return cls(np.full(count, np.inf), np.full(count, NO_PARTNER))

    def put(self, places: Array | slice, found: Nearest) -> None:
        self.distances[places], self.partners[places] = found


@dataclass(frozen=True, eq=False)
class Line:
    """Rows end to end in the order of their ids, so that one *position* names a window."""

    records: Records
    rows: Array
    first: Array  # each row's first position, and the end of the last
    length: int
    band: int
    channels: tuple[int, ...]
    apart: int  # windows of one row that start less than this apart are too close

    def numbers_of(self, positions: Array) -> Array:
        """Of their rows, on the line."""
        return self.first.searchsorted(positions, "right") - 1

    def located(self, positions: Array) -> tuple[Array, Array]:
        """Their rows and starts."""
        numbers = self.numbers_of(positions)
        return self.rows[numbers], positions - self.first[numbers]

    def positions_of(self, rows: Array, starts: Array) -> Array:
        order = self._row_order
        return self.first[order[self.rows.searchsorted(rows, sorter=order)]] + starts

    @MadeOnce
    def _row_order(self) -> Array:
        return self.rows.argsort(kind="stable")

    def zones(self, positions: Array, apart: int) -> tuple[Array, Array]:
        """Around each window, the positions of its row that are less than `apart` from it."""
        numbers = self.numbers_of(positions)
        return (
            np.maximum(positions - apart + 1, self.first[numbers]),
            np.minimum(positions + apart, self.first[numbers + 1]),
        )

    def are_eligible(self, call: KernelCall, positions: Array) -> Array:
        out = np.empty(len(positions), bool)
        self._call(call, lib.dumpy_find_eligible, positions, pointer(out))
        return out

    def deviations(self, call: KernelCall, positions: Array) -> Array:
        out = np.empty((len(positions), len(self.channels)))
        self._call(call, lib.dumpy_deviations, positions, pointer(out, "double"))
        return out

    def fingerprints(self, call: KernelCall, positions: Array) -> Array:
        out = np.empty(len(positions), np.uint64)
        self._call(call, lib.dumpy_fingerprints, positions, pointer(out, "uint64_t"))
        return out

    def measure(self, call: KernelCall, positions: Array, others: Array) -> Array:
        """Infinity where either has a gap, or is not inside a row."""
        out = np.empty(len(positions))
        self._call(call, lib.dumpy_measure, positions, int64s(others), pointer(out, "double"))
        return out

    def take_apart(
        self, call: KernelCall, positions: Array, most: int, partners: Array | None = None
    ) -> Array:
        """The greedy rule's Verdict on each, in their order."""
        out = np.zeros(len(positions), np.uint8)
        paired = ffi.NULL if partners is None else int64s(partners)
        self._call(call, lib.dumpy_take_apart, positions, paired, most, pointer(out))
        return out

    def compare_all(
        self, call: KernelCall, comparison: Comparison, asked: Array, others: Array, limits: Array
    ) -> Nearest:
        """By the Euclidean distance, and no further than each asked window's limit."""
        found = Nearest(np.array(limits, np.float64), np.empty(len(asked), np.int64))
        held = int64s(asked), int64s(others)
        windows = {"asked": (held[0], len(asked)), "others": (held[1], len(others))}
        call(
            lib.dumpy_compare_all,
            self._struct[0],
            ffi.new("dumpy_comparison *", comparison._asdict() | windows),
            pointer(found.distances, "double"),
            pointer(found.partners, "int64_t"),
        )
        found.distances[found.partners == NO_PARTNER] = np.inf
        return found

    def _call(self, call: KernelCall, function: Any, positions: Array, *rest: Any) -> None:
        held = int64s(positions)
        call(function, self._struct[0], (held, len(positions)), *rest)

    @MadeOnce
    def _struct(self) -> tuple[Any, ...]:
        """`dumpy_line`, and then what it points to."""
        rows, first = int64s(self.rows), int64s(self.first)
        channels = ffi.new("uint32_t[]", self.channels)
        shape = self.length, self.band, channels, len(channels), self.apart
        fields = self.records.struct[0], rows, first, len(self.rows), *shape
        return ffi.new("dumpy_line *", fields), rows, first, channels
