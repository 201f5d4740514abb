"""Makes the series and scalar columns of a Grid, once its layout is known."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array, ColumnType, Ragged
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import squared
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import choose_channels, expected_count, numbered
from dumpydb.formats.collection import Collection, Job, Padding, Place, listed, place_in_array
from dumpydb.formats.infer.bookkeeping import without_constants, without_total
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.grouping import grouped_order, groups, varies
from dumpydb.formats.infer.layout import Roles, detect
from dumpydb.formats.infer.list_cells import of_lists, of_nested_lists, side_by_side
from dumpydb.formats.infer.plain_table import as_table
from dumpydb.formats.infer.scalar_columns import add_scalars
from dumpydb.formats.infer.timeline import (
    TimeFault,
    check_all_or_none,
    check_one_kind,
    in_time_order,
    in_utc,
    may_be_local,
    own_zone,
    read_timeline,
    taken,
    with_clock_held,
)
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import ArraySpool
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind
from dumpydb.times.zones import Zone

_USUAL_LINES = 8  # of a series, beside which a single line looks like a slip


def arrange(grid: Grid) -> Collection:
    """Detects the layout of a Grid, and returns its series with their scalar columns."""
    if grid.job.options.layout == "table":
        return as_table(grid)
    if not grid.rows and Kind.LIST not in grid.kinds:
        return _without_rows(grid)
    _prefer_first_source(grid)
    roles = detect(grid)
    arrangements = {"rows": _rows, "lists": _lists, "columns": _columns, "long": _long}
    return arrangements[roles.layout](grid, roles)


def arrange_nested(records: Grid, steps: Grid, offsets: Array) -> Collection:
    """Returns a series for each of `records`, from the (time, value) lines of `steps`.

    `offsets` say where each record's lines start.
    """
    steps.job.note("one series a record, from pairs of a time and a value")
    collection = _recordings(steps, Roles("long", [1], time=[0]), (), None, offsets)
    add_scalars(collection, records, Roles("lists", [], others=list(range(len(records.kinds)))))
    return collection


def _prefer_first_source(grid: Grid) -> None:
    """Sets the option `value` to the column that the table was first loaded from.

    This applies if the input has that column, and no option chooses one.
    """
    job, options = grid.job, grid.job.options
    source = job.target.series.source if job.target else ""
    is_open = options.value is None and options.channel is None and not options.channels
    if source and is_open and source.lower() in map(str.lower, grid.names or ()):
        grid.job = replace(job, options=replace(options, value=(source,)))


def _without_rows(grid: Grid) -> Collection:
    """Returns no series: nothing to add to a table, or what COPY TO wrote of an empty one."""
    target, titles = grid.job.target, [title.lower() for title in grid.names or ()]
    is_for_table = target and (grid.job.stored is not None or target.series.name.lower() in titles)
    if "series" not in titles and not is_for_table:
        raise DataError(f"{grid.name} has no rows of data.")
    kept = [
        name for name in grid.names or () if name.lower() not in ("id", "series") and not target
    ]
    columns = {name: pa.chunked_array([], pa.string()) for name in kept}
    channels = tuple(grid.channel_names(titles.index("series")) if "series" in titles else ())
    series = np.empty((0, len(channels), 0) if channels else (0, 0), np.float32)
    return Collection(series, place_in_array(grid.name), columns, channels=channels)


def _rows(grid: Grid, roles: Roles) -> Collection:
    """Returns the series of the layout with one series a line."""
    samples = roles.samples
    grid.check_numbers(samples)
    grid.job.note(f"one series a row, from {grid.titles(samples)}")
    collection = Collection(grid.series(samples), lambda row, at: grid.place(row, samples[at]))
    add_scalars(collection, grid, roles)
    return without_total(collection, grid)


def _channels(grid: Grid, columns: list[int]) -> tuple[list[int], tuple[str, ...]]:
    """Returns those of `columns` that are wanted as channels, in order, and their names."""
    titles = numbered(len(columns))
    if grid.names:
        titles = [
            grid.names[column] or title for column, title in zip(columns, titles, strict=True)
        ]
    choice = choose_channels(titles, grid.job, grid.name)
    return [columns[position] for position in choice.positions], choice.names


def _lists(grid: Grid, roles: Roles) -> Collection:
    """Returns the series of the layout in which a cell holds a whole series, as a list."""
    columns, job = roles.samples, grid.job
    job.note(f"one series a row, from the lists in {grid.titles(columns)}")
    if grid.holds_nested_lists(columns[0]):
        is_export = grid.names is not None and grid.names[columns[0]] == "series"
        collection = of_nested_lists(grid, columns[0], 0 if is_export else None)
    elif roles.are_channels and (len(columns) > 1 or grid.names != ["series"]):
        columns, channels = _channels(grid, columns)
        series = side_by_side(grid, columns, grid.lists) if channels else grid.lists(columns[0])
        collection = of_lists(grid, columns, series, channels)
        unused = [other for other in roles.others if grid.kinds[other] is Kind.LIST]
        roles = replace(roles, others=[other for other in roles.others if other not in unused])
        grid.note_left_out(unused)
    else:
        collection = of_lists(grid, columns, grid.lists(columns[0]))
    add_scalars(collection, grid, roles)
    return collection


class _TimeOrder(NamedTuple):
    """The rows in the order of series and then of time, and their timestamps in that order."""

    order: Array | None
    times: Array | None = None
    had_local_times: bool = False
    zone: Zone | None = None


def _ordered(grid: Grid, roles: Roles, order: Array | None, offsets: Array) -> _TimeOrder:
    """Returns the order that sorts each series' lines by time, with their timestamps and zone.

    `order` groups the lines into series at `offsets`; None is the file's own order.
    """
    if roles.time:
        grid.job.note(f"time from {grid.titles(roles.time)}")
    is_by_id = bool(grid.names) and [(grid.names or [])[c] for c in roles.key] == ["id"]
    way_out = "time = 'none'"
    if roles.key:
        way_out += f" with key = {grid.reference(roles.key)}"
    if grid.job.options.time is None and not grid.names and len(roles.samples) > 1:
        way_out += " with layout = 'columns'"
    try:
        timeline = read_timeline(grid, roles.time, may_lack=is_by_id and len(offsets) > 2)
    except TimeFault as fault:
        raise DataError(f"{fault} To do without times, use {way_out}.") from None
    if timeline is None:
        if any(grid.kinds[column] is Kind.TEXT for column in roles.time):
            grid.job.note(LoadWarning("the times not understood, so the file's order is kept"))
        return _TimeOrder(order)
    if not timeline.is_dated:
        return _TimeOrder(in_time_order(timeline, order, offsets, grid.job, way_out))
    job, options = grid.job, grid.job.options
    is_local = may_be_local(grid, roles.time)
    zone: Zone | None = options.zone
    if zone is not None:
        check_one_kind(grid, roles.time)
    if is_local and zone is not None:
        place = _place(grid, roles.time[0], order, offsets)
        timeline = in_utc(timeline, order, offsets, place, zone, job)
    elif is_local and not options.every:
        timeline = with_clock_held(timeline, order, offsets, job)
    elif not is_local and zone is None and (options.every or options.cut):
        zone = own_zone(grid, roles.time, timeline.values)
    order = in_time_order(timeline, order, offsets, job, way_out)
    times = taken(timeline.values, order, job.scratch)
    check_all_or_none(Ragged(times, offsets), _place(grid, roles.time[0], order, offsets))
    return _TimeOrder(order, times, is_local, zone)


def _place(grid: Grid, column: int, order: Array | None, offsets: Array) -> Place:
    """Returns a Place that gives the cell in `column` from which a sample of a series came."""

    def place(row: int, at: int) -> str:
        position = int(offsets[row]) + at
        return grid.place(position if order is None else int(order[position]), column)

    return place


def _recordings(
    grid: Grid, roles: Roles, channels: tuple[str, ...], order: Array | None, offsets: Array
) -> Collection:
    """Returns series that have a line for each step, each sorted by time.

    `order` groups the lines into series at `offsets`.
    """
    columns = roles.samples
    grid.check_numbers(columns)
    order, times, had_local_times, zone = _ordered(grid, roles, order, offsets)
    values = grid.matrix(columns) if channels else grid.vector(columns[0])
    places = [_place(grid, column, order, offsets) for column in columns]
    return Collection(
        squared(Ragged(taken(values, order, grid.job.scratch), offsets)),
        places[0],
        times=times,
        had_local_times=had_local_times,
        zone=zone,
        is_recording=len(offsets) == 2,
        padding=Padding.NEEDLESS,
        channels=channels,
        channel_places=places,
    )


def _columns(grid: Grid, roles: Roles) -> Collection:
    """Returns the series of the layout with one series a column, or one with a channel each."""
    job, scratch, offsets = grid.job, grid.job.scratch, np.array([0, grid.rows])
    samples = roles.samples
    channels: tuple[str, ...] = ()
    if len(samples) > 1 and not (roles.are_settled or expected_count(job)):
        samples = without_constants(grid, roles, lambda title: _names_a_row(title, job))
    if roles.are_channels:
        samples, channels = _channels(grid, samples)
    is_one = bool(channels) or len(samples) == 1
    job.note(f"{'one recording' if is_one else 'one series a column'}, from {grid.titles(samples)}")
    unused = {*roles.samples, *roles.others, *([] if roles.label is None else [roles.label])}
    if is_one:
        collection = _recordings(grid, replace(roles, samples=samples), channels, None, offsets)
        grid.note_left_out(sorted(unused - {*samples}))
        if job.options.append and grid.names and _names_a_row(grid.names[samples[0]], job):
            collection.columns["name"] = pa.chunked_array([[grid.names[samples[0]]]], pa.string())
        return collection
    grid.check_numbers(samples)
    order, times, had_local_times, zone = _ordered(grid, roles, None, offsets)
    grid.note_left_out(sorted(unused - {*samples}))

    def place(row: int, at: int) -> str:
        return grid.place(at if order is None else int(order[at]), samples[row])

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
        had_local_times=had_local_times,
        zone=zone,
        padding=Padding.NEEDLESS if roles.time else Padding.LIKELY,
    )


def _names_a_row(title: str, job: Job) -> bool:
    """Whether the target table has a row whose `name` is this column title.

    That is so in a table that was loaded with one series a column.
    """
    column = job.declared("name")
    if (
        job.stored is None
        or job.target_channels
        or not column
        or column.type is not ColumnType.TEXT
    ):
        return False
    return bool(pc.index(job.stored.column(column.name), title).as_py() >= 0)


def _long(grid: Grid, roles: Roles) -> Collection:
    """Returns the series of the long layout: one for each key, with a line for each step."""
    job = grid.job
    others = roles.others + ([] if roles.label is None else [roles.label])
    is_settled = roles.are_settled and roles.are_channels
    spare = roles.samples if len(roles.samples) > 1 and not is_settled else []
    grid.check_numbers(roles.samples)
    grid.prepare(roles.key + others + spare)
    codes, firsts, sizes = groups(grid, roles.key)
    varying = [column for column in spare + others if varies(grid, column, codes, firsts)]
    columns = [column for column in spare if column in varying] or roles.samples
    if roles.are_channels:
        # Names are looked for among all columns, and a count that all make up settles it too.
        has_names = isinstance(job.options.channels, tuple) and expected_count(job)
        takes_all = has_names or expected_count(job) == len(spare)
        columns, channels = _channels(grid, roles.samples if takes_all else columns)
    else:
        columns, channels = [_value_column(grid, columns)], ()
    phrase = f"long layout, one series for each {grid.titles(roles.key)}"
    is_guess = not grid.names and job.options.key is None and len(roles.key) > 1
    job.note(LoadWarning(phrase) if is_guess else phrase)
    job.note(f"values from {grid.titles(columns)}")
    if job.target is None and sizes.min() == 1 and np.median(sizes) >= _USUAL_LINES:
        line = grid.row_place(int(firsts[sizes.argmin()]))
        job.note(LoadWarning(f"{line} is a series by itself, so its key may be misspelt"))
    offsets = offsets_of(sizes)
    order = grouped_order(codes, offsets, job.scratch)
    collection = _recordings(grid, replace(roles, samples=columns), channels, order, offsets)
    unused = [other for other in spare + roles.others if other not in columns]
    # An existing table says which columns are kept: a short input has too many that are constant.
    is_closed = job.target is not None and bool(job.target.columns or job.options.append)
    constant = [
        other
        for other in unused
        if other not in varying and not (is_closed and _is_foreign(grid, other))
    ]
    label = None if roles.label in varying else roles.label
    if label is not None and is_closed and not job.declared("label") and _is_foreign(grid, label):
        label = None
    left_out = {*roles.samples, *others} - {*columns, *constant, label}
    grid.note_left_out(sorted(left_out))
    scalars = Roles("long", [], roles.key, [], label, constant)
    add_scalars(collection, grid, scalars, firsts)
    return collection


def _is_foreign(grid: Grid, column: int) -> bool:
    """Whether a column has a meaningful name that the target table lacks."""
    title = grid.names[column] if grid.names else ""
    return names.is_usable(title) and title.lower() != "id" and not grid.job.declared(title)


def _value_column(grid: Grid, columns: list[int]) -> int:
    """Returns the one of `columns` that holds a long input's samples.

    Of several, that is the one named like "value". Otherwise DataError asks the user to choose.
    """
    titles = [grid.names[column] if grid.names else str(column) for column in columns]
    words = list(map(names.word_of, titles))
    wanted = names.value_words(words)
    named = [column for column, word in zip(columns, words, strict=True) if word in wanted]
    if len(columns) > 1 and len(named) != 1:
        may_be_rows = not grid.names and Kind.TEXT not in grid.kinds[1:]
        likeliest = columns[words.index("close") if "close" in words else -1]
        raise DataError(
            f"{grid.name} has the long layout, with numbers in {listed(titles)}. "
            f"Choose one with the option value, as in value = {grid.reference([likeliest])}, or "
            "several with channels, as in channels = 'all'."
            + (" If each line is a series, use layout = 'rows'." if may_be_rows else "")
        )
    return (named or columns)[0]
