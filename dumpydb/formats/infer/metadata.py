"""Notices a table whose lines describe things, such as patients, before it is taken for series."""

from __future__ import annotations

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.infer.label_columns import is_whole
from dumpydb.formats.infer.survey import Survey
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind


def refuse_metadata(survey: Survey, layout: str, samples: list[int]) -> None:
    """Refuses, or warns of, a table that seems to describe things and to hold no series."""
    options, grid = survey.options, survey.grid
    is_told = options.layout or options.value or options.time or options.channels
    if is_told or options.channel is not None or grid.job.target or layout == "long":
        return
    is_timed = not all(map(names.may_name_lines, map(survey.word, survey.clock)))
    if is_timed or not survey.words or len(survey.run.columns) > 2:
        return
    for column in survey.outside[:3]:
        facts = [each for each in samples if each != column]
        if not _describes_rows(survey, column, layout, facts):
            continue
        if _may_be_series(survey, column, facts):
            advice = "layout = 'table' reads a plain table"
            grid.job.note(
                LoadWarning(f"a line for each {grid.title(column)} taken as samples ({advice})")
            )
        else:
            raise DataError(
                f"{grid.name} has a line for each {grid.title(column)} and no time, so it seems "
                "to hold no series. Load it as a plain table with layout = 'table', or make one "
                f"series a {layout[:-1]} with layout = '{layout}'."
            )


def _may_be_series(survey: Survey, column: int, samples: list[int]) -> bool:
    """Whether nothing but numbers stands beside the names, and some are not named like facts."""
    words = list(map(survey.word, samples))
    is_bare = {*survey.outside} <= {column, *samples}
    return is_bare and not (any(map(names.is_trait, words)) or all(map(names.is_setting, words)))


def _describes_rows(survey: Survey, column: int, layout: str, samples: list[int]) -> bool:
    """Whether `column` names each line, and the others hold facts about what it names."""
    word, is_text = survey.word(column), survey.kinds[column] is Kind.TEXT
    is_named = names.may_name_lines(word)
    if not (is_named or is_text) or survey.variety([column]) < 1:
        return False
    if survey.kinds[column] is Kind.NUMBER and not is_whole(survey.head(column)):
        return False
    others = [other for other in survey.outside if other != column]
    words = [survey.word(each) for each in samples]
    if any(map(names.is_trait, words if layout == "rows" else map(survey.word, others))):
        return True
    if not is_text and (np.diff(survey.head(column)) > 0).all():  # it may count the steps of a log
        keys = [c for c in others if survey.kinds[c] is Kind.TEXT and names.is_key(survey.word(c))]
        return layout == "columns" and any(survey.codes(key).any() for key in keys)
    if any(map(names.is_setting, words)):
        return True
    return is_named and layout == "columns" and not names.VALUE_WORDS & {*words}
