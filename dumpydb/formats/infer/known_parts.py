"""Finds roles that need no guess: in a long export of DumpyDB's, or by an existing table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Column
from dumpydb.formats.infer import label_columns
from dumpydb.formats.infer.survey import Survey
from dumpydb.formats.table_keys import key_among, may_name_rows
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind

# A column belongs to the key if it makes so many times more lines distinct. The margin allows for a
# few repeated times.
_SPLIT = 1.2


class LongExport(NamedTuple):
    """The columns of time and of samples in a file that COPY TO wrote in the long layout."""

    time: int
    samples: list[int]


def long_export(survey: Survey) -> LongExport | None:
    """Returns the time and sample columns if the input looks like a long export, else None.

    Such a file has `id`, what is constant for each id, `time` or `position`, and then the samples.
    """
    titles, kinds = survey.grid.names or [], survey.kinds
    clocks = [column for column, title in enumerate(titles[:-1]) if title in ("time", "position")]
    if titles[:1] != ["id"] or not clocks or kinds[0] is not Kind.NUMBER:
        return None
    time = next((column for column in clocks if _is_position(survey, column)), clocks[0])
    samples = list(range(time + 1, len(titles)))
    if survey.key not in (None, [0]) or survey.time not in (None, [time]):
        return None
    if kinds[time] is not Kind.TIME and not _is_position(survey, time):
        return None
    if any(kinds[column] not in (Kind.NUMBER, Kind.EMPTY) for column in samples):
        return None
    series = survey.variety([0])
    if series == 1 or any(survey.variety([0, column]) > series for column in range(1, time)):
        return None
    return LongExport(time, samples)


def _is_position(survey: Survey, column: int) -> bool:
    """Whether a column is called "position", and counts from 0 within each id."""
    if survey.word(column) != "position" or survey.kinds[column] is not Kind.NUMBER:
        return False
    positions, is_next = survey.head(column), np.diff(survey.head(0)) == 0
    return bool(positions[0] == 0 and (positions[1:] == (positions[:-1] + 1) * is_next).all())


def declared_columns(survey: Survey) -> dict[Column, int]:
    """Returns the input's column for each scalar column of the table that it has too."""
    found = (
        (survey.grid.job.declared(title), n) for n, title in enumerate(survey.grid.names or ())
    )
    return {column: at for column, at in found if column and at not in (survey.value or ())}


def key_of_target(survey: Survey) -> list[int]:
    """Returns the key columns of a long input for an existing table, or [] if there are none.

    The table tells the key even if the input has a single line for each.
    """
    job, time = survey.grid.job, survey.clock
    if job.target is None or not (job.target.columns or job.options.append):
        return []
    if survey.key is not None:
        return survey.key
    declared = {
        column: at
        for column, at in declared_columns(survey).items()
        if at not in time and (job.options.append or may_name_rows(column))
    }

    def splits(key: list[int], column: int) -> bool:
        """Whether `column` tells apart many lines that share their `key` and time."""
        return bool(time) and survey.variety([*key, column, *time]) > _SPLIT * survey.variety(
            key + time
        )

    chosen = key_among(
        list(declared),
        job.stored,
        lambda key, column: splits([declared[each] for each in key], declared[column]),
    )
    key = [declared[column] for column in chosen]
    if (ids := _id_column(survey)) is not None:
        # An id on each line may merely number the lines.
        has_several = job.options.append and not (job.stored and job.stored.live_rows == 1)
        is_short = has_several and not key and (survey.grid.rows == 1 or not time)
        if survey.variety([ids]) < 1 or splits(key, ids) or is_short:
            key.append(ids)
    if not key and any(map(may_name_rows, job.target.columns)):
        # Under a name that the table lacks it is refused later, which is better than mixing series.
        texts = [c for c in survey.outside[:8] if survey.kinds[c] is Kind.TEXT and c not in time]
        texts = [column for column in texts if survey.word(column) not in names.LABEL_WORDS]
        if not survey.long_key:
            key = [column for column in texts if splits([], column)][:1]
    return sorted(key)


def _id_column(survey: Survey) -> int | None:
    """Returns the column called "id" if it holds whole numbers, or else None."""
    for column in survey.outside if survey.grid.names else ():
        is_id = (survey.grid.names or [])[column].lower() == "id"
        if is_id and survey.kinds[column] is Kind.NUMBER:
            return column if label_columns.is_whole(survey.head(column)) else None
    return None
