"""The deletion bitmap: a bit for each row, in pages.

One bit serves the table, its indexes and every fuzzy copy, and joins a filter in a single test.
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import groups
from dumpydb.storage.blobs import NO_BLOB, BlobWriter, DamagedBlobError
from dumpydb.storage.tables.state import StoredTable, per_version

PAGE_ROWS = 2**17


def _decode(payload: memoryview) -> Array:
    """Returns the page of the bitmap in a blob, or raises DamagedBlobError."""
    if len(payload) != PAGE_ROWS // 8:
        raise DamagedBlobError("a page of its deletion bitmap has the wrong size")
    return np.frombuffer(bytes(payload), np.uint8)


def _page(table: StoredTable, blob: int) -> Array:
    """Returns the page of the bitmap in `blob`, which for NO_BLOB is all zeros."""
    return np.zeros(PAGE_ROWS // 8, np.uint8) if blob == NO_BLOB else table.load(blob, _decode)


@per_version
def deleted_bits(table: StoredTable) -> Array | None:
    """Returns the whole bitmap, lowest bit first, or None if no row is deleted.

    Rows past its end are live.
    """
    pages = table.record.bitmap
    if not pages:
        return None
    return np.concatenate([_page(table, blob) for blob in pages])


def is_live(table: StoredTable, rows: Array) -> Array:
    """Returns whether each row is not deleted."""
    bits = deleted_bits(table)
    if bits is None:
        return np.ones(len(rows), bool)
    return (rows >= 8 * len(bits)) | (bits.take(rows >> 3, mode="clip") >> (rows & 7) & 1 == 0)


@per_version
def live_rows(table: StoredTable) -> Array:
    """Returns the rows that are not deleted, in ascending order."""
    bits, count = deleted_bits(table), table.record.rows
    if bits is None:
        rows = np.arange(count)
    else:
        rows = np.flatnonzero(np.unpackbits(bits, count=count, bitorder="little") == 0)
    rows.flags.writeable = False
    return rows


def skipped_bits(passes: Array) -> Array:
    """Returns a filter as a bitmap like `deleted_bits`, set for the rows that do not pass."""
    return ~np.packbits(passes, bitorder="little")


def with_deleted(table: StoredTable, blobs: BlobWriter, rows: Array) -> tuple[int, ...]:
    """Writes the bitmap's pages with these rows marked deleted, and returns every page's blob."""
    pages = list(table.record.bitmap)
    for number, positions in groups(rows // PAGE_ROWS):
        pages += [NO_BLOB] * (number + 1 - len(pages))
        deleted = np.zeros(PAGE_ROWS, bool)
        deleted[rows[positions] % PAGE_ROWS] = True
        page = _page(table, pages[number]) | np.packbits(deleted, bitorder="little")
        blobs.free(pages[number])
        pages[number] = blobs.put(page)
    return tuple(pages)


def renumbered(table: StoredTable, rows: Array) -> Array:
    """Returns the numbers that these live rows will have once the deleted ones are gone."""
    if not table.record.deleted_rows:
        return rows
    numbers = np.zeros(table.record.rows, np.uint32)
    numbers[live_rows(table)] = np.arange(table.record.live_rows, dtype=np.uint32)
    return numbers[rows]
