"""The option `cut`: rows of one length from longer series."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.shaping.time_grid import samples_in
from dumpydb.formats.text.timestamps import timestamps_of
from dumpydb.formats.values import arrow_of
from dumpydb.model import Array, Batch, Ragged, Series
from dumpydb.ranges import offsets_of
from dumpydb.wording import counted

_SOURCE, _START, _TIME = "source", "source_start", "source_time"


class Pieces:
    def __init__(self, collection: Collection, job: Job, name: str) -> None:
        self._collection, self._job = collection, job
        self.length = samples_in(job.options.cut or 1, "cut", collection, job)
        self._step = samples_in(job.options.step or self.length, "step", collection, job)
        self._firsts = offsets_of(self._per_series(name))
        self.count = int(self._firsts[-1])
        if collection.has_gaps and job.options.missing == "skip":
            self._count_whole(name)
        own = {key.lower() for key in collection.columns}
        has_room = job.target is None or job.declared(_TIME) is not None
        self._times = collection.timeline if has_room and _TIME not in own else None

    def _per_series(self, name: str) -> Array:
        collection, job = self._collection, self._job
        if taken := [key for key in collection.columns if key.lower() in (_SOURCE, _START)]:
            raise DataError(f"{name} already has a column {taken[0]}, which cut would add.")
        counts = np.maximum((collection.lengths - self.length) // self._step + 1, 0)
        if len(counts) and not counts.any():
            raise DataError(
                f"cut = {self.length} is longer than every series of {name}; "
                f"the longest has {counted(int(collection.lengths.max()), 'sample')}."
            )
        step = counted(self._step, "sample")
        job.note(f"cut from {counted(len(counts), 'series')}, a row every {step}")
        if short := int((counts == 0).sum()):
            job.note(f"{counted(short, 'series')} too short to cut")
        return counts

    def _count_whole(self, name: str) -> None:
        total, self.count = self.count, sum(len(rows) for rows, _, _ in self._chunks())
        if total and not self.count:
            raise DataError(
                f"Every piece of {name} has a missing sample, so missing = 'skip' leaves no "
                "series. Cut shorter pieces, or use missing = 'interpolate' or missing = 'keep'."
            )
        if total > self.count:
            self._job.note(f"{counted(total - self.count, 'piece')} with missing samples skipped")

    @property
    def added_columns(self) -> dict[str, pa.Array]:
        """Without rows."""
        none = np.empty(0, np.int64)
        return self._added(none, none)

    def _added(self, rows: Array, starts: Array) -> dict[str, pa.Array]:
        ids, times = self._collection.ids, self._times
        added = {_SOURCE: arrow_of(rows if ids is None else ids[rows]), _START: arrow_of(starts)}
        if times is not None:
            added[_TIME] = timestamps_of(times.values[times.offsets[rows] + starts])
        return added

    def _chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Some pieces at a time: the series and the start of each, and their samples."""
        collection, options = self._collection, self._job.options
        size = max(self.length, options.fixed_length or 0) * collection.width
        for part in self._job.scratch.slices(int(self._firsts[-1]), size):
            numbers = np.arange(part.start, part.stop)
            rows = np.searchsorted(self._firsts, numbers, "right") - 1
            starts = (numbers - self._firsts[rows]) * self._step
            positions = starts[:, np.newaxis] + np.arange(self.length)
            samples = samples_at(collection.series, rows, positions)
            if collection.has_gaps and options.missing == "skip":
                whole = ~np.isnan(samples).any(axis=tuple(range(1, samples.ndim)))
                rows, starts, samples = rows[whole], starts[whole], samples[whole]
            if len(rows):
                yield rows, starts, samples

    def batches(self) -> Iterator[Batch]:
        for rows, starts, samples in self._chunks():
            touched = slice(int(rows[0]), int(rows[-1]) + 1)
            picks = arrow_of(rows - touched.start)
            columns = {
                name: old[touched].take(picks) for name, old in self._collection.columns.items()
            }
            yield Batch(samples, columns | self._added(rows, starts))


def samples_at(series: Series, rows: Array, positions: Array) -> Array:
    """`positions` has a row for each of `rows`; any channels come between those two axes."""
    if isinstance(series, Ragged):
        steps = series.values[series.offsets[rows, np.newaxis] + positions]
    else:
        steps = series.swapaxes(1, -1)[rows[:, np.newaxis], positions]
    return steps.swapaxes(1, -1)
