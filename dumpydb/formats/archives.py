"""The text formats of the time-series archives: .ts (UCR and UEA), .tsf (Monash) and .arff."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats.arrange import add_scalars, arrange
from dumpydb.formats.cells import Dialect
from dumpydb.formats.collection import Collection, Job, choose_channel, shown
from dumpydb.formats.decoding import as_utf8
from dumpydb.formats.delimited import TextGrid
from dumpydb.formats.inputs import Input
from dumpydb.formats.layout import Roles
from dumpydb.formats.scratch import ArraySpool, TableSpool
from dumpydb.formats.sniffing import Shape
from dumpydb.formats.spellings import Kind, parse_numbers
from dumpydb.formats.timeline import Timeline, in_time_order, taken
from dumpydb.formats.times import NOT_A_TIME, parse_times
from dumpydb.formats.values import numpy_of, ragged, squared
from dumpydb.model import Ragged

_MAX_HEADER_BYTES = 2**26
_ATTRIBUTE = re.compile(r"""('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""")


@dataclass(frozen=True)
class _Header:
    tags: list[tuple[str, str]]  # each @line, as its keyword in lower case and the rest
    end: int  # where the data starts

    def says(self, keyword: str) -> bool:
        return any(tag == keyword and rest.lower().startswith("true") for tag, rest in self.tags)


def _header(source: Input) -> _Header:
    for size in 2**16, 2**21, _MAX_HEADER_BYTES:
        data = source.read(0, size)
        if found := re.search(rb"(?i)(?<![^\r\n])[ \t]{0,80}@data[ \t]*(?![^\r\n])", data):
            lines = re.findall(
                r"(?m)^[ \t]*@(\w+)(.*)", data[: found.start()].decode().replace("\r", "\n")
            )
            return _Header([(tag.lower(), rest.strip()) for tag, rest in lines], found.end())
    raise DataError(f"{source.name} has no line @data, after which its series should come.")


def _grid(source: Input, shape: Shape, job: Job) -> TextGrid:
    grid = TextGrid(source, shape, job)
    if not grid.rows:
        raise DataError(f"{source.name} has no rows of data.")
    expected = len(shape.kinds)
    for column in (expected - 1, expected) if Kind.LIST in shape.kinds else ():
        is_present = numpy_of(grid.cells(column).is_valid())
        if (is_wrong := is_present != (column < expected)).any():
            place = grid.row_place(int(np.argmax(is_wrong)))
            raise DataError(f"{source.name}, {place}: the line does not have {expected} fields.")
    return grid


def _collection(
    grid: TextGrid, column: int, roles: Roles, cells: pa.ChunkedArray | None = None
) -> Collection:
    grid.job.note("one series a row")
    collection = Collection(
        grid.lists(column, cells), lambda row, at: f"{grid.place(row, column)}, position {at}"
    )
    add_scalars(collection, grid, roles)
    return collection


def read_ts(source: Input, job: Job) -> Collection:
    """Each line is channels parted by colons, and then perhaps a label."""
    source = as_utf8(source, job)
    header = _header(source)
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
    grid = _grid(source, Shape(dialect, None, kinds, header.end, source.size), job)
    roles = Roles("rows", [channel], label=channels if has_label else None)
    if is_timed:
        return _timed(grid, channel, roles)
    collection = _collection(grid, channel, roles)
    collection.is_padded = not header.says("equallength")
    return collection


def _first_line(source: Input, header: _Header) -> bytes:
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
            raise DataError(f"{grid.place(row, column)}: {shown(text[at].as_py())} is not a time.")
        times.append(parsed)
    collection = _collection(grid, column, roles, pa.concat_tables(values.finish()).column(0))
    rows, timeline = ragged(collection.series), Timeline(times.finish(), bool(is_dated))
    if len(timeline.values) != len(rows.values):
        raise DataError(f"{grid.name} has samples that are not written as (time,value).")
    order = in_time_order(timeline, None, rows.offsets, job)
    collection.series = squared(Ragged(taken(rows.values, order, job.scratch), rows.offsets))
    collection.times = taken(timeline.values, order, job.scratch) if is_dated else None
    return collection


def _attribute(rest: str, source: Input) -> tuple[str, str]:
    if not (found := _ATTRIBUTE.fullmatch(rest)):
        raise DataError(f"{source.name} has an @attribute without a name.")
    return found[1].strip("'\""), found[2].lower()


def read_tsf(source: Input, job: Job) -> Collection:
    """Each line is attributes and then the series, parted by colons."""
    source = as_utf8(source, job)
    header = _header(source)
    titles = [_attribute(rest, source)[0] for tag, rest in header.tags if tag == "attribute"]
    kinds = [Kind.TEXT] * len(titles) + [Kind.LIST]
    dialect = Dialect(":", quote="", comment="#")
    grid = _grid(source, Shape(dialect, [*titles, "series"], kinds, header.end, source.size), job)
    roles = Roles("rows", [len(titles)], others=list(range(len(titles))))
    collection = _collection(grid, len(titles), roles)
    collection.is_padded = not header.says("equallength")
    return collection


def read_arff(source: Input, job: Job) -> Collection:
    """Weka's table. A relational attribute holds several channels, parted by backslash-n."""
    source = as_utf8(source, job)
    header = _header(source)
    titles, types, is_inside = [], [], False
    for tag, rest in header.tags:
        if tag == "attribute" and not is_inside:
            title, kind = _attribute(rest, source)
            titles.append(title)
            types.append(kind)
            is_inside = kind.startswith("relational")
        is_inside &= tag != "end"
    line = _first_line(source, header).strip()
    if line.startswith(b"{") or not titles:
        raise DataError(f"{source.name} is sparse or has no attributes. Save it as a dense table.")
    kinds = [_arff_kind(kind) for kind in types]
    dialect = Dialect(",", quote='"' if b'"' in line and b"'" not in line else "'", comment="%")
    nominal = [column for column, kind in enumerate(types) if kind.startswith("{")]
    if nominal and job.options.label is None:
        job = replace(job, options=replace(job.options, label=(nominal[-1],)))
    if nominal and job.options.layout is None and Kind.TIME not in kinds:
        job = replace(job, options=replace(job.options, layout="rows"))
    grid = _grid(source, Shape(dialect, titles, kinds, header.end, source.size), job)
    if Kind.LIST not in kinds:
        return arrange(grid)
    column = kinds.index(Kind.LIST)
    others = [other for other in range(len(kinds)) if other not in (column, *nominal[-1:])]
    roles = Roles("rows", [column], label=nominal[-1] if nominal else None, others=others)
    return _collection(grid, column, roles, _channel_cells(grid, column))


def _arff_kind(declared: str) -> Kind:
    starts = {
        ("numeric", "real", "integer"): Kind.NUMBER,
        ("relational",): Kind.LIST,
        ("date",): Kind.TIME,
    }
    return next((kind for start, kind in starts.items() if declared.startswith(start)), Kind.TEXT)


def _channel_cells(grid: TextGrid, column: int) -> pa.ChunkedArray:
    cells = grid.cells(column)
    count = (cells[0].as_py() or "").count("\\n") + 1
    channel = choose_channel(count, grid.job, grid.name)
    spool = TableSpool(grid.job.scratch)
    for first, part in grid.pieces(cells):
        channels = pc.split_pattern(part, "\\n")
        if (differs := numpy_of(channels.value_lengths()) != count).any():
            place = grid.place(first + int(np.argmax(differs)), column)
            raise DataError(f"{place}: the row does not have {count} channels, as the first does.")
        spool.append(pa.table({"": pc.list_element(channels, channel)}))
    return pa.concat_tables(spool.finish()).column(0)
