"""Makes ids and scalar columns of the columns of a Grid that hold no samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import MAX_COLUMNS, Array
from dumpydb.convert.arrow import arrow_of, is_number, numpy_of, unchunked, without_marks
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection
from dumpydb.formats.infer import label_columns
from dumpydb.formats.infer.grid import Grid, take_ascending
from dumpydb.formats.infer.layout import Roles
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind, is_among

_AS_GIVEN = "lists", "table"  # layouts in which every column has a name and a type on purpose


def add_scalars(
    collection: Collection, grid: Grid, roles: Roles, rows: Array | None = None
) -> None:
    """Gives the collection its ids and scalar columns, from `rows` of the grid or from all."""
    label = [] if roles.label is None else [roles.label]
    columns = sorted({*roles.key, *roles.time, *label, *roles.others})
    if len(columns) > MAX_COLUMNS + 1:
        raise DataError(
            f"{grid.name} has {len(columns):,} columns that are not samples; "
            f"the limit is {MAX_COLUMNS:,}."
        )
    grid.prepare(columns)
    namer = _Namer(grid, roles, columns)
    for column in columns:
        cells = grid.cells(column) if rows is None else take_ascending(grid.cells(column), rows)
        title = grid.names[column] if grid.names else ""
        if title.lower() == "id" and collection.ids is None:
            collection.ids = _ids(grid.typed(column, cells, "id"))
            if collection.ids is not None:
                grid.job.note(f"{grid.title(column)} as id")
                continue
        name, is_invented = namer.name(column, cells)
        if roles.layout == "table":
            values = _unmarked(grid.typed(column, _unmarked(cells, grid), name), grid)
        else:
            values = grid.typed(column, cells, name)
        if pa.types.is_nested(values.type):
            grid.note_left_out([column])
            continue
        if name == "label" and roles.layout not in _AS_GIVEN:
            values = _whole_if_possible(values)
        collection.columns[name] = values
        collection.key += (name,) if column in roles.key else ()
        collection.invented |= {name} if is_invented else set()
        if name != title or roles.layout != "table":
            grid.job.note(f"{grid.title(column)} as {'a column' if name == title else name}")


def _unmarked(cells: pa.ChunkedArray, grid: Grid) -> pa.ChunkedArray:
    """Returns the cells with NULL in place of those that the option `missing_values` lists."""
    marks = grid.job.options.missing_values
    if cells.type == pa.string() and marks.words:
        is_mark = is_among(unchunked(cells), marks.words)
    elif is_number(cells.type) and marks.numbers:
        is_mark = np.isnan(without_marks(numpy_of(cells), marks.numbers))
    else:
        return cells
    return pc.if_else(arrow_of(is_mark), None, cells)


def _whole_if_possible(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Returns reals as integers if all are whole. UCR files write class 2 as 2.0e+00."""
    if values.type == pa.float64():
        numbers = numpy_of(values)
        if label_columns.is_whole(numbers) and np.nanmax(np.abs(numbers)) < 2**53:
            return pc.if_else(pc.is_nan(values), None, values).cast(pa.int64())
    return values


def _ids(values: pa.ChunkedArray) -> Array | None:
    """Returns a column as ids if it holds distinct integers from 0 up, or else None."""
    if values.type != pa.int64() or values.null_count:
        return None
    ids = numpy_of(values)
    is_distinct = (np.diff(ids) > 0).all() or len(np.unique(ids)) == len(ids)
    return ids if is_distinct and ids.min(initial=0) >= 0 else None


class _Namer:
    """Gives each scalar column a name of its own."""

    def __init__(self, grid: Grid, roles: Roles, columns: Sequence[int]) -> None:
        self._grid, self._roles = grid, roles
        target = grid.job.target
        self._declared = {column.name.lower() for column in target.columns} if target else set()
        self._taken = ({"id"} if roles.layout == "table" else {"id", "series"}) - self._declared
        self._own: dict[int, str] = {}
        if roles.label is not None:
            title = grid.names[roles.label] if grid.names else ""
            self._claim(roles.label, title if title.lower() in self._declared else "label")
        for column in columns if grid.names else ():
            title = (grid.names or [])[column]
            is_kept = title.lower() in self._declared or (title and roles.layout in _AS_GIVEN)
            if column not in self._own and (is_kept or names.is_usable(title)):
                self._claim(column, title)

    def _claim(self, column: int, name: str) -> None:
        """Gives `column` this name, unless the name is taken."""
        if name.lower() not in self._taken:
            self._taken.add(name.lower())
            self._own[column] = name

    def name(self, column: int, cells: pa.ChunkedArray) -> tuple[str, bool]:
        """Returns the name under which a column is stored, and whether that name was made up."""
        grid = self._grid
        title = grid.names[column] if grid.names else ""
        if column not in self._own:
            is_after = bool(self._roles.samples) and column > self._roles.samples[0]
            repeats = cells.type == pa.string() and pc.count_distinct(cells).as_py() < len(cells)
            if grid.kinds[column] is Kind.TIME:
                wanted = ["time"]
            elif (
                column not in self._roles.key
                and not names.is_usable(title)
                and (is_after or repeats)
            ):
                wanted = ["label", "name"]
            else:
                wanted = ["name"]
            spares = (
                f"{names.word_of(title) or 'column'}_{n}"
                for n in range(column + 1, column + MAX_COLUMNS + 9)
            )
            for name in (*wanted, *spares):
                self._claim(column, name)
                if column in self._own:
                    break
        return self._own[column], self._own[column].lower() != title.lower()
