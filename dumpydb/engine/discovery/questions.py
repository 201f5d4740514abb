"""Discovery's entry points: they list the candidates, run an algorithm, and report its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dumpydb.common.arguments import shown, whole_number
from dumpydb.common.control import Control
from dumpydb.common.model import MAX_SERIES_LENGTH, Array
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.common.wording import counted
from dumpydb.engine.discovery.anomalies import find_anomalies
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.engine.discovery.motifs import find_motifs
from dumpydb.engine.discovery.profiles import find_profile
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.engine.discovery.row_candidates import RowCandidates
from dumpydb.engine.discovery.window_candidates import WindowCandidates
from dumpydb.engine.search.access import rows_access
from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import table_settings
from dumpydb.engine.search.window_census import OF_A_SEARCH, Remedies, WindowCensus, every_window
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError, DataWarning, ProgrammingError, warn
from dumpydb.kernels.entries import Spans
from dumpydb.kernels.pairs import NO_PARTNER, ConcatenatedRows, Nearest
from dumpydb.kernels.records import Records
from dumpydb.kernels.search import Settings
from dumpydb.storage.tables.series import records_of
from dumpydb.times.durations import Duration
from dumpydb.times.steps import warn_of_long_windows

_FINDERS: dict[str, Callable[[CandidateSet, int], tuple[Array, Nearest]]] = {
    "anomalies": find_anomalies,
    "motifs": find_motifs,
}


class Findings(NamedTuple):
    """The anomalies or motifs found, best first: each one's window, and its partner's."""

    rows: Array
    starts: Array
    distances: Array
    other_rows: Array
    other_starts: Array


def checked_length(length: object, normalized: bool) -> int:
    """Returns `length` as a number of samples, or raises if no window can have it."""
    if isinstance(length, str):
        raise ProgrammingError(
            f"The length must be a number of samples, or a duration such as '1 day'; "
            f"{shown(length)} is neither."
        )
    samples = whole_number("The length", length, 1, MAX_SERIES_LENGTH)
    if samples == 1 and normalized:
        raise ProgrammingError("The length must be 2 or more: one sample has no shape.")
    return samples


def window_length(table: TableView, length: object, rows: Array | None = None) -> int:
    """Returns the number of samples in a window, given a count, a duration, or None for a row.

    A duration is checked against the timestamps of `rows`, or of all rows.
    """
    column = table.schema.series
    if length is None and column.fixed_length is not None:
        return column.fixed_length
    if length is None:
        raise ProgrammingError(
            f"Table {table.name} holds recordings of any length. Say how long a window is, as in "
            "LENGTH 100 or LENGTH '1 day' (length= in Python)."
        )
    if duration := Duration.of(length):
        length = table.samples_in(duration, "The length")
        stamps = table.timestamps(table.rows() if rows is None else rows)
        warn_of_long_windows(stamps, duration, min(length, MAX_SERIES_LENGTH))
    return checked_length(length, column.normalized)


@dataclass(frozen=True)
class Question:
    """One ANOMALIES or MOTIFS request on a table."""

    kind: str  # "anomalies" or "motifs"
    table: TableView
    request: Request
    length: int
    row_filter: RowFilter | None

    @property
    def settings(self) -> Settings:
        """The request as the kernels take it."""
        return table_settings(self.table, self.request, self.length)

    @property
    def is_of_rows(self) -> bool:
        """Whether whole rows are compared, rather than windows in them."""
        return self.length == self.table.schema.series.fixed_length

    def check(self) -> None:
        """Raises DataError if the table is too small to hold a pair, even without the filter."""
        table, span = self.table, max(self.settings.exclusion, 1)
        lengths = records_of(table).lengths_of(table.rows())
        longest = int(lengths.max(initial=0))
        if np.count_nonzero(lengths >= self.length) > 1 or longest >= self.length + span:
            return
        if self.is_of_rows or not len(lengths):
            problem = f"has {counted(len(lengths))}"
        elif longest < self.length:
            problem = f"has no window of {self.length:,}: its longest series has {longest:,} steps"
        else:
            problem = (
                f"has one series with windows of {self.length:,}, and no two of them are far "
                f"enough apart in its {longest:,} steps. Give a smaller length or exclusion span"
            )
        raise DataError(f"Finding {self.kind} takes a pair, but table {table.name} {problem}.")

    def method(self) -> str:
        """Returns how neighbours will be found, in the words that EXPLAIN shows."""
        if not self.is_of_rows:
            return "pairs of windows"
        index = rows_access(self.table, self.row_filter, self.settings.comparison).index
        return f"index {index.name}" if index else "scan"

    def candidates(self) -> CandidateSet:
        """Returns the windows or rows that pass the filter and can be compared."""
        table, passing, records = self.table, self.row_filter, records_of(self.table)
        rows = table.rows() if passing is None else passing.rows(table.record.rows)
        rows = rows[table.ids(rows).argsort(kind="stable")].astype(np.int64)
        progress = ProgressMeter(table.control, table.name, "Reading")
        steps = np.ones(len(rows), np.int64) if self.is_of_rows else records.lengths_of(rows)
        concatenated = _concatenate(records, rows, steps, self.length, self.settings)
        positions = _candidate_positions(
            concatenated, progress, passing.windows if passing else None
        )
        if self.is_of_rows:
            return RowCandidates(concatenated, positions, progress, table)
        return WindowCandidates(concatenated, positions, progress)

    def answer(self) -> Findings:
        """Finds the anomalies or motifs. If there are none, it warns and says why."""
        candidates = self.candidates()
        positions, found = candidates.positions, Nearest.none(0)
        if len(positions):
            positions, found = _FINDERS[self.kind](candidates, self.request.k)
        if not len(positions):
            census = WindowCensus.of(self.table, self.request, self.length, self.row_filter)
            problem = f"Finding {self.kind} takes a pair, but table {self.table.name} has none"
            warn(DataWarning(f"{problem}: {census.explanation(len(candidates.positions))}"))
        locate = candidates.concatenated.rows_and_starts
        return Findings(*locate(positions), found.distances, *locate(found.partners))


def row_profile(
    table: TableView, row: Array, request: Request, length: object
) -> tuple[Array, Array]:
    """Returns the matrix profile of one row, as `profiles_of` does; warns if it is all NaN."""
    records, samples = records_of(table), window_length(table, length, row)
    if samples > (steps := int(records.lengths_of(row)[0])):
        raise DataError(f"The length is {samples:,}, but the series has {counted(steps, 'step')}.")
    settings = table_settings(table, request, samples)
    distances, starts = profiles_of(records, row, samples, settings, table.control)
    if np.isnan(distances).all():
        why = why_no_profile(table.series(row), samples, settings, table.control, OF_A_SEARCH)
        warn(DataWarning(f"The profile of id {table.ids(row)[0]} has no value: {why}"))
    return distances, starts


def why_no_profile(
    series: StoredSeries, length: int, settings: Settings, control: Control, remedies: Remedies
) -> str:
    """Explains why no window of one whole series has a neighbour in it."""
    concatenated = _concatenate(series.records, series.rows, series.lengths, length, settings)
    eligible = _candidate_positions(
        concatenated, ProgressMeter(control, series.records.name, "Reading"), None
    )
    windows = every_window(series).within(series.records, length)
    census = WindowCensus(series, windows, length, list(settings.channels), control)
    return census.explanation(len(eligible), remedies)


def profiles_of(
    records: Records, rows: Array, length: int, settings: Settings, control: Control
) -> tuple[Array, Array]:
    """Returns the rows' matrix profiles, end to end: the distance and start of each neighbour.

    A window's neighbour is in its own row; where it has none, the values are NaN and NO_PARTNER.
    There may be several rows only under the Euclidean distance.
    """
    progress, steps = (
        ProgressMeter(control, records.name, "Comparing windows"),
        records.lengths_of(rows),
    )
    concatenated = _concatenate(records, rows, steps, length, settings)
    progress.begin_part(0, 0)
    positions = _candidate_positions(concatenated, progress, None)
    progress.begin_part(0, 1)
    found = find_profile(
        WindowCandidates(concatenated, positions, progress, within_rows=len(rows) > 1)
    )
    have_partner = found.partners != NO_PARTNER
    distances, starts = (
        np.full(concatenated.offsets[-1], np.nan),
        np.full(concatenated.offsets[-1], NO_PARTNER),
    )
    distances[positions[have_partner]] = found.distances[have_partner]
    starts[positions[have_partner]] = concatenated.rows_and_starts(found.partners[have_partner])[1]
    windows = spread(concatenated.offsets[:-1], np.maximum(steps - length + 1, 0))
    return distances[windows], starts[windows]


def _concatenate(
    records: Records, rows: Array, steps: Array, length: int, settings: Settings
) -> ConcatenatedRows:
    """Lays `rows` end to end, giving each as many positions as it has `steps`."""
    return ConcatenatedRows(
        records,
        rows,
        offsets_of(steps),
        length,
        settings.metric,
        settings.band,
        settings.channels,
        exclusion_zone=max(min(settings.exclusion, int(steps.max(initial=0))), 1),
    )


def _candidate_positions(
    concatenated: ConcatenatedRows, progress: ProgressMeter, allowed: Spans | None
) -> Array:
    """Returns the sorted positions of the eligible windows in `allowed`, or in all the rows."""
    if allowed is None:
        allowed = Spans(
            concatenated.rows, np.zeros_like(concatenated.rows), np.diff(concatenated.offsets)
        )
    spans = allowed.within(concatenated.records, concatenated.length)
    firsts = concatenated.positions_of(spans.rows, spans.starts)
    order = firsts.argsort(kind="stable")
    positions = spread(firsts[order], (spans.ends - spans.starts)[order])
    return positions[concatenated.are_eligible(progress.call(), positions)]
