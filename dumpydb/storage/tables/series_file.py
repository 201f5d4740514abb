"""Series files: a header, a slot table, then records."""

from __future__ import annotations

import functools
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dumpydb.errors import CorruptionError
from dumpydb.kernels.binding import checksum
from dumpydb.kernels.records import Mapping, Records, record_bytes, stored_bytes
from dumpydb.model import Array, Schema
from dumpydb.ranges import bounded_slices, offsets_of
from dumpydb.storage.catalog import FORMAT_VERSION, TableRecord
from dumpydb.storage.failures import disk_error

RECORDING_RECORD_LENGTH = 256
_HEADER = struct.Struct("<16sIQ12s24x")
HEADER_BYTES = _HEADER.size


class MissingFileError(CorruptionError):
    """Damage, unless a newer commit has replaced the file; the reader then starts again."""


def record_length(schema: Schema) -> int:
    return schema.length or RECORDING_RECORD_LENGTH


def first_record(ordered_rows: int) -> int:
    return HEADER_BYTES + -(-4 * ordered_rows // 64) * 64


class SeriesFiles(NamedTuple):
    """The series files of one database."""

    directory: Path
    database_id: str

    def path(self, number: int) -> Path:
        return _path(self, number)

    def numbers(self) -> list[int]:
        pattern = re.compile(rf"{re.escape(self.database_id)}-([1-9][0-9]*)\.series")
        return [
            int(found[1]) for found in map(pattern.fullmatch, os.listdir(self.directory)) if found
        ]

    def header(self, number: int) -> bytes:
        return _HEADER.pack(b"DumpyDB series\n", FORMAT_VERSION, number, self.database_id.encode())

    def open(self, table: TableRecord, flags: int) -> int:
        """A descriptor of the table's file, which is whole and really the table's."""
        path = self.path(table.file)
        subject = f"The series file of table {table.name}, {path},"
        try:
            descriptor = os.open(path, flags)
            try:
                size = os.fstat(descriptor).st_size
                if size < table.file_bytes:
                    raise CorruptionError(
                        f"{subject} is truncated: it has {size} of its {table.file_bytes} bytes."
                    )
                if os.pread(descriptor, HEADER_BYTES, 0) != self.header(table.file):
                    raise CorruptionError(f"{subject} is damaged, or is another database's.")
            except BaseException:
                os.close(descriptor)
                raise
        except FileNotFoundError:
            raise MissingFileError(f"{subject} is missing.") from None
        except OSError as error:
            raise disk_error(error, "open", path) from None
        return descriptor

    def map(self, table: TableRecord) -> MappedFile:
        descriptor = self.open(table, os.O_RDONLY)
        try:
            size = os.fstat(descriptor).st_size
            # Room to grow, so that an insert does not make the next query fault its pages in.
            return MappedFile(Mapping(descriptor, size + max(size // 4, 2**20)), size)
        except OSError as error:
            raise disk_error(error, "read", self.path(table.file)) from None
        finally:
            os.close(descriptor)

    def remap(self, table: TableRecord, mapped: MappedFile | None) -> MappedFile:
        """`mapped` if it still covers the table, and otherwise a new mapping."""
        if mapped is not None and table.file_bytes <= mapped.mapping.size:
            try:
                if self.path(table.file).stat().st_size >= table.file_bytes:
                    return mapped
            except OSError:
                if table.file_bytes <= mapped.size:
                    return mapped
        return self.map(table)


@functools.lru_cache(maxsize=64)
def _path(files: SeriesFiles, number: int) -> Path:
    return files.directory / f"{files.database_id}-{number}.series"


class MappedFile(NamedTuple):
    mapping: Mapping
    size: int  # of the file when it was mapped

    def records(
        self, table: TableRecord, positions: Array | None, lengths: Array | None
    ) -> Records:
        """Checks first that every record C may reach lies inside the file."""
        start, length = first_record(table.ordered_rows), record_length(table.schema)
        if positions is None or lengths is None:
            whole = length > 0 and start + table.rows * record_bytes(length) == table.file_bytes
        else:
            ends = start + offsets_of(stored_bytes(lengths, length))
            whole = (
                bool(((lengths > 0) & (lengths <= table.file_bytes)).all())
                and np.array_equal(positions, ends[:-1])
                and ends[-1] == table.file_bytes
            )
        if not whole:
            raise CorruptionError(f"Table {table.name} is damaged: its rows do not fit its file.")
        return Records(
            table.name,
            self.mapping,
            rows=table.rows,
            record_length=length,
            normalized=table.schema.normalized,
            first_record=start,
            slots_position=HEADER_BYTES,
            ordered_rows=table.ordered_rows,
            positions=positions,
            lengths=lengths,
        )

    def slots(self, table: TableRecord) -> Array:
        """Where each of the ordered rows lies."""
        stored = self.mapping.read(HEADER_BYTES, first_record(table.ordered_rows) - HEADER_BYTES)
        if checksum(stored) != table.slots_checksum:
            raise CorruptionError(
                f"The series file of table {table.name} has a damaged slot table."
            )
        return np.frombuffer(stored, np.uint32, table.ordered_rows)


class Stretch(NamedTuple):
    """Whole series, or part of one long recording."""

    series: slice
    starts: Array
    counts: Array


def stretches(lengths: Array, schema: Schema, most_bytes: int) -> Iterator[Stretch]:
    """Cuts series into spans of whole records that take about `most_bytes` at most."""
    length = record_length(schema)
    most = max(most_bytes // record_bytes(length), 1) * length
    if len(lengths) == 1 and lengths[0] <= most:  # a single insert, spared the arithmetic below
        yield Stretch(slice(0, 1), np.zeros(1, np.int64), lengths)
        return
    for series in bounded_slices(offsets_of(stored_bytes(lengths, length)), most_bytes):
        counts = lengths[series]
        if counts[0] <= most or len(counts) > 1:
            yield Stretch(series, np.zeros_like(counts), counts)
        else:
            for start in range(0, int(counts[0]), most):
                yield Stretch(series, np.array([start]), np.minimum(counts - start, most))
