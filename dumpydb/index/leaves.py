"""Writes the runs of leaves, through a bounded buffer. A run is a blob of entries' summaries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import bounded_slices, offsets_of
from dumpydb.index.tree import MAIN, TAIL, Tree
from dumpydb.kernels.binding import Buffer, Progress
from dumpydb.kernels.entries import EntrySource
from dumpydb.kernels.summaries import Model


class LeafWriter:
    """Encodes runs, stores each through `put`, and enters them in a tree's leaves."""

    def __init__(self, control: Control, model: Model, put: Callable[[Buffer], int]) -> None:
        self._control = control
        self._model = model
        self._put = put
        self.entries_at_a_time = max(
            min(control.buffer_bytes, 2**25) // 2 // model.summary_type.itemsize, 1
        )

    def write(
        self, tree: Tree, leaves: Array, kind: int, summaries: Array, counts: Array
    ) -> list[Array]:
        """Gives each of `leaves` a run of the next `counts[i]` summaries, and returns the runs.

        A main run sets the leaf's bounding box, and a tail widens it.
        """
        runs, boxes = self._model.write_runs(self._control, summaries, counts)
        nodes = tree.nodes
        nodes["runs"][leaves, kind] = [self._put(run) if len(run) else 0 for run in runs]
        nodes["counts"][leaves, kind] = counts
        if kind == TAIL:
            before = nodes["box"][leaves]
            for part in ("sketch", "word"):
                for field, widest in (
                    ("low", np.minimum),
                    ("high", np.maximum),
                    ("error", np.maximum),
                ):
                    boxes[part][field] = widest(boxes[part][field], before[part][field])
        if kind in (MAIN, TAIL):
            nodes["box"][leaves] = boxes
        return runs

    def write_from_series(
        self,
        source: EntrySource,
        tree: Tree,
        leaves: Array,
        kind: int,
        entries: Array,
        counts: Array,
        progress: Progress = None,
    ) -> None:
        """Summarises `entries` from their series, and gives each leaf a run of `counts[i]`."""
        offsets = offsets_of(counts)
        for part in bounded_slices(offsets, self.entries_at_a_time):
            own = entries[offsets[part.start] : offsets[part.stop]]
            summaries = source.summaries(self._control, self._model, own)
            self.write(tree, leaves[part], kind, summaries, counts[part])
            self._control.poll()
            if progress is not None:
                progress(offsets[part.stop] / max(offsets[-1], 1))
