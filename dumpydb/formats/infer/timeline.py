"""The time of each row of a Grid, and samples put in the order of time."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dumpydb.common.model import NO_TIME, Array, Ragged
from dumpydb.common.ranges import begin_runs
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import numpy_of, unchunked
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, Place, cited
from dumpydb.formats.infer.day_order import is_day_first
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.infer.set_clocks import CLOCK_HELD, hold, localized, set_backs
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.row_batches import row_ranges
from dumpydb.formats.scratch import ArraySpool, Scratch
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind, matches
from dumpydb.formats.text.timestamps import (
    CLOCK_PATTERN,
    TIME_WEIGHT,
    ZONED_PATTERN,
    are_years,
    below_microseconds,
    compose,
    epoch_unit,
    from_digits,
    from_numbers,
    micros_of,
    offsets_in,
    parse_times,
)
from dumpydb.times.durations import DAY, HOUR, SECOND
from dumpydb.times.zones import ListedOffsets, NamedZone, Zone

_DATE_PARTS = "year", "month", "day", "hour", "minute", "second"  # where they have no names
_LONG_NUMBER = 10**6  # below which a float64 holds nine decimals


class TimeFault(DataError):
    """A cell of the time column is not a time."""


@dataclass(frozen=True)
class Timeline:
    """The time of each row of a Grid: a timestamp, or a number that only orders the rows."""

    values: Array  # one for each row
    is_dated: bool  # microseconds since 1970, and not a mere count
    # For each row, what orders those whose values are equal; worked out only if some are.
    finer: Callable[[], Array] | None = None


def read_timeline(grid: Grid, columns: Sequence[int], may_lack: bool = False) -> Timeline | None:
    """Returns each row's time as these columns give it, or None if they give no order.

    With `may_lack`, an empty cell in a lone column of timestamps is NO_TIME.
    """
    stamped = [column for column in columns if grid.kinds[column] is Kind.TIME]
    numeric = [column for column in columns if grid.kinds[column] is Kind.NUMBER]
    if not stamped and (not numeric or len(numeric) < len(columns)):
        return None
    words = names.words_of([grid.names[column] if grid.names else "" for column in numeric])
    if stamped:
        if may_lack and len(columns) == 1 and not _is_clock(grid.cells(stamped[0])):
            return Timeline(_micros(grid, stamped[0], True), True, _finer(grid, stamped[0]))
        return _stamps(grid, stamped, numeric[0] if words == ["hour"] else None)
    values = [_finite(grid, column) for column in numeric]
    if not grid.names and len(values) > 2 and are_years(values[0][:1000]):
        words = [*_DATE_PARTS, *words[len(_DATE_PARTS) :]][: len(values)]
    if "year" in words and set(words) <= set(names.CALENDAR):
        return _calendar(grid, dict(zip(words, values, strict=True)))
    if len(values) > 1:
        return None
    return replace(_numbers(grid, values[0], words[0]), finer=lambda: _exact(grid, numeric[0]))


def _finer(grid: Grid, column: int) -> Callable[[], Array]:
    """Returns a function that reads the digits below a microsecond in a column of timestamps."""

    def read() -> Array:
        """Returns for each row a number that orders it within its microsecond."""
        spool = ArraySpool(grid.job.scratch)
        for cells in _pieces(grid, column):
            spool.append(below_microseconds(unchunked(cells)))
        return spool.finish()

    return read


def _exact(grid: Grid, column: int) -> Array:
    """Returns numbers that order the rows whose times are equal as float64.

    For long numbers, such as nanoseconds since 1970, these are their exact last digits.
    """
    values, spool = grid.vector(column), ArraySpool(grid.job.scratch)
    if abs(values[0]) < _LONG_NUMBER or pa.types.is_floating(grid.cells(column).type):
        return values
    try:
        for cells in _pieces(grid, column):
            exact = unchunked(cells).cast(pa.decimal128(38, 9))
            words = np.frombuffer(exact.buffers()[1], np.int64)[2 * exact.offset :: 2]
            spool.append(words[: len(exact)])  # the low word, which is all that near ones differ in
    except pa.ArrowException:
        return values
    return spool.finish()


def _finite(grid: Grid, column: int) -> Array:
    """Returns the numbers in a column of times, and raises TimeFault if one is missing."""
    grid.check_numbers([column])
    values = grid.vector(column)
    for rows in grid.job.scratch.slices(grid.rows):
        if not (is_finite := np.isfinite(values[rows])).all():
            row = rows.start + int(np.argmin(is_finite))
            raise TimeFault(f"{grid.place(row, column)}: the time is missing.")
    return values


def _calendar(grid: Grid, parts: dict[str, Array]) -> Timeline | None:
    """Returns the timestamps that columns such as year, month and day make together.

    If they are no valid dates, a year alone gives a plain count, and several parts give None.
    """
    spool = ArraySpool(grid.job.scratch)
    for rows in grid.job.scratch.slices(grid.rows, TIME_WEIGHT):
        whole = {word: values[rows].astype(np.int64) for word, values in parts.items()}
        micros = compose(whole)
        is_year = (whole["year"] == parts["year"][rows]) & (np.abs(whole["year"] - 2000) < 1000)
        if not is_year.all() or (micros == NO_TIME).any():
            return Timeline(parts["year"], False) if len(parts) == 1 else None
        spool.append(micros)
    return Timeline(spool.finish(), True)


def _numbers(grid: Grid, values: Array, word: str) -> Timeline:
    """Returns a column of numbers as timestamps if they look like some, or else as a count."""
    scratch = grid.job.scratch
    ranges = np.array(
        [(values[rows].min(), values[rows].max()) for rows in scratch.slices(grid.rows)]
    )
    low, high = float(ranges.min()), float(ranges.max())
    spool = ArraySpool(scratch)
    for rows in scratch.slices(grid.rows, TIME_WEIGHT):
        part = values[rows].astype(np.float64)
        micros = from_numbers(part, low, high, names.is_date(word))
        if micros is None:
            return Timeline(values, False)
        spool.append(micros)
    return Timeline(spool.finish(), True)


def _is_clock(cells: pa.ChunkedArray) -> bool:
    """Whether a column's first cell is a time of day without a date, such as 14:30."""
    first = unchunked(cells[:1])
    is_text = first.type == pa.string()
    return bool(matches(first, CLOCK_PATTERN).all()) if is_text else False


def _stamps(grid: Grid, columns: list[int], hours: int | None) -> Timeline | None:
    """Returns the times in a column of dates, plus any column of clock times or of `hours`.

    Returns None if there is only a clock.
    """
    clocks = [column for column in columns if _is_clock(grid.cells(column))]
    dates = [column for column in columns if column not in clocks]
    if not dates:
        return None  # a clock alone starts again at midnight
    scratch = grid.job.scratch
    micros, finer = _micros(grid, dates[0]), _finer(grid, (clocks or dates)[0])
    if clocks:
        extra, unit = _micros(grid, clocks[0]), 1
    elif hours is not None and not any((micros[r] % DAY).any() for r in scratch.slices(grid.rows)):
        extra, unit = _finite(grid, hours), 3600 * SECOND
    else:
        return Timeline(micros, True, finer)
    spool = ArraySpool(scratch)
    for rows in scratch.slices(grid.rows):
        spool.append(micros[rows] + (extra[rows] * unit).astype(np.int64))
    return Timeline(spool.finish(), True, finer)


def _micros(grid: Grid, column: int, may_lack: bool = False) -> Array:
    """Returns a column of timestamps in microseconds, and raises TimeFault for a bad cell."""
    is_text = grid.cells(column).type == pa.string()
    dayfirst = None
    if is_text:
        dayfirst = is_day_first(grid.cells(column), lambda row: grid.place(row, column), grid.job)

    def parse(cells: pa.ChunkedArray) -> Array:
        """Returns a chunk of the column as microseconds, with NO_TIME for a bad cell."""
        return parse_times(unchunked(cells), dayfirst) if is_text else micros_of(cells)

    spool, first = ArraySpool(grid.job.scratch), 0
    for micros in grid.job.scratch.in_parallel(parse, _pieces(grid, column)):
        is_bad = micros == NO_TIME
        if may_lack and is_bad.any():
            is_bad &= numpy_of(grid.cells(column)[first : first + len(micros)].is_valid())
        if is_bad.any():
            row = first + int(np.argmax(is_bad))
            cell = grid.cells(column)[row].as_py()
            fault = "the time is missing" if cell is None else f"{cited(cell)} is not a time"
            raise TimeFault(f"{grid.place(row, column)}: {fault}.")
        spool.append(micros)
        first += len(micros)
    return spool.finish()


def _pieces(grid: Grid, column: int) -> Iterator[pa.ChunkedArray]:
    """Yields a column's cells in chunks that are small enough to parse as times."""
    return (grid.cells(column)[rows] for rows in grid.job.scratch.slices(grid.rows, TIME_WEIGHT))


def taken(values: Array, order: Array | None, scratch: Scratch) -> Array:
    """Returns `values[order]`, within the memory limit, or `values` if `order` is None."""
    if order is None:
        return values
    spool = ArraySpool(scratch)
    for part in scratch.slices(len(order), math.prod(values.shape[1:])):
        spool.append(values[order[part]])
    return spool.finish().reshape(-1, *values.shape[1:])


def _irregularities(times: Ragged, finer: Array | None, scratch: Scratch) -> tuple[int, int]:
    """Counts the times that are earlier than the one before in their series, and the equal.

    `finer` breaks ties.
    """
    earlier = same = 0
    for part in scratch.slices(max(len(times.values) - 1, 0)):
        steps = np.diff(times.values[part.start : part.stop + 1])
        if finer is not None:
            steps = np.where(
                steps, np.sign(steps), np.sign(np.diff(finer[part.start : part.stop + 1]))
            )
        steps[times.values[part] == NO_TIME] = 1
        low, high = np.searchsorted(times.offsets, [part.start + 1, part.stop + 1])
        steps[times.offsets[low:high] - part.start - 1] = 1  # where the next series starts
        earlier, same = earlier + int((steps < 0).sum()), same + int((steps == 0).sum())
    return earlier, same


def check_all_or_none(times: Ragged, place: Place) -> None:
    """Refuses a series that has timestamps for only some of its samples.

    The times are sorted, so any that a series lacks come first.
    """
    firsts, lasts = times.first_values, times.last_values
    if (is_partial := (firsts == NO_TIME) & (lasts != NO_TIME)).any():
        raise DataError(f"{place(int(is_partial.argmax()), 0)}: the time is missing.")


def _sorted(times: Ragged, finer: Array | None, order: Array | None, scratch: Scratch) -> Array:
    """Returns `order` with the rows of each series sorted by `times`, and then by `finer`.

    `times` and `finer` are already in `order`.
    """
    spool, offsets = ArraySpool(scratch), times.offsets
    for start, stop in row_ranges(times, scratch.chunk):
        scratch.release()
        part = slice(offsets[start], offsets[stop])
        series = np.repeat(np.arange(stop - start), np.diff(offsets[start : stop + 1]))
        last_keys = [] if finer is None else [finer[part]]
        by_time = np.lexsort((*last_keys, times.values[part], series))
        spool.append(by_time + part.start if order is None else order[part][by_time])
    return spool.finish()


def may_be_local(grid: Grid, columns: Sequence[int]) -> bool:
    """Whether these time columns may hold local times: nothing ties them to UTC."""
    for column in columns:
        if grid.names and {"utc", "gmt"} & {*re.findall("[a-z]+", grid.names[column].lower())}:
            return False
        if grid.kinds[column] is Kind.NUMBER:
            first = grid.numbers(slice(0, 1), [column])[0].astype(np.float64)
            is_tied = (
                bool(epoch_unit(first[0], first[0]))
                and from_digits(first, first[0], first[0]) is None
            )
        elif (cells := unchunked(grid.cells(column)[:1])).type == pa.string():
            is_tied = bool(matches(cells, ZONED_PATTERN).any())
        else:
            is_tied = getattr(cells.type, "tz", None) is not None
        if is_tied:
            return False
    return True


def own_zone(grid: Grid, columns: Sequence[int], times: Array) -> Zone | None:
    """Returns the zone that the time column itself gives, by its type or its offsets, or None."""
    cells = grid.cells(columns[-1])
    if cells.type != pa.string():
        return NamedZone.of(getattr(cells.type, "tz", None))
    changes, first = [], 0
    for part in _pieces(grid, columns[-1]):
        own, offsets = times[first : first + len(part)], offsets_in(unchunked(part))
        begins = begin_runs(offsets) | np.roll(
            begin_runs(offsets), -1
        )  # the rows may run backwards
        kept = begins & (own != NO_TIME)
        changes.append(np.stack([own[kept], offsets[kept]]))
        first += len(part)
    return ListedOffsets.seen(*np.concatenate(changes, axis=1))


def check_one_kind(grid: Grid, columns: Sequence[int]) -> None:
    """Refuses times of which some have a zone and some none, where `zone` is given."""
    column, first = columns[-1], 0
    if grid.cells(column).type != pa.string():
        return
    has_zone = matches(unchunked(grid.cells(column).drop_null()[:1]), ZONED_PATTERN)
    for cells in _pieces(grid, column):
        differs = (matches(unchunked(cells), ZONED_PATTERN) != has_zone) & numpy_of(
            cells.is_valid()
        )
        if differs.any():
            raise DataError(
                f"{grid.place(first + int(differs.argmax()), column)}: some times have a zone and "
                "some have none, so the option zone cannot be applied. Load them apart."
            )
        first += len(cells)


def in_utc(
    timeline: Timeline, order: Array | None, offsets: Array, place: Place, zone: Zone, job: Job
) -> Timeline:
    """Returns local times as UTC. `order` groups the rows into series at `offsets`."""
    times, step = _oldest_first(timeline, order, offsets, job.scratch)

    def place_of(series: int, at: int) -> str:
        """Returns where a sample is in the file, given its position in the order of logging."""
        if step < 0:
            series, at = len(times) - 1 - series, int(times.lengths[series]) - 1 - at
        return place(series, at)

    utc = localized(times, zone, place_of, job)
    return replace(timeline, values=_in_file_order(utc[::step], order, job.scratch))


def with_clock_held(timeline: Timeline, order: Array | None, offsets: Array, job: Job) -> Timeline:
    """Returns the timeline with the clock stopped during any hour that comes twice.

    A log in local time then keeps its order where its clock is put back.
    """
    scratch, count = job.scratch, len(timeline.values)
    times, step = _oldest_first(timeline, order, offsets, scratch)
    if not (starts := set_backs(times, scratch)):
        return timeline
    held, ranks = scratch.empty(count, np.int64), scratch.empty(count, np.int64)
    held[:] = times.values
    hold(Ragged(held, times.offsets), starts)
    for part in scratch.slices(count):
        ranks[part] = step * np.arange(part.start, part.stop)
    job.note(CLOCK_HELD)
    values, ranks = (_in_file_order(each, order, scratch) for each in (held[::step], ranks))
    return Timeline(values, True, lambda: ranks)


def _oldest_first(
    timeline: Timeline, order: Array | None, offsets: Array, scratch: Scratch
) -> tuple[Ragged, int]:
    """Returns each series' times in the order of logging, and the direction, 1 or -1.

    The direction is -1 if the file has the newest first, and so had to be reversed.
    """
    times = taken(timeline.values, order, scratch)
    # Within the hour that comes twice, a later time may be the earlier one.
    back = int(times[0]) - int(times[offsets[1] - 1])
    is_falling = back > HOUR or (back > 0 and (np.diff(times[: offsets[1]]) < 0).mean() > 0.5)
    if is_falling:
        return Ragged(times[::-1], len(times) - offsets[::-1]), -1
    return Ragged(times, offsets), 1


def _in_file_order(values: Array, order: Array | None, scratch: Scratch) -> Array:
    """Returns `values`, which are in `order`, put back in the order of the file."""
    placed = scratch.empty(len(values), values.dtype)
    for part in scratch.slices(len(values)):
        placed[part if order is None else order[part]] = values[part]
    return placed


def in_time_order(
    timeline: Timeline, order: Array | None, offsets: Array, job: Job, way_out: str = ""
) -> Array | None:
    """Returns the order of rows that sorts each series by time, and notes any change.

    `order` groups the rows into series at `offsets`. In and out, None is the file's own order.
    `way_out` is the options that would keep that order, for the warning.
    """
    scratch, by_time = job.scratch, order
    times = Ragged(taken(timeline.values, order, scratch), offsets)
    earlier, repeated = _irregularities(times, None, scratch)
    if earlier:
        by_time = _sorted(times, None, order, scratch)
        times = Ragged(taken(timeline.values, by_time, scratch), offsets)
        _, repeated = _irregularities(times, None, scratch)
    if repeated and timeline.finer:
        all_finer = timeline.finer()
        finer = taken(all_finer, by_time, scratch)
        earlier, repeated = _irregularities(times, finer, scratch)
        if earlier:
            by_time = _sorted(times, finer, by_time, scratch)
            _, repeated = _irregularities(times, taken(all_finer, by_time, scratch), scratch)
    if by_time is not None and by_time is not order:
        if not timeline.is_dated and repeated > len(by_time) / 4:
            job.note(
                LoadWarning("the time starts again, so the file's order is kept")
            )  # as an hour does
            return order
        moved = 0
        for part in scratch.slices(len(by_time)):
            before = np.arange(part.start, part.stop) if order is None else order[part]
            moved += int((by_time[part] != before).sum())
        job.note(LoadWarning(f"{counted(moved, 'sample')} reordered by time"))
    if repeated:
        job.note(f"{counted(repeated, 'repeated time')} kept")
    if way_out and by_time is not order:
        job.note(LoadWarning(f"{way_out} keeps the file's order"))
    return by_time
