"""Tables whose columns have types: Arrow tables, pandas and Polars frames, record arrays."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dumpydb.common.model import Array, Ragged
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrays import is_missing, is_sequence, library_of, to_numbers, to_series
from dumpydb.convert.arrow import (
    arrow_of,
    channel_names,
    is_list,
    is_nested_list,
    is_number,
    numpy_of,
    series_to_arrow,
    unchunked,
    without_marks,
)
from dumpydb.convert.columns import arrow_column, flat, to_column
from dumpydb.convert.named_channels import NamedColumns, cells_by_name
from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job, concatenated
from dumpydb.formats.infer.arrange import arrange
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.inputs import Input
from dumpydb.formats.scratch import TableSpool
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import (
    Kind,
    is_among,
    kinds_of,
    majority,
    parse_samples,
)

_SAMPLED_CELLS = 200


class TableGrid(Grid):
    """A Grid over an Arrow table, whose columns have types already."""

    def __init__(self, table: pa.Table, name: str, job: Job, has_names: bool = True) -> None:
        self.name, self.job, self.rows = name, job, table.num_rows
        self.names = table.column_names if has_names else None
        self._columns = [_simplified(column) for column in table.columns]
        self._schema, options = table.schema, job.options
        words = options.missing_values.words
        self.kinds = [_kind(column, words) for column in self._columns]
        if Kind.NUMBER not in self.kinds:  # then marked numbers are all the samples there are
            self.kinds = [_kind(column, words, needs_bare=False) for column in self._columns]
        for column, cells in enumerate(self._columns):
            title = table.schema.field(column).name
            may_be_gaps = (options.append or options.missing == "keep") and not job.declared(title)
            if (
                self.kinds[column] is Kind.EMPTY
                and may_be_gaps
                and pa.types.is_floating(cells.type)
            ):
                self.kinds[column] = Kind.NUMBER
            if title == "time" and cells.null_count and self.names and self.names[0] == "id":
                self.kinds[column] = _kind(cells.drop_null(), ())  # some series may have none
            if cells.type == pa.string() and self._is_text_by_choice(column):
                self.kinds[column] = Kind.TEXT

    def _is_text_by_choice(self, column: int) -> bool:
        """Whether a column of text stays text, though it looks like numbers or lists.

        Digits are a code if the column is named like a key, or leads columns of real numbers. Text
        is no series if another column has real lists.
        """
        if self.kinds[column] is Kind.LIST:
            return any(is_list(cells.type) for cells in self._columns)
        word = names.word_of(self.names[column]) if self.names else ""
        leads = column == 0 and any(is_number(cells.type) for cells in self._columns[1:3])
        is_code = (leads and not names.is_time(word)) or names.is_key(word)
        return self.kinds[column] is Kind.NUMBER and is_code and not word[-1:].isdigit()

    def numbers(self, rows: slice, columns: Sequence[int]) -> Array:
        """Returns these rows and columns as floats, with NaN for a cell that is no number."""
        start, stop, step = rows.indices(self.rows)
        is_single = all(self._columns[column].type == pa.float32() for column in columns)
        shape = len(columns), len(range(start, stop, step))
        block = np.empty(shape, np.float32 if is_single else np.float64)
        for values, column in zip(block, columns, strict=True):
            cells = self._columns[column][start:stop]
            # As float64, a float32 column would no longer equal its marks.
            marks = self.job.options.missing_values.numbers if cells.type == pa.float32() else ()
            words = self.job.options.missing_values.words
            values[:] = without_marks(_floats(cells, words)[::step], marks)
        return block.T

    def check_numbers(self, columns: Sequence[int]) -> None:
        for column in columns:
            cells = self._columns[column]
            if cells.type == pa.string():
                for first, part in self.pieces(cells):
                    _, bad, remarked = parse_samples(
                        part, ".", self.job.options.missing_values.words
                    )
                    if len(bad):
                        raise self.not_a_number(first + int(bad[0]), column, part[bad[0]].as_py())
                    for cell in part.take(arrow_of(remarked[:100])).to_pylist():
                        self.note_remark(cell)
            elif not is_number(cells.type) and cells.type not in (pa.null(), pa.bool_()):
                raise DataError(
                    f"{self.name}: {self.title(column)} holds {cells.type}, not numbers. "
                    + self.choice_of_numbers()
                )

    def cells(self, column: int) -> pa.ChunkedArray:
        return self._columns[column]

    def channel_names(self, column: int) -> list[str]:
        return channel_names(self._schema.field(column).metadata)

    def typed(self, column: int, cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        """Returns cells in the type that a scalar column stores. Nested ones are unchanged."""
        if pa.types.is_nested(cells.type):
            return cells
        return pa.chunked_array(
            [to_column(name, chunk) for chunk in cells.chunks or [unchunked(cells)]]
        )

    def row_place(self, row: int) -> str:
        return f"row {row}"


def _simplified(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Returns a column in a plain Arrow type: decoded, with one type of text, durations in s."""
    if isinstance(cells.type, pa.BaseExtensionType):
        cells = pa.chunked_array([chunk.storage for chunk in cells.chunks], cells.type.storage_type)
    if pa.types.is_dictionary(cells.type):
        kind = cells.type.value_type
        kind = pa.string() if kind == pa.string_view() else kind
        chunks = [chunk.dictionary.cast(kind).take(chunk.indices) for chunk in cells.chunks]
        cells = pa.chunked_array(chunks, kind)
    if cells.type in (pa.large_string(), pa.string_view()) or pa.types.is_time(cells.type):
        return cells.cast(pa.string())
    if pa.types.is_duration(cells.type):  # as seconds, a time that counts
        per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
        return pa.chunked_array([arrow_of(numpy_of(cells.cast(pa.int64())) / per_second)])
    return cells


def _kind(cells: pa.ChunkedArray, missing_words: Sequence[str], needs_bare: bool = True) -> Kind:
    """Returns the Kind of a column, by its type or, for text, by most of its first cells.

    With `needs_bare`, cells such as "<5" are numbers only if the column has bare numbers too.
    """
    kind = cells.type
    if is_list(kind) and (is_number(kind.value_type) or kind.value_type == pa.null()):
        return Kind.LIST
    if cells.null_count == len(cells) and not is_nested_list(kind):
        return Kind.EMPTY
    if is_number(kind):
        return Kind.NUMBER
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return Kind.TIME
    if kind != pa.string():
        return Kind.TEXT
    head = unchunked(cells[:_SAMPLED_CELLS])
    columns = np.zeros(len(head), np.int64)
    kinds = kinds_of(head, columns if needs_bare else None)
    kinds[is_among(head, missing_words)] = Kind.NUMBER
    return Kind(majority(kinds, columns, 1)[0]) or Kind.TEXT


def _floats(cells: pa.ChunkedArray, missing_words: Sequence[str]) -> Array:
    """Returns a column as floats, parsing any text, with NaN for what is not a number."""
    if cells.type == pa.string():
        return parse_samples(unchunked(cells), ".", missing_words).values
    is_float = cells.type in (pa.float32(), pa.float64())
    return numpy_of(cells if is_float else cells.cast(pa.float64(), safe=False))


def _index_first(table: pa.Table) -> pa.Table:
    """Moves the columns of a pandas index, which pandas stores last, to the front."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [number for number, name in enumerate(table.column_names) if name in stored]
    return table.select(index + [n for n in range(table.num_columns) if n not in index])


def from_batches(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], source: Input, job: Job, rows: int = 0
) -> Collection:
    """Returns the series in a file's Arrow record batches. `rows` is for progress, if known."""
    spool = TableSpool(job.scratch)
    spool.append(schema.empty_table())
    size = done = 0
    for batch in batches:
        batch.validate(full=True)
        size, done = size + batch.nbytes, done + batch.num_rows
        source.check_expansion(size)
        job.scratch.control.report("Reading", min(done / rows, 1) if rows > 0 else 0)
        spool.append(pa.Table.from_batches([batch], schema))
    return _arranged(_index_first(concatenated(spool.finish())), source.name, job)


def _arranged(table: pa.Table, name: str, job: Job) -> Collection:
    """Returns the series in an Arrow table, with the channels that its metadata may name."""
    channels, options = channel_names(table.schema.metadata), job.options
    is_open = job.target is None and not (options.channels or options.value)
    is_open &= options.layout != "table"
    if channels and is_open and options.channel is None and {*channels} <= {*table.column_names}:
        job = replace(job, options=replace(options, channels=tuple(channels)))
    return arrange(TableGrid(table, name, job))


def from_frame(frame: Any, name: str, job: Job) -> Collection:
    """Returns the series in a pandas, Polars or Arrow object, a dict of columns, or records."""
    listed = job.options.channels if isinstance(job.options.channels, tuple) else ()
    channels = [each for each in listed if isinstance(each, str) and not each.isdecimal()]

    def column(values: Any) -> pa.Array:
        """Returns one column of the frame as an Arrow array."""
        if isinstance(values, numbers.Number):
            raise DataError(f"{name} has a single number where a column of values is expected.")
        return _any_column(cells_by_name(values, channels or job.target_channels))

    if isinstance(frame, np.ndarray):
        frame = _fields(frame)
    if isinstance(frame, NamedColumns):
        table = pa.Table.from_arrays(list(map(column, frame.values)), frame.titles)
    elif isinstance(frame, dict):
        table = padded_table({str(key): column(value) for key, value in frame.items()})
    elif isinstance(frame, list | tuple):
        keys = dict.fromkeys(key for record in frame for key in record)
        table = pa.table({str(key): column([row.get(key) for row in frame]) for key in keys})
    elif library_of(frame) == "pandas":
        table = _from_pandas(frame, column)
    else:
        frame = frame.collect() if hasattr(frame, "collect") else frame
        frame = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        is_column = isinstance(frame, pa.Array | pa.ChunkedArray)
        table = pa.table({"value": frame}) if is_column else _index_first(pa.table(frame))
    return _arranged(table, name, job)


def padded_table(columns: dict[str, pa.Array]) -> pa.Table:
    """Returns the columns as a table, with the shorter ones padded with NULL."""
    rows = max(map(len, columns.values()), default=0)
    return pa.table(
        {
            name: pa.chunked_array([values, pa.nulls(rows - len(values), values.type)])
            for name, values in columns.items()
        }
    )


def _any_column(values: Any) -> pa.Array:
    """Returns a column of scalars or of series, in any container, as an Arrow array.

    Values of mixed types become text, which is parsed again where numbers are wanted.
    """
    values = flat(values)
    if type(values) is np.ndarray and values.dtype == "datetime64[ns]" and values.ndim == 1:
        return pa.array(values, from_pandas=True)  # whole, to be ordered by
    if isinstance(values, list) and any(getattr(value, "nanosecond", 0) for value in values[:1000]):
        return pa.array(values, pa.timestamp("ns"), from_pandas=True)
    if isinstance(values, np.ndarray) and values.ndim == 3 and 1 not in values.shape[1:]:
        return series_to_arrow(np.asarray(to_numbers(values, "a column")))
    if isinstance(values, np.ndarray) and values.ndim > 1:
        rows = to_series(values, "a column")
        assert isinstance(rows, np.ndarray)
        return pa.FixedSizeListArray.from_arrays(arrow_of(rows.reshape(-1)), rows.shape[1])
    try:
        return arrow_column(values)
    except (pa.ArrowException, TypeError, OverflowError):
        if all(map(is_sequence, values)):
            return _lists_of(list(values))
        is_null = (is_missing(value) or value != value for value in values)
        return pa.array([None if n else str(v) for v, n in zip(values, is_null, strict=True)])


def _lists_of(cells: list[Any]) -> pa.Array:
    """Returns cells that are each a series as an Arrow array of lists.

    Cells with two axes become lists of lists, whichever axis is that of their channels.
    """
    rows = [np.asarray(to_numbers(cell, "a column")) for cell in cells if np.ndim(cell) == 2]
    if len(rows) < len(cells) or all(1 in row.shape for row in rows):
        return series_to_arrow(to_series(cells, "a column"))
    counts, lengths = np.array([row.shape for row in rows]).T
    values = np.concatenate([row.reshape(-1) for row in rows])
    inner = series_to_arrow(Ragged(values, offsets_of(lengths.repeat(counts))))
    return pa.LargeListArray.from_arrays(arrow_of(offsets_of(counts)), inner)


def _from_pandas(frame: Any, column: Callable[[Any], pa.Array]) -> pa.Table:
    """Returns a pandas object as an Arrow table, with any index of its own as first columns."""
    if not hasattr(frame, "to_frame") and not hasattr(frame, "columns"):  # an extension array
        return pa.table({"value": _any_column(frame)})
    if not hasattr(type(frame), "columns"):
        is_index = not hasattr(frame, "index")
        frame = frame.to_frame(name="value", **({"index": False} if is_index else {}))
    index, columns = frame.index, []
    if type(index).__name__ != "RangeIndex" or index.name is not None:
        columns = [(name, index.get_level_values(n)) for n, name in enumerate(index.names)]
    columns += frame.items()
    return pa.Table.from_arrays(
        [column(_without_periods(values)) for _, values in columns],
        [_pandas_name(name) for name, _ in columns],
    )


def _without_periods(values: Any) -> Any:
    """Returns pandas periods as the timestamps of their starts, and other values as given."""
    return values.array.to_timestamp().to_numpy() if "period" in str(values.dtype) else values


def _pandas_name(name: object) -> str:
    """Returns a pandas label as text, with the levels of a MultiIndex joined by "_"."""
    parts = name if isinstance(name, tuple) else (name,)
    return "_".join(str(part) for part in parts if part not in (None, ""))


def _fields(records: Array) -> dict[str, Array]:
    """Returns the fields of a NumPy record array by name, in the machine's byte order."""
    fields = {field: records[field] for field in records.dtype.names or ()}
    return {
        key: part.astype(part.dtype.newbyteorder("="), copy=False) for key, part in fields.items()
    }


def from_matrix(array: Array, name: str, job: Job) -> Collection:
    """Returns the series in a 2-D array, some of whose columns the options give a role."""
    columns = [arrow_of(column) for column in array.T]
    table = pa.Table.from_arrays(columns, [str(number) for number in range(len(columns))])
    is_open = job.options.time or job.wants_channels
    options = replace(job.options, layout=job.options.layout or (None if is_open else "rows"))
    return arrange(TableGrid(table, name, replace(job, options=options), has_names=False))
