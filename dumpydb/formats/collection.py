"""What every reader is given, and what it gives back."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dumpydb.common.model import NO_TIME, Array, Column, ColumnOrder, Ragged, Schema, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import arrow_of, is_number, numpy_of, squared
from dumpydb.errors import DataError, suggestion
from dumpydb.formats.file_options import ColumnRef, Options
from dumpydb.formats.notes import Note
from dumpydb.formats.row_batches import Identify, StoredRows
from dumpydb.formats.scratch import ArraySpool, Scratch, TableSpool
from dumpydb.times.durations import Duration
from dumpydb.times.grids import EvenRuns
from dumpydb.times.zones import Zone

Place = Callable[[int, int], str]  # where a row's sample is in the input, for messages


class RowEnd(NamedTuple):
    """The end of a series that an append has read but not yet stored."""

    origin: int  # the time of step 0 of its grid
    steps: int  # from there to its end
    time: int  # its last timestamp
    samples: Array  # its last sample in each channel


@dataclass
class EarlierParts:
    """What the files of an append that are already read have added, for the next to go on from."""

    series: int = 0
    ends: dict[tuple[str, ...], RowEnd] = field(default_factory=dict)  # by key


@dataclass
class Job:
    """The state of one load: its options, working space, target table and summary so far."""

    options: Options
    scratch: Scratch
    target: Schema | None = None
    stored: StoredRows | None = None  # the target's rows
    notes: list[Note] = field(default_factory=list)  # the phrases of the summary line
    identify: Identify | None = None
    earlier: EarlierParts = field(default_factory=EarlierParts)
    column_orders: set[ColumnOrder] = field(default_factory=set)  # used for dated columns so far

    def note(self, phrase: Note) -> None:
        """Adds a phrase or a warning to the load's summary, unless it is there already."""
        if phrase not in self.notes:
            self.notes.append(phrase)

    def declared(self, name: str) -> Column | None:
        """Returns the target table's scalar column of this name, in any case, or None."""
        columns = self.target.columns if self.target else ()
        return next((column for column in columns if column.name.lower() == name.lower()), None)

    def refuse_columns(self, where: str, *options: str) -> None:
        """Raises DataError if any of these options is given, for a format without columns."""
        for option in options:
            if getattr(self.options, option):
                raise DataError(
                    f"{where} is not a table of columns, so the option {option} does not apply. "
                    "Leave it out; channel and channels choose among the signals."
                )

    @property
    def target_channels(self) -> tuple[str, ...]:
        """The names of the target table's channels; none if it has none, or is new."""
        series = self.target.series_column if self.target else None
        return series.channels if series else ()

    @property
    def wants_channels(self) -> bool:
        """Whether the options or the target table ask for series with channels."""
        options = self.options
        return options.channel is None and bool(options.channels or self.target_channels)

    @property
    def expected_length(self) -> int | None:
        """The length that the file's rows must have to fit the target."""
        reshaped = self.options.length or self.options.cut or self.options.append
        series = self.target.series_column if self.target else None
        return None if series is None or reshaped else series.fixed_length

    @property
    def wants_single_samples(self) -> bool:
        """Whether the rows are for a SERIES(1) column, so that a column is not one series."""
        return not self.options.cut and (self.options.length or self.expected_length) == 1


class Padding(enum.Enum):
    """What missing samples at the end of a series are."""

    LIKELY = enum.auto()  # padding, as the input's shape makes every series as long as the longest
    NEEDLESS = enum.auto()  # gaps where gaps are kept, as each series could have ended earlier
    NONE = enum.auto()  # missing samples like any other


@dataclass
class Collection:
    """All the series of an input. Any of its arrays may be mapped from a file."""

    series: Series  # NaN is a missing sample
    place: Place
    columns: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    invented: frozenset[str] = frozenset()  # the columns whose names are ours, not the input's
    ids: Array | None = None
    times: Array | None = None  # as in Batch
    is_recording: bool = False
    padding: Padding = Padding.LIKELY
    channels: tuple[str, ...] = ()
    channel_places: Sequence[Place] = ()  # where each channel has a column of its own
    key: tuple[str, ...] = ()  # the columns that tell the series apart
    has_gaps: bool = False  # whether missing samples remain, once they have been dealt with
    skipped: int = 0  # series left out for their missing samples
    undated_step: Duration | None = None  # where `times` come of a rate without a date
    had_local_times: bool = False  # whether the input gave `times` without a zone
    zone: Zone | None = None  # whose calendar counts; where there is one, `times` are in UTC
    even_runs: EvenRuns | None = None  # up to each series' end, if the load made its timestamps
    last_in_step: Array | None = None  # on a grid, beside each step's mean: its last sample
    is_known_new: bool = False  # whether a time that equals the last stored one is no repeat

    @property
    def lengths(self) -> Array:
        """The number of steps in each series."""
        if isinstance(self.series, Ragged):
            return self.series.lengths
        return np.broadcast_to(self.series.shape[-1], len(self.series))

    @property
    def width(self) -> int:
        """The number of samples at each step: one for each channel, or 1 without channels."""
        return len(self.channels) or 1

    @property
    def timeline(self) -> Ragged | None:
        """The timestamps of each series, or None if the input has none."""
        return None if self.times is None else Ragged(self.times, offsets_of(self.lengths))

    @property
    def is_timed(self) -> bool:
        """Whether every series has samples, and timestamps for them."""
        times = self.timeline
        if times is None or not times.lengths.all():
            return False
        return bool((times.first_values != NO_TIME).all())

    def place_of(self, row: int, at: int, channel: int) -> str:
        """Returns where sample `at` of a row and channel is in the input, for a message."""
        if self.channel_places:
            return self.channel_places[channel](row, at)
        name = f", channel {cited(self.channels[channel])}" if self.channels else ""
        return self.place(row, at) + name


def end_to_end(series: Series, scratch: Scratch) -> Ragged:
    """Returns `series` as a Ragged. Any copy that this needs keeps to the memory limit."""
    if isinstance(series, Ragged) or len(series) < 2 or series.swapaxes(1, -1).flags.c_contiguous:
        return Ragged.view(series)
    spool = ArraySpool(scratch)
    _append_steps(spool, series, scratch)
    return Ragged.view(spool.finish().reshape(series.swapaxes(1, -1).shape).swapaxes(1, -1))


def _append_steps(spool: ArraySpool, series: Series, scratch: Scratch) -> None:
    """Appends the samples of the series to `spool`, in the order of series and then steps."""
    steps = series.values if isinstance(series, Ragged) else series.swapaxes(1, -1)
    has_long_rows = not isinstance(series, Ragged) and steps[:1].size > scratch.chunk
    for part in steps if has_long_rows else [steps]:
        spool.append(part)


def place_in_array(name: str) -> Place:
    """Returns a Place that describes a sample as "name, row r, position p"."""
    return lambda row, position: f"{name}, row {row}, position {position}"


def cited(text: object) -> str:
    """Returns a user's text for a message: quoted, short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[object], limit: int = 8) -> str:
    """Returns the first `limit` names, quoted and joined by commas, and a count of the rest."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(cited, names[:limit])) + more


def choose(names: Sequence[str], wanted: ColumnRef | None, option: str, where: str) -> int:
    """Returns the position among `names` of the one that `option` asks for, or raises.

    `wanted` is a name or a position, or None if there should be only one to choose from.
    """
    if not names:
        raise DataError(f"{where} holds no series.")
    if wanted is None:
        if len(names) == 1:
            return 0
        raise DataError(f"{where} holds {listed(names, 30)}. Choose one with the option {option}.")
    if isinstance(wanted, str):
        if wanted in names:
            return names.index(wanted)
        folded = [name.strip().lower() for name in names]
        if wanted.strip().lower() in folded:
            return folded.index(wanted.strip().lower())
    elif -len(names) <= wanted < len(names):
        return wanted % len(names)
    hint = suggestion(str(wanted), names[:1000]) or f" It has {listed(names, 30)}."
    raise DataError(f"{where} has no {cited(wanted)} for the option {option}.{hint}")


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """Returns the rows of all the tables as one, though their columns may differ.

    An absent column is NULL, and each column takes a type that fits all its values.
    """
    if all(table.schema == tables[0].schema for table in tables):
        return pa.concat_tables(tables)
    kinds: dict[str, set[pa.DataType]] = {}
    for table in tables:
        for column in table.schema:
            kinds.setdefault(column.name, set()).add(column.type)
    columns = {}
    for name, found in kinds.items():
        kind = _common_type(found - {pa.null()})
        parts = [
            _cast(table[name], kind) if name in table.schema.names else [pa.nulls(len(table), kind)]
            for table in tables
        ]
        columns[name] = pa.chunked_array([chunk for part in parts for chunk in part], kind)
    return pa.table(columns)


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """Returns the one type given, or else float64 for numbers and text for any other mix."""
    if len(kinds) <= 1:
        return next(iter(kinds), pa.null())
    return pa.float64() if all(map(is_number, kinds)) else pa.string()


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> list[pa.Array]:
    """Returns the chunks of `column` cast to `kind`. Lists become text such as "[1,2]"."""
    if pa.types.is_large_list(column.type) and kind == pa.string():
        import pyarrow.compute as pc

        items = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
        return pc.binary_join_element_wise("[", items, "]", "").chunks
    return column.cast(kind, safe=False).chunks


def merged(parts: Iterable[Collection], job: Job, name: str) -> Collection:
    """Returns the series of several inputs as one Collection.

    Each is copied in turn, so that only one file is open at a time.
    """
    values, lengths, times = (ArraySpool(job.scratch) for _ in range(3))
    scalars = TableSpool(job.scratch)
    invented: frozenset[str] = frozenset()
    spellings: dict[str, str] = {}
    is_timed, all_recordings, untimed = False, True, 0
    channels: tuple[str, ...] | None = None
    key: dict[str, None] = {}
    has_gaps, skipped, is_known_new, zone = False, 0, False, None
    for part in parts:
        if len(part.series):
            channels = part.channels if channels is None else channels
            _append_steps(values, _in_order(part, channels, job), job.scratch)
        has_gaps, skipped = has_gaps or part.has_gaps, skipped + part.skipped
        is_known_new, zone = is_known_new or part.is_known_new, zone or part.zone
        lengths.append(part.lengths)
        is_timed |= part.times is not None
        untimed += int(part.lengths.sum()) if part.times is None else 0
        if is_timed:  # until then, it may be that no times need storing at all
            for steps in job.scratch.slices(untimed):
                times.append(np.full(steps.stop - steps.start, NO_TIME))
            untimed = 0
        if part.times is not None:
            times.append(part.times)
        all_recordings &= part.is_recording
        invented |= part.invented
        columns = {
            spellings.setdefault(key.lower(), key): part.columns[key] for key in part.columns
        }
        key |= dict.fromkeys(spellings[each.lower()] for each in part.key)
        ids = np.full(len(part.series), -1) if part.ids is None else part.ids
        scalars.append(pa.table({"id": arrow_of(ids), **columns}))
    table = concatenated(scalars.finish())
    ids = numpy_of(table["id"])
    samples = values.finish().reshape(-1, len(channels)) if channels else values.finish()
    return Collection(
        squared(Ragged(samples, offsets_of(lengths.finish()))),
        place_in_array(name),
        {key: table[key] for key in table.column_names[1:]},
        invented,
        ids=ids if (ids >= 0).any() else None,
        times=times.finish() if is_timed else None,
        is_recording=all_recordings,
        channels=channels or (),
        key=tuple(key),
        has_gaps=has_gaps,
        skipped=skipped,
        zone=zone,
        is_known_new=is_known_new,
    )


def _in_order(part: Collection, channels: tuple[str, ...], job: Job) -> Series:
    """The series of one of several inputs, with their channels in the order of the first's."""
    own, wanted = ([name.lower() for name in names] for names in (part.channels, channels))
    asked = job.options.channels
    are_by_position = isinstance(asked, tuple) and all(str(each).isdecimal() for each in asked)
    if own == wanted or (are_by_position and sorted(own) != sorted(wanted)):
        return part.series
    if sorted(own) != sorted(wanted):
        raise DataError(
            f"{part.place(0, 0)}: the channels are {listed(part.channels) or 'none'}, but those "
            f"before were {listed(channels) or 'none'}. Choose some with the option channels, "
            "by name or by position as in channels = '0,1', or one from each with channel = 0."
        )
    rows, spool = end_to_end(part.series, job.scratch), ArraySpool(job.scratch)
    for steps in job.scratch.slices(len(rows.values), len(own)):
        spool.append(rows.values[steps][:, list(map(own.index, wanted))])
    return Ragged(spool.finish().reshape(-1, len(own)), rows.offsets)
