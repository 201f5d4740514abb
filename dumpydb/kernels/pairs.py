"""Comparisons of stored windows with each other: the calls of `csrc/pairs/`."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.kernels.search import COMPARISON_CODES, Direction, MetricKind, Origins, TableChannels

NO_PARTNER = -1
DIAGONALS_PER_TRIED = 8  # in a join that skips diagonals


class Verdict(enum.IntEnum):
    """What greedy selection did with a window."""

    DROPPED = lib.DUMPY_DROPPED  # it is in an exclusion zone, or enough were taken before it
    TAKEN = lib.DUMPY_TAKEN
    PARTNER_EXCLUDED = lib.DUMPY_PARTNER_EXCLUDED  # its partner is in an exclusion zone


class JoinOptions(NamedTuple):
    """How `ConcatenatedRows.join` compares windows. The last three need `is_approximate`."""

    direction: Direction
    within_rows: bool = False  # only windows of one row are compared
    most_ties: int = 0  # more near ties than this raise TooCostlyError; 0 for no limit
    is_approximate: bool = False  # an upper bound on each distance will do
    skips_diagonals: bool = False  # one diagonal in eight will do
    max_lag: int = 0  # windows more positions apart than this need not be compared
    good_enough: float = 0.0  # a bound below this need not be lowered


class Nearest(NamedTuple):
    """For each query, the distance and position of the window found; or infinity and NO_PARTNER."""

    distances: Array
    partners: Array

    @classmethod
    def none(cls, count: int) -> Nearest:
        """Returns the result of `count` queries for which nothing has been found."""
        return cls(np.full(count, np.inf), np.full(count, NO_PARTNER))

    def put(self, places: Array | slice, found: Nearest) -> None:
        """Overwrites the results at `places` with `found`."""
        self.distances[places], self.partners[places] = found


class SecondTable(NamedTuple):
    """Another table, whose rows follow the first table's and hold every partner."""

    table: TableChannels
    first_index: int  # of its rows, among all the rows


@dataclass(frozen=True, eq=False)
class ConcatenatedRows:
    """Rows end to end in the order of their ids, and how their windows are compared.

    One integer, its *position*, then names a window. Rows of 5 and 3 steps have the offsets 0, 5
    and 8, and position 6 is the window that starts at step 1 of the second. Where whole rows are
    compared, each takes up one position. C calls this `dumpy_concatenation`.
    """

    table: TableChannels
    rows: Array
    offsets: Array  # each row's first position, and the end of the last
    length: int  # of a window
    metric: MetricKind
    band: int  # of DTW; 0 if, and only if, the metric is Euclidean
    comparison: Comparison
    exclusion_zone: int  # windows of one row that start less than this apart are no match
    second: SecondTable | None = None

    @property
    def partner_table(self) -> TableChannels:
        """The table in which partners are looked for."""
        return self.second.table if self.second else self.table

    @property
    def is_dtw(self) -> bool:
        return self.metric == MetricKind.DTW

    def row_indices(self, positions: Array) -> Array:
        """Returns the index in `rows` of each position's row."""
        return self.offsets.searchsorted(positions, "right") - 1

    def rows_and_starts(self, positions: Array) -> tuple[Array, Array]:
        """Returns each window's row in the table, and the step at which it starts."""
        indices = self.row_indices(positions)
        return self.rows[indices], positions - self.offsets[indices]

    def partner_positions(self, rows: Array, starts: Array) -> Array:
        """Returns the positions of the windows at these rows and steps of the partners' table."""
        first, order = self._first_partner_index, self._partner_row_order
        indices = order[self.rows[first:].searchsorted(rows, sorter=order)]
        return self.offsets[first + indices] + starts

    @property
    def _first_partner_index(self) -> int:
        return self.second.first_index if self.second else 0

    @MadeOnce
    def _partner_row_order(self) -> Array:
        """The permutation that sorts the rows of the partners' table."""
        return self.rows[self._first_partner_index :].argsort(kind="stable")

    def origins(self, positions: Array, limits: Array, direction: Direction) -> Origins:
        """Returns windows as the queries of an ordinary search of the partners' table."""
        rows, starts = self.rows_and_starts(positions)
        table = self.table if self.second else None
        return Origins(rows, starts, limits, self.exclusion_zone, direction, table)

    def are_apart(self, positions: Array, others: Array) -> Array:
        """Returns whether `others[i]` is outside the exclusion zone of `positions[i]`."""
        lows, highs = self.ranges_around(positions, self.exclusion_zone)
        return (others < lows) | (others >= highs)

    def ranges_around(self, positions: Array, radius: int) -> tuple[Array, Array]:
        """Returns the half-open range of positions less than `radius` from each, in its row."""
        indices = self.row_indices(positions)
        return (
            np.maximum(positions - radius + 1, self.offsets[indices]),
            np.minimum(positions + radius, self.offsets[indices + 1]),
        )

    def are_eligible(self, call: KernelCall, positions: Array) -> Array:
        """Returns whether each window has no gap and, if it is normalised, varies in some channel.

        The positions are sorted.
        """
        has_gaps = self.table.records.struct.has_gaps or self.partner_table.records.struct.has_gaps
        if not has_gaps and self.comparison is not Comparison.NORMALIZED:
            return np.ones(len(positions), bool)
        out = np.empty(len(positions), bool)
        self._call(call, lib.dumpy_find_eligible, positions, pointer(out))
        return out

    def deviations(self, call: KernelCall, positions: Array) -> Array:
        """Returns the windows' standard deviations, as (windows, channels)."""
        out = np.empty((len(positions), len(self.table.channels)))
        self._call(call, lib.dumpy_deviations, positions, pointer(out, "double"))
        return out

    def fingerprints(self, call: KernelCall, positions: Array) -> Array:
        """Returns a hash of each window as it is compared, after any centring and scaling."""
        out = np.empty(len(positions), np.uint64)
        self._call(call, lib.dumpy_fingerprints, positions, pointer(out, "uint64_t"))
        return out

    def distances(self, call: KernelCall, positions: Array, others: Array) -> Array:
        """Returns the exact distance from each window to its counterpart in `others`.

        It is infinite where either has a gap, or is not inside a row.
        """
        out = np.empty(len(positions))
        self._call(call, lib.dumpy_measure, positions, int64s(others), pointer(out, "double"))
        return out

    def remeasured(self, call: KernelCall, queries: Array, found: Nearest) -> Nearest:
        """Returns `found` with the exact distance, by `metric`, from each query to its partner."""
        paired, distances = found.partners != NO_PARTNER, found.distances.copy()
        distances[paired] = self.distances(call, queries[paired], found.partners[paired])
        return Nearest(distances, found.partners)

    def select_greedily(
        self, call: KernelCall, positions: Array, most: int, partners: Array | None = None
    ) -> Array:
        """Takes up to `most` windows in the order given, and returns the Verdict on each.

        A window in the exclusion zone of one already taken is passed over. With `partners`, it
        takes pairs, and both windows must be outside the zones of both of each earlier pair.
        """
        out = np.zeros(len(positions), np.uint8)
        paired = ffi.NULL if partners is None else int64s(partners)
        self._call(call, lib.dumpy_select_greedily, positions, paired, most, pointer(out))
        return out

    def join(
        self, call: KernelCall, options: JoinOptions, queries: Array, others: Array, limits: Array
    ) -> Nearest:
        """Finds each query's nearest among `others`, within its limit and outside its zone.

        The distance is Euclidean, whatever `metric` is. Both arrays hold the sorted positions of
        eligible windows.
        """
        found = Nearest(np.array(limits, np.float64), np.empty(len(queries), np.int64))
        held = int64s(queries), int64s(others)
        windows = {"queries": (held[0], len(queries)), "others": (held[1], len(others))}
        call(
            lib.dumpy_join_windows,
            self._struct[0],
            ffi.new("dumpy_join_options *", windows | options._asdict()),
            pointer(found.distances, "double"),
            pointer(found.partners, "int64_t"),
        )
        found.distances[found.partners == NO_PARTNER] = np.inf
        return found

    def _call(self, call: KernelCall, function: Any, positions: Array, *rest: Any) -> None:
        """Calls a C function that takes these rows, some windows, and then `rest`."""
        held = int64s(positions)
        call(function, self._struct[0], (held, len(positions)), *rest)

    @MadeOnce
    def _struct(self) -> tuple[Any, ...]:
        """The `dumpy_concatenation` for C, followed by the buffers that must outlive it."""
        rows, offsets = int64s(self.rows), int64s(self.offsets)
        tables = [
            (each.records.struct[0], ffi.new("uint32_t[]", each.channels))
            for each in (self.table, self.partner_table)
        ]
        fields = {
            "tables": tables,
            "rows_of_first_table": self._first_partner_index if self.second else len(self.rows),
            "rows": rows,
            "offsets": offsets,
            "row_count": len(self.rows),
            "length": self.length,
            "band": self.band,
            "channel_count": len(self.table.channels),
            "comparison": COMPARISON_CODES[self.comparison],
            "exclusion_zone": self.exclusion_zone,
        }
        return ffi.new("dumpy_concatenation *", fields), fields
