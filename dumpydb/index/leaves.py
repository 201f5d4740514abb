"""Writes the runs of leaves, through a bounded buffer. A run is a blob of entries' summaries."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import bounded_slices, offsets_of
from dumpydb.index.tree import MAIN, TAIL, Tree
from dumpydb.kernels.binding import Buffer, Progress
from dumpydb.kernels.entries import EntrySource
from dumpydb.kernels.summaries import Model
from dumpydb.storage.catalog import MAX_ROWS


class LeafWriter:
    """Encodes runs, stores each through `put`, and enters them in a tree's leaves."""

    def __init__(
        self,
        control: Control,
        model: Model,
        put: Callable[[Buffer], int],
        most_entries: int = MAX_ROWS,
    ) -> None:
        """`most_entries` further limits how many entries are summarised at a time."""
        self._control = control
        self._model = model
        self._put = put
        fitting = min(control.buffer_bytes, 2**25) // 2 // model.summary_type.itemsize
        self.entries_at_a_time = max(min(fitting, most_entries), 1)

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

        def summarise(own: slice) -> Array:
            return source.summaries(self._control, self._model, entries[own])

        done = 0
        for _, sizes in self.write_in_parts(summarise, tree, leaves, kind, counts):
            done += int(sizes.sum())
            if progress is not None:
                progress(done / max(len(entries), 1))

    def write_in_parts(
        self,
        summarise: Callable[[slice], Array],
        tree: Tree,
        leaves: Array,
        kind: int,
        counts: Array,
    ) -> Iterator[tuple[list[Array], Array]]:
        """Gives each leaf a run of `counts[i]` summaries, a few leaves at a time.

        `summarise` returns the summaries of a slice of the entries, which lie leaf by leaf. Each
        part's runs and their sizes are yielded once they are written.
        """
        offsets = offsets_of(counts)
        for part in bounded_slices(offsets, self.entries_at_a_time):
            summaries = summarise(slice(offsets[part.start], offsets[part.stop]))
            yield self.write(tree, leaves[part], kind, summaries, counts[part]), counts[part]
            self._control.poll()
