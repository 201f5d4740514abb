"""What every reader is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError, suggestion
from dumpydb.formats.file_options import ColumnRef, Options
from dumpydb.formats.scratch import ArraySpool, Scratch, TableSpool
from dumpydb.formats.values import arrow_of, is_number, numpy_of, squared
from dumpydb.model import Array, Ragged, Schema, Series
from dumpydb.ranges import offsets_of
from dumpydb.wording import counted


@dataclass
class Job:
    """One load."""

    options: Options
    scratch: Scratch
    target: Schema | None = None
    notes: list[str] = field(default_factory=list)  # the phrases of the summary line

    def note(self, phrase: str) -> None:
        if phrase not in self.notes:
            self.notes.append(phrase)

    @property
    def expected_length(self) -> int | None:
        """The length that the file's rows must have to fit the target."""
        reshaped = self.options.length or self.options.cut
        return None if self.target is None or reshaped else self.target.series.fixed_length

    @property
    def wants_single_samples(self) -> bool:
        """Whether the rows are for a SERIES(1) column, so that a column is not one series."""
        return not self.options.cut and (self.options.length or self.expected_length) == 1


@dataclass
class Collection:
    """All the series of an input. Any of its arrays may be mapped from a file."""

    series: Series  # NaN is a missing sample
    place: Callable[[int, int], str]  # where a row's sample is in the input, for messages
    columns: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    invented: frozenset[str] = frozenset()  # the columns whose names are ours, not the input's
    ids: Array | None = None
    times: Array | None = None  # as in Batch
    is_recording: bool = False
    is_padded: bool = True  # whether missing samples at the end of a row are padding

    @property
    def lengths(self) -> Array:
        if isinstance(self.series, Ragged):
            return self.series.lengths
        return np.broadcast_to(self.series.shape[1], len(self.series))


def place_in_array(name: str) -> Callable[[int, int], str]:
    return lambda row, position: f"{name}, row {row}, position {position}"


def cited(text: object) -> str:
    """The user's text for a message: quoted, short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[object], limit: int = 8) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(cited, names[:limit])) + more


def choose(names: Sequence[str], wanted: ColumnRef | None, option: str, where: str) -> int:
    """The position of the array, sheet, column or channel that `option` asks for."""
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


def choose_channel(count: int, job: Job, where: str) -> int:
    wanted = job.options.channel
    if wanted is None and count == 1:
        return 0
    if isinstance(wanted, str) and wanted.isdecimal():
        wanted = int(wanted)
    if not isinstance(wanted, int) or not 0 <= wanted < count:
        raise DataError(
            f"{where} has {counted(count, 'channel')}. "
            f"Choose one with the option channel, from 0 to {count - 1}."
        )
    job.note(f"channel {wanted} of {count}")
    return wanted


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """The tables' rows in turn. Absent columns are NULL, and each takes a type that fits all."""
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
    if len(kinds) <= 1:
        return next(iter(kinds), pa.null())
    return pa.float64() if all(map(is_number, kinds)) else pa.string()


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> list[pa.Array]:
    if pa.types.is_large_list(column.type) and kind == pa.string():
        import pyarrow.compute as pc

        items = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
        return pc.binary_join_element_wise("[", items, "]", "").chunks
    return column.cast(kind, safe=False).chunks


def merged(parts: Iterable[Collection], job: Job, name: str) -> Collection:
    """Several files as one. Each is copied in turn, so that only one is open at a time."""
    values, lengths, times = (ArraySpool(job.scratch) for _ in range(3))
    scalars = TableSpool(job.scratch)
    invented: frozenset[str] = frozenset()
    spellings: dict[str, str] = {}
    all_timed = all_recordings = True
    for part in parts:
        values.append(part.series.values if isinstance(part.series, Ragged) else part.series)
        lengths.append(part.lengths)
        all_timed &= part.times is not None
        if all_timed and part.times is not None:
            times.append(part.times)
        all_recordings &= part.is_recording
        invented |= part.invented
        columns = {
            spellings.setdefault(key.lower(), key): part.columns[key] for key in part.columns
        }
        ids = np.full(len(part.series), -1) if part.ids is None else part.ids
        scalars.append(pa.table({"id": arrow_of(ids), **columns}))
    table = concatenated(scalars.finish())
    ids = numpy_of(table["id"])
    return Collection(
        squared(Ragged(values.finish(), offsets_of(lengths.finish()))),
        place_in_array(name),
        {key: table[key] for key in table.column_names[1:]},
        invented,
        ids=ids if (ids >= 0).any() else None,
        times=times.finish() if all_timed else None,
        is_recording=all_recordings,
    )
