"""The option `cut`: rows of one length from longer series."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dumpydb.common.model import Array, Batch, Ragged, Series
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import arrow_of
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.shaping.piece_starts import piece_starts
from dumpydb.formats.text.timestamps import timestamps_of

_SOURCE, _START, _TIME = "source", "source_start", "source_time"


class Pieces:
    """The rows of one length that the option `cut` makes of a collection's series."""

    def __init__(self, collection: Collection, job: Job, name: str) -> None:
        self._collection, self._job = collection, job
        if taken := [key for key in collection.columns if key.lower() in (_SOURCE, _START)]:
            raise DataError(f"{name} already has a column {taken[0]}, which cut would add.")
        self.length, self._starts = piece_starts(collection, job, name)
        self.count = int(self._starts.firsts[-1])
        self._skips_gaps = collection.has_gaps and job.options.missing != "keep"
        if self._skips_gaps:
            self._count_whole(name)
        own = {key.lower() for key in collection.columns}
        has_room = job.target is None or job.declared(_TIME) is not None
        self._times = collection.timeline if has_room and _TIME not in own else None

    def _count_whole(self, name: str) -> None:
        """Sets `count` to the pieces without a gap, and refuses a cut that leaves none."""
        total, self.count = self.count, sum(len(rows) for rows, _, _ in self._chunks())
        policy = self._job.options.missing
        if total and not self.count:
            raise DataError(
                f"Every piece of {name} has a missing sample, so missing = '{policy}' leaves no "
                "series. Cut shorter pieces, or use missing = 'interpolate' or missing = 'keep'."
            )
        if total > self.count:
            skipped = f"{counted(total - self.count, 'piece')} with missing samples skipped"
            self._job.note(skipped if policy == "skip" else LoadWarning(skipped))

    @property
    def added_columns(self) -> dict[str, pa.Array]:
        """The columns that `cut` adds, such as `source`, as empty arrays of their types."""
        none = np.empty(0, np.int64)
        return self._added(none, none)

    def _added(self, rows: Array, starts: Array) -> dict[str, pa.Array]:
        """Returns the columns `source`, `source_start` and `source_time` for some pieces."""
        ids, times = self._collection.ids, self._times
        added = {_SOURCE: arrow_of(rows if ids is None else ids[rows]), _START: arrow_of(starts)}
        if times is not None:
            added[_TIME] = timestamps_of(times.values[times.offsets[rows] + starts])
        return added

    def _chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yields some pieces at a time: the series and the start of each, and their samples."""
        collection, options = self._collection, self._job.options
        size = max(self.length, options.fixed_length or 0) * collection.width
        for part in self._job.scratch.slices(int(self._starts.firsts[-1]), size):
            numbers = np.arange(part.start, part.stop)
            rows = np.searchsorted(self._starts.firsts, numbers, "right") - 1
            starts = self._starts.of(numbers, rows)
            positions = starts[:, np.newaxis] + np.arange(self.length)
            samples = samples_at(collection.series, rows, positions)
            if self._skips_gaps:
                whole = ~np.isnan(samples).any(axis=tuple(range(1, samples.ndim)))
                rows, starts, samples = rows[whole], starts[whole], samples[whole]
            if len(rows):
                yield rows, starts, samples

    def batches(self) -> Iterator[Batch]:
        """Yields the pieces as rows, each with the scalar columns of its series and its source."""
        for rows, starts, samples in self._chunks():
            touched = slice(int(rows[0]), int(rows[-1]) + 1)
            picks = arrow_of(rows - touched.start)
            columns = {
                name: old[touched].take(picks) for name, old in self._collection.columns.items()
            }
            yield Batch(samples, columns | self._added(rows, starts))


def samples_at(series: Series, rows: Array, positions: Array) -> Array:
    """Returns for each of `rows` its samples at one row of `positions`.

    The result is (rows, positions), or with channels (rows, channels, positions).
    """
    if isinstance(series, Ragged):
        steps = series.values[series.offsets[rows, np.newaxis] + positions]
    else:
        steps = series.swapaxes(1, -1)[rows[:, np.newaxis], positions]
    return steps.swapaxes(1, -1)
