"""The rows that an append continues: where they end, in time and in value."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dumpydb.common.key_codes import codes_of, joint_codes
from dumpydb.common.model import NO_TIME, Array, Batch, Overlap, Ragged
from dumpydb.common.ranges import first_where
from dumpydb.convert.arrow import unchunked
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import Collection, Job, RowEnd, end_to_end
from dumpydb.formats.row_batches import StoredRows
from dumpydb.formats.shaping.destination import append_key
from dumpydb.times.durations import Duration
from dumpydb.times.grids import EvenRuns, TimeGrid
from dumpydb.times.zones import Zone

# So far is a stored row read back for a sample. A channel that is dead for longer has none.
_FURTHEST_BACK = 2**20


class EarlierSamples(NamedTuple):
    """The last sample before each series of an append, in each channel: (series, channels)."""

    values: Array  # NaN where there is none
    steps_back: Array  # from the series' first step
    times: Array

    @classmethod
    def none(cls, series: int, channels: int) -> EarlierSamples:
        """Returns the EarlierSamples of series that have no sample before them."""
        shape = series, channels
        return cls(np.full(shape, np.nan), np.ones(shape, np.int64), np.full(shape, NO_TIME))

    def take(self, series: Array) -> EarlierSamples:
        """Returns the earlier samples of the series at these positions."""
        return EarlierSamples(*(each[series] for each in self))


class ContinuedRows:
    """Matches the series of an append with the table's rows, and tells how those rows end.

    What earlier files of the same load have added to a row counts too. Nothing is read until it is
    asked for.
    """

    def __init__(self, collection: Collection, job: Job) -> None:
        self._collection, self._job = collection, job  # only its ids and key columns are read
        self._count = len(collection.series)

    @property
    def _stored(self) -> StoredRows:
        """The table's rows. Raises NotSupportedError in a load that cannot read them."""
        if self._job.stored is None:
            raise NotSupportedError("These options cannot be combined with append here.")
        return self._job.stored

    @cached_property
    def _identified(self) -> tuple[Batch, Sequence[str]]:
        """A batch of the series' ids and key columns, and the names of the key columns."""
        own, job = append_key(self._collection, self._job), self._job
        columns = {column.name: unchunked(values) for column, values in own.items()}
        batch = Batch(np.empty((self._count, 0)), columns, self._collection.ids)
        if job.identify is None:
            return batch, tuple(columns)
        return job.identify(batch, tuple(columns), job.earlier.series)

    @cached_property
    def _key_columns(self) -> dict[str, pa.Array]:
        """The values of the series' key columns, cast to the table's types."""
        (batch, key), target, found = self._identified, self._job.target, {}
        assert target is not None
        given = {name.lower(): values for name, values in batch.columns.items()}
        for column in map(target.column, key):
            values = given[column.name.lower()]
            try:
                found[column.name] = unchunked(values).cast(column.type.arrow)
            except pa.ArrowException:
                raise DataError(
                    f"Column {column.name} is {column.type.name}, so it cannot hold {values.type}."
                ) from None
        return found

    @cached_property
    def _rows(self) -> Array:
        """The stored row that each series continues, or -1 for a new key.

        Where it is not clear which row is meant, the table refuses the append later.
        """
        stored, ids = self._stored, self._identified[0].ids
        if not self._key_columns and ids is not None:
            return stored.find(ids)
        rows = stored.rows()
        if not self._key_columns:
            return np.full(self._count, rows[0] if len(rows) == 1 else -1)
        columns = self._key_columns.items()
        codes = joint_codes([codes_of(stored.column(name), own) for name, own in columns])
        row_of = np.full(codes.max() + 1, -1)
        row_of[codes[: len(rows)]] = rows
        return row_of[codes[len(rows) :]]

    @cached_property
    def _keys(self) -> list[tuple[str, ...]]:
        """Each series' key, or else its id, as text, to match it across the files of a load."""
        columns = [values.cast(pa.string()).to_pylist() for values in self._key_columns.values()]
        if not columns and (ids := self._identified[0].ids) is not None:
            columns = [ids.astype(str).tolist()]
        return list(zip(*columns, strict=True)) or [()] * self._count

    @cached_property
    def _unstored_ends(self) -> dict[int, RowEnd]:
        """The end that an earlier file of the load left, for each series that continues one."""
        ends = self._job.earlier.ends
        return {at: ends[key] for at, key in enumerate(self._keys) if key in ends} if ends else {}

    @cached_property
    def stored_last_times(self) -> Array:
        """The last timestamp in the table of each series' row, or NO_TIME.

        Unlike `last_times`, this ignores what earlier files of the load have added.
        """
        times = np.full(self._count, NO_TIME)
        if self._stored.has_times and (found := self._rows >= 0).any():
            stamps = self._stored.timestamps(self._rows[found])
            times[found] = stamps.at(np.arange(len(stamps.lengths)), stamps.lengths - 1)
        return times

    def last_times(self) -> Array:
        """Returns the last timestamp of each row; NO_TIME if it is new, or has none."""
        times, replaces = (
            self.stored_last_times.copy(),
            self._job.options.overlap is Overlap.REPLACE,
        )
        for series, end in self._unstored_ends.items():
            times[series] = end.time if replaces else max(end.time, times[series])
        return times

    def last_steps(self) -> Array:
        """Returns the time between the last two stored timestamps of each row, or else NaN."""
        steps, timed = (
            np.full(self._count, np.nan),
            np.flatnonzero(self.stored_last_times != NO_TIME),
        )
        stamps = self._stored.timestamps(self._rows[timed])
        each = np.flatnonzero(stamps.lengths > 1)
        own = timed[each]
        steps[own] = self.stored_last_times[own] - stamps.at(each, stamps.lengths[each] - 2)
        return steps

    @property
    def follow_earlier_file(self) -> Array:
        """Whether an earlier file of the load has added to each row."""
        return np.isin(np.arange(self._count), list(self._unstored_ends))

    def even_runs(self, step: Duration, zone: Zone | None) -> EvenRuns:
        """Returns the run of even steps that each row ends in, for its grid to go on from.

        The last timestamp may be rounded, and a grid from there would drift with every append.
        """
        origins = self.stored_last_times.copy()
        timed = np.flatnonzero(origins != NO_TIME)
        counts = (origins != NO_TIME).astype(np.int64)
        if len(timed) and not TimeGrid(origins, step, zone).has_equal_steps:
            stamps, lasts = self._stored.timestamps(self._rows[timed]), origins[timed]

            def lead_to_last(series: Array, positions: Array) -> Array:
                """Returns whether a grid from each position would hit its row's last timestamp."""
                grid = TimeGrid(stamps.at(series, positions), step, zone)
                ends = grid.times(np.arange(len(series)), stamps.lengths[series] - 1 - positions)
                return np.abs(ends - lasts[series]) <= 1

            each, starts = np.arange(len(timed)), np.zeros(len(timed), np.int64)
            broken = np.flatnonzero(~lead_to_last(each, starts))
            starts[broken] = first_where(
                lambda which, at: lead_to_last(broken[which], at), stamps.lengths[broken] - 1
            )
            origins[timed], counts[timed] = stamps.at(each, starts), stamps.lengths - starts
        for series, end in self._unstored_ends.items():
            if end.time != NO_TIME:
                origins[series], counts[series] = end.origin, end.steps
        return EvenRuns(origins, counts)

    def stored_step_counts(self, times: Array) -> tuple[Array, Array]:
        """Returns how many stored steps of each row come before its time, and how many it has."""
        found = np.flatnonzero(self._rows >= 0)
        before, lengths = np.zeros((2, self._count), np.int64)
        stamps = self._stored.timestamps(self._rows[found])
        reaches_back = times[found] <= self.stored_last_times[found]  # only those need a search
        before[found] = stamps.steps_before(np.where(reaches_back, times[found], NO_TIME))
        lengths[found] = stamps.lengths
        return before, lengths

    def earlier_samples(self, collection: Collection) -> EarlierSamples:
        """Returns the last sample before each series, to fill a gap at its start from."""
        stored, times = self._stored, collection.timeline
        earlier = EarlierSamples.none(self._count, collection.width)
        if not collection.lengths.all():
            return earlier
        steps = end_to_end(collection.series, self._job.scratch)
        heads = steps.first_values.reshape(self._count, -1)
        firsts = np.full(self._count, NO_TIME) if times is None else times.first_values
        is_wanted = np.isnan(heads)
        for series, end in self._unstored_ends.items():
            if end.time < firsts[series] or firsts[series] == NO_TIME:
                earlier.values[series], earlier.times[series] = end.samples, end.time
            is_wanted[series] = False
        if is_wanted.any():
            self._read_back(stored, is_wanted, self.stored_step_counts(firsts)[0], earlier)
        return earlier

    def _read_back(
        self, stored: StoredRows, is_wanted: Array, ends: Array, earlier: EarlierSamples
    ) -> None:
        """Enters the last stored samples before `ends` in `earlier`, reading ever further back."""
        done, count = 0, 1
        while done < _FURTHEST_BACK and len(
            own := np.flatnonzero(is_wanted.any(1) & (ends > done))
        ):
            for part in self._job.scratch.slices(len(own), count * is_wanted.shape[1]):
                series = own[part]
                starts = np.maximum(ends[series] - done - count, 0)
                whole = stored.series(self._rows[series])
                tails = Ragged.view(whole.slice(starts, ends[series] - done - starts).read())
                values = tails.values.reshape(len(tails.values), -1)
                known = np.where(np.isnan(values), -1, np.arange(len(values))[:, np.newaxis])
                lasts = np.maximum.reduceat(known, tails.offsets[:-1])
                which, channels = np.nonzero((lasts >= 0) & is_wanted[series])
                found, at = (series[which], channels), lasts[which, channels]
                positions = starts[which] + at - tails.offsets[which]
                earlier.values[found] = values[at, channels]
                earlier.steps_back[found] = ends[series[which]] - positions
                if stored.has_times:
                    stamps = stored.timestamps(self._rows[series])
                    earlier.times[found] = stamps.at(which, positions)
                is_wanted[found] = False
            done, count = done + count, 8 * count

    def remember_ends(self, collection: Collection) -> None:
        """Records how each series ends, so that the load's next file can go on from there."""
        earlier = self._job.earlier
        if self._count and collection.lengths.all():
            steps = end_to_end(collection.series, self._job.scratch)
            samples = steps.last_values.reshape(self._count, -1)
            lasts = np.full(self._count, NO_TIME)
            if collection.times is not None:
                lasts = collection.times[steps.offsets[1:] - 1]
            runs = collection.even_runs or EvenRuns(lasts, np.ones_like(lasts))
            is_last = (lasts >= self.last_times()) | (self._job.options.overlap is Overlap.REPLACE)
            for series in np.flatnonzero(is_last).tolist():
                origin, count, time = (int(each[series]) for each in (*runs, lasts))
                earlier.ends[self._keys[series]] = RowEnd(origin, count, time, samples[series])
        earlier.series += self._count
