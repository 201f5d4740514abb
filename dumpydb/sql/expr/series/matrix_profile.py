"""The functions profile and distance_profile, which give a value for each window of a series."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import MAX_SERIES_LENGTH, Array, Comparison, Ragged, Series
from dumpydb.common.ranges import groups, offsets_of, spread
from dumpydb.engine.reader import Reader
from dumpydb.engine.search.window_census import Remedies, too_short
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.kernels.records import Records
from dumpydb.kernels.search import Settings, TableChannels
from dumpydb.sql.expr.series.channel_matching import matched_pair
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

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        return _OfWindows(self._values, self._firsts.with_snapshot(reader))

    def read(self) -> Series:
        return self._values.read()

    def times(self) -> StepTimes:
        return self._firsts.times()


def profile(control: Control, operand: Vector, extent: Vector, *reference: Vector) -> Vector:
    """Returns each window's distance to its neighbour: in its own series, or in `reference`.

    It is worked out at once, as it costs too much to be repeated for each use.
    """
    series = [as_series(operand)]
    if reference:
        series = list(matched_pair(series[0], as_series(reference[0])))
    return _for_each_kind(series, partial(_profile, control, extent))


def distance_profile(control: Control, operand: Vector, pattern: Vector) -> Vector:
    """Returns each window's distance to the pattern, as MATCHING measures it."""
    pair = matched_pair(as_series(operand), as_series(pattern))
    return _for_each_kind(list(pair), partial(_distance_profile, control))


def _for_each_kind(
    operands: list[SeriesVector], compute: Callable[..., SeriesVector]
) -> SeriesVector:
    """Calls `compute(comparison, *operands)` once for the raw rows and once for the others.

    The first operand decides which a row is. Rows that repeat another are computed once.
    """
    size = operands[0].size
    if repeats := Repeats.among([key for each in operands for key in each.identity()], size):
        distinct = [each.take(repeats.firsts) for each in operands]
        return _for_each_kind(distinct, compute).take(repeats.numbers)
    are_raw = operands[0].are_raw()
    if are_raw.all() or not are_raw.any():
        return compute(Comparison.RAW if are_raw.all() else Comparison.NORMALIZED, *operands)
    places = [np.flatnonzero(are_raw), np.flatnonzero(~are_raw)]  # of a UNION ALL
    parts = [_for_each_kind([each.take(at) for each in operands], compute) for at in places]
    return Gathered(parts, places, size)


def _in_memory(control: Control, series: Vector) -> Records:
    """Returns series, none of them empty, as records that the kernels can compare."""
    vector = as_series(series)
    return Records.in_memory(control, Ragged.view(vector.read()), vector.width, normalized=False)


def _of_windows(series: SeriesVector, counts: Array, values: Array) -> SeriesVector:
    """Returns `counts[i]` of the values for series i, with the times of its first steps."""
    rows = InMemory.of(Ragged(values, offsets_of(counts)), may_have_gaps=True)
    return _OfWindows(rows, series.slice(np.zeros_like(counts), counts))


def _profile(
    control: Control,
    extent: Vector,
    comparison: Comparison,
    series: SeriesVector,
    *reference: SeriesVector,
) -> SeriesVector:
    """Returns the matrix profiles, and warns if one has no value."""
    from dumpydb.engine.discovery.lengths import checked_length
    from dumpydb.engine.discovery.references import EachOther
    from dumpydb.engine.discovery.row_profiles import check_reference_length, profiles_of

    length = checked_length(_samples(series, extent), comparison)
    is_timed = reference and duration_of(extent) and reference[0].times().are_known().all()
    if is_timed and (theirs := _samples(reference[0], extent)) != length:
        raise DataError(
            f"The length is {length:,} steps in the series, but {theirs:,} in the reference. "
            "Load both with the same `every`."
        )
    counts = np.maximum(series.lengths - length + 1, 0)
    channels, parts = tuple(range(series.width)), [np.empty(0)]
    settings = Settings(k=1, comparison=comparison, exclusion=length, channels=channels)
    operands = [each.take(np.flatnonzero(counts)) for each in (series, *reference)]
    if reference and series.size:
        check_reference_length(int(reference[0].lengths.min()), length)
    for chunk in chunks(operands, operands[0].size) if operands[0].size else ():
        records, rows = _in_memory(control, chunk[0]), np.arange(chunk[0].size)
        if not reference:
            parts.append(profiles_of(records, rows, length, settings, control, EachOther())[0])
            continue
        others = TableChannels(_in_memory(control, chunk[1]), channels)
        for row in rows[:, np.newaxis]:  # each has a reference of its own, and so its own join
            parts.append(profiles_of(records, row, length, settings, control, (others, row))[0])
    values = np.concatenate(parts)
    if len(blank := _without_a_value(counts, values)):
        why = _why_blank(control, series.take(blank[:1]), length, settings, bool(reference))
        _warn_of_blanks("profile", len(blank), series.size, why)
    return _of_windows(series, counts, values)


def _without_a_value(counts: Array, values: Array) -> Array:
    """Returns the indices of the profiles that are empty or all NaN. `counts` are their sizes."""
    return np.flatnonzero(np.diff(offsets_of(~np.isnan(values))[offsets_of(counts)]) == 0)


def _warn_of_blanks(noun: str, blank: int, total: int, why: str) -> None:
    """Warns that `blank` of `total` profiles have no value, with the reason for the first."""
    which = f" for {blank:,} of {total:,} series. In the first" * (total > 1)
    warn(DataWarning(f"The {noun} has no value{which}: {why}"))


def _why_blank(
    control: Control, one: SeriesVector, length: int, settings: Settings, is_joined: bool
) -> str:
    """Explains why no window of one series has a neighbour."""
    from dumpydb.engine.discovery.row_profiles import why_no_profile

    if one.lengths[0] < length:
        return too_short(int(one.lengths[0]), length)
    records, zero = _in_memory(control, one), np.zeros(1, np.int64)
    stored = StoredSeries(records, control.threads, (), zero, zero, one.lengths, one.channels)
    remedies = Remedies(
        channels="channel(s, name)",
        too_close="a smaller length",
        flat="store the series in a RAW column, which compares values",
    )
    return why_no_profile(stored, length, settings, control, remedies, is_joined)


def _distance_profile(
    control: Control, comparison: Comparison, series: SeriesVector, pattern: SeriesVector
) -> SeriesVector:
    """Returns the distance profiles. Warns if one has no value."""
    from dumpydb.engine.discovery.row_profiles import distance_profiles

    if series.size and not pattern.lengths.min():
        raise DataError("The pattern of distance_profile is empty.")
    counts = np.maximum(series.lengths - pattern.lengths + 1, 0)
    values, offsets = np.empty(counts.sum()), offsets_of(counts)
    settings = Settings(k=1, comparison=comparison, channels=tuple(range(series.width)))
    for _, alike in groups(pattern.lengths):
        rows, done = alike[counts[alike] > 0], 0
        for some, patterns in chunks([series.take(rows), pattern.take(rows)], len(rows)):
            if not some.size:
                break
            own, done = rows[done : done + some.size], done + some.size
            repeats = Repeats.among(as_series(patterns).identity(), some.size)
            distinct = _in_memory(control, patterns.take(repeats.firsts))
            if distinct.struct.has_gaps:
                raise DataError("The pattern of distance_profile has a gap.")
            values[spread(offsets[own], counts[own])] = distance_profiles(
                _in_memory(control, some), distinct, repeats.numbers, settings, control
            )
    if len(blank := _without_a_value(counts, values)):
        steps, length = int(series.lengths[blank[0]]), int(pattern.lengths[blank[0]])
        why = too_short(steps, length) if steps < length else "every window has a gap."
        _warn_of_blanks("distance profile", len(blank), series.size, why)
    return _of_windows(series, counts, values)


def _samples(series: SeriesVector, extent: Vector) -> object:
    """Returns the length of a window as it was given, or in samples if it is a duration."""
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
