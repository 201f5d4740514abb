"""Numbers that describe a recording or sum up a table, and so are no series of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array, Ragged
from dumpydb.formats.collection import Collection, cited
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text import names

_ROWS_TO_VARY = 8  # in fewer, a reading may well stand still
_ROUNDING = 0.01  # by which a printed total may differ from the sum of its printed parts
_OF_THE_SPREAD = 0.1  # where rows share a large offset, each lies within 1% of their mean


def without_constants(grid: Grid, roles: Roles, is_stored: Callable[[str], bool]) -> list[int]:
    """Returns the columns of samples, less the constant ones that only describe them.

    Those are named like a setting, or stand before the time. Any other constant may be a sensor at
    rest, so it stays, as does a column whose title `is_stored`.
    """
    kept, resting = [], []
    for column in roles.samples:
        title = grid.names[column] if grid.names else ""
        leads = bool(roles.time) and column < roles.time[0] and grid.rows >= _ROWS_TO_VARY
        if not _is_constant(grid, column) or is_stored(title):
            kept.append(column)
        elif not (leads or names.is_setting(names.word_of(title))):
            kept.append(column)
            resting.append(column)
    if len(kept) == len(resting):
        return roles.samples
    if resting and grid.rows >= _ROWS_TO_VARY:
        advice = "the option value chooses the columns"
        grid.job.note(LoadWarning(f"{grid.titles(resting)} kept, though constant ({advice})"))
    return kept


def _is_constant(grid: Grid, column: int) -> bool:
    """Whether a column has the same number in every row."""
    head = grid.numbers(slice(0, _ROWS_TO_VARY), [column])
    if (head != head[0]).any():
        return False
    parts = grid.job.scratch.slices(grid.rows, len(grid.kinds))
    return all((grid.numbers(rows, [column]) == head[0]).all() for rows in parts)


def without_total(collection: Collection, grid: Grid) -> Collection:
    """Returns the collection without a first or last row that sums up the others.

    The row must be named like a total, and be their sum or their mean.
    """
    series, job = collection.series, grid.job
    columns = [cells for name, cells in collection.columns.items() if name != "label"]
    texts = [cells for cells in columns if cells.type == pa.string()]
    if isinstance(series, Ragged) or len(series) < 3 or job.options.key is not None:
        return collection
    for row, others in (-1, slice(0, -1)), (0, slice(1, None)):
        if not (title := next(filter(None, (_total_in(cells, row) for cells in texts[:4])), "")):
            continue
        rest = series[others]
        parts = list(job.scratch.slices(len(rest), rest.shape[1]))
        total = np.sum([np.nansum(rest[part], axis=0, dtype=np.float64) for part in parts], axis=0)
        error = min(np.nanmean(np.abs(series[row] - total / n)) for n in (1, len(rest)))
        spread = np.nanmean(np.abs(rest[parts[0]] - series[row]))
        if error <= min(_ROUNDING * np.nanmean(np.abs(series[row])), _OF_THE_SPREAD * spread):
            job.note(LoadWarning(f"the row {cited(title)} left out as a total (key = 0 keeps it)"))
            return _part(collection, rest, others)
    return collection


def _total_in(cells: pa.ChunkedArray, row: int) -> str:
    """Returns the cell of `row` if it is a name such as "Total" that no other row has, else ""."""
    title = cells[row].as_py() or ""
    return title if names.is_total(title) and pc.sum(pc.equal(cells, title)).as_py() == 1 else ""


def _part(collection: Collection, series: Array, rows: slice) -> Collection:
    """Returns the collection cut down to these `rows`, whose samples are `series`."""
    return replace(
        collection,
        series=series,
        place=lambda row, at: collection.place(row + rows.start, at),
        columns={name: cells[rows] for name, cells in collection.columns.items()},
        ids=None if collection.ids is None else collection.ids[rows],
    )
