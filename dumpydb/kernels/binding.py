"""Loads the extension, picks the SIMD level, and carries one call's callbacks and errors."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from _dumpydb_kernels import ffi, lib

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.errors import CorruptionError, DataError, OperationalError
from dumpydb.kernels.correlation import Spectra, correlate

__all__ = ["ffi", "lib"]

Buffer: TypeAlias = "bytes | bytearray | memoryview | Array"
Progress: TypeAlias = "Callable[[float], None] | None"


class BadSampleError(DataError):
    """A sample of the input is NaN, infinite or too large. The caller can tell where it is."""


class DamagedRecordError(CorruptionError):
    """One record of a table's series file is damaged."""

    def __init__(self, table: str, row: int) -> None:
        super().__init__(
            f"The series file of table {table} is damaged at its record for row {row}, counted in "
            "the order of insertion. CHECK gives that row's id."
        )
        self.table, self.row = table, row

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.table, self.row)


class TooCostlyError(Exception):
    """A search has done the work that it was allowed, and has not finished."""


def simd_levels() -> list[str]:
    """Returns the names of the SIMD levels that this processor runs, slowest first."""
    names = itertools.takewhile(bool, map(lib.dumpy_level_name, itertools.count()))
    return [ffi.string(name).decode() for name in names]


def use_simd_level(name: str) -> None:
    """Makes the kernels use this SIMD level, or raises if the processor lacks it."""
    levels = simd_levels()
    if name not in levels:
        raise OperationalError(
            f"DUMPYDB_SIMD is {name!r}, but this processor runs only {', '.join(levels)}."
        )
    lib.dumpy_use_level(levels.index(name))


def chosen_simd_level() -> str:
    """Returns the level that DUMPYDB_SIMD names, or else the fastest available."""
    return os.environ.get("DUMPYDB_SIMD", "").strip().lower() or simd_levels()[-1]


def pointer(array: Array | None, ctype: str = "uint8_t") -> Any:
    """Returns a C pointer to `array` that keeps it alive, or NULL for None.

    The caller must see that the items are of `ctype`.
    """
    return ffi.NULL if array is None else ffi.from_buffer(f"{ctype}[]", array)


def int64s(values: Array) -> Any:
    """Returns a C pointer to `values` as contiguous int64, copying them if need be."""
    return pointer(np.ascontiguousarray(values, np.int64), "int64_t")


def address_of(buffer: Buffer) -> int:
    return int(ffi.cast("uintptr_t", ffi.from_buffer(buffer)))


def checksum(buffer: Buffer) -> int:
    """Returns the checksum of the bytes, as the C code computes it."""
    data = ffi.from_buffer(buffer)
    return lib.dumpy_checksum(data, len(data))


class KernelCall:
    """Calls a C kernel, serves its callbacks, and turns its status into an exception."""

    __slots__ = ("control", "error", "load_run", "progress", "spectra", "subject")

    def __init__(
        self,
        control: Control,
        subject: str = "",
        progress: Progress = None,
        load_run: Callable[[int], None] | None = None,
    ) -> None:
        self.control = control
        self.subject = subject  # the table, for a message about damage
        self.progress = progress
        self.load_run = load_run
        self.error: BaseException | None = None
        self.spectra: Spectra = {}

    def __call__(self, function: Any, *arguments: Any) -> None:
        """Runs `function` with a `dumpy_host` and `arguments`, and raises if it fails."""
        handle = ffi.new_handle(self)
        host = ffi.new(_HOST, (self.control.threads, handle, _POLL, _LOAD_RUN, _CORRELATE))
        status = function(host, *arguments)
        if status != _OK:
            raise self._failure(status, host.place)

    def _failure(self, status: int, place: int) -> BaseException:
        """Returns the exception for a kernel's status. `place` is the damaged row, or negative."""
        if status == lib.DUMPY_STOPPED:
            error, self.error = self.error or _escaped.take(), None
            return error
        if status == lib.DUMPY_BAD_VALUE:
            return BadSampleError("A sample is not a finite float32 number.")
        if status == lib.DUMPY_TOO_COSTLY:
            return TooCostlyError()
        if status == lib.DUMPY_NO_MEMORY:
            return out_of_memory()
        if place < 0:
            return CorruptionError(f"An index of {self.subject} is damaged. REINDEX mends it.")
        return DamagedRecordError(self.subject, place)


def out_of_memory() -> OperationalError:
    return OperationalError("There is not enough memory for this statement.")


class _EscapedError(threading.local):
    """Holds, for each thread, the exception that a callback raised into cffi.

    `host_poll` catches nothing, and Ctrl-C can strike any callback before its `try` begins.
    """

    error: BaseException

    def take(self) -> BaseException:
        """Returns the exception, and forgets it."""
        error = self.error
        del self.error
        return error


_escaped = _EscapedError()


def _keep_escaped(kind: object, error: BaseException, traceback: object) -> None:
    """Saves the exception that a callback raised, to be raised again once C has returned."""
    _escaped.error = error


def host_poll(context: Any, share_done: float) -> int:
    """Called by C as it works: reports progress, and raises if the statement must stop."""
    call = ffi.from_handle(context)
    call.control.poll()
    if call.progress is not None:
        call.progress(share_done)
    return 0


def host_load_run(context: Any, run: int) -> int:
    """Called by C to load a run of an index's summaries. Returns 1 if that failed."""
    call = ffi.from_handle(context)
    try:
        call.load_run(run)
    except BaseException as error:  # on a helper thread, whose locals the caller cannot see
        call.error = error
        return 1
    return 0


def host_correlate(context: Any, task: Any) -> int:
    """Called by C to correlate segments with a pattern by FFT. Returns 1 if that failed."""
    call = ffi.from_handle(context)
    try:
        shape = np.frombuffer(ffi.buffer(task.shape, 4 * task.length), np.float32)
        samples = np.frombuffer(ffi.buffer(task.segments, 4 * task.count * task.size), np.float32)
        task.roundings = correlate(samples.reshape(task.count, -1), shape, task.key, call.spectra)
    except BaseException as error:
        call.error = error
        return 1
    return 0


for _callback in (host_poll, host_load_run, host_correlate):
    ffi.def_extern(error=1, onerror=_keep_escaped)(_callback)

_HOST, _OK = ffi.typeof("dumpy_host *"), lib.DUMPY_OK
_POLL, _LOAD_RUN, _CORRELATE = lib.host_poll, lib.host_load_run, lib.host_correlate

# A level that this processor lacks is reported by `connect`, where it can be caught.
if chosen_simd_level() in simd_levels():
    use_simd_level(chosen_simd_level())
