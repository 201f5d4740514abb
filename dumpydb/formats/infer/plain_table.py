"""Tables without series."""

from __future__ import annotations

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, place_in_array
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.infer.scalar_columns import add_scalars
from dumpydb.formats.infer.survey import Survey


def as_table(grid: Grid) -> Collection:
    """Returns a Collection without series, with every column of the Grid as a scalar one."""
    target, columns = grid.job.target, Survey(grid).usable
    if not grid.names:
        grid.names = [f"column_{column + 1}" for column in range(len(grid.kinds))]
        if target is not None and len(grid.kinds) - len(target.columns) in (0, 1):
            grid.names = target.names[-len(grid.kinds) :]
            columns = list(range(len(grid.kinds)))
    if not columns and target is None:
        raise DataError(f"{grid.name} has no columns.")
    collection = Collection(np.empty((grid.rows, 0), np.float32), place_in_array(grid.name))
    add_scalars(collection, grid, Roles("table", [], others=columns))
    return collection
