"""Series files: a header, a slot table, perhaps outlines, then records."""

from __future__ import annotations

import functools
import os
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.errors import CorruptionError
from dumpydb.kernels.binding import checksum
from dumpydb.kernels.mapping import Mapping
from dumpydb.kernels.records import OUTLINE_BYTES
from dumpydb.storage.catalog import TableRecord
from dumpydb.storage.failures import disk_error

_HEADER = struct.Struct("<16sIQ12s24x")
HEADER_BYTES = _HEADER.size
_VERSION = 1  # in both formats: the table's record says how the file is laid out


class MissingFileError(CorruptionError):
    """A series file is missing, which is damage unless a newer commit has replaced the file."""


def slots_end(ordered_rows: int) -> int:
    """Returns the position in a series file just after the slot table of so many rows."""
    return HEADER_BYTES + -(-4 * ordered_rows // 64) * 64


def first_record(ordered_rows: int, has_outlines: bool) -> int:
    """Returns the position of a series file's first record, after its slots and outlines."""
    return slots_end(ordered_rows) + OUTLINE_BYTES * ordered_rows * has_outlines


class SeriesFiles(NamedTuple):
    """The series files of one database."""

    directory: Path
    database_id: str

    def path(self, number: int) -> Path:
        return _path(self, number)

    def numbers(self) -> list[int]:
        """Returns the number of each of this database's series files that is in the directory."""
        pattern = re.compile(rf"{re.escape(self.database_id)}-([1-9][0-9]*)\.series")
        return [
            int(found[1]) for found in map(pattern.fullmatch, os.listdir(self.directory)) if found
        ]

    def header(self, number: int) -> bytes:
        """Returns the bytes with which the series file `number` begins."""
        return _HEADER.pack(b"DumpyDB series\n", _VERSION, number, self.database_id.encode())

    def open(self, table: TableRecord, flags: int) -> int:
        """Opens a table's series file, checks its size and header, and returns the descriptor."""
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
        """Checks a table's series file, and maps it into memory with room to grow."""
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
        """Returns `mapped` if it still covers the table's bytes, and otherwise a new mapping."""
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
    """Returns the path of the series file `number`."""
    return files.directory / f"{files.database_id}-{number}.series"


class MappedFile(NamedTuple):
    """A series file in memory."""

    mapping: Mapping
    size: int  # of the file when it was mapped

    def slots(self, table: TableRecord) -> Array:
        """Returns the slot table, checked: the place of each ordered row among the records."""
        stored = self.mapping.read(HEADER_BYTES, slots_end(table.ordered_rows) - HEADER_BYTES)
        if checksum(stored) != table.slots_checksum:
            raise CorruptionError(
                f"The series file of table {table.name} has a damaged slot table."
            )
        return np.frombuffer(stored, np.uint32, table.ordered_rows)
