"""Finds the columns whose cells are the series."""

from __future__ import annotations

from dumpydb.errors import DataError
from dumpydb.formats.collection import choose, listed
from dumpydb.formats.infer.survey import Survey
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind


def list_columns(survey: Survey) -> list[int]:
    """Returns the columns whose cells are the series to load, or [] if there are none.

    Several are the channels of one series. Raises DataError if the user must choose one.
    """
    grid, channel = survey.grid, survey.options.channel
    lists = [column for column in survey.value or survey.free if grid.kinds[column] is Kind.LIST]
    if nested := _nested_lists(survey, bool(lists)):
        lists = nested
    if len(lists) < 2:
        return lists
    titles = [grid.names[column] if grid.names else "" for column in lists]
    if channel is not None and not nested:
        return [lists[choose(titles, channel, "channel", grid.name)]]
    if not nested and (grid.job.wants_channels or not grid.names):
        return lists
    for wanted in grid.job.target.series.name.lower() if grid.job.target else "series", "series":
        if wanted in map(str.lower, titles):
            return [lists[choose(titles, wanted, "value", grid.name)]]
    several = "" if nested else ", or several with the option channels"
    raise DataError(
        f"{grid.name} has series in {listed(titles)}. Choose one with the option value{several}, "
        f"as in value = {grid.reference(lists[:1])}."
    )


def _nested_lists(survey: Survey, has_lists: bool) -> list[int]:
    """Returns the columns of lists of lists, unless they merely stand beside other samples."""
    job = survey.grid.job
    columns = survey.value or [c for c in survey.free if survey.kinds[c] is Kind.TEXT]
    nested = [column for column in columns if survey.grid.holds_nested_lists(column)]
    own = {"series", names.word_of(job.target.series.name) if job.target else ""} - {""}
    if not nested or survey.value or own & {*map(survey.word, nested)}:
        return nested
    if has_lists:
        return []
    readings = [c for c in survey.numeric if not names.has_role(survey.word(c))]
    has_value = any(survey.word(c) in names.VALUE_WORDS - names.LABEL_WORDS for c in survey.numeric)
    has_samples = has_value or len(readings) > 2 or bool(readings and survey.clock)
    return [] if has_samples and not job.wants_channels else nested
