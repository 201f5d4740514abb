"""Calls the search in C: its settings, what it covers, its queries and its answer."""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.kernels.binding import KernelCall, Progress, ffi, int64s, lib, pointer
from dumpydb.kernels.entries import EntrySource, RowEntries, Spans
from dumpydb.kernels.records import Records, as_samples
from dumpydb.kernels.summaries import BLOCK, STAGE, Model
from dumpydb.kernels.tree_shape import Router

_ANSWER = ffi.typeof("dumpy_answer *")
_SAMPLE_TYPES = (np.dtype(np.float32), np.dtype(np.float64))
_CONVERTED_AT_A_TIME = 2**21  # samples of queries; overlapping views can stand for very many
_COPIED_BYTES = 2**16  # a larger answer stays where C put it


class MetricKind(enum.IntEnum):
    EUCLIDEAN = lib.DUMPY_EUCLIDEAN
    DTW = lib.DUMPY_DTW


class Direction(enum.IntEnum):
    """Which windows may match a stored one. They are ordered by id, and then by start."""

    ANY_OTHER = lib.DUMPY_ANY_OTHER
    LATER_ONLY = lib.DUMPY_LATER_ONLY
    EARLIER_ONLY = lib.DUMPY_EARLIER_ONLY
    MUTUAL = lib.DUMPY_MUTUAL  # in a join of windows with themselves: each pair once, for both


COMPARISON_CODES: dict[Comparison, int] = {
    Comparison.RAW: lib.DUMPY_RAW,
    Comparison.CENTERED: lib.DUMPY_CENTERED,
    Comparison.NORMALIZED: lib.DUMPY_NORMALIZED,
}


# The fields of `Settings` that are named after an index's stored keys, and their names in C.
_C_NAMES = {
    "reach": "prune_factor",
    "sketch_reach": "sketch_prune_factor",
    "reach_scales_up_to": "pruning_scales_up_to",
}


class Settings(NamedTuple):
    """A request as C takes it. `dumpy_request` in csrc/dumpy.h describes each field."""

    k: int
    radius: float = float("inf")
    metric: MetricKind = MetricKind.EUCLIDEAN
    comparison: Comparison = Comparison.NORMALIZED
    band: int = 0
    channels: tuple[int, ...] = (0,)
    exclusion: int = 0
    epsilon: float = 0.0
    reach: float = 1.0
    sketch_reach: float = 1.0
    reach_scales_up_to: float = float("inf")
    leaves: int = 0
    kept_windows: int = 2**19
    most_work: int = 0


class TableChannels(NamedTuple):
    """Some channels of a table's series, in the order in which they are compared."""

    records: Records
    channels: tuple[int, ...]


class Origins(NamedTuple):
    """Stored series as queries: each by its row and start, with the radius of its search.

    A query never matches a window of its own row that starts less than `exclusion_zone` from it,
    nor one against the `direction`. Neither applies if the queries are in another `table`. A query
    with a gap matches nothing.
    """

    rows: Array
    starts: Array
    radii: Array
    exclusion_zone: int = 1
    direction: Direction = Direction.ANY_OTHER
    table: TableChannels | None = None  # that holds them, if it is not the one searched


@dataclass(slots=True)
class Answer:
    """The hits of query i are at offsets[i]:offsets[i + 1] of the other arrays."""

    offsets: Array
    ids: Array
    rows: Array
    starts: Array
    distances: Array
    _struct: Any = None  # `dumpy_answer`

    @property
    def counts(self) -> Any:
        """The `dumpy_counts` of the search: how much was left after each bound."""
        return self._struct.counts

    def of_queries(self, which: Array) -> Answer:
        """Returns the answer of just these queries, in this order."""
        counts = np.diff(self.offsets)[which]
        hits = spread(self.offsets[which], counts)
        columns = self.ids[hits], self.rows[hits], self.starts[hits], self.distances[hits]
        return Answer(offsets_of(counts), *columns, self._struct)

    @classmethod
    def joined(cls, parts: Sequence[Answer]) -> Answer:
        """Returns the answers of several calls as one, with their counts added up."""

        def column(arrays: Iterable[Array], dtype: type = np.int64) -> Array:
            """Returns the arrays end to end, even if there are none."""
            return np.concatenate([np.empty(0, dtype), *arrays])

        total = ffi.new(_ANSWER)
        for name, _ in ffi.typeof(total.counts).fields:
            if name != "first_leaf":
                setattr(total.counts, name, sum(getattr(part.counts, name) for part in parts))
        return cls(
            offsets_of(column(np.diff(part.offsets) for part in parts)),
            column(part.ids for part in parts),
            column(part.rows for part in parts),
            column(part.starts for part in parts),
            column((part.distances for part in parts), np.float64),
            total,
        )


def _boxes_in_lanes(boxes: Array) -> Array:
    """Returns sketch boxes in the layout of C's `SketchBoxes`."""
    padded = np.zeros(-(-len(boxes) // BLOCK) * BLOCK, boxes.dtype)
    padded[: len(boxes)] = boxes
    corners = [
        padded[corner].reshape(-1, BLOCK, STAGE // 4, 4).swapaxes(1, 2).reshape(-1, BLOCK * STAGE)
        for corner in ("low", "high")
    ]
    return np.hstack([*corners, padded["error"].copy().view(np.uint8).reshape(-1, 4 * BLOCK)])


class Index:
    """An index as C searches it. `addresses` has each run's address, or 0 until it is loaded."""

    def __init__(
        self,
        model: Model,
        router: Router,
        boxes: Array,
        run_counts: Array,
        side_runs: int,
        entries: int,
    ) -> None:
        self.addresses = np.zeros(run_counts.size, np.uintp)
        arrays = (
            pointer(_boxes_in_lanes(boxes["sketch"])),
            pointer(boxes["word"].copy()),
            pointer(np.array(run_counts, np.uint32), "uint32_t"),
            pointer(self.addresses, "uint8_t *"),
        )
        first_superblock = offsets_of(-(-run_counts.ravel().astype(np.int64) // BLOCK**2))
        notes = np.zeros(first_superblock[-1], np.uint16)
        superblocks = int64s(first_superblock), pointer(notes, "uint16_t")
        self._held = model, router, arrays, superblocks
        self.struct = ffi.new(
            "dumpy_index *",
            (model.struct[0], router.struct[0], len(boxes), side_runs, *arrays, entries),
        )
        self.struct.has_copies = bool(run_counts[:, -1].any())
        self.struct.first_superblock, self.struct.superblock_notes = superblocks


class Scope:
    """What a search covers: a source, less the skipped rows, through an index or by scan."""

    def __init__(
        self,
        source: EntrySource,
        index: Index | None,
        skipped: Array | None,
        only_rows: Array | None = None,
        allowed: Spans | None = None,
    ) -> None:
        self.source = source
        self.index = index
        spans = ffi.NULL if allowed is None else allowed.pointer()
        read = source.struct
        if index is not None and isinstance(source, RowEntries):
            read = ffi.new("dumpy_source *", read[0])
            read.table = source.records.scattered_struct[0]
        self._held = skipped, only_rows, spans, read
        self.struct = ffi.new(
            "dumpy_scope *",
            (
                read,
                ffi.NULL if index is None else index.struct,
                pointer(skipped),
                0 if skipped is None else min(8 * len(skipped), source.records.rows),
                pointer(only_rows, "uint32_t"),
                0 if only_rows is None else len(only_rows),
                spans,
                0 if allowed is None else len(allowed.rows),
            ),
        )

    def search(self, call: KernelCall, settings: Settings, queries: Array) -> Answer:
        """Returns the hits of queries that are given as samples, one query along the first axis."""
        count = len(queries)
        assert queries.size == count * self.source.length * len(settings.channels)
        if queries.dtype not in _SAMPLE_TYPES or not queries.flags.c_contiguous:
            if count > 1 and queries.size > _CONVERTED_AT_A_TIME:
                return self._search_in_parts(call, settings, queries)
            queries = as_samples(queries)
        inputs = ffi.from_buffer(queries), queries.itemsize == 8, count
        return self._answer(call, lib.dumpy_search, settings, inputs, count)

    def search_from(self, call: KernelCall, settings: Settings, origins: Origins) -> Answer:
        """Returns the hits of queries that are stored series."""
        each = np.empty(len(origins.rows), "i8, i8, f8")
        each["f0"], each["f1"], each["f2"] = origins[:3]
        held = pointer(each, "dumpy_stored_query")
        struct = ffi.new("dumpy_stored_queries *", (held, len(each), *origins[3:5]))
        if origins.table:
            channels = ffi.new("uint32_t[]", origins.table.channels)
            struct.table, struct.channels = origins.table.records.struct, channels
        return self._answer(call, lib.dumpy_search_from, settings, (struct,), len(each))

    def _answer(
        self,
        call: KernelCall,
        function: Any,
        settings: Settings,
        inputs: tuple[Any, ...],
        count: int,
    ) -> Answer:
        """Calls a search function of C on `count` queries, and returns its columns as arrays."""
        answer = ffi.new(_ANSWER)
        try:
            request = _request(settings)
            call(function, self.struct, request.struct, *inputs, answer)
            hits = answer.hits
            size = 8 * (count + 1 + 4 * hits)
            if size <= _COPIED_BYTES:
                columns = bytearray(ffi.buffer(answer.columns, size))
            else:
                memory, answer.columns = answer.columns, ffi.NULL
                columns = ffi.buffer(ffi.gc(memory, _free), size)
        finally:
            _free(answer.columns)
        numbers, ids = np.frombuffer(columns, np.int64), count + 1
        rows, starts, distances = ids + hits, ids + 2 * hits, ids + 3 * hits
        return Answer(
            numbers[:ids],
            numbers[ids:rows],
            numbers[rows:starts],
            numbers[starts:distances],
            numbers[distances:].view(np.float64),
            answer,
        )

    def _search_in_parts(self, call: KernelCall, settings: Settings, queries: Array) -> Answer:
        """Searches a few queries at a time, so that converting them takes little memory."""
        count, parts = len(queries), []
        step = max(_CONVERTED_AT_A_TIME // queries[0].size, 1)
        for first in range(0, count, step):
            own = queries[first : first + step]
            progress = _part_of(call.progress, first / count, len(own) / count)
            part = KernelCall(call.control, call.subject, progress, call.load_run)
            parts.append(self.search(part, settings, own))
            call.control.poll()
        return Answer.joined(parts)


def _part_of(progress: Progress, before: float, share: float) -> Progress:
    """Returns a progress callback for a part of the work: this `share`, after `before` is done."""
    return None if progress is None else lambda done: progress(before + share * done)


_free = lib.dumpy_free


class _Request:
    """A `dumpy_request` made from settings, with the memory that it points to."""

    def __init__(self, settings: Settings) -> None:
        self._channels = ffi.new("uint32_t[]", settings.channels)
        fields = {_C_NAMES.get(name, name): value for name, value in settings._asdict().items()}
        fields["channels"], fields["channel_count"] = self._channels, len(settings.channels)
        fields["comparison"] = COMPARISON_CODES[settings.comparison]
        self.struct = ffi.new("dumpy_request *", fields)


_request = functools.lru_cache(maxsize=256)(_Request)
