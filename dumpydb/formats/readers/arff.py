"""Weka's .arff files."""

from __future__ import annotations

from dataclasses import replace

import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, Padding
from dumpydb.formats.infer.arrange import arrange
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.infer.list_cells import of_nested_lists
from dumpydb.formats.infer.scalar_columns import add_scalars
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.at_header import attribute, data_grid, first_line, read_header
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind


def read_arff(source: Input, job: Job) -> Collection:
    """Reads an ARFF file. A relational attribute holds channels, parted by backslash-n."""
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
    line = first_line(source, header).strip()
    if line.startswith(b"{") or not titles:
        raise DataError(f"{source.name} is sparse or has no attributes. Save it as a dense table.")
    kinds = [_arff_kind(kind) for kind in types]
    dialect = Dialect(",", quote='"' if b'"' in line and b"'" not in line else "'", comment="%")
    nominal = [column for column, kind in enumerate(types) if kind.startswith("{")]
    if nominal and job.options.label is None and job.options.layout != "table":
        job = replace(job, options=replace(job.options, label=(nominal[-1],)))
    if nominal and job.options.layout is None and Kind.TIME not in kinds:
        job = replace(job, options=replace(job.options, layout="rows"))
    grid = data_grid(source, Shape(dialect, titles, kinds, header.end, source.size), job)
    if Kind.LIST not in kinds:
        return arrange(grid)
    column = kinds.index(Kind.LIST)
    others = [other for other in range(len(kinds)) if other not in (column, *nominal[-1:])]
    roles = Roles("rows", [column], label=nominal[-1] if nominal else None, others=others)
    job.note("one series a row")
    collection = of_nested_lists(grid, column, 0, lambda cells: pc.split_pattern(cells, "\\n"))
    collection.padding = Padding.LIKELY  # every row has all of the relation's attributes
    add_scalars(collection, grid, roles)
    return collection


def _arff_kind(declared: str) -> Kind:
    """Returns the Kind of column for the type that an @attribute line declares."""
    starts = {
        ("numeric", "real", "integer"): Kind.NUMBER,
        ("relational",): Kind.LIST,
        ("date",): Kind.TIME,
    }
    return next((kind for start, kind in starts.items() if declared.startswith(start)), Kind.TEXT)
