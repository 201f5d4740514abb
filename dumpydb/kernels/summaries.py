"""SAX words, sketches and the runs that hold them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dumpydb.control import Control
from dumpydb.kernels.binding import Buffer, KernelCall, Progress, ffi, int64s, lib, pointer
from dumpydb.kernels.records import Records
from dumpydb.model import Array
from dumpydb.ranges import offsets_of, spread

STAGE: int = lib.DUMPY_STAGE
BLOCK: int = lib.DUMPY_BLOCK
MAX_STAGES: int = lib.DUMPY_MAX_STAGES
MAX_SEGMENTS: int = lib.DUMPY_MAX_SEGMENTS
SYMBOLS: int = lib.DUMPY_SYMBOLS


def box_type(segments: int) -> np.dtype[Any]:
    """The bounding box of a run's sketches (first stage) and of its SAX words."""
    sketch = [("low", "u1", STAGE), ("high", "u1", STAGE), ("error", "<f4")]
    word = [("low", "u1", (segments,)), ("high", "u1", (segments,)), ("error", "<f4")]
    return np.dtype([("sketch", sketch), ("word", word)])


@dataclass(frozen=True, eq=False)
class Model:
    """What an index has learned from its data; `dumpy_model` describes the fields."""

    symbols: int
    unit: float
    edges: Array
    mean: Array
    basis: Array
    origin: Array
    steps: Array

    @property
    def segments(self) -> int:
        return len(self.edges)

    @cached_property
    def summary_type(self) -> np.dtype[Any]:
        detail = [("entry", "<u4"), ("error", "<u2"), ("residual", "<u2"), ("word_error", "<u2")]
        codes, word = ("codes", "u1", len(self.origin)), ("word", "u1", (self.segments,))
        return np.dtype([*detail, codes, word])

    @cached_property
    def struct(self) -> Any:
        return ffi.new(
            "dumpy_model *",
            {
                "segments": self.segments,
                "symbols": self.symbols,
                "edges": pointer(self.edges, "double"),
                "stages": len(self.steps),
                "coarse_length": len(self.mean),
                "mean": pointer(self.mean, "double"),
                "unit": self.unit,
                "basis": pointer(self.basis, "float"),
                "origin": pointer(self.origin, "float"),
                "steps": pointer(self.steps, "float"),
            },
        )

    def run_bytes(self, count: int) -> int:
        return lib.dumpy_run_bytes(self.struct, count)

    def write_runs(
        self, control: Control, summaries: Array, counts: Array
    ) -> tuple[list[Array], Array]:
        """One run for each count, and the runs' boxes."""
        assert summaries.dtype == self.summary_type and counts.sum() == len(summaries)
        positions = offsets_of(np.array([self.run_bytes(count) for count in counts.tolist()], int))
        out, boxes = (
            np.empty(positions[-1], np.uint8),
            np.empty(len(counts), box_type(self.segments)),
        )
        KernelCall(control)(
            lib.dumpy_write_runs,
            self.struct,
            pointer(np.ascontiguousarray(summaries)),
            int64s(offsets_of(counts)),
            len(counts),
            int64s(positions),
            pointer(out),
            pointer(boxes),
        )
        return np.split(out, positions[1:])[:-1], boxes

    def read_run(self, run: Buffer, count: int) -> Array:
        assert len(run) == self.run_bytes(count)
        summaries = np.empty(count, self.summary_type)
        lib.dumpy_read_run(self.struct, ffi.from_buffer(run), count, pointer(summaries))
        return summaries


class EntrySource:
    """A table's rows as entries: each a whole row, or a few neighbouring windows of one."""

    def __init__(self, records: Records, length: int, windows_per_entry: int = 0) -> None:
        self.records = records
        self.length = length
        self.windows_per_entry = windows_per_entry
        self.count = records.rows
        self._first_entry = None
        if windows_per_entry:
            self._first_entry = offsets_of(
                -(-self.windows_in(np.arange(records.rows)) // windows_per_entry)
            )
            self.count = int(self._first_entry[-1])
        self.struct = ffi.new(
            "dumpy_source *",
            (records.struct[0], length, windows_per_entry, pointer(self._first_entry, "int64_t")),
        )

    def windows_in(self, rows: Array) -> Array:
        return np.maximum(self.records.lengths_of(rows) - self.length + 1, 0)

    def entries_of(self, rows: Array) -> Array:
        if self._first_entry is None:
            return rows.astype(np.uint32)
        first = self._first_entry[rows]
        return spread(first, self._first_entry[rows + 1] - first).astype(np.uint32)

    def entries_at(self, rows: Array, starts: Array) -> Array:
        if self._first_entry is None:
            return rows
        return self._first_entry[rows] + starts // self.windows_per_entry

    def rows_of(self, entries: Array) -> Array:
        if self._first_entry is None:
            return entries
        return self._first_entry.searchsorted(entries, "right") - 1

    def read(self, control: Control, entries: Array) -> Array:
        """Each entry's first series, as it is compared."""
        out = np.empty((len(entries), self.length))
        self._each(KernelCall(control, self.records.name), lib.dumpy_read_entries, (), entries, out)
        return out

    def words(
        self, control: Control, model: Model, entries: Array, progress: Progress = None
    ) -> Array:
        out = np.empty((len(entries), model.segments), np.uint8)
        call = KernelCall(control, self.records.name, progress)
        self._each(call, lib.dumpy_sax_words, (model.struct,), entries, out)
        return out

    def summaries(self, control: Control, model: Model, entries: Array) -> Array:
        out = np.empty(len(entries), model.summary_type)
        call = KernelCall(control, self.records.name)
        self._each(call, lib.dumpy_summarise, (model.struct,), entries, out)
        return out

    def _each(
        self, call: KernelCall, function: Any, extra: tuple[Any, ...], entries: Array, out: Array
    ) -> None:
        numbers = pointer(np.ascontiguousarray(entries, np.uint32), "uint32_t")
        ctype = "double" if out.dtype == np.float64 else "uint8_t"
        call(function, self.struct, *extra, numbers, len(entries), pointer(out, ctype))

    def bounds(self, model: Model, query: Array, window: int, entry: int) -> Array:
        """The sketch, SAX word, LB_Keogh and LB_Improved bounds on one entry's distance."""
        out, values = np.empty(4), pointer(np.ascontiguousarray(query, np.float64), "double")
        KernelCall(Control(), self.records.name)(
            lib.dumpy_bounds,
            self.struct,
            model.struct,
            values,
            window,
            entry,
            pointer(out, "double"),
        )
        return out
