"""One index of one version of a table, for reading."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import CorruptionError
from dumpydb.index.options import IndexOptions
from dumpydb.index.side_runs import decode_side_runs, side_run_type
from dumpydb.index.split import Shaping
from dumpydb.index.training import decode_model
from dumpydb.index.tree import COPIES, MAIN, TAIL, Tree
from dumpydb.kernels.entries import (
    EntrySource,
    RowEntries,
    SpanEntries,
    Spans,
    SupersededSpanEntries,
    WindowEntries,
)
from dumpydb.kernels.summaries import Model
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import is_live
from dumpydb.storage.tables.extents import written_extents
from dumpydb.storage.tables.series import records_of
from dumpydb.storage.tables.state import PerModel, StoredTable, per_version

WINDOWS_PER_ENTRY = 2
_ROOM_LEFT_AT_MOST = 0.2  # of a pack, once as many entries have been written as it was built with


def source_for(table: StoredTable, options: IndexOptions) -> EntrySource:
    """Returns the table's rows or windows, as the entries of an index with these options."""
    return _source(table, options.pattern_length)


@per_version
def _source(table: StoredTable, pattern_length: int | None) -> EntrySource:
    """Returns the table's whole rows as entries or, with `pattern_length`, its windows."""
    if pattern_length is None:
        return RowEntries(records_of(table))
    if not table.record.extents:
        return WindowEntries(records_of(table), pattern_length, WINDOWS_PER_ENTRY)
    # An extent brings the windows that end in it, so an append leaves every number as it was.
    records, extents = records_of(table), written_extents(table)
    order, starts = extents.positions.argsort(), extents.starts - pattern_length + 1
    spans = Spans(extents.rows, starts, starts + extents.lengths).take(order)
    if not table.record.superseded_bytes:
        return SpanEntries(records, pattern_length, WINDOWS_PER_ENTRY, spans)
    ends = (starts + extents.live_lengths())[order]
    return SupersededSpanEntries(records, pattern_length, WINDOWS_PER_ENTRY, spans, ends)


class _Counted(NamedTuple):
    """How many entries a pattern index had when its table's file ended at `file_end`."""

    file_end: tuple[int, int]  # as it was then
    entries: int


_COUNTED = PerModel[_Counted]()


def _file_end(table: StoredTable) -> tuple[int, int]:
    """Returns the number and size of the table's file, which change with any new series."""
    return table.record.file, table.record.file_bytes


def count_new_windows(
    before: StoredTable, after: StoredTable, starts: Array, lengths: Array
) -> None:
    """Updates each pattern index's cached count of entries for the extents that `after` adds.

    `starts` and `lengths` describe those extents. The cache spares an append a pass over them all.
    """
    for index in after.record.indexes:
        known = _COUNTED.get(before, index)
        if known is not None and known.file_end == _file_end(before):
            windows = (starts + lengths - index.options["pattern_length"] + 1).clip(0, lengths)
            added = int((-(-windows // WINDOWS_PER_ENTRY)).sum())
            _COUNTED.set(after, index, _Counted(_file_end(after), known.entries + added))


class StoredIndex:
    """One index of one version of a table. Its parts are read from blobs on first use."""

    def __init__(self, table: StoredTable, record: IndexRecord) -> None:
        self.table = table
        self.record = record
        self.options = IndexOptions(**record.options)
        self._remedy = f" REINDEX {table.record.name} rebuilds its index {record.name}."

    @property
    def model(self) -> Model:
        """The index's SAX breakpoints and the basis of its sketches."""
        return self.table.load(self.record.model, decode_model, self._remedy)

    @property
    def tree(self) -> Tree:
        segments = self.model.segments
        return self.table.load(self.record.tree, lambda p: Tree.decode(p, segments), self._remedy)

    @property
    def side_runs(self) -> Array:
        """The list of side runs, oldest first, as `side_run_type` describes it."""
        blob, segments = self.record.side_runs, self.model.segments
        if blob == NO_BLOB:
            return np.empty(0, side_run_type(segments))
        return self.table.load(blob, lambda p: decode_side_runs(p, segments), self._remedy)

    @property
    def summarised(self) -> int:
        """The number of the first entry that is neither in the tree nor in a side run."""
        return (
            self.record.entries
            if self.record.side_runs == NO_BLOB
            else int(self.side_runs["end"][-1])
        )

    @property
    def source(self) -> EntrySource:
        """The table's rows or windows, as this index numbers and reads them."""
        return source_for(self.table, self.options)

    @property
    def window_entries(self) -> int:
        """`source.count` of a pattern index, from a cache if possible, which is much quicker."""
        known = _COUNTED.get(self.table, self.record)
        if known is None or known.file_end != _file_end(self.table):
            known = _Counted(_file_end(self.table), self.source.count)
            _COUNTED.set(self.table, self.record, known)
        return known.entries

    @property
    def shaping(self) -> Shaping:
        """The settings for splitting and packing. Packs leave room if the index is much edited."""
        churn = min(self.record.written / max(self.record.built, 1), 1)
        room = int(self.options.leaf_size * _ROOM_LEFT_AT_MOST * churn)
        return Shaping(self.options, self.options.leaf_size - room, self.table.control)

    def damage(self, problem: str) -> CorruptionError:
        """Returns the error that reports `problem` in this index, and says how to mend it."""
        return CorruptionError(
            f"Table {self.table.record.name} is damaged: {problem}.{self._remedy}"
        )

    def is_live(self, entries: Array) -> Array:
        """Returns whether each entry's row is undeleted, and its steps have not been replaced."""
        return is_live(self.table, self.source.rows_of(entries)) & self.source.are_current(entries)

    def run(self, blob: int, count: int) -> memoryview:
        """Returns the bytes of the run in `blob`, and checks that it holds `count` summaries."""

        def checked(payload: memoryview) -> memoryview:
            """Returns the payload, or raises if its size is not that of `count` summaries."""
            if len(payload) != self.model.run_bytes(count):
                raise DamagedBlobError("a leaf of an index has the wrong size")
            return payload

        return self.table.read(blob, checked, self._remedy)

    def summaries(self, tree: Tree, leaf: int, kinds: Iterable[int] = (MAIN, TAIL)) -> Array:
        """Returns the summaries of the live entries in a leaf's runs of these kinds."""
        node = tree.nodes[leaf]
        runs = list(zip(node["runs"].tolist(), node["counts"].tolist(), strict=True))
        return self.live_summaries(runs[kind] for kind in kinds)

    def live_summaries(self, runs: Iterable[tuple[int, int]]) -> Array:
        """Returns the summaries of the live entries in some runs, each given as (blob, count)."""
        model = self.model
        found = joined([model.read_run(self.run(*run), run[1]) for run in runs if run[1]], model)
        has_dead = self.table.record.deleted_rows or self.table.record.superseded_bytes
        return select(found, self.is_live(found["entry"])) if has_dead else found

    def statistics(self) -> dict[str, int | float]:
        """Returns the index's figures for the user: rows, leaves, height, bytes and so on."""
        tree, model = self.tree, self.model
        leaves = tree.nodes[tree.leaves]
        counts = np.append(leaves["counts"], self.side_runs["count"])
        sizes, runs = np.unique(counts[counts > 0], return_counts=True)
        run_bytes = sum(
            model.run_bytes(size) * n for size, n in zip(sizes.tolist(), runs.tolist(), strict=True)
        )
        with_copies = tree.leaves[leaves["counts"][:, COPIES] > 0].tolist()
        entries = int(tree.nodes["size"][0]) + len(self.live_entries_from(self.record.entries))
        return {
            "rows": self.table.record.live_rows,
            "leaves": len(leaves),
            "nodes": len(tree.nodes),
            "height": len(tree.levels()),
            "fill_factor": entries / (len(leaves) * self.options.leaf_size),
            "copies": sum(len(self.summaries(tree, leaf, [COPIES])) for leaf in with_copies),
            "bytes": run_bytes
            + tree.nodes.nbytes
            + tree.routes.nbytes
            + model.basis.nbytes
            + model.edges.nbytes,
        }

    def live_entries_from(self, first: int) -> Array:
        """Returns the live entries whose numbers are `first` or more."""
        entries = np.arange(first, self.source.count, dtype=np.uint32)
        return entries[self.is_live(entries)]


# NumPy copies structured items field by field, but plain bytes in one move.
def select(summaries: Array, which: Array) -> Array:
    """Returns `summaries[which]`, for a mask or positions, but faster."""
    rows = _bytes_of(summaries)
    return _summaries_of(
        rows[which] if which.dtype == bool else rows.take(which, 0), summaries.dtype
    )


def joined(parts: list[Array], model: Model) -> Array:
    """Returns several arrays of summaries, or none, as one."""
    if len(parts) < 2:
        return parts[0] if parts else np.empty(0, model.summary_type)
    return _summaries_of(np.concatenate([_bytes_of(part) for part in parts]), model.summary_type)


def _bytes_of(summaries: Array) -> Array:
    """Returns a view of summaries as a matrix of bytes, with a row for each."""
    return np.ndarray((len(summaries), summaries.itemsize), np.uint8, summaries)


def _summaries_of(rows: Array, kind: np.dtype[Any]) -> Array:
    """Returns a view of a matrix of bytes as summaries of the dtype `kind`."""
    return np.ndarray(len(rows), kind, rows)
