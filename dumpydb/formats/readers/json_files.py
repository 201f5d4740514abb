"""JSON and JSON Lines, decoded a record at a time."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, compress, filterfalse, islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dumpydb.common.bad_samples import warn_of_rounded_integer
from dumpydb.common.model import ColumnType
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import is_list, is_number, large_integer_in, numpy_of, unchunked
from dumpydb.errors import DataError
from dumpydb.formats.collection import (
    Collection,
    Job,
    choose,
    cited,
    concatenated,
    place_in_array,
)
from dumpydb.formats.infer.arrange import arrange, arrange_nested
from dumpydb.formats.infer.counting import steps_down_and_across
from dumpydb.formats.inputs import Input
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.readers.arrays import from_array
from dumpydb.formats.readers.typed_tables import TableGrid, padded_table
from dumpydb.formats.scratch import TableSpool
from dumpydb.formats.text.cells import MAX_LINE_BYTES
from dumpydb.formats.text.decoding import as_utf8
from dumpydb.formats.text.scalars import declared_type, from_text
from dumpydb.formats.text.spellings import Kind, matches
from dumpydb.formats.text.timestamps import TIME_PATTERN, epoch_unit

_BETWEEN = re.compile(r"(?:[\s,]+|//[^\n]*\n)*")
_LOOK_AHEAD = 64  # characters; a value that ends or fails this near the end may be cut short
_COMPARED = 100  # members, and values of each
_SMOOTHER = 1.5  # an axis is the smoother if its steps are so many times smaller; noise is not
_MOST_EMPTY = 10_000  # records that are held while one with samples is looked for
_SERIES_TYPE = pa.large_list(pa.float64())


class _Values:
    """Iterates over a JSON file's top-level values, or the items of its one top-level array."""

    def __init__(self, source: Input, job: Job) -> None:
        self._source, self._job = source, job
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._text, self._at, self._line = "", 0, 1
        self.bytes_read = 0

    def _read_more(self) -> bool:
        """Adds more of the file to the buffer, and drops what is used. Returns False at the end."""
        if self.bytes_read >= self._source.size:
            return False
        self._job.scratch.control.report("Reading", self.bytes_read / self._source.size)
        self._line += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :], 0
        if len(self._text) > MAX_LINE_BYTES:
            raise self._fault(0, f"one value is longer than {MAX_LINE_BYTES >> 20} MiB")
        data = self._source.read(self.bytes_read, max(2**18, len(self._text)))
        self.bytes_read += len(data)
        self._text += self._decoder.decode(data)
        return True

    def _fault(self, at: int, fault: str) -> DataError:
        """Returns the error for position `at` of the buffer, with its line and column."""
        line = self._line + self._text.count("\n", 0, at)
        column = at - self._text.rfind("\n", 0, at)
        return DataError(f"{self._source.name}, line {line}, column {column}: {fault}.")

    def _peek(self) -> str:
        """Skips spaces, commas and comments, and returns the next character, or "" at the end."""
        while True:
            self._at = _BETWEEN.match(self._text, self._at).end()  # type: ignore[union-attr]
            if len(self._text) - self._at > _LOOK_AHEAD or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _value(self, decode: Any) -> Any:
        """Decodes and returns the next JSON value, reading more of the file as it needs."""
        while True:
            try:
                value, end = decode(self._text, self._at)
            except json.JSONDecodeError as error:
                near_end = len(self._text) - error.pos < _LOOK_AHEAD or "Unterminated" in error.msg
                if not (near_end and self._read_more()):
                    raise self._fault(error.pos, f"this is not JSON ({error.msg})") from None
            else:
                if len(self._text) - end >= _LOOK_AHEAD or not self._read_more():
                    self._at = end
                    return value

    def __iter__(self) -> Iterator[Any]:
        decode = json.JSONDecoder(strict=False).raw_decode
        is_lines = re.match(rb"\s*\[[^\[\]]*\]\s*\[", self._source.read(0, 2**24))
        in_array = self._peek() == "[" and not is_lines
        self._at += in_array
        while (mark := self._peek()) and not (in_array and mark == "]"):
            yield self._value(decode)
        if in_array:
            self._at += len(mark)
            if not mark or self._peek():
                raise self._fault(self._at, "text follows the array" if mark else "] is missing")


class _JsonGrid(TableGrid):
    """A Grid of JSON records, whose text may be read as times, as JSON has no such type."""

    @cached_property
    def _has_series(self) -> bool:
        """Whether any column holds a series in each cell."""
        return Kind.LIST in self.kinds or any(map(self.holds_nested_lists, range(len(self.kinds))))

    def typed(self, column: int, cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        """Returns cells as a scalar column's values, with text that spells times parsed."""
        declared = declared_type(name, self.job)
        if cells.type == pa.string() and declared in (None, ColumnType.TIMESTAMP):
            present = unchunked(cells[:1000]).drop_null()
            is_ours = len(present) and matches(present, r"^\d{4}-\d\d-\d\dT\d\d:").all()
            is_dated = self.kinds[column] is Kind.TIME and not self._has_series
            if declared or is_ours or is_dated:
                return from_text(cells, ".", self.job)
        return super().typed(column, cells, name)

    def row_place(self, row: int) -> str:
        return f"record {row + 1}"


class _PairGrid(TableGrid):
    """A Grid of [time, value] pairs, whose messages number pairs instead of rows."""

    def row_place(self, row: int) -> str:
        return f"pair {row + 1}"


def read_json(source: Input, job: Job) -> Collection:
    """Reads a JSON or JSON Lines file of any of the known forms, and returns its series."""
    source = as_utf8(source, job)
    values = _Values(source, job)
    items: Iterator[Any] = iter(values)
    first = [item for _, item in zip(range(2), items, strict=False)]
    if len(first) == 1 and isinstance(first[0], dict) and source.read(0, 4096).lstrip()[:1] != b"[":
        found = _unwrapped(first[0], source.name, job)
        if isinstance(found, pa.Table):
            return arrange(_JsonGrid(found, source.name, job))
        first = found
    if not first:
        return Collection(np.empty((0, 0), np.float32), place_in_array(source.name))
    if _is_empty(first[0]):
        while _is_empty(first[-1]) and len(first) < _MOST_EMPTY and (more := [*islice(items, 1)]):
            first += more
    telling = next(filterfalse(_is_empty, first), first[0])
    if job.options.layout is None and (pairs := _pairs_in(telling, job)):
        return _of_pairs(chain(first, items), pairs, values, source.name, job)
    shape = _shape_of(first, job)
    spool = TableSpool(job.scratch)
    for group in _groups(chain(first, items), values, job):
        if stray := [item for item in group if _container(item) is not _container(first[0])]:
            raise DataError(f"{source.name} has {cited(stray[0])} among records of another kind.")
        spool.append(_table(group, shape))
    table = concatenated(spool.finish())
    if shape == "series" and is_list(table[0].type) and _is_one_column(table[0]):
        table, shape = pa.table({"0": unchunked(table[0]).flatten()}), "cells"
    grid = _JsonGrid(table, source.name, job, has_names=shape != "cells")
    is_matrix = shape == "series" and job.wants_channels and grid.kinds == [Kind.LIST]
    if is_matrix and isinstance(matrix := grid.lists(0), np.ndarray):
        return from_array(matrix, source.name, job)
    return arrange(grid)


class _Pairs(NamedTuple):
    """Where a record has its series as pairs of a time and a value."""

    member: str
    time: int  # within a pair


def _pairs_in(record: object, job: Job) -> _Pairs | None:
    """Returns where a record has its series as [time, value] pairs, or None if it has not.

    Two numbers may as well be two channels, unless one is a date or only one is quoted.
    """
    wanted = job.options.value
    for member, items in _flattened(record).items() if isinstance(record, dict) else ():
        is_ours = member == "series" and "id" in record  # type: ignore[operator]
        if is_ours or not isinstance(items, list) or (wanted and wanted != (member,)):
            continue
        if not items or not all(isinstance(pair, list) and len(pair) == 2 for pair in items[:50]):
            continue
        are_times = [_is_time(item) for item in items[0]]
        if sum(are_times) == 1 and not job.wants_channels:
            return _Pairs(member, are_times.index(True))
        if [isinstance(item, str) for item in items[0]] == [False, True]:
            return _Pairs(member, 0)
        if (
            all(are_times)
            and not job.wants_channels
            and (time := _time_member(items[:50])) is not None
        ):
            taken, advice = ("first", "second")[time], "channels = 'all' keeps both"
            job.note(LoadWarning(f"the {taken} of each pair taken as its time ({advice})"))
            return _Pairs(member, time)
    return None


def _is_empty(record: object) -> bool:
    """Whether a record has lists, but nothing in them."""
    values = _flattened(record).values() if isinstance(record, dict) else ()
    lists = [value for value in values if isinstance(value, list)]
    return bool(lists) and not any(lists)


def _time_member(pairs: list[list[Any]]) -> int | None:
    """Returns which member of the pairs, 0 or 1, is the time, or None if neither rises.

    If both rise, it is the one with the more even steps, or else the finer.
    """
    block = np.array(
        [[n if isinstance(n, int | float) else np.nan for n in pair] for pair in pairs]
    )
    rising = [
        (np.ptp(steps) / steps.mean(), steps.mean(), member)
        for member, steps in enumerate(np.diff(block, axis=0).T)
        if len(steps) and (steps > 0).all()
    ]
    return min(rising)[2] if rising else None


def _is_time(item: object) -> bool:
    """Whether a JSON value is a date in text, or a number that could count from 1970."""
    if isinstance(item, str) and not item.isdecimal():
        return re.match(TIME_PATTERN, item) is not None
    return isinstance(item, int | float | str) and bool(epoch_unit(float(item), float(item)))


def _of_pairs(
    items: Iterable[Any], pairs: _Pairs, values: _Values, name: str, job: Job
) -> Collection:
    """Returns a series for each record, from its list of [time, value] pairs."""
    records, steps = TableSpool(job.scratch), TableSpool(job.scratch)
    lengths: list[int] = []
    for group in _groups(items, values, job):
        flat = [_flattened(item) if isinstance(item, dict) else {} for item in group]
        lists = [record.pop(pairs.member, None) for record in flat]
        for number, each in enumerate(lists, len(lengths) + 1):
            if not isinstance(each, list) or {*map(type, each)} - {list} or {*map(len, each)} - {2}:
                raise DataError(
                    f"{name}, record {number}: {cited(pairs.member)} is not a list of pairs."
                )
        lengths += map(len, lists)
        if filled := list(compress(flat, lists)):
            cells = _table(list(chain.from_iterable(lists)), "cells")
            steps.append(
                cells.select([pairs.time, 1 - pairs.time]).rename_columns(["time", "value"])
            )
            records.append(_table(filled, "records"))
    if empty := lengths.count(0):
        job.note(LoadWarning(f"{counted(empty, 'empty series')} left out"))
    return arrange_nested(
        _JsonGrid(concatenated(records.finish()), name, job),
        _PairGrid(concatenated(steps.finish()), name, job),
        offsets_of(np.array([length for length in lengths if length])),
    )


def _is_one_column(rows: pa.ChunkedArray) -> bool:
    """Whether every list has exactly one item."""
    return all((numpy_of(chunk.value_lengths()) == 1).all() for chunk in rows.chunks)


def _container(item: object) -> type | None:
    """Returns `dict` or `list` if the item is one, or else None."""
    return type(item) if isinstance(item, dict | list) else None


def _shape_of(first: list[Any], job: Job) -> str:
    """Returns what a file's JSON items are, judged by the `first` few.

    The answer is "records" (objects), "samples" (single values), or for arrays "series", "channels"
    (a series with several) or "cells" (a table's row).
    """
    if not isinstance(first[0], list):
        return "records" if isinstance(first[0], dict) else "samples"
    if job.options.layout == "table":
        return "cells"
    is_picked = job.options.channel is not None or job.options.value
    if first[0] and all(isinstance(item, list) for item in first[0]) and not is_picked:
        return "channels"
    ends = [item for row in first if isinstance(row, list) for item in row[:1] + row[-1:]]
    is_pairs = len(first) > 1 and len(first[0]) == 2
    return "cells" if is_pairs or any(isinstance(item, str | list) for item in ends) else "series"


def _groups(items: Iterable[Any], values: _Values, job: Job) -> Iterator[list[Any]]:
    """Yields the items in lists, each from about a chunk of the file's bytes."""
    group, start = [], values.bytes_read
    for item in items:
        group.append(item)
        if values.bytes_read - start > job.scratch.chunk:
            yield group
            group, start = [], values.bytes_read
    if group:
        yield group


def _table(items: list[Any], shape: str) -> pa.Table:
    """Returns JSON items as an Arrow table, whose columns depend on their `shape`."""
    if shape == "cells":
        return pa.table({str(n): _column(list(c)) for n, c in enumerate(zip_longest(*items))})
    if shape == "records":
        records = list(map(_flattened, items))
        keys = dict.fromkeys(chain.from_iterable(records))
        return pa.table({key: _column([record.get(key) for record in records]) for key in keys})
    return pa.table({"series" if shape == "series" else "value": _column(items)})


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """Returns a record without nesting: {"meta": {"site": 1}} gives {"meta_site": 1}."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{key}_{inner}": item for inner, item in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _column(values: list[Any]) -> pa.Array:
    """Returns JSON values as an Arrow array of scalars or of series, or else of JSON text."""
    try:
        array = pa.array(values)
        if not pa.types.is_nested(array.type):
            return array
        kind = array.type.value_type if is_list(array.type) else pa.string()
        if is_number(kind) or kind == pa.null():
            if (number := large_integer_in(array.flatten())) is not None:
                warn_of_rounded_integer(number)
            return array.cast(_SERIES_TYPE, safe=False)
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    text = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(text, pa.string())


def _index_value(key: str) -> int | str:
    """Returns an object's key as an int if it is all digits, or else as it is."""
    return int(key) if key.isdecimal() else key


def _are_rows(top: dict[str, dict[str, Any]], job: Job) -> bool:
    """Whether the members of an object of objects are rows, as with pandas' orient="index"."""
    first = next(iter(top.values()))
    if not all(key[:1].isdigit() for key in top):
        return False
    if not any(key[:1].isdigit() for key in first):
        return True
    if (
        job.options.layout
        or len(top) < 2
        or any(map(_is_time, [*islice(top, 1), *islice(first, 1)]))
    ):
        return False
    # Both axes are numbered, so only the samples tell which way the series run.
    keys = list(islice(first, _COMPARED))
    cells = [[member.get(key) for key in keys] for member in islice(top.values(), _COMPARED)]
    block = np.array([[c if isinstance(c, int | float) else np.nan for c in row] for row in cells])
    between, within = steps_down_and_across(block.astype(np.float64))
    if length := job.expected_length:
        return length == len(first) and (length != len(top) or within < between)
    are_rows = _SMOOTHER * within < between
    if are_rows or not _SMOOTHER * between < within:
        along, other = ("inner", "rows") if are_rows else ("outer", "columns")
        job.note(
            LoadWarning(f"series taken to run along the {along} keys (else use layout = '{other}')")
        )
    return are_rows


def _unwrapped(top: dict[str, Any], name: str, job: Job) -> list[Any] | pa.Table:
    """Returns the records inside a file that is one object, or the table of its members."""
    if job.options.dataset is None and {"columns", "data"} <= top.keys():  # pandas' orient="split"
        index = {"": _column(top["index"])} if "index" in top else {}
        cells = zip(top["columns"], zip_longest(*top["data"]), strict=True)
        return pa.table(index | {str(key): _column(list(column)) for key, column in cells})
    lists = {key: value for key, value in top.items() if isinstance(value, list) and value}
    nested = [key for key, value in lists.items() if _container(value[0])]
    is_table = len(lists) == len(top) > 1 and len(set(map(len, lists.values()))) == 1
    if job.options.dataset is None and len(lists) == len(nested) == 1:
        is_export = nested == ["series"] and "id" in top  # of a single row with channels
        row = lists[nested[0]][0]
        is_matrix = isinstance(row, list) and not any(map(_container, row[:1]))
        has_time_last = _pairs_in(top, job) == (nested[0], 1)
        if is_matrix and (is_export or job.wants_channels or has_time_last):
            return [top]
    if job.options.dataset is not None or (nested and not (is_table and len(nested) == 1)):
        keys = nested if job.options.dataset is None else list(lists)
        key = keys[choose(keys, job.options.dataset, "dataset", name)]
        job.note(f"array {cited(key)}")
        return lists[key]
    if len(lists) == len(top) or len(lists) > 1:
        return padded_table({key: _column(value) for key, value in lists.items()})
    inner = [value for value in top.values() if isinstance(value, dict)]
    if len(inner) == len(top) and not any(map(_container, inner[0].values())):  # orient="columns"
        if _are_rows(top, job):
            return [{"": _index_value(key), **record} for key, record in top.items()]  # "index"
        rows = list(dict.fromkeys(chain.from_iterable(inner)))
        columns = {key: _column([value.get(row) for row in rows]) for key, value in top.items()}
        return pa.table({"": _column(list(map(_index_value, rows))), **columns})
    if not lists and len(inner) == 1:
        return _unwrapped(inner[0], name, job)
    if (
        not lists and not inner and job.options.layout != "table"
    ):  # {time: value}, as a pandas Series is written
        index = _column(list(map(_index_value, top)))
        return pa.table({"": index, "value": _column(list(top.values()))})
    return [top]
