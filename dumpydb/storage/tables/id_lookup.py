"""Finds a row by its id, through a few runs that are sorted by id, the newest last.

A table's first rows are *dense* as long as each has its own number for its id, and need no run.
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.storage.blobs import BlobWriter, DamagedBlobError
from dumpydb.storage.catalog import IdRun
from dumpydb.storage.tables.bitmap import is_live
from dumpydb.storage.tables.state import StoredTable

_LONGEST_RUN = 2**22


def _load(table: StoredTable, run: IdRun) -> tuple[Array, Array]:
    """Returns the sorted ids in one run, and their rows."""

    def decode(payload: memoryview) -> tuple[Array, Array]:
        """Returns the ids and rows in the blob, or raises DamagedBlobError."""
        if len(payload) != 12 * run.size or run.size == 0:
            raise DamagedBlobError("its id lookup has the wrong size")
        rows = np.frombuffer(payload, np.uint32, run.size, 8 * run.size)
        if rows.max() >= table.record.rows:
            raise DamagedBlobError("its id lookup names a row that it does not have")
        return np.frombuffer(payload, np.int64, run.size), rows

    return table.load(run.blob, decode)


def find_rows(table: StoredTable, ids: Array) -> Array:
    """Returns the live row that has each id, or -1."""
    record = table.record
    is_plain = record.dense_rows == record.rows and not record.deleted_rows
    if is_plain and len(ids) == 1 and 0 <= ids.item() < record.rows:  # spared the arithmetic below
        return ids.copy()
    rows = np.where((ids >= 0) & (ids < table.record.dense_rows), ids, -1)
    for run in table.record.id_runs:
        asked = np.flatnonzero((ids >= run.lowest) & (ids <= run.highest))
        if len(asked):
            # An id that was replaced appears again; its last row is the only one that can be live.
            stored_ids, stored_rows = _load(table, run)
            last = stored_ids.searchsorted(ids[asked], "right") - 1
            found = stored_ids[last] == ids[asked]
            rows[asked[found]] = stored_rows[last[found]]
    rows[~is_live(table, np.maximum(rows, 0))] = -1
    return rows


def with_ids(table: StoredTable, blobs: BlobWriter, ids: Array) -> tuple[int, tuple[IdRun, ...]]:
    """Adds the ids of new rows to the lookup; returns the new `dense_rows` and the new runs."""
    record = table.record
    rows = np.arange(record.rows, record.rows + len(ids))
    dense, runs = record.dense_rows, list(record.id_runs)
    if dense == record.rows:
        differing = np.flatnonzero(ids != rows)
        more = int(differing[0]) if len(differing) else len(ids)
        dense, ids, rows = dense + more, ids[more:], rows[more:]
    if len(ids) == 0:
        return dense, tuple(runs)
    while runs and runs[-1].size <= len(ids) and runs[-1].size + len(ids) <= _LONGEST_RUN:
        run = runs.pop()
        older_ids, older_rows = _load(table, run)
        ids, rows = np.concatenate([older_ids, ids]), np.concatenate([older_rows, rows])
        blobs.free(run.blob)
    order = ids.argsort(kind="stable")
    blob = blobs.put(ids[order].tobytes() + rows[order].astype(np.uint32).tobytes())
    return dense, (*runs, IdRun(blob, len(ids), int(ids[order[0]]), int(ids[order[-1]])))
