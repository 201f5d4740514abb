"""Files and frames in, batches of rows out, and back. Nothing here knows of the engine.

A load goes through these modules in turn:

    source      takes plain arrays as they are, and hands the rest to `load`
    load        finds the files (`inputs`) and picks a reader for each
    readers/    give a Collection of series, or a Grid of cells whose meaning is not yet known
    infer/      decides what each column of a Grid is, and then makes the Collection
    shaping/    puts samples on a grid of time, deals with missing ones, cuts and resamples,
                infers the schema, and streams the rows
"""

from dumpydb.formats.export import write_file
from dumpydb.formats.file_options import FILE_OPTIONS
from dumpydb.formats.row_batches import Source
from dumpydb.formats.source import open_source
from dumpydb.formats.walks import random_walks

__all__ = ["FILE_OPTIONS", "Source", "open_source", "random_walks", "write_file"]
