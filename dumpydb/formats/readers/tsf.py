"""The .tsf files of the Monash archive."""

from __future__ import annotations

from dumpydb.formats.collection import Collection, Job, Padding
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.infer.list_cells import of_lists
from dumpydb.formats.infer.scalar_columns import add_scalars
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.at_header import attribute, data_grid, read_header
from dumpydb.formats.text.cells import Dialect
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.sniffing import Shape
from dumpydb.formats.text.spellings import Kind


def read_tsf(source: Input, job: Job) -> Collection:
    """Reads a .tsf file, where a line is attributes and then the series, parted by colons."""
    source = as_utf8(source, job)
    header = read_header(source)
    titles = [attribute(rest, source)[0] for tag, rest in header.tags if tag == "attribute"]
    kinds = [Kind.TEXT] * len(titles) + [Kind.LIST]
    dialect = Dialect(":", quote="", comment="#")
    grid = data_grid(
        source, Shape(dialect, [*titles, "series"], kinds, header.end, source.size), job
    )
    roles = Roles("rows", [len(titles)], others=list(range(len(titles))))
    job.note("one series a row")
    collection = of_lists(grid, roles.samples, grid.lists(len(titles)))
    add_scalars(collection, grid, roles)
    if header.says("equallength"):
        collection.padding = Padding.NONE
    return collection
