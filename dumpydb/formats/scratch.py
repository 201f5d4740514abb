"""Working space for one load: memory while it is small, then unnamed temporary files, mapped."""

from __future__ import annotations

import math
import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of
from dumpydb.formats.threads import parallel_map

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MAX_THREADS = 8  # beyond which the one thread that stores the results cannot keep up
_MAX_CHUNK = 2**21  # items; larger chunks fall out of the cache and run slower


class Scratch:
    """The temporary files, mappings and chunk size that keep one load within `memory_limit`."""

    def __init__(self, control: Control) -> None:
        self.control = control
        self._mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._files: list[IO[bytes]] = []

    def file(self) -> IO[bytes]:
        """Returns a new temporary file, which `close` will close."""
        self._files = [file for file in self._files if not file.closed]
        self._files.append(tempfile.TemporaryFile(prefix="dumpydb-"))  # noqa: SIM115
        return self._files[-1]

    def close(self) -> None:
        """Closes the temporary files. What was mapped from them lives while it is referred to."""
        for file in self._files:
            file.close()

    def map(self, file: IO[bytes], access: int = mmap.ACCESS_READ) -> mmap.mmap:
        """Maps a whole file into memory, and registers the mapping for `release`."""
        file.flush()
        mapping = mmap.mmap(file.fileno(), 0, access=access)
        self._mappings.add(mapping)
        return mapping

    def release(self) -> None:
        """Gives the pages of mapped files back to the system, if they could strain the limit.

        Also raises if the statement has been interrupted.
        """
        self.control.poll()
        mapped = sum(map(len, self._mappings))
        if mapped > self.control.memory_limit // 4 and hasattr(mmap, "MADV_DONTNEED"):
            for mapping in self._mappings:
                mapping.madvise(mmap.MADV_DONTNEED)

    @property
    def chunk(self) -> int:
        """How many samples to work on at once, allowing for a few temporaries of each."""
        return min(self.control.buffer_bytes // 32, _MAX_CHUNK)

    def slices(self, count: int, width: int = 1) -> Iterator[slice]:
        """Yields slices that cut `count` items, of `width` samples each, into chunks."""
        step = max(1, self.chunk // max(width, 1))
        for start in range(0, count, step):
            self.release()
            yield slice(start, min(start + step, count))

    def in_parallel(
        self, work: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Yields `work(item)` for each item in order, computed on the load's threads."""
        return parallel_map(work, items, self.threads)

    @property
    def threads(self) -> int:
        """How many threads the load may use."""
        return min(self.control.threads, _MAX_THREADS)

    def empty(self, count: int, dtype: Any) -> Array:
        """Returns an uninitialised 1-D array, mapped from a temporary file if it is large."""
        size = count * np.dtype(dtype).itemsize
        if size <= self.control.buffer_bytes:
            return np.empty(count, dtype)
        with self.file() as file:
            # Written out, not truncated: a full disk under a sparse mapping would be a signal.
            zeros = memoryview(bytes(2**20))
            for start in range(0, size, len(zeros)):
                self.control.poll()
                file.write(zeros[: size - start])
            return np.frombuffer(self.map(file, mmap.ACCESS_WRITE), dtype)


class ArraySpool:
    """Collects a 1-D array of unknown length, in memory or, once it is large, in a file."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._parts: list[Array] = []
        self._file: IO[bytes] | None = None
        self._dtype: np.dtype[Any] | None = None
        self._held = 0

    def append(self, values: Array) -> None:
        """Adds `values`, flattened, at the end. The spool's dtype grows to hold them."""
        if not values.size:
            return
        dtype = values.dtype if self._dtype is None else np.result_type(self._dtype, values.dtype)
        if self._file is not None and dtype != self._dtype:
            self._widen(dtype)
        self._dtype = dtype
        for rows in self._scratch.slices(len(values), values[0].size):
            self._parts.append(np.ascontiguousarray(values[rows], dtype).reshape(-1))
            self._held += self._parts[-1].nbytes
            if self._held > self._scratch.control.buffer_bytes // 2:
                self._file = self._file or self._scratch.file()
            self._write()

    def _widen(self, dtype: np.dtype[Any]) -> None:
        """Rewrites the spool's file with its values in the larger `dtype`."""
        earlier = self.finish()
        self._file, self._dtype = self._scratch.file(), dtype
        self.append(earlier)

    def _write(self) -> None:
        """Moves the parts that are held in memory to the spool's file, if it has one."""
        if self._file is not None:
            self._file.writelines(part.astype(self._dtype, copy=False).data for part in self._parts)
            self._parts.clear()

    def finish(self) -> Array:
        """Returns all that was appended as one 1-D array, which may be mapped from the file."""
        if self._file is None:
            return np.concatenate(self._parts) if self._parts else np.empty(0, np.int64)
        with self._file:
            return np.frombuffer(self._scratch.map(self._file), self._dtype)


class TableSpool:
    """Collects Arrow tables, whose schemas may differ, in memory or else in a file."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._tables: list[pa.Table] = []
        self._file: IO[bytes] | None = None
        self._held = 0

    def append(self, table: pa.Table) -> None:
        """Adds a table, and moves the tables to a temporary file once they are large."""
        self._tables.append(table)
        self._held += table.nbytes
        if self._held > self._scratch.control.buffer_bytes // 2:
            self._file = self._file or self._scratch.file()
            for waiting in self._tables:
                with pa.ipc.new_stream(self._file, waiting.schema) as writer:
                    writer.write_table(waiting)
            self._tables.clear()

    def finish(self) -> list[pa.Table]:
        """Returns the tables in the order in which they were appended."""
        if self._file is not None:
            with self._file:
                streams = pa.BufferReader(pa.py_buffer(self._scratch.map(self._file)))
            while streams.tell() < streams.size():
                self._tables.append(pa.ipc.open_stream(streams).read_all())
        return self._tables


def gather(values: Array, starts: Array, lengths: Array, scratch: Scratch) -> Array:
    """Returns the ranges values[start:start + length] end to end, within the memory limit."""
    offsets = offsets_of(lengths)
    spool = ArraySpool(scratch)
    for part in scratch.slices(int(offsets[-1]), math.prod(values.shape[1:])):
        runs, counts = runs_within(offsets, part)
        shifts = np.repeat(starts[runs] - offsets[runs], counts)
        spool.append(values[shifts + np.arange(part.start, part.stop)])
    return spool.finish().reshape(-1, *values.shape[1:])


def runs_within(offsets: Array, part: slice) -> tuple[slice, Array]:
    """Returns which of the ranges at `offsets` overlap `part`, and by how many values each."""
    first = int(np.searchsorted(offsets, part.start, "right")) - 1
    last = int(np.searchsorted(offsets, part.stop, "left"))
    return slice(first, last), np.diff(np.clip(offsets[first : last + 1], part.start, part.stop))
