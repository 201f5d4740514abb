"""Chooses float32 or float64 for a recording's samples, where that depends on other appends.

A *seam* is where an append meets what the recording already holds. Samples are stored as float32
unless rounding would distort their shape, and then as float64, which the flags called `wide` mark.
Judging each append by itself would go wrong in two ways:

- A few samples have no shape to judge. So a short append is judged together with the recording's
  *tail*, its last LONGEST_SHAPE steps.
- A change of precision could turn a constant into a step, which z-normalisation magnifies. Suppose
  that a recording ends in 0.1, stored as the float32 0.10000000149, and that a float64 append
  begins 0.1, 0.1, 0.2. Its first two values are then stored as 0.10000000149 too.

To tell a true repeat from another value that rounds alike, a recording's last block keeps a
*remainder*: its last value as given, less that value as stored. It is NaN where that is unknown.
"Precision" in docs/format.md has the thresholds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array, Ragged, Series, values_of
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.engine.row_tails import RowTails
from dumpydb.engine.table_view import TableView
from dumpydb.kernels.records import LONGEST_SHAPE, Samples, is_narrow, peek_last_values
from dumpydb.storage.tables.extents import Extents
from dumpydb.storage.tables.series import mapped_file
from dumpydb.storage.tables.series_layout import layout_of

# The most that a value is moved to match the last stored one, if no remainder confirms the repeat.
_MOST_UNCONFIRMED_ERROR = 2.0**-15
# The most that rounding may move a value that is judged with the tail. After a jump the range is so
# large that the test of shape would let any rounding pass. For `truncating.py`, too, a stored value
# that is further than this from a new one is a different value.
MOST_ROUNDING_ERROR = 2.0**-10


def _steps_at(series: Series, positions: Array) -> Array:
    """Returns the step at `positions[i]` of each series i, as (series, channels)."""
    if isinstance(series, Ragged):
        return series.values[series.offsets[:-1] + positions].reshape(len(series), -1)
    return series[np.arange(len(series)), ..., positions].reshape(len(series), -1)


def show_no_shape(series: Series, lengths: Array) -> Array:
    """Returns which new recordings have a constant channel whose value float32 would round.

    Nothing says yet what precision they need, and a later append cannot undo the rounding.
    """
    are_constant = np.zeros(len(series), bool)
    if is_narrow(values_of(series)):
        return are_constant
    firsts = _steps_at(series, np.zeros_like(lengths))
    may_be_constant = firsts.astype(np.float32).astype(np.float64) != firsts
    for positions in lengths // 2, lengths - 1:
        may_be_constant &= _steps_at(series, positions) == firsts
    rows = np.flatnonzero(may_be_constant.any(axis=1))
    if len(rows):
        suspects = series.take(rows) if isinstance(series, Ragged) else Ragged.view(series[rows])
        steps, starts = suspects.values.reshape(len(suspects.values), -1), suspects.offsets[:-1]
        is_flat = np.fmin.reduceat(steps, starts) == np.fmax.reduceat(steps, starts)
        are_constant[rows] = (is_flat & may_be_constant[rows]).any(axis=1)
    return are_constant


class Continuation(NamedTuple):
    """An append as it is to be stored."""

    series: Series
    wide: Array  # whether each series is stored as float64
    remainders: Array | None = None  # (series, channels); None if no value was replaced


def across_seams(
    table: TableView, last: Extents, series: Series, lengths: Array, needed: Array
) -> Continuation:
    """Returns the values and the precision with which to append `series` to some recordings.

    `last` holds their last extents, and `needed` says which series need float64 when judged alone.
    A float64 recording stays float64. The only values replaced are those at the start of a float64
    append that repeat the last value given.
    """
    was_wide = last.are_wide
    if is_narrow(values_of(series)):
        return Continuation(series, was_wide)
    firsts, wide = _steps_at(series, np.zeros_like(lengths)).astype(np.float64), was_wide | needed
    may_round_alike = _may_round_to_last(table, last, firsts).any(axis=1)
    doubtful = (may_round_alike | (~was_wide & (lengths <= LONGEST_SHAPE))).nonzero()[0]
    if not len(doubtful):
        return Continuation(series, wide)

    # Compare the first new values with the last ones that were given.
    whole, firsts = Ragged.view(series), firsts[doubtful]
    errors = firsts - firsts.astype(np.float32)
    steps = whole.values.reshape(len(whole.values), -1)
    tails, remainders = _read_tails(table, last.take(doubtful))
    last_stored = tails.values[tails.offsets[1:] - 1]
    round_alike = firsts.astype(np.float32) == last_stored
    repeats = round_alike & (np.isnan(remainders) | (errors.astype(np.float32) == remainders))

    # A long append is judged with the tail only if rounding would hide a change at the seam.
    is_judged = (lengths[doubtful] <= LONGEST_SHAPE) & ~was_wide[doubtful]
    is_judged |= (round_alike & ~repeats).any(axis=1) & ~wide[doubtful]
    if len(judged := np.flatnonzero(is_judged)):
        last_given = np.where(
            repeats, firsts, last_stored + np.nan_to_num(remainders).astype(np.float64)
        )
        new = Ragged(steps, whole.offsets).take(doubtful[judged])
        wide[doubtful[judged]] = _need_float64(table, tails.take(judged), last_given[judged], new)

    # In a float64 append, store the leading repeats as the last value was stored.
    are_replaced = repeats & (errors != 0) & wide[doubtful, np.newaxis]
    are_replaced &= ~np.isnan(remainders) | (np.abs(errors) <= _MOST_UNCONFIRMED_ERROR)
    if not are_replaced.any():
        return Continuation(series, wide)
    steps, counts = steps.astype(np.float64), lengths[doubtful]
    at, offsets = spread(whole.offsets[doubtful], counts), offsets_of(counts)
    changes = (steps[at] != firsts.repeat(counts, axis=0)).cumsum(axis=0)
    in_first_run = changes == changes[offsets[:-1]].repeat(counts, axis=0)
    in_first_run &= are_replaced.repeat(counts, axis=0)
    steps[at] = np.where(in_first_run, last_stored.repeat(counts, axis=0), steps[at])
    remainders = np.zeros((len(wide), firsts.shape[1]), np.float32)
    remainders[doubtful] = np.where(in_first_run[offsets[1:] - 1], errors, 0)
    return Continuation(Ragged(steps.reshape(whole.values.shape), whole.offsets), wide, remainders)


def _may_round_to_last(table: TableView, last: Extents, firsts: Array) -> Array:
    """Returns whether each first new value rounds to the last stored one, as (series, channels).

    This is a fast path ahead of `_read_tails`. It reads only that one step, unverified, so a long
    append, or one to a float64 recording, seldom needs the row's tail to be decoded.
    """
    blocking, mapping = layout_of(table.schema.series).blocking, mapped_file(table).mapping
    size = table.record.file_bytes
    last_stored = peek_last_values(mapping, size, blocking, last.positions, last.lengths)
    return firsts.astype(np.float32) == last_stored


def _read_tails(table: TableView, last: Extents) -> tuple[Ragged, Array]:
    """Returns the last LONGEST_SHAPE steps and the remainders of the rows that end in `last`."""
    counts = np.minimum(last.ends, LONGEST_SHAPE)
    starts = last.ends - counts
    tails = RowTails(table, last, starts)
    return Ragged.view(tails.samples(starts, counts)), tails.remainders()


def _need_float64(table: TableView, tails: Ragged, last_given: Array, new: Ragged) -> Array:
    """Returns whether each series in `new` needs float64, when judged together with its tail.

    `last_given` holds the tails' last values as they were before rounding.
    """
    # A stored sample counts as equal to the last value, or the first new one, that rounds to it.
    before = tails.values.astype(np.float64)
    for given in new.values[new.offsets[:-1]], last_given:
        each = given.repeat(tails.lengths, axis=0)
        before = np.where(each.astype(np.float32) == tails.values, each, before)
    offsets = tails.offsets + new.offsets
    values = np.empty((offsets[-1], before.shape[1]))
    values[spread(offsets[:-1], tails.lengths)] = before
    values[spread(offsets[:-1] + tails.lengths, new.lengths)] = new.values
    blocking = layout_of(table.schema.series).blocking
    joined = Samples(Ragged(values, offsets), blocking.channels, keeps_gaps=True)
    errors = np.abs(new.values.astype(np.float32).astype(np.float64) - new.values)
    are_moved = np.logical_or.reduceat((errors > MOST_ROUNDING_ERROR).any(axis=1), new.offsets[:-1])
    return are_moved | joined.need_float64(table.control, blocking)
