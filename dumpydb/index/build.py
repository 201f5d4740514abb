"""Builds a whole index: Algorithm 1 of Wang et al., "Dumpy", SIGMOD 2023.

The first pass over the series (`design`) computes every entry's SAX word, and grows the tree from
those alone. The second (`write_index`) reads the series leaf by leaf, and writes their summaries.

For example, rows 0 to 4 have the words (00, 00), (11, 01), (01, 11), (10, 10) and (00, 01). With a
leaf size of 3, a split on the first segment gives two leaves: rows 0, 2 and 4, and rows 1 and 3.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import CorruptionError, OperationalError
from dumpydb.index.fuzzy import choose_copies
from dumpydb.index.leaves import LeafWriter
from dumpydb.index.options import IndexOptions
from dumpydb.index.split import Shaping, grow
from dumpydb.index.stored import WINDOWS_PER_ENTRY, StoredIndex, source_for
from dumpydb.index.training import encode_model, train
from dumpydb.index.tree import COPIES, MAIN, Tree, whole_space
from dumpydb.kernels.binding import Progress
from dumpydb.kernels.summaries import Model
from dumpydb.storage.blobs import BlobWriter
from dumpydb.storage.catalog import MAX_ROWS, IndexRecord
from dumpydb.storage.tables.bitmap import live_rows
from dumpydb.storage.tables.series import rows_in_file_order
from dumpydb.storage.tables.state import StoredTable

_ROWS_FOR_A_THREAD = 2**14


class Blueprint(NamedTuple):
    """An index's model, its tree and the entries of each leaf, before any leaf is written."""

    name: str
    options: IndexOptions
    model: Model
    tree: Tree
    members: Array  # entries, leaf by leaf
    copies: Array  # likewise
    copy_leaves: Array


def check_size(entries: int, name: str) -> None:
    """Raises if index `name` would have too many entries.

    Only a pattern index can, since a table's rows have the same limit.
    """
    if entries > MAX_ROWS:
        raise OperationalError(
            f"Index {name} would pass the limit of {MAX_ROWS * WINDOWS_PER_ENTRY:,} windows."
        )


def design(table: StoredTable, name: str, options: IndexOptions, progress: Progress) -> Blueprint:
    """Trains the model, computes every live entry's SAX word, and grows the tree from the words.

    This is the first pass of a build, and writes nothing.
    """
    source, control = source_for(table, options), table.control
    check_size(source.count, name)
    entries = source.entries_of(rows_in_file_order(table))
    model = train(control, source, entries, options, table.record.schema.series.normalized)
    words = source.words(control, model, entries, progress)
    shaping = Shaping(options, options.leaf_size, control)
    grown = grow(words, entries, whole_space(options.segments, options.bits), shaping, is_root=True)
    positions, copy_leaves = choose_copies(grown.tree, words, options)
    return Blueprint(name, options, model, *grown, entries[positions], copy_leaves)


def write_runs_for_rewrite(
    table: StoredTable, blobs: BlobWriter, blueprint: Blueprint, new_rows: Array
) -> Iterator[Array]:
    """Writes the main runs of an index on whole rows, for a table that is being rewritten.

    The runs list `new_rows`, the numbers that the blueprint's members will have in the new table.
    It yields the old rows of a few leaves at a time, in the runs' order. Rows that are copied at
    once, and in that order, are still in the processor's cache, and will lie beside similar ones.
    """
    control, model, tree = table.control, blueprint.model, blueprint.tree
    source = source_for(table, blueprint.options)
    writer = LeafWriter(control, model, blobs.put, control.threads * _ROWS_FOR_A_THREAD)

    def summarise(own: slice) -> Array:
        summaries = source.summaries(control, model, blueprint.members[own])
        summaries["entry"] = new_rows[own]
        return summaries

    live = live_rows(table)
    for runs, sizes in writer.write_in_parts(summarise, tree, tree.leaves, MAIN, tree.leaf_sizes):
        yield live[np.concatenate(list(map(model.entries_in, runs, sizes)))]


def write_index(
    table: StoredTable, blobs: BlobWriter, blueprint: Blueprint, progress: Progress
) -> IndexRecord:
    """Writes every leaf's summaries, the model and the tree, and returns the index's record."""
    tree, source = blueprint.tree, source_for(table, blueprint.options)
    writer, sizes = LeafWriter(table.control, blueprint.model, blobs.put), tree.leaf_sizes
    writer.write_from_series(source, tree, tree.leaves, MAIN, blueprint.members, sizes, progress)
    return finish_index(table, blobs, blueprint)


def finish_index(table: StoredTable, blobs: BlobWriter, blueprint: Blueprint) -> IndexRecord:
    """Writes the fuzzy copies, the model and the tree, and returns the index's record.

    The leaves' main runs must have been written.
    """
    name, options, model, tree, members, copies, copy_leaves = blueprint
    source, writer = source_for(table, options), LeafWriter(table.control, model, blobs.put)
    leaves, counts = np.unique(copy_leaves, return_counts=True)
    writer.write_from_series(source, tree, leaves, COPIES, copies, counts)
    return IndexRecord(
        name=name,
        options=options._asdict(),
        model=blobs.put(encode_model(model)),
        tree=blobs.put(tree.encode()),
        entries=source.count,
        built=len(members),
        written=0,
        reviewed=0,
    )


def index_blobs(index: StoredIndex) -> list[int] | None:
    """Returns every blob that an index uses, or None if it is too damaged to tell."""
    with contextlib.suppress(CorruptionError):
        record, sides = index.record, index.side_runs["run"].tolist()
        own = record.model, record.tree, record.side_runs
        return [*filter(None, own), *index.tree.run_blobs(), *sides]
    return None
