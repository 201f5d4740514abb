"""Gathers the lines of the long layout into series, by their key."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import arrow_of, numpy_of, unchunked
from dumpydb.errors import DataError
from dumpydb.formats.infer.grid import Grid, take_ascending
from dumpydb.formats.scratch import ArraySpool, Scratch, TableSpool


def _key_runs(grid: Grid, columns: Sequence[int]) -> list[pa.Table]:
    """Returns the key of every line, run-length encoded, as a table for each chunk of lines.

    The lines of one series mostly come together, and hashing each line is slow.
    """
    for column in columns:
        if grid.cells(column).null_count:
            row = pc.index(grid.cells(column).is_null(), True).as_py()
            raise DataError(
                f"{grid.place(row, column)}: the key is missing. Fill it in, or name other "
                "columns with the option key."
            )

    def runs_in(rows: slice) -> pa.Table:
        """Returns each run of equal keys among `rows`: its key, and where it ends."""
        parts = [unchunked(grid.cells(column)[rows]) for column in columns]
        if len(parts) > 1:
            parts = [pc.binary_join_element_wise(*(p.cast(pa.string()) for p in parts), "\x1f")]
        runs = pc.run_end_encode(parts[0])
        return pa.table({"key": runs.values, "end": runs.run_ends})

    scratch = grid.job.scratch
    spool = TableSpool(scratch)
    for table in scratch.in_parallel(runs_in, scratch.slices(grid.rows, 4)):
        spool.append(table)
    return spool.finish()


def groups(grid: Grid, key: Sequence[int]) -> tuple[Array, Array, Array]:
    """Groups the lines by `key`. Returns each line's series, and each series' first line and size.

    The series are numbered in the order in which they first appear.
    """
    chunks = _key_runs(grid, key)
    distinct = pc.unique(pa.concat_tables(chunks)["key"])
    codes = ArraySpool(grid.job.scratch)
    firsts, sizes = np.empty(len(distinct), np.int64), np.zeros(len(distinct), np.int64)
    highest, start = -1, 0
    for runs in chunks:
        numbers, ends = numpy_of(pc.index_in(runs["key"], distinct)), numpy_of(runs["end"])
        lengths = np.diff(ends, prepend=0)
        so_far = np.maximum.accumulate(np.concatenate([[highest], numbers]))
        new = np.flatnonzero(np.diff(so_far))
        firsts[numbers[new]] = start + (ends[new] - lengths[new]).astype(np.int64)
        np.add.at(sizes, numbers, lengths)
        codes.append(np.repeat(numbers, lengths))
        highest, start = so_far[-1], start + int(ends[-1])
    return codes.finish(), firsts, sizes


def grouped_order(codes: Array, offsets: Array, scratch: Scratch) -> Array | None:
    """Returns the order that brings each series' lines together, or None if they are so.

    This is a counting sort of `codes`, a chunk at a time.
    """
    steps = (np.diff(codes[part.start : part.stop + 1]) for part in scratch.slices(len(codes)))
    if all((step >= 0).all() for step in steps):
        return None
    order, free = scratch.empty(len(codes), np.int64), offsets[:-1].copy()
    for part in scratch.slices(len(codes)):
        by_code = np.argsort(codes[part], kind="stable")
        sizes = np.bincount(codes[part], minlength=len(free))
        shifts = np.repeat(free - offsets_of(sizes)[:-1], sizes)
        order[shifts + np.arange(len(by_code))] = by_code + part.start
        free += sizes
    return order


def varies(grid: Grid, column: int, codes: Array, firsts: Array) -> bool:
    """Whether `column` changes within some series. `codes` and `firsts` are from `groups`."""
    cells = grid.cells(column)
    if cells.null_count == len(cells):
        return False
    if pa.types.is_nested(cells.type):
        return True
    expected = unchunked(take_ascending(cells, firsts))
    return not all(
        part.equals(expected.take(arrow_of(codes[start : start + len(part)])))
        for start, part in grid.pieces(cells)
    )
