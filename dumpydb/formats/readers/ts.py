"""The .ts files of the UCR and UEA archives."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import NO_TIME, Array, Ragged, Series
from dumpydb.convert.arrow import list_lengths, squared, unchunked
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import choose_channels, numbered
from dumpydb.formats.collection import Collection, Job, Padding, cited
from dumpydb.formats.infer.day_order import is_day_first
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.infer.list_cells import of_lists, side_by_side
from dumpydb.formats.infer.scalar_columns import add_scalars
from dumpydb.formats.infer.timeline import Timeline, in_time_order, taken
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.at_header import data_grid, first_line, read_header
from dumpydb.formats.readers.delimited import TextGrid
from dumpydb.formats.scratch import ArraySpool, TableSpool
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind, parse_numbers
from dumpydb.formats.text.timestamps import TIME_WEIGHT, below_microseconds, parse_times


def read_ts(source: Input, job: Job) -> Collection:
    """Reads a .ts file, where a line is channels parted by colons, and then perhaps a label."""
    source = as_utf8(source, job)
    header = read_header(source)
    is_timed, has_label = (
        header.says("timestamps"),
        header.says("classlabel") or header.says("targetlabel"),
    )
    dialect = Dialect(":", quote="", comment="#%", follows=")" if is_timed else "")
    channels = max(1, first_line(source, header).count(b"):" if is_timed else b":") + 1 - has_label)
    columns, names = choose_channels(numbered(channels), job, source.name)
    kinds = [Kind.LIST] * channels + [Kind.TEXT] * has_label
    grid = data_grid(source, Shape(dialect, None, kinds, header.end, source.size), job)
    job.note("one series a row")
    timed = _TimedChannels(grid)
    read = timed.read if is_timed else grid.lists
    series = side_by_side(grid, columns, read) if names else read(columns[0])
    collection = of_lists(grid, columns, series, names)
    collection.times = timed.times if timed.is_dated else None
    if header.says("equallength") and not is_timed:
        collection.padding = Padding.NONE
    add_scalars(collection, grid, Roles("rows", columns, label=channels if has_label else None))
    return collection


class _TimedChannels:
    """Reads the channels of a .ts file that are written as (time,value),(time,value)."""

    def __init__(self, grid: TextGrid) -> None:
        self._grid = grid
        self.times: Array | None = None  # in order, and the same in every channel
        self.is_dated = False

    def read(self, column: int) -> Series:
        """Returns one channel's series in time order. All channels must share their times."""
        grid, job = self._grid, self._grid.job
        cells, timeline = _values_and_times(grid, column)
        rows = Ragged.view(grid.lists(column, cells))
        if len(timeline.values) != len(rows.values):
            raise DataError(f"{grid.name} has samples that are not written as (time,value).")
        order = in_time_order(timeline, None, rows.offsets, job)
        times = taken(timeline.values, order, job.scratch)
        if self.times is not None and not np.array_equal(times, self.times):
            raise DataError(
                f"{grid.name}: the times of channel {column} are not those of the channels before "
                "it. Choose channels that share their times with the option channels."
            )
        self.times, self.is_dated = times, timeline.is_dated
        return squared(Ragged(taken(rows.values, order, job.scratch), rows.offsets))


def _values_and_times(grid: TextGrid, column: int) -> tuple[pa.ChunkedArray, Timeline]:
    """Splits a column of (time,value) pairs into lists of values, as text, and times."""
    job = grid.job
    values, stamps, counts = (
        TableSpool(job.scratch),
        TableSpool(job.scratch),
        ArraySpool(job.scratch),
    )
    for _, cells in grid.pieces(grid.cells(column)):
        values.append(pa.table({"": pc.replace_substring_regex(cells, r"\([^,()]*,|\)", "")}))
        lists = pc.split_pattern(pc.replace_substring_regex(cells, r"\(|,[^,()]*\)", ""), ",")
        stamps.append(pa.table({"": pc.utf8_trim_whitespace(lists.flatten())}))
        counts.append(list_lengths(lists))
    text, ends = pa.concat_tables(stamps.finish()).column(0), counts.finish().cumsum()

    def place(at: int) -> str:
        return grid.place(int(np.searchsorted(ends, at, "right")), column)

    is_dated = len(parse_numbers(unchunked(text[:1]))[1]) > 0
    dayfirst = is_day_first(text, place, job) if is_dated else None
    times, finer = ArraySpool(job.scratch), ArraySpool(job.scratch)
    for rows in job.scratch.slices(len(text), TIME_WEIGHT):
        part = unchunked(text[rows])
        parsed = parse_times(part, dayfirst) if is_dated else parse_numbers(part)[0]
        if (is_bad := (parsed == NO_TIME) | np.isnan(parsed)).any():
            at = rows.start + int(np.argmax(is_bad))
            raise DataError(f"{place(at)}: {cited(text[at].as_py())} is not a time.")
        times.append(parsed)
        finer.append(below_microseconds(part))
    timeline = Timeline(times.finish(), is_dated, finer.finish)
    return pa.concat_tables(values.finish()).column(0), timeline
