"""The .ts files of the UCR and UEA archives."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, choose_channel, cited
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.infer.timeline import Timeline, in_time_order, taken
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.at_header import (
    _MAX_HEADER_BYTES,
    AtHeader,
    collection_of,
    data_grid,
    read_header,
)
from dumpydb.formats.readers.delimited import TextGrid
from dumpydb.formats.scratch import ArraySpool, TableSpool
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind, parse_numbers
from dumpydb.formats.text.timestamps import NOT_A_TIME, parse_times
from dumpydb.formats.values import ragged, squared
from dumpydb.model import Ragged


def read_ts(source: Input, job: Job) -> Collection:
    """Each line is channels parted by colons, and then perhaps a label."""
    source = as_utf8(source, job)
    header = read_header(source)
    is_timed, has_label = (
        header.says("timestamps"),
        header.says("classlabel") or header.says("targetlabel"),
    )
    dialect = Dialect(":", quote="", comment="#%", follows=")" if is_timed else "")
    channels = max(
        1, _first_line(source, header).count(b"):" if is_timed else b":") + 1 - has_label
    )
    channel = choose_channel(channels, job, source.name)
    kinds = [Kind.LIST] * channels + [Kind.TEXT] * has_label
    grid = data_grid(source, Shape(dialect, None, kinds, header.end, source.size), job)
    roles = Roles("rows", [channel], label=channels if has_label else None)
    if is_timed:
        return _timed(grid, channel, roles)
    collection = collection_of(grid, channel, roles)
    collection.is_padded = not header.says("equallength")
    return collection


def _first_line(source: Input, header: AtHeader) -> bytes:
    size = 2**16
    while True:
        data = source.read(header.end, size)
        lines = [line for line in data.splitlines() if line.strip()[:1] not in b"#%"]
        if len(lines) > 1 or len(data) < size or size > _MAX_HEADER_BYTES:
            return lines[0] if lines else b""
        size *= 8


def _timed(grid: TextGrid, column: int, roles: Roles) -> Collection:
    """Samples written as (time,value),(time,value)."""
    job = grid.job
    values, times = TableSpool(job.scratch), ArraySpool(job.scratch)
    is_dated = None
    for first, cells in grid.pieces(grid.cells(column)):
        values.append(pa.table({"": pc.replace_substring_regex(cells, r"\([^,()]*,|\)", "")}))
        lists = pc.split_pattern(pc.replace_substring_regex(cells, r"\(|,[^,()]*\)", ""), ",")
        text = pc.utf8_trim_whitespace(lists.flatten())
        is_dated = len(parse_numbers(text[:1])[1]) > 0 if is_dated is None else is_dated
        parsed = parse_times(text, job.options.dayfirst) if is_dated else parse_numbers(text)[0]
        if (is_bad := (parsed == NOT_A_TIME) | np.isnan(parsed)).any():
            at = int(np.argmax(is_bad))
            row = first + pc.list_parent_indices(lists)[at].as_py()
            raise DataError(f"{grid.place(row, column)}: {cited(text[at].as_py())} is not a time.")
        times.append(parsed)
    collection = collection_of(grid, column, roles, pa.concat_tables(values.finish()).column(0))
    rows, timeline = ragged(collection.series), Timeline(times.finish(), bool(is_dated))
    if len(timeline.values) != len(rows.values):
        raise DataError(f"{grid.name} has samples that are not written as (time,value).")
    order = in_time_order(timeline, None, rows.offsets, job)
    collection.series = squared(Ragged(taken(rows.values, order, job.scratch), rows.offsets))
    collection.times = taken(timeline.values, order, job.scratch) if is_dated else None
    return collection
