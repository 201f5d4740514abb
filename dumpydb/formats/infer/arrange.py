"""Makes the series and scalar columns of a Grid, once its layout is known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, listed, place_in_array
from dumpydb.formats.infer import label_columns
from dumpydb.formats.infer.grid import Grid, take_ascending
from dumpydb.formats.infer.layout import Roles, detect
from dumpydb.formats.infer.timeline import in_time_order, read_timeline, taken
from dumpydb.formats.scratch import ArraySpool, Scratch, TableSpool
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind
from dumpydb.formats.values import arrow_of, numpy_of, squared, unchunked
from dumpydb.model import MAX_COLUMNS, Array, Ragged
from dumpydb.ranges import offsets_of


def arrange(grid: Grid) -> Collection:
    if not grid.rows and Kind.LIST not in grid.kinds:
        return _without_rows(grid)
    roles = detect(grid)
    if roles.layout != "lists":
        grid.check_numbers(roles.samples)
    arrangements = {"rows": _rows, "lists": _lists, "columns": _columns, "long": _long}
    return arrangements[roles.layout](grid, roles)


def _without_rows(grid: Grid) -> Collection:
    """What COPY TO writes for an empty table is a header that names the series column."""
    target, titles = grid.job.target, [title.lower() for title in grid.names or ()]
    if "series" not in titles and not (target and target.series.name.lower() in titles):
        raise DataError(f"{grid.name} has no rows of data.")
    kept = [
        name for name in grid.names or () if name.lower() not in ("id", "series") and not target
    ]
    columns = {name: pa.chunked_array([], pa.string()) for name in kept}
    return Collection(np.empty((0, 0), np.float32), place_in_array(grid.name), columns)


def _titles(grid: Grid, columns: Sequence[int]) -> str:
    if len(columns) > 3:
        return f"{grid.title(columns[0])} to {grid.title(columns[-1])}"
    return ", ".join(map(grid.title, columns))


def _rows(grid: Grid, roles: Roles) -> Collection:
    samples = roles.samples
    grid.job.note(f"one series a row, from {_titles(grid, samples)}")
    collection = Collection(grid.series(samples), lambda row, at: grid.place(row, samples[at]))
    add_scalars(collection, grid, roles)
    return collection


def _lists(grid: Grid, roles: Roles) -> Collection:
    column = roles.samples[0]
    grid.job.note(f"one series a row, from the lists in {grid.title(column)}")
    collection = Collection(
        grid.lists(column), lambda row, at: f"{grid.place(row, column)}, position {at}"
    )
    add_scalars(collection, grid, roles)
    return collection


def _ordered(
    grid: Grid, roles: Roles, order: Array | None, offsets: Array
) -> tuple[Array | None, Array | None]:
    """The rows in the order of series and then of time, and their timestamps in that order."""
    if roles.time:
        grid.job.note(f"time from {_titles(grid, roles.time)}")
    timeline = read_timeline(grid, roles.time)
    if timeline is None:
        if any(grid.kinds[column] is Kind.TEXT for column in roles.time):
            grid.job.note("the times not understood, so the file's order is kept")
        return order, None
    order = in_time_order(timeline, order, offsets, grid.job)
    return order, taken(timeline.values, order, grid.job.scratch) if timeline.is_dated else None


def _note_left_out(grid: Grid, columns: Sequence[int]) -> None:
    if columns:
        grid.job.note(f"{_titles(grid, columns)} left out")


def _columns(grid: Grid, roles: Roles) -> Collection:
    samples, scratch = roles.samples, grid.job.scratch
    what = "one recording" if len(samples) == 1 else "one series a column"
    grid.job.note(f"{what}, from {_titles(grid, samples)}")
    order, times = _ordered(grid, roles, None, np.array([0, grid.rows]))
    _note_left_out(grid, sorted(roles.others + ([] if roles.label is None else [roles.label])))

    def place(row: int, at: int) -> str:
        return grid.place(at if order is None else int(order[at]), samples[row])

    if len(samples) == 1:
        series = taken(grid.vector(samples[0]), order, scratch)[np.newaxis]
        return Collection(series, place, times=times, is_recording=True)
    values, all_times = ArraySpool(scratch), ArraySpool(scratch)
    for column in samples:
        values.append(taken(grid.vector(column), order, scratch))
        if times is not None:
            all_times.append(times)
    titles = [grid.names[column] if grid.names else str(column) for column in samples]
    return Collection(
        values.finish().reshape(len(samples), grid.rows),
        place,
        {"name": pa.chunked_array([titles], pa.string())},
        invented=frozenset(["name"]),
        times=None if times is None else all_times.finish(),
    )


def _long(grid: Grid, roles: Roles) -> Collection:
    scratch = grid.job.scratch
    others = roles.others + ([] if roles.label is None else [roles.label])
    spare = roles.samples if len(roles.samples) > 1 else []
    grid.prepare(roles.key + others + spare)
    codes, firsts, sizes = _groups(grid, roles.key)
    varying = [column for column in spare + others if _varies(grid, column, codes, firsts)]
    column = _value_column(grid, [c for c in roles.samples if c in varying] or roles.samples)
    grid.job.note(f"long layout, one series for each {_titles(grid, roles.key)}")
    grid.job.note(f"values from {grid.title(column)}")
    offsets = offsets_of(sizes)
    order, times = _ordered(grid, roles, _grouped_order(codes, offsets, scratch), offsets)
    _note_left_out(grid, [other for other in varying if other != column])

    def place(row: int, at: int) -> str:
        position = int(offsets[row]) + at
        return grid.place(position if order is None else int(order[position]), column)

    values = taken(grid.vector(column), order, scratch)
    series = squared(Ragged(values, offsets))
    collection = Collection(series, place, times=times, is_recording=len(sizes) == 1)
    constant = [other for other in spare + roles.others if other not in (column, *varying)]
    label = None if roles.label in varying else roles.label
    add_scalars(collection, grid, Roles("long", [], roles.key, [], label, constant), firsts)
    return collection


def _value_column(grid: Grid, columns: list[int]) -> int:
    titles = [grid.names[column] if grid.names else str(column) for column in columns]
    words = list(map(names.word_of, titles))
    wanted = names.VALUE_WORDS - {"y"} if "x" in words else names.VALUE_WORDS
    named = [column for column, word in zip(columns, words, strict=True) if word in wanted]
    if len(columns) > 1 and len(named) != 1:
        raise DataError(
            f"{grid.name} has the long layout, with numbers in {listed(titles)}. "
            "Choose one with the option value."
        )
    return (named or columns)[0]


def _key_runs(grid: Grid, columns: Sequence[int]) -> list[pa.Table]:
    """The keys as runs: the rows of one series mostly come together, and hashing is slow."""
    for column in columns:
        if grid.cells(column).null_count:
            row = pc.index(grid.cells(column).is_null(), True).as_py()
            raise DataError(f"{grid.place(row, column)}: the key is missing.")

    def runs_in(rows: slice) -> pa.Table:
        parts = [unchunked(grid.cells(column)[rows]) for column in columns]
        if len(parts) > 1:
            parts = [pc.binary_join_element_wise(*(p.cast(pa.string()) for p in parts), "\x1f")]
        runs = pc.run_end_encode(parts[0])
        return pa.table({"key": runs.values, "end": runs.run_ends})

    scratch = grid.job.scratch
    spool = TableSpool(scratch)
    for table in scratch.in_parallel(runs_in, scratch.slices(grid.rows, 4)):
        spool.append(table)
    return spool.finish()


def _groups(grid: Grid, key: Sequence[int]) -> tuple[Array, Array, Array]:
    """Each row's series, numbered as they first appear; each series' first row; and its size."""
    chunks = _key_runs(grid, key)
    distinct = pc.unique(pa.concat_tables(chunks)["key"])
    codes = ArraySpool(grid.job.scratch)
    firsts, sizes = np.empty(len(distinct), np.int64), np.zeros(len(distinct), np.int64)
    highest, start = -1, 0
    for runs in chunks:
        numbers, ends = numpy_of(pc.index_in(runs["key"], distinct)), numpy_of(runs["end"])
        lengths = np.diff(ends, prepend=0)
        so_far = np.maximum.accumulate(np.concatenate([[highest], numbers]))
        new = np.flatnonzero(np.diff(so_far))
        firsts[numbers[new]] = start + (ends[new] - lengths[new]).astype(np.int64)
        np.add.at(sizes, numbers, lengths)
        codes.append(np.repeat(numbers, lengths))
        highest, start = so_far[-1], start + int(ends[-1])
    return codes.finish(), firsts, sizes


def _grouped_order(codes: Array, offsets: Array, scratch: Scratch) -> Array | None:
    """A counting sort, a chunk at a time; None if the rows of each series are already together."""
    steps = (np.diff(codes[part.start : part.stop + 1]) for part in scratch.slices(len(codes)))
    if all((step >= 0).all() for step in steps):
        return None
    order, free = scratch.empty(len(codes), np.int64), offsets[:-1].copy()
    for part in scratch.slices(len(codes)):
        by_code = np.argsort(codes[part], kind="stable")
        sizes = np.bincount(codes[part], minlength=len(free))
        shifts = np.repeat(free - offsets_of(sizes)[:-1], sizes)
        order[shifts + np.arange(len(by_code))] = by_code + part.start
        free += sizes
    return order


def _varies(grid: Grid, column: int, codes: Array, firsts: Array) -> bool:
    cells = grid.cells(column)
    if cells.null_count == len(cells):
        return False
    if pa.types.is_nested(cells.type):
        return True
    expected = unchunked(take_ascending(cells, firsts))
    return not all(
        part.equals(expected.take(arrow_of(codes[start : start + len(part)])))
        for start, part in grid.pieces(cells)
    )


def add_scalars(
    collection: Collection, grid: Grid, roles: Roles, rows: Array | None = None
) -> None:
    """Give the collection its ids and scalar columns, from `rows` of the grid or from all."""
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
        values = grid.typed(column, cells, name)
        if pa.types.is_nested(values.type):
            _note_left_out(grid, [column])
            continue
        if name == "label" and roles.layout != "lists":
            values = _whole_if_possible(values)
        collection.columns[name] = values
        collection.invented |= {name} if is_invented else set()
        grid.job.note(f"{grid.title(column)} {'as a column' if name == title else f'as {name}'}")


def _whole_if_possible(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """UCR files write the class 2 as 2.0000000e+00."""
    if values.type == pa.float64():
        numbers = numpy_of(values)
        if label_columns.is_whole(numbers) and np.nanmax(np.abs(numbers)) < 2**53:
            return pc.if_else(pc.is_nan(values), None, values).cast(pa.int64())
    return values


def _ids(values: pa.ChunkedArray) -> Array | None:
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
        self._taken = {"id", "series"} - self._declared
        self._own: dict[int, str] = {}
        if roles.label is not None:
            title = grid.names[roles.label] if grid.names else ""
            self._claim(roles.label, title if title.lower() in self._declared else "label")
        for column in columns if grid.names else ():
            title = (grid.names or [])[column]
            is_kept = title.lower() in self._declared or (title and roles.layout == "lists")
            if column not in self._own and (is_kept or names.is_usable(title)):
                self._claim(column, title)

    def _claim(self, column: int, name: str) -> None:
        if name.lower() not in self._taken:
            self._taken.add(name.lower())
            self._own[column] = name

    def name(self, column: int, cells: pa.ChunkedArray) -> tuple[str, bool]:
        """The column's name, and whether we made it up."""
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
