"""Profiles of single rows, which may be in a table or in memory: a value for each window."""

from __future__ import annotations

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged
from dumpydb.common.wording import counted
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.engine.discovery.concatenating import (
    TableRows,
    concatenate,
    eligible_positions,
    positions_of_windows,
)
from dumpydb.engine.discovery.lengths import window_length
from dumpydb.engine.discovery.profiles import find_profile
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.engine.discovery.references import EachOther, Past
from dumpydb.engine.discovery.window_candidates import WindowCandidates
from dumpydb.engine.discovery.windows_against import WindowsAgainst
from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import table_settings
from dumpydb.engine.search.window_census import OF_A_SEARCH, Remedies, WindowCensus, every_window
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.kernels.pairs import NO_PARTNER
from dumpydb.kernels.records import Records
from dumpydb.kernels.search import Direction, Settings, TableChannels
from dumpydb.storage.tables.series import records_of

_DISTANCES_AT_A_TIME = 2**20


def row_profile(
    table: TableView,
    row: Array,
    request: Request,
    length: object,
    against: EachOther | Past | Array,
) -> tuple[Array, Array]:
    """Returns the matrix profile of one row, as `profiles_of` does; warns if it is all NaN.

    An array is another series, as (channels, time), with the searched channels in their order.
    """
    records, column, control = records_of(table), table.schema.series, table.control
    samples = window_length(table, length, request.comparison_in(column), row)
    if samples > (steps := int(records.lengths_of(row)[0])):
        raise DataError(f"The length is {samples:,}, but the series has {counted(steps, 'step')}.")
    settings = table_settings(table, request, samples)
    reference: EachOther | Past | TableRows
    if isinstance(against, np.ndarray):
        check_reference_length(against.shape[-1], samples)
        steps_first = against[np.argsort(request.listed_channels(column))].T
        series = Ragged(steps_first, np.array([0, len(steps_first)]))
        other = Records.in_memory(control, series, len(against), column.normalized)
        reference = TableChannels(other, tuple(range(len(against)))), np.zeros(1, np.int64)
    else:
        reference = against
    distances, starts = profiles_of(records, row, samples, settings, control, reference)
    if np.isnan(distances).all():
        is_joined = isinstance(against, np.ndarray)
        why = why_no_profile(table.series(row), samples, settings, control, OF_A_SEARCH, is_joined)
        warn(DataWarning(f"The profile of id {table.ids(row)[0]} has no value: {why}"))
    return distances, starts


def check_reference_length(steps: int, length: int) -> None:
    """Raises DataError if a series of so many steps is too short to be a profile's reference."""
    if steps < length:
        problem = f"The reference is too short for windows of {length:,}"
        raise DataError(f"{problem}: it has {counted(steps, 'step')}.")


def why_no_profile(
    series: StoredSeries,
    length: int,
    settings: Settings,
    control: Control,
    remedies: Remedies,
    is_joined: bool,
) -> str:
    """Explains why no window of one whole series has a neighbour, in it or in a reference."""
    table = TableChannels(series.records, settings.channels)
    concatenated = concatenate([(table, series.rows)], length, settings)
    progress = ProgressMeter(control, series.records.name, "Reading")
    eligible = len(eligible_positions(concatenated, positions_of_windows(concatenated), progress))
    if eligible and is_joined:
        return "every window of the reference has a gap, or is flat and so has no shape to compare."
    windows = every_window(series).within(series.records, length)
    census = WindowCensus(series, windows, length, list(settings.channels), control)
    return census.explanation(eligible, remedies)


def profiles_of(
    records: Records,
    rows: Array,
    length: int,
    settings: Settings,
    control: Control,
    against: EachOther | Past | TableRows,
) -> tuple[Array, Array]:
    """Returns the rows' matrix profiles, end to end: the distance and start of each neighbour.

    A window's neighbour is in its own row, or in the one row of another table; where it has none,
    the values are NaN and NO_PARTNER. Under DTW, several rows cannot be their own partners.
    """
    tables = [(TableChannels(records, settings.channels), rows)]
    concatenated = concatenate(
        [*tables, against] if isinstance(against, tuple) else tables, length, settings
    )
    progress = ProgressMeter(control, records.name, "Comparing windows")
    progress.begin_part(0, 0)
    windows = positions_of_windows(concatenated, slice(len(rows)))
    positions = eligible_positions(concatenated, windows, progress)
    progress.begin_part(0, 1)
    candidates: CandidateSet
    if isinstance(against, EachOther):
        candidates = WindowCandidates(concatenated, positions, progress, within_rows=len(rows) > 1)
    elif isinstance(against, Past):
        shared = concatenated, positions, progress, windows
        candidates = WindowsAgainst(*shared, Direction.EARLIER_ONLY).without_the_earliest()
    else:
        reference = positions_of_windows(concatenated, slice(len(rows), None))
        candidates = WindowsAgainst(concatenated, positions, progress, reference)
    found = find_profile(candidates)
    paired, size = found.partners != NO_PARTNER, concatenated.offsets[len(rows)]
    distances, starts = np.full(size, np.nan), np.full(size, NO_PARTNER)
    distances[candidates.positions[paired]] = found.distances[paired]
    starts[candidates.positions[paired]] = concatenated.rows_and_starts(found.partners[paired])[1]
    every = windows.positions()
    return distances[every], starts[every]


def distance_profiles(
    series: Records, patterns: Records, pattern_of_row: Array, settings: Settings, control: Control
) -> Array:
    """Returns the distance from each window of each row to that row's pattern, end to end.

    The patterns have one length. A distance is NaN where the window has a gap.
    """
    tables = [
        (TableChannels(each, settings.channels), np.arange(each.rows))
        for each in (series, patterns)
    ]
    length = int(patterns.lengths_of(np.zeros(1, np.int64))[0])
    concatenated = concatenate(tables, length, settings)
    windows, parts = positions_of_windows(concatenated, slice(series.rows)), [np.empty(0)]
    progress, done = ProgressMeter(control, series.name, "Comparing windows"), 0
    for positions in windows.in_parts(_DISTANCES_AT_A_TIME):
        own = pattern_of_row[concatenated.row_indices(positions)]
        call = progress.call(done / windows.count, len(positions) / windows.count)
        parts.append(
            concatenated.distances(call, positions, concatenated.offsets[series.rows + own])
        )
        done += len(positions)
    distances = np.concatenate(parts)
    return np.where(np.isinf(distances), np.nan, distances)
