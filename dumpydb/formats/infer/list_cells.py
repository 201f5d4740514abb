"""Series with channels from cells that hold lists: a column for each channel, or lists of lists."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import channels_together, is_list, list_lengths, squared
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import channel_axis, choose_channels, numbered
from dumpydb.formats.collection import Collection, Padding
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.row_batches import row_ranges, row_slice
from dumpydb.formats.scratch import ArraySpool, TableSpool


def of_lists(
    grid: Grid, columns: Sequence[int], series: Series, channels: tuple[str, ...] = ()
) -> Collection:
    """Returns a Collection of `series` that were read from cells which hold lists.

    `columns` has the column of each channel, or one for all, so that messages can name a cell.
    """

    def place(column: int, row: int, at: int) -> str:
        return f"{grid.place(row, column)}, position {at}"

    places = [partial(place, column) for column in columns]
    return Collection(
        series,
        places[0],
        padding=Padding.NEEDLESS,
        channels=channels,
        channel_places=places if len(places) > 1 else (),
    )


def side_by_side(grid: Grid, columns: Sequence[int], read: Callable[[int], Series]) -> Series:
    """Returns series with a channel for each of `columns`, whose lists `read` gives."""
    scratch, width = grid.job.scratch, len(columns)
    kinds = [grid.cells(column).type for column in columns]
    is_single = all(is_list(kind) and kind.value_type == pa.float32() for kind in kinds)
    first = Ragged.view(read(columns[0]))
    values = scratch.empty(len(first.values) * width, np.float32 if is_single else np.float64)
    values = values.reshape(-1, width)
    for channel, column in enumerate(columns):
        rows = Ragged.view(read(column)) if channel else first
        if (differs := rows.lengths != first.lengths).any():
            row = int(differs.argmax())
            raise DataError(
                f"{grid.place(row, column)}: the channel has "
                f"{counted(int(rows.lengths[row]), 'sample')}, but the first has "
                f"{first.lengths[row]:,}. Choose some of one length with the option channels."
            )
        for part in scratch.slices(len(values), width):
            values[part, channel] = rows.values[part]
    return squared(Ragged(values, first.offsets))


def _inner_lists(cells: pa.Array) -> pa.Array:
    """Splits each cell that is a list of lists, or the text of one, into its inner lists."""
    if is_list(cells.type):
        return cells
    return pc.split_pattern_regex(cells, r"\]\s*,?\s*\[")


def of_nested_lists(
    grid: Grid,
    column: int,
    usual_axis: int | None,
    split: Callable[[pa.Array], pa.Array] = _inner_lists,
) -> Collection:
    """Returns series with channels from a column whose cells are lists of lists.

    Each cell is (channels, time) or, if that fits better, (time, channels).
    """
    job, scratch = grid.job, grid.job.scratch
    inner, sizes = TableSpool(scratch), ArraySpool(scratch)
    for _, part in grid.pieces(grid.cells(column)):
        lists = split(part)
        sizes.append(list_lengths(lists))
        inner.append(pa.table({"": lists.flatten()}))
    counts = sizes.finish()
    bounds = offsets_of(counts)
    if not counts.all():
        raise DataError(f"{grid.place(int(counts.argmin()), column)}: the series is missing.")
    rows = Ragged.view(grid.lists(column, pa.concat_tables(inner.finish()).column(0), bounds))
    lengths, titles = rows.lengths, grid.channel_names(column)
    if (differs := lengths != lengths[bounds[:-1]].repeat(counts)).any():
        row = int(np.searchsorted(bounds, differs.argmax(), "right")) - 1
        raise DataError(f"{grid.place(row, column)}: the channels differ in length.")
    shape = int(counts[0]), int(lengths[0])
    is_steady = bool((counts == shape[0]).all()), bool((lengths == shape[1]).all())
    axis = 0 if titles else channel_axis(shape, job, usual_axis)
    if is_steady[1 - axis] and not is_steady[axis] and usual_axis is None:
        axis = 1 - axis
    if not is_steady[axis] or not shape[axis]:
        row = int(np.argmax((lengths[bounds[:-1]] if axis else counts) != shape[axis]))
        raise DataError(
            f"{grid.place(row, column)}: the row does not have {max(shape[axis], 1)} channels, "
            "as the first does."
        )
    width = shape[axis]
    choice = choose_channels(titles if len(titles) == width else numbered(width), job, grid.name)
    offsets = bounds if axis else rows.offsets[::width] // width
    values = ArraySpool(scratch)
    for start, stop in row_ranges(Ragged(rows.values, rows.offsets[bounds]), scratch.chunk):
        some = Ragged.view(row_slice(rows, bounds[start], bounds[stop]))
        steps = some.values if axis else Ragged.view(channels_together(some, width)).values
        values.append(choice.of(steps.reshape(-1, width), 1))
    chosen = values.finish().reshape(-1, *([len(choice.names)] if choice.names else []))
    return of_lists(grid, [column], squared(Ragged(chosen, offsets)), choice.names)
