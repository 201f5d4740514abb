"""Comparisons of stored windows with each other: the calls of `csrc/pairs/`."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.kernels.binding import KernelCall, ffi, int64s, lib, pointer
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.kernels.records import Records
from dumpydb.kernels.search import Direction, MetricKind

NO_PARTNER = -1


class Verdict(enum.IntEnum):
    """What greedy selection did with a window."""

    DROPPED = lib.DUMPY_DROPPED  # it is in an exclusion zone, or enough were taken before it
    TAKEN = lib.DUMPY_TAKEN
    PARTNER_EXCLUDED = lib.DUMPY_PARTNER_GONE  # not taken, as its partner is in an exclusion zone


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


@dataclass(frozen=True, eq=False)
class ConcatenatedRows:
    """Rows end to end in the order of their ids, and how their windows are compared.

    One integer, its *position*, then names a window. Rows of 5 and 3 steps have the offsets 0, 5
    and 8, and position 6 is the window that starts at step 1 of the second. Where whole rows are
    compared, each takes up one position. C calls this `dumpy_line`.
    """

    records: Records
    rows: Array
    offsets: Array  # each row's first position, and the end of the last
    length: int  # of a window
    metric: MetricKind
    band: int  # of DTW; 0 if, and only if, the metric is Euclidean
    channels: tuple[int, ...]
    exclusion_zone: int  # windows of one row that start less than this apart are no match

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

    def positions_of(self, rows: Array, starts: Array) -> Array:
        """Returns the positions of the windows that start at these steps of these rows."""
        order = self._row_order
        return self.offsets[order[self.rows.searchsorted(rows, sorter=order)]] + starts

    @MadeOnce
    def _row_order(self) -> Array:
        """The permutation that sorts `rows`."""
        return self.rows.argsort(kind="stable")

    def ranges_around(self, positions: Array, radius: int) -> tuple[Array, Array]:
        """Returns the half-open range of positions less than `radius` from each, in its row."""
        indices = self.row_indices(positions)
        return (
            np.maximum(positions - radius + 1, self.offsets[indices]),
            np.minimum(positions + radius, self.offsets[indices + 1]),
        )

    def are_eligible(self, call: KernelCall, positions: Array) -> Array:
        """Returns whether each window has no gap and, unless it is raw, varies in some channel.

        The positions are sorted.
        """
        out = np.empty(len(positions), bool)
        self._call(call, lib.dumpy_find_eligible, positions, pointer(out))
        return out

    def deviations(self, call: KernelCall, positions: Array) -> Array:
        """Returns the windows' standard deviations, as (windows, channels)."""
        out = np.empty((len(positions), len(self.channels)))
        self._call(call, lib.dumpy_deviations, positions, pointer(out, "double"))
        return out

    def fingerprints(self, call: KernelCall, positions: Array) -> Array:
        """Returns a hash of each window as it is compared, that is, after any normalisation."""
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

    def select_greedily(
        self, call: KernelCall, positions: Array, most: int, partners: Array | None = None
    ) -> Array:
        """Takes up to `most` windows in the order given, and returns the Verdict on each.

        A window in the exclusion zone of one already taken is passed over. With `partners`, it
        takes pairs, and both windows must be outside the zones of both of each earlier pair.
        """
        out = np.zeros(len(positions), np.uint8)
        paired = ffi.NULL if partners is None else int64s(partners)
        self._call(call, lib.dumpy_take_apart, positions, paired, most, pointer(out))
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
        comparison = {
            "asked": (held[0], len(queries)),
            "others": (held[1], len(others)),
            "direction": options.direction,
            "within_rows": options.within_rows,
            "is_rough": options.is_approximate,
            "is_sparse": options.skips_diagonals,
            "reach": options.max_lag,
            "enough": options.good_enough,
            "most_ties": options.most_ties,
        }
        call(
            lib.dumpy_compare_all,
            self._struct[0],
            ffi.new("dumpy_join *", comparison),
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
        """The `dumpy_line` for C, followed by the buffers that must live as long as it does."""
        rows, offsets = int64s(self.rows), int64s(self.offsets)
        channels = ffi.new("uint32_t[]", self.channels)
        shape = self.length, self.band, channels, len(channels), self.exclusion_zone
        fields = self.records.struct[0], rows, offsets, len(self.rows), *shape
        return ffi.new("dumpy_line *", fields), rows, offsets, channels
