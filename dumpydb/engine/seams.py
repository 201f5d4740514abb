"""The precision of a recording's samples, where it depends on those before or after them."""

from __future__ import annotations

import numpy as np

from dumpydb.engine.table_view import TableView
from dumpydb.kernels.records import LONGEST_SHAPE, Ranges, Samples, is_narrow
from dumpydb.model import Array, Ragged, Series, values_of
from dumpydb.ranges import offsets_of, spread
from dumpydb.storage.tables.extents import Extents, latest_extents
from dumpydb.storage.tables.series import mapped_file
from dumpydb.storage.tables.series_layout import ExtentLayout, layout_of

_LEVEL_ERROR = 2.0**-15  # the most by which a steady value can have been rounded to float32
# After a jump, a few samples pass whatever their rounding; so they are never moved by more.
_UNJUDGED_ERROR = 2.0**-10


def _steps_at(series: Series, positions: Array) -> Array:
    """One step of each series, as (series, channels)."""
    if isinstance(series, Ragged):
        return series.values[series.offsets[:-1] + positions].reshape(len(series), -1)
    return series[np.arange(len(series)), ..., positions].reshape(len(series), -1)


def show_no_shape(series: Series, lengths: Array) -> Array:
    """Which new recordings have a channel that is steady at a value which float32 would round.

    Nothing says yet what precision they need, and a later append cannot undo the rounding.
    """
    steady = np.zeros(len(series), bool)
    if is_narrow(values_of(series)):
        return steady
    firsts = _steps_at(series, np.zeros_like(lengths))
    may_be = firsts.astype(np.float32).astype(np.float64) != firsts
    for positions in lengths // 2, lengths - 1:
        may_be &= _steps_at(series, positions) == firsts
    rows = np.flatnonzero(may_be.any(axis=1))
    if len(rows):
        own = series.take(rows) if isinstance(series, Ragged) else Ragged.view(series[rows])
        steps, starts = own.values.reshape(len(own.values), -1), own.offsets[:-1]
        is_level = np.fmin.reduceat(steps, starts) == np.fmax.reduceat(steps, starts)
        steady[rows] = (is_level & may_be[rows]).any(axis=1)
    return steady


def across_seams(
    table: TableView, last: Extents, series: Series, lengths: Array, needed: Array
) -> tuple[Series, Array]:
    """The series to store after `last`, and which are wide; `needed` judges each by itself.

    A few samples show no shape, so they are judged with those before them. Where float32 ends,
    a level that goes on across the seam keeps its rounded value, lest it become a step.
    """
    was_wide = last.are_wide
    if is_narrow(values_of(series)):
        return series, was_wide
    may_change = needed | (lengths <= LONGEST_SHAPE)
    if np.count_nonzero(was_wide):
        heads = _steps_at(series, np.zeros_like(lengths))
        errors = np.abs(heads.astype(np.float32) - heads.astype(np.float64))
        may_be_level = ((errors > 0) & (errors <= _LEVEL_ERROR)).any(axis=1)
        may_change = np.where(was_wide, may_be_level, may_change)
    doubtful = may_change.nonzero()[0]
    if not len(doubtful):
        return series, was_wide
    whole = Ragged.view(series)
    steps = whole.values.reshape(len(whole.values), -1)
    heads = steps[whole.offsets[doubtful]].astype(np.float64)
    tails = _tails(table, last.take(doubtful))
    wide, is_short = was_wide | needed, ((lengths <= LONGEST_SHAPE) & ~was_wide)[doubtful]
    if is_short.any():
        short = doubtful[is_short]
        new = Ragged(steps, whole.offsets).take(short)
        wide[short] = _need_float64(table, tails.take(np.flatnonzero(is_short)), new)
    levels = tails.values[tails.offsets[1:] - 1]
    goes_on = (heads.astype(np.float32) == levels) & (np.abs(heads - levels) <= _LEVEL_ERROR)
    goes_on &= wide[doubtful, np.newaxis] & (heads != levels)
    if not goes_on.any():
        return series, wide
    steps, counts = steps.astype(np.float64), lengths[doubtful]
    at = spread(whole.offsets[doubtful], counts)
    changes = (steps[at] != heads.repeat(counts, axis=0)).cumsum(axis=0)
    is_level = changes == changes[offsets_of(counts)[:-1]].repeat(counts, axis=0)
    is_level &= goes_on.repeat(counts, axis=0)
    steps[at] = np.where(is_level, levels.repeat(counts, axis=0), steps[at])
    return Ragged(steps.reshape(whole.values.shape), whole.offsets), wide


def _tails(table: TableView, last: Extents) -> Ragged:
    """The last steps of the rows, read at a cost that does not grow with them."""
    layout, counts = layout_of(table.schema.series), np.minimum(last.ends, LONGEST_SHAPE)
    assert isinstance(layout, ExtentLayout)
    if (last.lengths >= counts).all():
        extents = Extents.merged([last])
    else:
        extents = latest_extents(table, np.sort(last.rows), LONGEST_SHAPE)
    records = layout.records_in(table.record, mapped_file(table), extents)
    ranges = Ranges(last.rows, last.ends - counts, counts)
    return Ragged.view(records.decode(table.control, ranges, range(table.schema.series.width)))


def _need_float64(table: TableView, tails: Ragged, new: Ragged) -> Array:
    # A stored sample that the first new one would be rounded to counts as equal to it.
    heads = new.values[new.offsets[:-1]].repeat(tails.lengths, axis=0)
    before = np.where(heads.astype(np.float32) == tails.values, heads, tails.values)
    offsets = tails.offsets + new.offsets
    values = np.empty((offsets[-1], before.shape[1]))
    values[spread(offsets[:-1], tails.lengths)] = before
    values[spread(offsets[:-1] + tails.lengths, new.lengths)] = new.values
    blocking = layout_of(table.schema.series).blocking
    joined = Samples(Ragged(values, offsets), blocking.channels, keeps_gaps=True)
    errors = np.abs(new.values.astype(np.float32).astype(np.float64) - new.values)
    are_moved = np.logical_or.reduceat((errors > _UNJUDGED_ERROR).any(axis=1), new.offsets[:-1])
    return are_moved | joined.need_float64(table.control, blocking)
