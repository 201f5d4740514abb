"""Keeps an index current as its table changes.

New entries reach the tree in up to three stages, since editing it rewrites many leaves. With the
default options, in a tree of a million entries:

- up to 128 new entries *wait*, without summaries, and every query scans them;
- the insert that passes that number summarises them all as one *side run* (side_runs.py);
- past 32 side runs, or an eighth of the tree's size, they all go into the tree (editor.py).
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.index.build import check_size
from dumpydb.index.editor import Editor
from dumpydb.index.stored import StoredIndex, joined
from dumpydb.index.training import looseness, train
from dumpydb.kernels.entries import EntrySource, SupersededSpanEntries
from dumpydb.storage.blobs import NO_BLOB, BlobWriter
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import live_rows

# So many new entries may wait outside the tree, where every query scans them. A single insert then
# costs little more than its commit.
_MOST_WAITING = 128
# More become a side run, unless the tree is so small that it is quick to edit.
_SMALLEST_TREE_WITH_SIDE_RUNS = 2**16
_MOST_SIDE_RUNS = 32
_SIDE_SHARE = 1 / 8  # of the tree's entries
_REVIEW_AFTER = 0.25  # of the entries, written since the model was last found to fit
_LOOSENESS_TOLERATED = 1.25


def has_work(index: StoredIndex) -> bool:
    """Returns whether too many new entries are waiting. Raises if the index would be too large."""
    count = index.table.record.rows
    if index.options.pattern_length is not None:
        count = index.window_entries
        check_size(count, index.record.name)
    waiting = count - index.summarised
    return waiting > min(_MOST_WAITING, index.options.leaf_size // 4)


def has_room_for_side_run(index: StoredIndex) -> bool:
    """Returns whether the waiting entries may become a side run, rather than enter the tree."""
    size, outside = int(index.tree.nodes["size"][0]), index.source.count - index.record.entries
    return (
        size >= _SMALLEST_TREE_WITH_SIDE_RUNS
        and not index.options.makes_copies
        and len(index.side_runs) < _MOST_SIDE_RUNS
        and outside
        <= min(
            _SIDE_SHARE * size,
            index.table.control.buffer_bytes // 2 // index.model.summary_type.itemsize,
        )
    )


def add_side_run(index: StoredIndex, blobs: BlobWriter) -> IndexRecord:
    """Writes the waiting entries as a new side run, and returns the index's new record."""
    control, model = index.table.control, index.model
    summaries = index.source.summaries(control, model, index.live_entries_from(index.summarised))
    if len(summaries) == 0:
        return index.record
    (run,), (box,) = model.write_runs(control, summaries, np.array([len(summaries)]))
    added = np.array(
        [(blobs.put(run), len(summaries), index.source.count, box)], index.side_runs.dtype
    )
    blobs.free(index.record.side_runs)
    return index.record._replace(side_runs=blobs.put(index.side_runs.tobytes() + added.tobytes()))


def _review_is_due(index: StoredIndex, arriving: int) -> bool:
    """Returns whether, with `arriving` more entries, the model's fit should be checked again."""
    since = index.record.written + arriving - index.record.reviewed
    return since > _REVIEW_AFTER * int(index.tree.nodes["size"][0])


def is_outgrown(index: StoredIndex) -> bool:
    """Returns whether a fresh index would be cheaper than inserting, or would prune much better."""
    arriving = index.source.count - index.record.entries
    if arriving > index.tree.nodes["size"][0]:
        return True
    if not _review_is_due(index, arriving):
        return False
    table, source = index.table, index.source
    entries = source.entries_of(live_rows(table))
    fresh = train(
        table.control, source, entries, index.options, table.record.schema.series.normalized
    )
    now, afresh = (looseness(table.control, source, entries, each) for each in (index.model, fresh))
    return now > _LOOSENESS_TOLERATED * afresh + 0.01


def insert_waiting(index: StoredIndex, blobs: BlobWriter) -> IndexRecord:
    """Moves the waiting entries and the side runs into the tree, and returns the new record."""
    entries, editor = index.live_entries_from(index.summarised), Editor(index, blobs)
    known = index.live_summaries(index.side_runs[["run", "count"]].tolist())
    # As many as the side runs hold go in with them, so that a leaf is seldom rewritten twice.
    if len(known):
        first = index.source.summaries(index.table.control, index.model, entries[: len(known)])
        editor.insert_summaries(joined([known, first], index.model))
    editor.insert(entries[len(known) :])
    for blob in (*index.side_runs["run"].tolist(), index.record.side_runs):
        blobs.free(blob)
    arrived = len(entries) + len(known)
    written = index.record.written + arrived
    reviewed = written if _review_is_due(index, arrived) else index.record.reviewed
    record = index.record._replace(
        entries=index.source.count, written=written, reviewed=reviewed, side_runs=NO_BLOB
    )
    return with_tree(record, editor, blobs)


def delete_rows(index: StoredIndex, blobs: BlobWriter, rows: Array) -> IndexRecord:
    """Takes the entries of rows that were just deleted out of the tree; returns the new record."""
    return _without(index, blobs, index.source.entries_of(rows), index.source)


def delete_superseded(index: StoredIndex, blobs: BlobWriter, before: StoredIndex) -> IndexRecord:
    """Takes out the entries whose steps were replaced since `before`; returns the new record."""
    source = index.source
    assert isinstance(source, SupersededSpanEntries)
    return _without(index, blobs, source.superseded_since(before.source), before.source)


def _without(
    index: StoredIndex, blobs: BlobWriter, entries: Array, source: EntrySource
) -> IndexRecord:
    """Deletes those of `entries` that are in the tree, and returns the index's new record."""
    entries = entries[entries < index.record.entries]
    if len(entries) == 0:
        return index.record
    editor = Editor(index, blobs)
    editor.delete(entries, source)
    return with_tree(
        index.record._replace(written=index.record.written + len(entries)), editor, blobs
    )


def with_tree(record: IndexRecord, editor: Editor, blobs: BlobWriter) -> IndexRecord:
    """Stores the editor's tree in place of the old one, and returns the record that names it."""
    blobs.free(record.tree)
    return record._replace(tree=blobs.put(editor.tree.encode()))
