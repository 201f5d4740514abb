"""Extents: the runs of records that make up recordings.

A row's first extent is in the table's own columns. Each append adds one to a log, whose blobs are
each sorted by row and then by age, and merge like the digits of a binary counter.

An extent that starts before the end of its row supersedes the steps from there on. It starts where
a block of the row does, so what stays of an earlier extent is whole records:

    written   0 to 1,000   1,000 to 1,100   768 to 1,050
    live      0 to 768     none             768 to 1,050
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dumpydb.common.model import NO_TIME, Array
from dumpydb.common.ranges import begin_runs, offsets_of, spread
from dumpydb.errors import CorruptionError
from dumpydb.kernels.records import WIDE
from dumpydb.storage.blobs import BlobWriter, DamagedBlobError
from dumpydb.storage.catalog import LENGTH, POSITION, TIMES, ExtentRun
from dumpydb.storage.tables.columns import Columns
from dumpydb.storage.tables.state import StoredTable, per_version

_FIELDS = 6
_LONGEST_RUN = 2**14
_USUALLY_ENOUGH = 32  # extents of a row, to reach back to a recent step


class Extents:
    """A list of extents: each one's row, first step, length, place in the file and timestamps."""

    def __init__(self, fields: Array) -> None:
        self.fields = fields
        self.rows, self.starts, self.lengths = fields[0], fields[1], fields[2]
        self.positions = fields[3]  # in the file, plus WIDE
        self.times = fields[4]  # the place of the first timestamp in the stream, or -1
        self.last_times = fields[5]  # NO_TIME where the stream must be asked

    @classmethod
    def of(
        cls,
        rows: Array,
        starts: Array | int,
        lengths: Array,
        positions: Array,
        times: Array | int,
        last_times: Array | int = NO_TIME,
    ) -> Extents:
        """Returns the extents with these fields. A single number serves for all of them."""
        fields = np.empty((_FIELDS, len(rows)), np.int64)
        for number, values in enumerate((rows, starts, lengths, positions, times, last_times)):
            fields[number] = values
        return cls(fields)

    @classmethod
    def merged(cls, oldest_first: Iterable[Extents]) -> Extents:
        """Returns several lists of extents as one, sorted by row and then by age."""
        fields = np.concatenate([part.fields for part in oldest_first], axis=1)
        return cls(fields.take(fields[0].argsort(kind="stable"), axis=1))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array) -> Extents:
        """Returns the extents at the positions `which`."""
        return Extents(self.fields.take(which, axis=1))

    @property
    def ends(self) -> Array:
        """The step after each extent's last."""
        return self.starts + self.lengths

    @property
    def are_wide(self) -> Array:
        """Whether each extent is stored as float64."""
        return self.positions & WIDE != 0

    def live_lengths(self) -> Array:
        """Returns how many steps of each of these sorted extents no later one supersedes."""
        # With the rows end to end, one running minimum serves them all.
        begins = np.flatnonzero(begin_runs(self.rows))
        row_ends = np.maximum.reduceat(self.ends, begins)
        starts = self.starts + offsets_of(row_ends)[:-1].repeat(np.diff(begins, append=len(self)))
        following = np.append(np.minimum.accumulate(starts[::-1])[::-1][1:], row_ends.sum())
        return np.clip(following - starts, 0, self.lengths)

    def live(self) -> Extents:
        """Returns the parts of these sorted extents that no later one supersedes."""
        fields = self.fields.copy()
        fields[2] = self.live_lengths()
        return Extents(fields.compress(fields[2] > 0, axis=1))

    def of_rows(self, rows: Array, most: int) -> Extents:
        """Returns the last `most` extents of each of `rows`. The extents must be sorted."""
        ends = self.rows.searchsorted(rows, "right")
        counts = np.minimum(ends - self.rows.searchsorted(rows), most)
        return self.take(spread(ends - counts, counts))


def _run(table: StoredTable, run: ExtentRun) -> Extents:
    """Returns the extents in one blob of the log of appends."""

    def decode(payload: memoryview) -> Extents:
        """Returns the extents in the blob, or raises DamagedBlobError."""
        if len(payload) != 8 * _FIELDS * run.size or not run.size:
            raise DamagedBlobError("its list of appends cannot be read")
        return Extents(np.frombuffer(bytes(payload), np.int64).reshape(_FIELDS, -1))

    return table.load(run.blob, decode)


def _first_extents(table: StoredTable, rows: Array) -> Extents:
    """Returns the extent with which each row was inserted, from the table's own columns."""
    columns = Columns(table)
    lengths, positions, times = (columns.numbers(each, rows) for each in (LENGTH, POSITION, TIMES))
    return Extents.of(rows, 0, lengths, positions, times)


@per_version
def written_extents(table: StoredTable) -> Extents:
    """Returns every extent in the file, even if superseded or deleted, sorted by row and age."""
    firsts = _first_extents(table, np.arange(table.record.rows))
    runs = [_run(table, run) for run in table.record.extents]
    return Extents.merged([firsts, *runs]) if runs else firsts


@per_version
def all_extents(table: StoredTable) -> Extents:
    """Returns the extents that now make up each row, deleted or not, sorted by row and start."""
    written = written_extents(table)
    return written.live() if table.record.superseded_bytes else written


def last_extents(table: StoredTable, rows: Array) -> Extents:
    """Returns each row's last extent. The log is read from its newest end, as far as needed."""
    if len(rows) == 1:  # a single append, spared the arithmetic below
        row = rows.item()
        for run in reversed(table.record.extents):
            extents = _run(table, run)
            if (end := int(extents.rows.searchsorted(row, "right"))) and extents.rows[
                end - 1
            ] == row:
                return Extents(extents.fields[:, end - 1 : end])
        return _first_extents(table, rows)
    found, missing = np.empty((_FIELDS, len(rows)), np.int64), np.arange(len(rows))
    for run in reversed(table.record.extents):
        extents, wanted = _run(table, run), rows[missing]
        at = extents.rows.searchsorted(wanted, "right") - 1
        found[:, missing] = extents.fields[:, at]
        missing = missing[extents.rows[at] != wanted]
        if not len(missing):
            return Extents(found)
    found[:, missing] = _first_extents(table, rows[missing]).fields
    return Extents(found)


def extents_from(table: StoredTable, rows: Array, steps: Array) -> Extents:
    """Returns the extents that end these rows, which ascend, back to those steps at least; sorted.

    The cost grows with their number, and not with the rows' lengths.
    """
    runs, most = [_run(table, run) for run in table.record.extents], _USUALLY_ENOUGH
    while True:
        parts = (run.of_rows(rows, most) for run in runs)
        found = Extents.merged([_first_extents(table, rows), *parts]).of_rows(rows, most)
        found = found.live() if table.record.superseded_bytes else found
        if (found.starts[begin_runs(found.rows)] <= steps).all():
            return found
        if most > sum(map(len, runs)):
            raise CorruptionError(f"Table {table.record.name} is damaged: a row lacks its start.")
        most *= 8


def with_extents(table: StoredTable, blobs: BlobWriter, new: Extents) -> tuple[ExtentRun, ...]:
    """Adds `new` to the log of appends, and returns the log's runs. Short last runs merge."""
    runs, parts, size = list(table.record.extents), [new], len(new)
    while runs and runs[-1].size <= min(size, _LONGEST_RUN - size):
        swallowed = runs.pop()
        parts.insert(0, _run(table, swallowed))
        size += swallowed.size
        blobs.free(swallowed.blob)
    merged = new if size == 1 else Extents.merged(parts)
    return (*runs, ExtentRun(blobs.put(merged.fields), size))
