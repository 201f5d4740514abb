"""Keeps an index current as its table changes."""

from __future__ import annotations

from dumpydb.index.build import check_size
from dumpydb.index.editor import Editor
from dumpydb.index.stored import StoredIndex
from dumpydb.index.training import looseness, train
from dumpydb.model import Array
from dumpydb.storage.blobs import BlobWriter
from dumpydb.storage.catalog import IndexRecord
from dumpydb.storage.tables.bitmap import live_rows

# So many new entries may wait outside the tree, where every query scans them. A single insert then
# costs little more than its commit.
_MOST_WAITING = 128
_REVIEW_AFTER = 0.25  # of the entries, written since the model was last found to fit
_LOOSENESS_TOLERATED = 1.25


def has_work(index: StoredIndex) -> bool:
    count = index.table.record.rows
    if index.options.pattern_length is not None:
        check_size(index.source, index.record.name)
        count = index.source.count
    waiting = count - index.record.entries
    return waiting > min(_MOST_WAITING, index.options.leaf_size // 4)


def _review_is_due(index: StoredIndex, arriving: int) -> bool:
    since = index.record.written + arriving - index.record.reviewed
    return since > _REVIEW_AFTER * int(index.tree.nodes["size"][0])


def is_outgrown(index: StoredIndex) -> bool:
    """Whether a fresh index would be cheaper than inserting, or would prune much better."""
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
    entries, editor = index.waiting_entries(), Editor(index, blobs)
    editor.insert(entries)
    written = index.record.written + len(entries)
    reviewed = written if _review_is_due(index, len(entries)) else index.record.reviewed
    record = index.record._replace(entries=index.source.count, written=written, reviewed=reviewed)
    return with_tree(record, editor, blobs)


def delete_rows(index: StoredIndex, blobs: BlobWriter, rows: Array) -> IndexRecord:
    entries = index.source.entries_of(rows)
    entries = entries[entries < index.record.entries]
    if len(entries) == 0:
        return index.record
    editor = Editor(index, blobs)
    editor.delete(entries)
    return with_tree(
        index.record._replace(written=index.record.written + len(entries)), editor, blobs
    )


def with_tree(record: IndexRecord, editor: Editor, blobs: BlobWriter) -> IndexRecord:
    blobs.free(record.tree)
    return record._replace(tree=blobs.put(editor.tree.encode()))
