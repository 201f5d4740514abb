"""The precision of a recording's samples, where it depends on those before or after them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array, Ragged, Series, values_of
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.engine.table_view import TableView
from dumpydb.kernels.records import LONGEST_SHAPE, Ranges, Samples, is_narrow, peek_last_values
from dumpydb.storage.tables.extents import Extents, extents_from
from dumpydb.storage.tables.series import mapped_file
from dumpydb.storage.tables.series_layout import ExtentLayout, layout_of

_LEVEL_ERROR = 2.0**-15  # the most that a repeat is moved where no remainder confirms it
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


class Continuation(NamedTuple):
    series: Series
    wide: Array
    remainders: Array | None = None  # (series, channels): taken from a wide one's last value


def across_seams(
    table: TableView, last: Extents, series: Series, lengths: Array, needed: Array
) -> Continuation:
    """What to store after `last`; `needed` judges each series by itself.

    A few samples show no shape, so they are judged with those before them. Values that repeat the
    last one given are stored as it was, lest a level become a step; no other is replaced.
    """
    was_wide = last.are_wide
    if is_narrow(values_of(series)):
        return Continuation(series, was_wide)
    heads, wide = _steps_at(series, np.zeros_like(lengths)).astype(np.float64), was_wide | needed
    may_be_near = _may_round_to_last(table, last, heads).any(axis=1)
    doubtful = (may_be_near | (~was_wide & (lengths <= LONGEST_SHAPE))).nonzero()[0]
    if not len(doubtful):
        return Continuation(series, wide)
    whole, heads = Ragged.view(series), heads[doubtful]
    errors = heads - heads.astype(np.float32)
    steps = whole.values.reshape(len(whole.values), -1)
    tails, remainders = _tails(table, last.take(doubtful))
    levels = tails.values[tails.offsets[1:] - 1]
    is_near = heads.astype(np.float32) == levels
    repeats = is_near & (np.isnan(remainders) | (errors.astype(np.float32) == remainders))
    # A long append is judged with the tail only if rounding would hide a change at the seam.
    is_judged = (lengths[doubtful] <= LONGEST_SHAPE) & ~was_wide[doubtful]
    is_judged |= (is_near & ~repeats).any(axis=1) & ~wide[doubtful]
    if len(judged := np.flatnonzero(is_judged)):
        lasts = np.where(repeats, heads, levels + np.nan_to_num(remainders).astype(np.float64))
        new = Ragged(steps, whole.offsets).take(doubtful[judged])
        wide[doubtful[judged]] = _need_float64(table, tails.take(judged), lasts[judged], new)
    goes_on = repeats & (errors != 0) & wide[doubtful, np.newaxis]
    goes_on &= ~np.isnan(remainders) | (np.abs(errors) <= _LEVEL_ERROR)
    if not goes_on.any():
        return Continuation(series, wide)
    steps, counts = steps.astype(np.float64), lengths[doubtful]
    at, offsets = spread(whole.offsets[doubtful], counts), offsets_of(counts)
    changes = (steps[at] != heads.repeat(counts, axis=0)).cumsum(axis=0)
    is_level = changes == changes[offsets[:-1]].repeat(counts, axis=0)
    is_level &= goes_on.repeat(counts, axis=0)
    steps[at] = np.where(is_level, levels.repeat(counts, axis=0), steps[at])
    remainders = np.zeros((len(wide), heads.shape[1]), np.float32)
    remainders[doubtful] = np.where(is_level[offsets[1:] - 1], errors, 0)
    return Continuation(Ragged(steps.reshape(whole.values.shape), whole.offsets), wide, remainders)


def _may_round_to_last(table: TableView, last: Extents, heads: Array) -> Array:
    """Few appends begin with the last stored value, and a glance spares the rest their tails."""
    blocking, mapping = layout_of(table.schema.series).blocking, mapped_file(table).mapping
    size = table.record.file_bytes
    levels = peek_last_values(mapping, size, blocking, last.positions, last.lengths)
    return heads.astype(np.float32) == levels


def _tails(table: TableView, last: Extents) -> tuple[Ragged, Array]:
    """The rows' last steps and remainders, read at a cost that does not grow with them."""
    layout, counts = layout_of(table.schema.series), np.minimum(last.ends, LONGEST_SHAPE)
    assert isinstance(layout, ExtentLayout)
    if (last.lengths >= counts).all():
        extents = Extents.merged([last])
    else:
        extents = extents_from(table, np.sort(last.rows), (last.ends - counts)[last.rows.argsort()])
    records = layout.records_in(table.record, mapped_file(table), extents)
    ranges = Ranges(last.rows, last.ends - counts, counts)
    tails = records.decode(table.control, ranges, range(table.schema.series.width))
    return Ragged.view(tails), records.remainders(table.control, last.rows)


def _need_float64(table: TableView, tails: Ragged, lasts: Array, new: Ragged) -> Array:
    """`lasts` are the tails' last values as they were given."""
    # A stored sample counts as equal to the last value, or the first new one, that rounds to it.
    before = tails.values.astype(np.float64)
    for given in new.values[new.offsets[:-1]], lasts:
        each = given.repeat(tails.lengths, axis=0)
        before = np.where(each.astype(np.float32) == tails.values, each, before)
    offsets = tails.offsets + new.offsets
    values = np.empty((offsets[-1], before.shape[1]))
    values[spread(offsets[:-1], tails.lengths)] = before
    values[spread(offsets[:-1] + tails.lengths, new.lengths)] = new.values
    blocking = layout_of(table.schema.series).blocking
    joined = Samples(Ragged(values, offsets), blocking.channels, keeps_gaps=True)
    errors = np.abs(new.values.astype(np.float32).astype(np.float64) - new.values)
    are_moved = np.logical_or.reduceat((errors > _UNJUDGED_ERROR).any(axis=1), new.offsets[:-1])
    return are_moved | joined.need_float64(table.control, blocking)
