"""Checks what a user gave for ANOMALIES or MOTIFS, in the language or in Python."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

from dumpydb.common.arguments import real_number, whole_number
from dumpydb.engine.discovery.automatic import AutomaticQuestion
from dumpydb.engine.discovery.lengths import window_length
from dumpydb.engine.discovery.questions import Kind, Question
from dumpydb.engine.discovery.references import EachOther, Past, Selection
from dumpydb.engine.search.request import Request
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.times.durations import Duration

_MOST_RANKED = 2**31
# Given a clause's keyword, returns a context in which an error is shown as that clause's.
Blame: TypeAlias = Callable[[str], AbstractContextManager[object]]


class Source(NamedTuple):
    """A table, and its WHERE as a function of the windows' length, which is not known yet."""

    table: TableView
    filter_for: Callable[[int], RowFilter | None]

    def selection(self, length: int) -> Selection:
        return Selection(self.table, self.filter_for(length))


def is_automatic(table: TableView, length: object) -> bool:
    """Returns whether the engine chooses the length: if asked to, or for recordings by default."""
    if length is None:
        return table.schema.series.holds_recordings
    return isinstance(length, str) and length.strip().lower() == "auto"


def question_for(
    kind: Kind,
    request: Request,
    judged: Source,
    against: EachOther | Past | Source,
    *,
    length: object,
    neighbor: object = 1,
    beyond: object = None,
    blame: Blame = nullcontext,
) -> Question | AutomaticQuestion:
    """Returns the question that these arguments ask, or raises if they cannot be met."""
    table, automatic = judged.table, is_automatic(judged.table, length)
    rank, floor = rank_and_floor(neighbor, beyond, automatic, blame)
    comparison = request.comparison_in(table.schema.series)
    with blame("LENGTH"):  # a filter for the shortest windows serves every automatic length
        samples = 1 if automatic else window_length(table, length, comparison)
    with blame("AGAINST" if isinstance(against, Source) else "LENGTH"):
        if isinstance(against, Source):
            _check_reference(table, against.table, length, samples)
        reference = against.selection(samples) if isinstance(against, Source) else against
        selection = judged.selection(samples)
        question = Question(kind, selection, request, samples, reference, rank, floor)
        if automatic:
            return AutomaticQuestion.of(question)
        question.check()
    return question


def rank_and_floor(
    neighbor: object, beyond: object, automatic: bool, blame: Blame
) -> tuple[int, float]:
    """Checks NEIGHBOR and BEYOND, and returns them. No BEYOND gives minus infinity."""
    with blame("NEIGHBOR"):
        rank = whole_number("NEIGHBOR", neighbor, 1, _MOST_RANKED)
    if beyond is None:
        return rank, -math.inf
    with blame("BEYOND"):
        if automatic:
            raise ProgrammingError(
                "BEYOND needs a LENGTH, as distances at different lengths are not comparable."
            )
        return rank, real_number("BEYOND", beyond, 0)


def _check_reference(table: TableView, reference: TableView, length: object, samples: int) -> None:
    """Raises unless the reference has series, in which `length` means what it does in `table`."""
    if reference.schema.series_column is None:
        raise ProgrammingError(f"The reference {reference.name} has no series column.")
    own, other = table.schema.series.fixed_length, reference.schema.series.fixed_length
    if length is None and own and other and own != other:
        raise DataError(
            f"Table {table.name} holds series of length {own:,}, but the reference "
            f"{reference.name} of length {other:,}, so they cannot be compared whole. Give a "
            "LENGTH to compare windows."
        )
    if (duration := Duration.of(length)) and reference.has_times and reference.live_rows:
        theirs = reference.samples_in(duration, "The length")
        if theirs != samples:
            raise DataError(
                f"The length {length!r} is {samples:,} steps in table {table.name}, but {theirs:,} "
                f"in the reference {reference.name}. Load both with the same `every`."
            )
