"""Weka's .arff files."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, choose_channel
from dumpydb.formats.infer.arrange import arrange
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.at_header import attribute, collection_of, data_grid, read_header
from dumpydb.formats.readers.delimited import TextGrid
from dumpydb.formats.readers.ts import _first_line
from dumpydb.formats.scratch import TableSpool
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind
from dumpydb.formats.values import numpy_of


def read_arff(source: Input, job: Job) -> Collection:
    """Weka's table. A relational attribute holds several channels, parted by backslash-n."""
    source = as_utf8(source, job)
    header = read_header(source)
    titles, types, is_inside = [], [], False
    for tag, rest in header.tags:
        if tag == "attribute" and not is_inside:
            title, kind = attribute(rest, source)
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
    grid = data_grid(source, Shape(dialect, titles, kinds, header.end, source.size), job)
    if Kind.LIST not in kinds:
        return arrange(grid)
    column = kinds.index(Kind.LIST)
    others = [other for other in range(len(kinds)) if other not in (column, *nominal[-1:])]
    roles = Roles("rows", [column], label=nominal[-1] if nominal else None, others=others)
    return collection_of(grid, column, roles, _channel_cells(grid, column))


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
