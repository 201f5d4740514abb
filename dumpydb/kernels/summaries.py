"""SAX words, sketches and the runs that hold them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of
from dumpydb.kernels.binding import Buffer, KernelCall, ffi, int64s, lib, pointer
from dumpydb.kernels.lazy import MadeOnce

STAGE: int = lib.DUMPY_STAGE
BLOCK: int = lib.DUMPY_BLOCK
MAX_STAGES: int = lib.DUMPY_MAX_STAGES
MAX_SEGMENTS: int = lib.DUMPY_MAX_SEGMENTS
SYMBOLS: int = lib.DUMPY_SYMBOLS
_DETAIL = np.dtype([("entry", "<u4"), ("error", "<u2"), ("residual", "<u2"), ("word_error", "<u2")])


def box_type(segments: int) -> np.dtype[Any]:
    """Returns the dtype of the bounding box of a run's sketches (first stage) and SAX words."""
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

    @MadeOnce
    def summary_type(self) -> np.dtype[Any]:
        """The dtype of one entry's summary: its number, errors, sketch (`codes`) and SAX word."""
        codes, word = ("codes", "u1", len(self.origin)), ("word", "u1", (self.segments,))
        return np.dtype([*_DETAIL.descr, codes, word])

    @MadeOnce
    def struct(self) -> Any:
        """The model as a C `dumpy_model`."""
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
        """Returns the size of a run of `count` summaries."""
        return lib.dumpy_run_bytes(self.struct, count)

    def write_runs(
        self, control: Control, summaries: Array, counts: Array
    ) -> tuple[list[Array], Array]:
        """Encodes `summaries` as runs of `counts[i]` each, and returns the runs and their boxes."""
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

    def entries_in(self, run: Array, count: int) -> Array:
        """Returns the numbers of a run's `count` entries, in the run's own order."""
        return run[len(run) - count * _DETAIL.itemsize :].view(_DETAIL)["entry"]

    def read_run(self, run: Buffer, count: int) -> Array:
        """Decodes a run, and returns its `count` summaries."""
        assert len(run) == self.run_bytes(count)
        summaries = np.empty(count, self.summary_type)
        lib.dumpy_read_run(self.struct, ffi.from_buffer(run), count, pointer(summaries))
        return summaries
