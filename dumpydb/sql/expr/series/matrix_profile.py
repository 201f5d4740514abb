"""The function profile."""

from __future__ import annotations

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import MAX_SERIES_LENGTH, Array, Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.engine.search.window_census import Remedies, too_short
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.errors import DataWarning, warn
from dumpydb.kernels.records import Records
from dumpydb.kernels.search import Settings
from dumpydb.sql.expr.series.gathered import Gathered
from dumpydb.sql.expr.series.parts import duration_of
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series_vectors import InMemory, SeriesVector, as_series, chunks
from dumpydb.sql.expr.step_times import StepTimes
from dumpydb.sql.expr.vectors import Vector, constant_value
from dumpydb.times.steps import StepSurvey, Timestamps, samples_in, warn_of_long_windows


class _OfWindows(SeriesVector):
    """A value for each window, which has the time of the window's first step."""

    may_have_gaps = True

    def __init__(self, values: SeriesVector, firsts: SeriesVector) -> None:
        self.size = values.size
        self._values = values
        self._firsts = firsts

    @property
    def lengths(self) -> Array:
        return self._values.lengths

    def dtype(self) -> type:
        return np.float64

    def are_raw(self) -> Array:
        return self._firsts.are_raw()

    def identity(self) -> list[Array]:
        return [*self._values.identity(), *self._firsts.identity()]

    def take(self, positions: Array) -> SeriesVector:
        return _OfWindows(self._values.take(positions), self._firsts.take(positions))

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return _OfWindows(self._values.slice(starts, lengths), self._firsts.slice(starts, lengths))

    def detached(self) -> SeriesVector:
        return _OfWindows(self._values, self._firsts.detached())

    def read(self) -> Series:
        return self._values.read()

    def times(self) -> StepTimes:
        return self._firsts.times()


def profile(control: Control, operand: Vector, extent: Vector) -> Vector:
    """Worked out at once: it costs too much to be repeated for each use."""
    series = as_series(operand)
    if repeats := Repeats.among(series.identity(), series.size):
        return profile(control, series.take(repeats.firsts), extent).take(repeats.numbers)
    are_raw = series.are_raw()
    if are_raw.all() or not are_raw.any():
        return _profile(control, series, extent, normalized=not are_raw.all())
    places = [np.flatnonzero(are_raw), np.flatnonzero(~are_raw)]  # of a UNION ALL
    parts = [_profile(control, series.take(at), extent, not are_raw[at[0]]) for at in places]
    return Gathered(parts, places, series.size)


def _profile(
    control: Control, series: SeriesVector, extent: Vector, normalized: bool
) -> SeriesVector:
    from dumpydb.engine.discovery.questions import checked_length, profiles_of

    length = checked_length(_samples(series, extent), normalized)
    counts = np.maximum(series.lengths - length + 1, 0)
    long_enough, parts = series.take(np.flatnonzero(counts)), [np.empty(0)]
    settings = Settings(k=1, exclusion=length, channels=tuple(range(series.width)))
    for (chunk,) in chunks([long_enough], long_enough.size) if long_enough.size else ():
        rows = Ragged.view(as_series(chunk).read())
        records = Records.in_memory(control, rows, series.width, normalized)
        parts.append(profiles_of(records, np.arange(chunk.size), length, settings, control)[0])
    values = InMemory.of(Ragged(np.concatenate(parts), offsets_of(counts)), may_have_gaps=True)
    known_before = offsets_of(~np.isnan(values.steps))[offsets_of(counts)]
    if len(blank := np.flatnonzero(np.diff(known_before) == 0)):
        why = _why_blank(control, series.take(blank[:1]), length, settings, normalized)
        which = f" for {len(blank):,} of {series.size:,} series. In the first" * (series.size > 1)
        warn(DataWarning(f"The profile has no value{which}: {why}"))
    return _OfWindows(values, series.slice(np.zeros_like(counts), counts))


def _why_blank(
    control: Control, one: SeriesVector, length: int, settings: Settings, normalized: bool
) -> str:
    from dumpydb.engine.discovery.questions import why_no_profile

    if one.lengths[0] < length:
        return too_short(int(one.lengths[0]), length)
    records = Records.in_memory(control, Ragged.view(one.read()), one.width, normalized)
    zero = np.zeros(1, np.int64)
    stored = StoredSeries(records, control.threads, (), zero, zero, one.lengths, one.channels)
    remedies = Remedies(channels="channel(s, name)", too_close="a smaller length")
    return why_no_profile(stored, length, settings, control, remedies)


def _samples(series: SeriesVector, extent: Vector) -> object:
    duration = duration_of(extent)
    if duration is None:
        return constant_value(extent, "The length of a profile")
    if not series.size:
        return 2  # any length will do for no rows
    stamps = Timestamps(series.lengths, lambda rows, at: series.take(rows).times().at(at))
    are_timed = series.times().are_known().all()
    survey = StepSurvey.of(stamps, duration, series.size) if are_timed else None
    length = samples_in(duration, survey, "The length")
    warn_of_long_windows(stamps, duration, min(length, MAX_SERIES_LENGTH))
    return length
