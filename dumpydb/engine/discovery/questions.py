"""ANOMALIES and MOTIFS at one length: from a request to its candidates, and to the rows found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dumpydb.common.model import Array, Comparison
from dumpydb.common.position_ranges import PositionRanges
from dumpydb.common.wording import Facts, counted
from dumpydb.engine.discovery.anomalies import find_anomalies
from dumpydb.engine.discovery.bounds import KnownPartners, UpperBounds
from dumpydb.engine.discovery.candidates import CandidateSet
from dumpydb.engine.discovery.concatenating import concatenate, eligible_positions, ranges_of
from dumpydb.engine.discovery.motifs import find_motifs
from dumpydb.engine.discovery.progress import ProgressMeter
from dumpydb.engine.discovery.references import (
    EachOther,
    Past,
    Reference,
    Selection,
    matching_channels,
)
from dumpydb.engine.discovery.row_candidates import RowCandidates
from dumpydb.engine.discovery.window_candidates import WindowCandidates
from dumpydb.engine.discovery.window_index import WindowIndex
from dumpydb.engine.discovery.windows_against import WindowsAgainst
from dumpydb.engine.search.access import rows_access
from dumpydb.engine.search.request import Request
from dumpydb.engine.search.run import table_settings
from dumpydb.engine.search.window_census import WindowCensus
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, DataWarning, warn
from dumpydb.kernels.pairs import ConcatenatedRows, Nearest
from dumpydb.kernels.search import Direction, Settings, TableChannels
from dumpydb.storage.tables.series import records_of

Kind: TypeAlias = Literal["anomalies", "motifs"]
_SHORTEST_SHAPE = 2  # in samples


class Findings(NamedTuple):
    """The anomalies or motifs found, best first: each one's window, and its partner's.

    The partners' rows are those of the reference's table.
    """

    rows: Array
    starts: Array
    distances: Array
    other_rows: Array
    other_starts: Array
    lengths: Array
    compared: Array  # the value of each one's Comparison

    @classmethod
    def none(cls) -> Findings:
        """Returns findings with no rows."""
        return cls(*(np.empty(0, kind) for kind in ("i8", "i8", "f8", "i8", "i8", "i8", "U10")))

    @classmethod
    def joined(cls, parts: Sequence[Findings]) -> Findings:
        """Returns the findings of several searches, one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Array | slice) -> Findings:
        """Returns the findings that a mask, indices or a slice select."""
        return Findings(*(column[which] for column in self))


class Outcome(NamedTuple):
    """What a question's algorithm found, and whether it had any pair of windows to compare."""

    findings: Findings
    had_pair: bool
    known: KnownPartners = KnownPartners.none()  # only if they were asked for


class _Layout(NamedTuple):
    """A question's rows, end to end, and where its windows lie in them."""

    concatenated: ConcatenatedRows
    judged: PositionRanges
    partners: PositionRanges


@dataclass(frozen=True)
class Question:
    """One ANOMALIES or MOTIFS request, for windows of one length."""

    kind: Kind
    judged: Selection
    request: Request
    length: int
    reference: Reference
    rank: int  # NEIGHBOR
    beyond: float  # minus infinity if it is not given

    @property
    def table(self) -> TableView:
        """The table whose windows are judged."""
        return self.judged.table

    @property
    def partners(self) -> Selection:
        """The windows among which neighbours are looked for."""
        if isinstance(self.reference, Selection):
            return self.reference
        if isinstance(self.reference, Past):
            return Selection(self.table)
        return self.judged

    @property
    def comparison(self) -> Comparison:
        return self.request.comparison_in(self.table.schema.series)

    @cached_property
    def settings(self) -> Settings:
        """The request as the kernels take it."""
        return table_settings(self.table, self.request, self.length)

    @property
    def is_of_rows(self) -> bool:
        """Whether whole rows are compared, rather than windows in them."""
        tables = self.table, self.partners.table
        return all(table.schema.series.fixed_length == self.length for table in tables)

    @cached_property
    def channels(self) -> tuple[TableChannels, TableChannels]:
        """The compared channels of the judged table, and of the partners', in matching order."""
        own = np.sort(self.request.listed_channels(self.table.schema.series))
        other = self.partners.table
        theirs = matching_channels(self.table, own.tolist(), not self.request.channels, other)
        return (
            TableChannels(records_of(self.table), tuple(own[np.argsort(theirs)].tolist())),
            TableChannels(records_of(other), tuple(sorted(theirs))),
        )

    @property
    def _partner_request(self) -> Request:
        """The request as a search of the partners' table takes it."""
        has_channels = bool(self.partners.table.schema.series.channels)
        channels = self.channels[1].channels if has_channels else ()
        return replace(self.request, comparison=self.comparison, channels=channels)

    def check(self) -> None:
        """Raises DataError if the tables could hold no pair, even without their filters."""
        if isinstance(self.reference, EachOther):
            self._check_for_a_pair()
            return
        _ = self.channels  # raises if the reference has other channels
        if (longest := self.partners.longest_row()) < self.length:
            problem = f"its longest series has {counted(longest, 'step')}"
            role = "Table" if isinstance(self.reference, Past) else "The reference"
            raise DataError(
                f"{role} {self.partners.table.name} is too short for windows of "
                f"{self.length:,}: {problem if longest else 'it has no rows'}."
            )

    def _check_for_a_pair(self) -> None:
        """Raises DataError unless the judged table has two windows that are far enough apart."""
        table, span = self.table, max(self.settings.exclusion, 1)
        lengths = records_of(table).lengths_of(table.rows())
        longest = int(lengths.max(initial=0))
        if np.count_nonzero(lengths >= self.length) > 1 or longest >= self.length + span:
            return
        if self.is_of_rows or not len(lengths):
            problem = f"has {counted(len(lengths))}"
        elif longest < self.length:
            steps = counted(longest, "step")
            problem = f"has no window of {self.length:,}: its longest series has {steps}"
        else:
            problem = (
                f"has one series with windows of {self.length:,}, and no two of them are far "
                f"enough apart in its {longest:,} steps"
            )
            if span > _SHORTEST_SHAPE or self.length > _SHORTEST_SHAPE:
                problem += ". Give a smaller length or exclusion span"
        raise DataError(f"Finding {self.kind} takes a pair, but table {table.name} {problem}.")

    def facts(self) -> Facts:
        """Returns the rows of EXPLAIN that say how this question is answered."""
        length: Facts = [] if self.is_of_rows else [("length", self.length)]
        return [("method", self._method()), *length, *self.reference_facts()]

    def reference_facts(self) -> Facts:
        """Returns the rows of EXPLAIN for AGAINST, NEIGHBOR and BEYOND."""
        facts: Facts = []
        if not isinstance(self.reference, EachOther):
            is_past = isinstance(self.reference, Past)
            facts.append(("against", "the past" if is_past else self.partners.table.name))
        if self.rank > 1:
            facts.append(("neighbor", self.rank))
        return [*facts, ("beyond", self.beyond)] if self.beyond >= 0 else facts

    def _method(self) -> str:
        """Returns how neighbours will be found."""
        if not self.is_of_rows:
            index = self._window_index()
            return f"pairs of windows, and index {index.name}" if index else "pairs of windows"
        used = rows_access(*self.partners, self.comparison).index
        return f"index {used.name}" if used else "scan"

    @property
    def _is_plain_self_join(self) -> bool:
        """Whether each judged window's neighbour is simply the nearest of the others."""
        return isinstance(self.reference, EachOther) and self.rank == 1

    def _window_index(self) -> WindowIndex | None:
        """Returns the index through which the partners' windows are searched, if one helps."""
        if self._is_plain_self_join:
            return None
        return WindowIndex.of(self.partners.table, self._partner_request, self.length)

    def _layout(self) -> _Layout:
        """Lays the judged rows end to end, with those of the reference."""
        own, theirs = self.channels
        rows, partners = self.judged.rows(), self._usable_partners()
        own_part = their_part = slice(None)
        if partners is self.judged:
            tables = [(own, _by_id(self.table, rows))]
        elif partners.table is self.table:
            tables = [(own, _by_id(self.table, np.union1d(rows, partners.rows())))]
        else:
            other_rows = _by_id(partners.table, partners.rows())
            tables = [(own, _by_id(self.table, rows)), (theirs, other_rows)]
            own_part, their_part = slice(len(rows)), slice(len(rows), None)
        concatenated = concatenate(tables, self.length, self.settings, self.is_of_rows)
        judged = ranges_of(concatenated, own_part, self.judged.spans(self.length))
        if partners is self.judged:
            return _Layout(concatenated, judged, judged)
        reference = ranges_of(concatenated, their_part, partners.spans(self.length))
        return _Layout(concatenated, judged, reference)

    def _usable_partners(self) -> Selection:
        """Returns `partners`, less the rows that can be no judged window's past."""
        if not isinstance(self.reference, Past) or self.is_of_rows:
            return self.partners
        return Selection(self.table, self.table.filter_of_rows(self.judged.rows()))

    def candidates(self) -> CandidateSet:
        """Returns the judged windows or rows that can be compared, with their partners."""
        concatenated, windows, reference = self._layout()
        progress = ProgressMeter(self.table.control, self.table.name, "Reading")
        positions = eligible_positions(concatenated, windows, progress)
        if self._is_plain_self_join and not self.is_of_rows:
            return WindowCandidates(concatenated, positions, progress)
        if isinstance(self.reference, EachOther):
            reference = PositionRanges.of_positions(positions, concatenated.offsets)
        is_past = isinstance(self.reference, Past)
        direction = Direction.EARLIER_ONLY if is_past else Direction.ANY_OTHER
        if not reference.count or self.rank > reference.count:
            positions = positions[:0]
        shared = concatenated, positions, progress, reference, direction
        if self.is_of_rows:
            is_mutual = isinstance(self.reference, EachOther)
            return RowCandidates(
                *shared,
                rank=self.rank,
                table=self.partners.table,
                are_each_others_partners=is_mutual,
            )
        return WindowsAgainst(*shared, self._window_index(), rank=self.rank).without_the_earliest()

    def run(self, spacing: int = 1, known: KnownPartners | None = None) -> Outcome:
        """Finds the anomalies or motifs, without a warning.

        Anomalies of one row are at least `spacing` apart, as well as outside each other's zones.
        With `known`, their search starts from those partners, and hands its own on.
        """
        candidates = self.candidates()
        if not len(candidates.positions):
            return Outcome(Findings.none(), had_pair=False)
        if self.kind == "motifs":
            positions, found = find_motifs(candidates, self.request.k)
            return Outcome(self._findings(candidates, positions, found), len(positions) > 0)
        bounds, least = UpperBounds(candidates), max(math.nextafter(self.beyond, math.inf), 0)
        spacing = max(spacing, candidates.concatenated.exclusion_zone)
        if known is not None:
            bounds.start_from(known)
        positions, found = find_anomalies(bounds, self.request.k, spacing, least)
        outcome = Outcome(self._findings(candidates, positions, found), bounds.any_has_partner())
        return outcome if known is None else outcome._replace(known=bounds.known_partners())

    def _findings(self, candidates: CandidateSet, positions: Array, found: Nearest) -> Findings:
        """Returns the rows and starts of the windows at `positions`, and of their partners."""
        locate, count = candidates.concatenated.rows_and_starts, len(positions)
        how = np.full(count, self.length), np.full(count, self.comparison.value, "U10")
        return Findings(*locate(positions), found.distances, *locate(found.partners), *how)

    def answer(self) -> Findings:
        """Finds the anomalies or motifs. If no window has a neighbour, it warns and says why."""
        outcome = self.run()
        if not outcome.had_pair:
            warn(DataWarning(self.why_no_pair()))
        return outcome.findings

    def why_no_pair(self) -> str:
        """Returns a message that says why no judged window has a neighbour."""
        concatenated, windows, reference = self._layout()
        progress = ProgressMeter(self.table.control, self.table.name, "Reading")
        judged = len(eligible_positions(concatenated, windows, progress))
        noun, name = "row" if self.is_of_rows else "window", self.table.name
        if self._is_plain_self_join or not judged:
            census = WindowCensus.of(self.table, self.request, self.length, self.judged.row_filter)
            if isinstance(self.reference, EachOther):
                problem = f"Finding {self.kind} takes a pair, but table {name} has none"
            else:
                problem = f"Nothing in table {name} was judged"
            return f"{problem}: {census.explanation(judged)}"
        problem = f"No {noun} of table {name} has a neighbour"
        if not (partners := len(eligible_positions(concatenated, reference, progress))):
            table, row_filter = self.partners
            census = WindowCensus.of(table, self._partner_request, self.length, row_filter)
            return f"{problem} in the reference {table.name}: {census.explanation(0)}"
        wanted = f"{self.rank:,} matches" if self.rank > 1 else "a match"
        if isinstance(self.reference, Past):
            place = "among the rows with lower ids" if self.is_of_rows else "in its past"
        else:
            place = f"among the {counted(partners, noun)} that it may be compared with"
        remedies = ["a smaller NEIGHBOR"] * (self.rank > 1)
        if not self.is_of_rows:
            zone = counted(concatenated.exclusion_zone, "step")
            place += f", as windows of one row must start {zone} apart"
            remedies.append("a smaller length or exclusion span")
        advice = f" You can give {', or '.join(remedies)}." if remedies else ""
        return f"{problem}: of the {judged:,} judged, none has {wanted} {place}.{advice}"


def _by_id(table: TableView, rows: Array) -> Array:
    """Returns `rows` in the order of their ids."""
    return rows[table.ids(rows).argsort(kind="stable")]
