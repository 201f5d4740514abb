"""Decides the layout of a Grid and the role of each column.

Where two readings are equally likely the file is refused, with the option that settles it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dumpydb.common.model import ColumnOrder
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import expected_count
from dumpydb.formats.infer import counting, label_columns
from dumpydb.formats.infer.column_order import TimeDirection, direction_of
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.known_parts import (
    LongExport,
    declared_columns,
    key_of_target,
    long_export,
)
from dumpydb.formats.infer.label_columns import EndColumn
from dumpydb.formats.infer.list_columns import list_columns
from dumpydb.formats.infer.metadata import refuse_metadata
from dumpydb.formats.infer.survey import FEW, SAMPLED_ROWS, Survey
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind
from dumpydb.formats.text.timestamps import are_years

_READINGS_A_DAY = 24, 48, 96, 144, 288
_COMPARED = 100  # the rows and columns whose smoothness is compared
# Columns count as smoother than rows if their steps are so many times smaller. Series that merely
# resemble each other seldom pass that.
_SMOOTHER = 5
_TALL = 10  # rows for each column, from which a table looks more like recordings than like rows


@dataclass
class Roles:
    """A Grid's layout, and which of its columns are samples, key, time, label or other scalars."""

    layout: str  # rows, lists (a series in each cell), columns or long
    samples: list[int]
    key: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)
    label: int | None = None
    others: list[int] = field(default_factory=list)
    # Whether the samples are all channels, rather than alternatives or a series each.
    are_channels: bool = False
    are_settled: bool = False  # whether a column among the samples is one even if it is constant


def detect(grid: Grid) -> Roles:
    """Returns the layout of a Grid and the roles of its columns, or refuses an unclear one."""
    survey = Survey(grid)
    roles = _roles(survey)
    if not roles.samples:
        if grid.rows:
            grid.check_numbers(survey.free[-1:])
        raise DataError(
            f"{grid.name} has no column of numbers to take samples from. {grid.choice_of_numbers()}"
        )
    if roles.layout != "lists":
        refuse_metadata(survey, roles.layout, roles.samples)
        for column in grid.columns_with_large_numbers(roles.samples):
            if grid.note_large_integer(grid.cells(column)):
                break
    if roles.layout == "rows" and not (survey.options.layout or survey.value or grid.job.target):
        _warn_if_columns_are_smoother(survey, roles)
    used = {*roles.samples, *roles.key, *roles.time, roles.label}
    roles.others = [column for column in survey.usable if column not in used]
    return roles


def _warn_if_columns_are_smoother(survey: Survey, roles: Roles) -> None:
    """Warns if rows were taken as series on no evidence, and the columns are far smoother."""
    grid, samples = survey.grid, roles.samples
    if (survey.words and not _is_indexed_by_time(survey)) or grid.rows <= max(len(samples), FEW):
        return
    block = grid.numbers(slice(0, _COMPARED), samples[:_COMPARED])
    down, across = counting.steps_down_and_across(block)
    if _SMOOTHER * down < across:
        advice = "layout = 'columns' reads those as series"
        grid.job.note(
            LoadWarning(f"rows taken as series, though the columns are smoother ({advice})")
        )


def _roles(survey: Survey) -> Roles:
    """Chooses the layout, and the columns of samples, key, time and label."""
    key, time, job = survey.key or [], survey.time or [], survey.grid.job
    if lists := list_columns(survey):
        label = _label(survey, frozenset(), lists)
        is_unnamed = not survey.grid.names and len(lists) > 1
        return Roles(
            "lists", lists, key, time, label, are_channels=job.wants_channels or is_unnamed
        )
    export = long_export(survey) if survey.options.layout in (None, "long") else None
    if export and (roles := _exported(survey, export)):
        return roles
    table_key = _table_key(survey)
    layout = survey.options.layout or ("long" if table_key else _layout(survey))
    if layout == "rows":
        return _row_roles(survey)
    key = (table_key or survey.long_key) if layout == "long" else []
    if layout == "long" and not key:
        raise DataError(
            f"No column of {survey.grid.name} tells the series apart. Name one with the option "
            "key, or read one series a column with layout = 'columns'."
        )
    samples = survey.value or _values(survey, key)
    label = _label(survey, names.CLASS_WORDS, key + samples)
    are_channels = _has_channels(survey)
    return Roles(layout, samples, key, survey.clock, label, [], are_channels, bool(survey.value))


def _has_channels(survey: Survey) -> bool:
    """Whether the columns of numbers are to be the channels of a series.

    A single channel without a name may come in any layout.
    """
    job = survey.grid.job
    if not job.wants_channels or survey.value:
        return job.wants_channels
    is_wide = len(survey.run.columns) > FEW and survey.run.tells_time and survey.run.stem != ""
    return expected_count(job) != 1 and (bool(survey.clock) or not is_wide)


def _values(survey: Survey, key: list[int]) -> list[int]:
    """Returns the columns that may hold samples, in the long or the columns layout.

    A column that the table keeps as a scalar is none of them, unless no other is left.
    """
    readings = [column for column in survey.readings if column not in key]
    declared = declared_columns(survey).values() if key else ()
    return [column for column in readings if column not in declared] or readings


def _exported(survey: Survey, export: LongExport) -> Roles | None:
    """Returns the roles in a file that has the columns of a long export.

    Returns None if other programs write the same columns, and mean by them a choice of values or a
    series a row.
    """
    samples, words = survey.value or export.samples, list(map(survey.word, export.samples))
    is_plain = words == ["value"] or (len(samples) == 1 and survey.value)
    if not (is_plain or survey.grid.job.wants_channels):
        wanted = names.value_words(words)
        is_wide = len(survey.run.columns) > 2 and not survey.run.names_channels
        is_ours = survey.kinds[export.time] is Kind.NUMBER or survey.options.layout == "long"
        last_id = survey.grid.numbers(slice(survey.grid.rows - 1, None), [0])[0, 0]
        is_several = (survey.codes(0).any() or last_id != survey.head(0)[0]) and not is_wide
        varying = [c for c in samples if survey.variety([0, c]) > survey.variety([0])]
        if survey.value or len(varying) < 2 or wanted & {*words} or not (is_ours or is_several):
            return None
    are_channels = survey.grid.job.wants_channels or not is_plain
    label = _label(survey, names.CLASS_WORDS, samples)
    return Roles("long", samples, [0], [export.time], label, [], are_channels, True)


def _table_key(survey: Survey) -> list[int]:
    """Returns the key that the existing table gives a long input, or [] if it is not long."""
    job, layout = survey.grid.job, survey.options.layout
    if job.target is None or layout not in (None, "long") or not (key := key_of_target(survey)):
        return []
    values = survey.value or _values(survey, key)
    if layout or _has_channels(survey):
        return key
    if _rows_are_clearly_series(survey, values) or (job.wants_single_samples and not survey.clock):
        return []
    if len(values) == 1:
        return key
    declared, time = declared_columns(survey), survey.clock
    is_timed = any(survey.kinds[c] is Kind.TIME or names.is_time(survey.word(c)) for c in time)
    is_timed &= bool(survey.words) and not {*time} & {*declared.values()}
    is_run = len({*values} & {*survey.run.columns}) > 2
    names_columns = (name := job.declared("name")) is not None and name not in declared
    return key if is_timed and not is_run and not names_columns else []


def _label(survey: Survey, words: frozenset[str], taken: Sequence[int] = ()) -> int | None:
    """Returns the label column: the option's, or else one named by one of `words`, or None."""
    if survey.label is not None:
        return survey.label[0] if survey.label else None
    found = [c for c in survey.outside if survey.word(c) in words and c not in taken]
    return min(found, key=lambda column: survey.word(column) not in names.CLASS_WORDS, default=None)


def _refusal(survey: Survey, doubt: str) -> DataError:
    """Returns the error that asks the user whether rows or columns are the series."""
    return DataError(
        f"{survey.grid.name} {doubt}. Say which, with layout = 'rows' (one series a row) or "
        "layout = 'columns' (one series a column)."
    )


def _layout(survey: Survey) -> str:
    """Guesses the layout, "rows", "columns" or "long", where no option or table says it."""
    run, values = survey.run, survey.value or survey.readings
    if _has_channels(survey):
        key = survey.long_key
        return "long" if key and (survey.key or survey.variety(key) < 1) else "columns"
    if _rows_are_clearly_series(survey, values):
        return "rows"
    values = survey.value or survey.leading_gaps + values
    count = len(values)
    is_run = len(set(values) & set(run.columns)) > 2
    is_wide = (is_run and not run.names_channels) or (not survey.words and count > 2)
    key = survey.long_key
    if key and survey.variety(key) < 1:
        if count == 1:
            return "long"
        if survey.is_log and survey.codes(key[0]).any():
            return _log_layout(survey, values)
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


def _log_layout(survey: Survey, values: list[int]) -> str:
    """Chooses "long" or "rows" for a file without a header in which a column counts by key.

    The count may be a time, or may number a patient's visits. So "long" needs an option, a date, or
    numbers that are smoother down the columns than along the rows.
    """
    block = survey.grid.numbers(slice(0, _COMPARED), values[:_COMPARED])
    down, across = counting.steps_down_and_across(block)
    if survey.key or survey.value or len(survey.clock) > 1 or 2 * down < across:
        return "long"
    advice = "layout = 'long' reads a series for each key"
    title = survey.grid.title(survey.clock[0])
    survey.grid.job.note(LoadWarning(f"rows taken as series, though {title} counts ({advice})"))
    return "rows"


def _rows_are_clearly_series(survey: Survey, values: list[int]) -> bool:
    """Whether each row is clearly a series, by the columns' names or the table's length."""
    run, count = survey.run, len(values)
    is_run = len(set(values) & set(run.columns)) > 2
    if _has_a_day_a_row(survey) or _fits_target(survey, count):
        return True
    is_timed = is_run and run.tells_time and (count > FEW or run.is_calendar)
    return is_timed and (bool(run.stem) or not _is_indexed_by_time(survey))


def _has_a_day_a_row(survey: Survey) -> bool:
    """Whether each line, without a header, is a year, month and day and a day's readings."""
    return survey.is_log and len(survey.clock) == 3 and len(survey.readings) in _READINGS_A_DAY


def _is_indexed_by_time(survey: Survey) -> bool:
    """Whether each line starts with a time of its own. Bare numbers then name things, not years."""
    time = survey.clock
    if not time or time[0] != survey.usable[0] or survey.grid.rows < 2:
        return False
    is_time = survey.kinds[time[0]] is Kind.TIME or names.is_time(survey.word(time[0]))
    return (is_time or survey.is_epoch(time[0])) and survey.variety(time) > 0.9


def _fits_target(survey: Survey, count: int) -> bool:
    """Whether the rows, with `count` columns of numbers, have the table's series length."""
    expected = survey.grid.job.expected_length
    if not expected or expected == survey.grid.rows or survey.time:
        return False
    if survey.words:
        return expected > 2 and expected in (count, len(survey.run.columns))
    return expected == len(survey.numeric) or (expected > 2 and expected in (count, count - 1))


def _has_row_names(survey: Survey) -> bool:
    """Whether one of the first columns is text that differs in every row, and so names it."""
    time = survey.clock
    return any(
        survey.kinds[column] is Kind.TEXT
        and (not time or column < time[0] or names.is_key(survey.word(column)))
        and survey.variety([column]) == 1
        for column in survey.outside[:4]
        if column not in time
    )


def _timed_layout(survey: Survey, count: int) -> str:
    """Chooses "rows" or "columns" for a time or a counter beside `count` columns of numbers.

    Those have no names, or are merely numbered. Raises DataError if either is likely.
    """
    time, rows = survey.clock[0], survey.grid.rows
    word = survey.word(time)
    is_dated = survey.kinds[time] is not Kind.NUMBER or len(survey.clock) > 2
    if is_dated or survey.is_epoch(time) or names.is_time(word) or survey.is_log:
        are_steps = count in _READINGS_A_DAY and min(survey.run.numbers, default=0) < 1000
        if count <= FEW or (survey.words and not are_steps):
            return "columns"
        raise _refusal(survey, f"has a time and then {count:,} columns of numbers")
    values = survey.head(time)
    is_row_number = label_columns.is_whole(values) and not are_years(values)
    if survey.words:
        is_id = names.is_key(word) or (is_row_number and survey.run.stem in ("t", ""))
        return "columns" if count <= FEW and rows > 2 * count and not is_id else "rows"
    if rows < 8 or (is_row_number and count >= label_columns.NEIGHBOURS):
        return "rows"
    if not is_row_number and count <= FEW:
        return "columns"
    raise _refusal(survey, f"has a column that counts, and then {count:,} without names")


def _untimed_layout(survey: Survey, count: int, has_label: bool) -> str:
    """Chooses "rows" or "columns" for an input without a time, or raises if unclear.

    The input has two columns without names, or any number with names of their own.
    """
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


def _row_roles(survey: Survey) -> Roles:
    """Returns the roles of the columns where each row is a series."""
    has_run = bool(survey.run.columns)
    words = names.LABEL_WORDS if has_run else names.LABEL_WORDS - {"y"}
    label = _label(survey, words, survey.value or ())
    samples = survey.value or _row_samples(survey, label)
    roles = Roles("rows", samples, survey.key or [], survey.time or [], label)
    is_anonymous = not survey.words or (has_run and survey.run.is_generic)
    if is_anonymous and not survey.value and survey.label is None and label is None:
        for end in 0, -1:
            _strip_labels(survey.grid, roles, end)
    return roles


def _row_samples(survey: Survey, label: int | None) -> list[int]:
    """Returns the columns that hold the samples where each row is a series, in order."""
    run = survey.run
    if len(run.columns) > 2 or (run.columns and run.tells_time):
        return _in_order(survey)
    if survey.words or not survey.numeric or _has_a_day_a_row(survey):
        return [column for column in survey.readings if column != label]
    # Text between numbers is a bad cell, unless it parts a number or two from all the rest.
    first, last = (survey.leading_gaps or survey.numeric)[0], survey.numeric[-1]
    between = [column for column in survey.free if first <= column <= last]
    if survey.grid.rows > 2 and len(between) >= 8:
        texts = [column for column in between[:4] if survey.kinds[column] in (Kind.TEXT, Kind.TIME)]
        first = max(texts, default=first - 1) + 1
    return [column for column in between if column >= first]


def _in_order(survey: Survey) -> list[int]:
    """Returns the numbered or dated columns oldest first, unless their order is to be kept.

    It notes for the user, and for the table's record, which order the samples have.
    """
    run, job = survey.run, survey.grid.job
    direction = direction_of(run, survey.grid.names or ())
    if direction is TimeDirection.NEWEST_FIRST and survey.keeps_order:
        job.column_orders.add(ColumnOrder.AS_GIVEN)
        job.note("columns kept with the newest first")
        return list(run.columns)
    if direction is not TimeDirection.NONE:
        job.column_orders.add(ColumnOrder.BY_TIME)
    if direction is TimeDirection.NEWEST_FIRST:
        advice = "time = 'none' keeps the newest first, as release 1 did"
        job.note(LoadWarning(f"columns put in the order of their numbers ({advice})"))
        return run.columns[::-1]
    if (ordered := run.in_order()) != run.columns:
        job.note(LoadWarning("columns put in the order of their numbers"))
    return list(ordered)


def _strip_labels(grid: Grid, roles: Roles, end: int) -> None:
    """Removes up to three labels and row numbers from one `end`, 0 or -1, of `roles.samples`."""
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
