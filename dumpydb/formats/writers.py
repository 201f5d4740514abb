"""How rows are spelled in each format, such that reading them gives the same rows."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.control import Control
from dumpydb.common.model import Ragged, channels_in
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import (
    arrow_of,
    channels_apart,
    is_list,
    is_number,
    list_lengths,
    numpy_of,
    series_from_arrow,
)
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.formats.file_options import Options
from dumpydb.formats.notation import needs_all_digits
from dumpydb.formats.row_batches import row_slice
from dumpydb.formats.scratch import ArraySpool, Scratch
from dumpydb.formats.text.spellings import defused, matches

_Batches = Iterable[pa.RecordBatch]
_TEXT = pa.large_string()


def write(
    form: str,
    file: IO[bytes],
    schema: pa.Schema,
    batches: _Batches,
    options: Options,
    control: Control,
) -> None:
    """Writes the batches to `file` in the format `form`."""
    if form in ("csv", "tsv"):
        delimiter = options.delimiter or ("\t" if form == "tsv" else ",")
        _write_csv(file, schema, batches, delimiter, options.header is not False)
    elif form in ("json", "jsonl"):
        _write_json(file, schema, batches, is_array=form == "json")
    elif form == "npy":
        _write_npy(file, schema, batches, control)
    else:
        _write_typed(file, schema, batches, form)


def _write_typed(file: IO[bytes], schema: pa.Schema, batches: _Batches, form: str) -> None:
    """Writes the batches as Parquet or as an Arrow file, which keep the columns' types."""
    from pyarrow.parquet import ParquetWriter

    with (ParquetWriter if form == "parquet" else pa.ipc.new_file)(file, schema) as writer:
        for batch in batches:
            writer.write_batch(batch if batch.schema == schema else batch.cast(schema))


def _joined(*parts: pa.Array | str) -> pa.Array:
    """Returns for each row the text of the parts joined together, or NULL where any is NULL."""
    texts = [pa.scalar(p, _TEXT) if isinstance(p, str) else p.cast(_TEXT) for p in (*parts, "")]
    return pc.binary_join_element_wise(*texts)


def _write_text(file: IO[bytes], text: pa.Array) -> None:
    """Writes the bytes of an Arrow array of text, with nothing between the items."""
    offsets = np.frombuffer(text.buffers()[1], np.int64)
    file.write(text.buffers()[2][offsets[text.offset] : offsets[text.offset + len(text)]])


def _plain_text(values: pa.Array, date_separator: str) -> pa.Array:
    """Returns a column that is not text spelled as text, for CSV or JSON.

    A real keeps its point, so that it is not read back as an integer.
    """
    if is_list(values.type):
        return _list_text(values)
    if pa.types.is_duration(values.type):  # bare microseconds would not say what they are
        seconds = pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), 1e6)
        return _joined(seconds, " seconds")
    text = values.cast(pa.string())
    if pa.types.is_floating(values.type):
        return pc.replace_substring_regex(text, r"^(-?\d+)$", r"\1.0")
    if pa.types.is_timestamp(values.type):
        return pc.replace_substring(pc.replace_substring(text, ".000000", ""), " ", date_separator)
    return text


def _list_text(lists: pa.Array) -> pa.Array:
    """Returns each series spelled as a JSON array, such as [1,null,2.5]."""
    values = lists.flatten()
    offsets = offsets_of(list_lengths(lists))
    text = _list_text(values) if is_list(values.type) else values.cast(_TEXT)
    if values.type == pa.float32():
        in_full = needs_all_digits(Ragged(numpy_of(values), offsets))
        if in_full.any():
            text = pc.if_else(arrow_of(in_full), values.cast(pa.float64()).cast(_TEXT), text)
    if pa.types.is_floating(values.type):
        numbers = numpy_of(values)
        if np.signbit(numbers)[numbers == 0].any():
            text = pc.replace_substring_regex(text, "^-0$", "-0.0")  # JSON readers take -0 for 0
        if (is_gap := np.isnan(numbers)).any():
            text = pc.if_else(arrow_of(is_gap), pa.scalar("null", _TEXT), text)
    items = pa.LargeListArray.from_arrays(arrow_of(offsets), text, mask=lists.is_null())
    return _joined("[", pc.binary_join(items, pa.scalar(",", _TEXT)), "]")


def _is_text(values: pa.Array) -> bool:
    return values.type in (pa.string(), _TEXT)


def _write_csv(
    file: IO[bytes], schema: pa.Schema, batches: _Batches, delimiter: str, has_header: bool
) -> None:
    """Writes the batches as delimited text.

    Text is always quoted, and nothing else but a series is. NULL is an empty cell.
    """
    if delimiter.isalnum() or delimiter in " .:+-":
        raise ProgrammingError(f"The delimiter {delimiter!r} could not be told from the values.")
    if has_header:
        titles = defused(pa.array(schema.names, pa.string())).to_pylist()
        needs_quotes = re.compile(rf'[\s",;|#%{re.escape(delimiter)}]').search
        titles = ['"' + t.replace('"', '""') + '"' if needs_quotes(t) else t for t in titles]
        file.write((delimiter.join(titles) + "\n").encode())
    for batch in batches:
        parts: list[pa.Array | str] = []
        for values in batch.columns:
            if _is_text(values):
                text = _joined('"', pc.replace_substring(defused(values), '"', '""'), '"')
            else:
                text = _plain_text(values, " ")
                text = _joined('"', text, '"') if is_list(values.type) else text
            parts += text.fill_null(""), delimiter
        _write_text(file, _joined(*parts[:-1], "\n"))


def _json_text(values: pa.Array) -> pa.Array:
    """Returns each value of a column spelled as JSON. NULL stays NULL."""
    if _is_text(values):
        values = pc.replace_substring_regex(values, r'["\\]', r"\\\0")
        for code in range(32) if matches(values, r"[\x00-\x1f]").any() else ():
            values = pc.replace_substring(values, chr(code), json.dumps(chr(code))[1:-1])
        return _joined('"', values, '"')
    text = _plain_text(values, "T")
    if pa.types.is_floating(values.type):  # JSON has no words for these
        return pc.replace_substring(pc.replace_substring(text, "inf", "1e999"), "nan", "null")
    return _joined('"', text, '"') if pa.types.is_temporal(values.type) else text


def _write_json(file: IO[bytes], schema: pa.Schema, batches: _Batches, is_array: bool) -> None:
    """Writes a JSON object for each row, in one array or else on a line each."""
    keys = [json.dumps(name, ensure_ascii=False) for name in schema.names]
    file.write(b"[" if is_array else b"")
    is_first = True
    for batch in batches:
        parts: list[pa.Array | str] = []
        for key, values in zip(keys, batch.columns, strict=True):
            parts += ", ", f"{key}: ", _json_text(values).fill_null("null")
        lines = _joined(",\n{" if is_array else "{", *parts[1:], "}" if is_array else "}\n")
        if is_array and is_first:
            file.write(lines[0].as_py()[1:].encode())
            lines, is_first = lines[1:], False
        _write_text(file, lines)
    file.write(b"\n]\n" if is_array else b"")


def _write_npy(file: IO[bytes], schema: pa.Schema, batches: _Batches, control: Control) -> None:
    """Writes the series column as a .npy file, with short series padded with NaN.

    Without a series column, the columns of numbers are written.
    """
    lists = [number for number, column in enumerate(schema) if is_list(column.type)]
    if len(lists) > 1 or not (lists or all(is_number(column.type) for column in schema)):
        raise ProgrammingError(
            "A .npy file holds one series column, or only columns of numbers. "
            "Select those, or write Parquet, CSV or JSON."
        )
    scratch = Scratch(control)
    try:
        values, lengths = ArraySpool(scratch), ArraySpool(scratch)
        channels = None
        for batch in batches:
            if lists:
                series = series_from_arrow(batch.column(lists[0]))
            else:
                series = np.column_stack([numpy_of(column) for column in batch.columns])
            if channels not in (None, channels_in(series)):
                raise DataError("The series of a .npy file must all have the same channels.")
            channels = channels_in(series)
            rows = channels_apart(series) if channels else Ragged.view(series)
            values.append(rows.values)
            lengths.append(rows.lengths)
        rows = Ragged(values.finish(), offsets_of(lengths.finish()))
        _write_padded(file, rows, channels, scratch)
    finally:
        scratch.close()


def _write_padded(file: IO[bytes], rows: Ragged, channels: int | None, scratch: Scratch) -> None:
    """Writes `rows` as a .npy array, padded with NaN to the longest.

    With `channels`, so many consecutive rows are one series.
    """
    width = int(rows.lengths.max(initial=0))
    dtype = rows.values.dtype if len(rows) else np.dtype(np.float32)
    shape = (len(rows) // channels, channels, width) if channels else (len(rows), width)
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    if len(rows.values) == len(rows) * width:
        for part in scratch.slices(len(rows.values)):
            file.write(rows.values[part].data)
        return
    for part in scratch.slices(len(rows), width):
        some = Ragged.view(row_slice(rows, part.start, part.stop))
        padded = np.full((len(some), width), np.nan, dtype)
        padded[np.arange(width) < some.lengths[:, np.newaxis]] = some.values
        file.write(padded.data)
