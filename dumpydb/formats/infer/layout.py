"""Decides the layout of a Grid and the part that each column plays.

Where two readings are equally likely the file is refused, with the option that settles it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import choose, listed
from dumpydb.formats.infer import label_columns
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.label_columns import EndColumn
from dumpydb.formats.infer.survey import FEW, SAMPLED_ROWS, Survey
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind

_READINGS_A_DAY = 24, 48, 96, 144, 288
_TALL = 10  # rows for each column, from which a table looks more like recordings than like rows


@dataclass
class Roles:
    layout: str  # rows, lists (a series in each cell), columns or long
    samples: list[int]
    key: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)
    label: int | None = None
    others: list[int] = field(default_factory=list)


def detect(grid: Grid) -> Roles:
    survey = Survey(grid)
    roles = _roles(survey)
    if not roles.samples:
        if grid.rows:
            grid.check_numbers(survey.free[-1:])
        raise DataError(f"{grid.name} has no column of numbers to take samples from.")
    used = {*roles.samples, *roles.key, *roles.time, roles.label}
    roles.others = [column for column in survey.usable if column not in used]
    return roles


def _roles(survey: Survey) -> Roles:
    key, time = survey.key or [], survey.time or []
    if lists := _lists(survey):
        return Roles("lists", lists, key, time, _label(survey, frozenset(), lists))
    layout = survey.options.layout or _layout(survey)
    if layout == "rows":
        return _wide(survey)
    key = survey.long_key if layout == "long" else []
    if layout == "long" and not key:
        raise DataError(
            f"No column of {survey.grid.name} tells the series apart. Name one with the option key."
        )
    samples = survey.value or [column for column in survey.readings if column not in key]
    return Roles(
        layout, samples, key, survey.clock, _label(survey, names.CLASS_WORDS, key + samples)
    )


def _lists(survey: Survey) -> list[int]:
    grid, channel = survey.grid, survey.options.channel
    lists = [column for column in survey.value or survey.free if grid.kinds[column] is Kind.LIST]
    if len(lists) < 2:
        return lists
    titles = [grid.names[column] if grid.names else "" for column in lists]
    if channel is not None:
        return [lists[choose(titles, channel, "channel", grid.name)]]
    for wanted in grid.job.target.series.name.lower() if grid.job.target else "series", "series":
        if wanted in map(str.lower, titles):
            return [lists[choose(titles, wanted, "value", grid.name)]]
    raise DataError(
        f"{grid.name} has series in {listed(titles)}. Choose one with the option value."
    )


def _label(survey: Survey, words: frozenset[str], taken: Sequence[int] = ()) -> int | None:
    if survey.label is not None:
        return survey.label[0] if survey.label else None
    found = [c for c in survey.outside if survey.word(c) in words and c not in taken]
    return min(found, key=lambda column: survey.word(column) not in names.CLASS_WORDS, default=None)


def _refusal(survey: Survey, doubt: str) -> DataError:
    return DataError(
        f"{survey.grid.name} {doubt}. Say which, with layout = 'rows' (one series a row) or "
        "layout = 'columns' (one series a column)."
    )


def _layout(survey: Survey) -> str:
    run, values = survey.run, survey.value or survey.readings
    count = len(values)
    is_run = len(set(values) & set(run.columns)) > 2
    if _fits_target(survey, count) or (
        is_run and run.tells_time and (count > FEW or run.is_calendar)
    ):
        return "rows"
    is_wide = (is_run and not run.names_channels) or (not survey.words and count > 2)
    key = survey.long_key
    if key and survey.variety(key) < 1:
        if count == 1:
            return "long"
        if survey.key or survey.codes(key[0]).any():  # one key alone leaves the columns as series
            is_tall = survey.grid.rows > _TALL * count
            return "long" if not is_wide and (survey.clock or is_tall) else "rows"
    if count == 1 and survey.grid.job.wants_single_samples and not survey.time:
        return "rows"
    if count == 1 or survey.time:
        return "columns"
    has_label = _label(survey, names.CLASS_WORDS | {"target"}) is not None
    if survey.key or _has_row_names(survey) or (has_label and (is_wide or count > FEW)):
        return "rows"
    if survey.clock:
        return _timed_layout(survey, count) if is_wide else "columns"
    return "rows" if is_wide else _untimed_layout(survey, count, has_label)


def _fits_target(survey: Survey, count: int) -> bool:
    expected = survey.grid.job.expected_length
    if not expected or expected == survey.grid.rows or survey.time:
        return False
    if survey.words:
        return expected > 2 and expected in (count, len(survey.run.columns))
    return expected == len(survey.numeric) or (expected > 2 and expected in (count, count - 1))


def _has_row_names(survey: Survey) -> bool:
    time = survey.clock
    return any(
        survey.kinds[column] is Kind.TEXT
        and (not time or column < time[0] or names.is_key(survey.word(column)))
        and survey.variety([column]) == 1
        for column in survey.outside[:4]
        if column not in time
    )


def _timed_layout(survey: Survey, count: int) -> str:
    """For a time or a count, beside columns that have no names or are merely numbered."""
    time, rows = survey.clock[0], survey.grid.rows
    word = survey.word(time)
    if survey.kinds[time] is not Kind.NUMBER or survey.is_epoch(time) or names.is_time(word):
        if count <= FEW or (survey.words and count not in _READINGS_A_DAY):
            return "columns"
        raise _refusal(survey, f"has a time and then {count:,} columns of numbers")
    values = survey.head(time)
    is_row_number = label_columns.is_whole(values) and not label_columns.are_years(values)
    if survey.words:
        is_id = names.is_key(word) or (is_row_number and survey.run.stem in ("t", ""))
        return "columns" if count <= FEW and rows > 2 * count and not is_id else "rows"
    if rows < 8 or (is_row_number and count >= label_columns.NEIGHBOURS):
        return "rows"
    if not is_row_number and count <= FEW:
        return "columns"
    raise _refusal(survey, f"has a column that counts, and then {count:,} without names")


def _untimed_layout(survey: Survey, count: int, has_label: bool) -> str:
    """For two columns without names, or any number with names of their own."""
    rows = survey.grid.rows
    is_tall = rows > _TALL * count
    if not survey.words:
        if is_tall and count == 2:
            raise _refusal(survey, "has two columns of numbers, and no header")
        return "rows"
    if has_label and is_tall:
        raise _refusal(survey, "has a label for each row, beside only a few columns of numbers")
    starts_with_text = any(survey.kinds[column] is Kind.TEXT for column in survey.outside[:1])
    return "rows" if has_label or rows < count or (starts_with_text and not is_tall) else "columns"


def _wide(survey: Survey) -> Roles:
    has_run = bool(survey.run.columns)
    words = names.LABEL_WORDS if has_run else names.LABEL_WORDS - {"y"}
    label = _label(survey, words, survey.value or ())
    samples = survey.value or _row_samples(survey, label)
    roles = Roles("rows", samples, survey.key or [], survey.time or [], label)
    is_anonymous = not survey.words or (has_run and survey.run.is_generic)
    if is_anonymous and not survey.value and survey.label is None and label is None:
        for end in 0, -1:
            _peel(survey.grid, roles, end)
    return roles


def _row_samples(survey: Survey, label: int | None) -> list[int]:
    run = survey.run
    if len(run.columns) > 2 or (run.columns and run.tells_time):
        ordered = run.in_order()
        if ordered != run.columns:
            survey.grid.job.note("columns put in the order of their numbers")
        return list(ordered)
    if survey.words or not survey.numeric:
        return [column for column in survey.readings if column != label]
    # Text between numbers is a bad cell, unless it parts a number or two from all the rest.
    first, last = survey.numeric[0], survey.numeric[-1]
    between = [column for column in survey.free if first <= column <= last]
    if survey.grid.rows > 2 and len(between) >= 8:
        texts = [column for column in between[:4] if survey.kinds[column] in (Kind.TEXT, Kind.TIME)]
        first = max(texts, default=first - 1) + 1
    return [column for column in between if column >= first]


def _peel(grid: Grid, roles: Roles, end: int) -> None:
    """Take up to three labels and row numbers off one end of the samples."""
    expected, samples = grid.job.expected_length, roles.samples
    rows = slice(0, None, grid.rows // SAMPLED_ROWS + 1)
    for _ in range(3):
        if len(samples) in (0, expected):
            return
        inwards = (samples if end == 0 else samples[::-1])[: label_columns.NEIGHBOURS + 1]
        block = grid.numbers(rows, inwards)
        if end and np.isnan(block[:, 0]).mean() > 0.1:
            return  # the tail of the longest rows
        verdict = label_columns.judge(block)
        stands_out = label_columns.is_whole(block[:, 0]) and not label_columns.is_whole(
            block[:, 1:]
        )
        if len(samples) - 1 == expected and stands_out and verdict is not EndColumn.KEY:
            verdict = EndColumn.LABEL
        if verdict is EndColumn.UNCLEAR and roles.label is None:
            raise DataError(
                f"{grid.name} has {block[0, 0]:g} in {grid.title(inwards[0])} of every row, which "
                f"may be a class or a sample. Say which, with label = {inwards[0]} or "
                "label = 'none'."
            )
        if verdict not in (EndColumn.LABEL, EndColumn.KEY):
            return
        column = samples.pop(end)
        if verdict is EndColumn.LABEL and roles.label is None:
            roles.label = column
