"""Series files in memory."""

from __future__ import annotations

import functools
import os
import threading
import weakref
from typing import Any

from dumpydb.kernels.binding import ffi, lib
from dumpydb.kernels.lazy import MadeOnce
from dumpydb.system.helper_thread import HelperThread

_SLOW_TO_FREE = 2**26
_mappings: dict[int, weakref.ref[Mapping]] = {}  # by identity; a WeakSet is not for threads


def start_writeback(descriptor: int) -> None:
    lib.dumpy_start_writeback(descriptor)


def prefer_huge_pages(address: int, size: int) -> None:
    """Only a hint, for a mapped file that is read in pieces of a megabyte or so."""
    lib.dumpy_prefer_huge_pages(address, size)


def release_pages(address: int, size: int) -> None:
    """Takes a shared file mapping's pages out of the resident set; they stay in the page cache.

    The mapping must outlive the call: any other memory at that address would be zeroed.
    """
    lib.dumpy_release_pages(address, size)


def release_series_pages() -> None:
    """Calls `release_pages` for each series file that this process has mapped."""
    for reference in _mappings.copy().values():
        if (mapping := reference()) is not None:
            for view in mapping.views:
                release_pages(int(ffi.cast("uintptr_t", view)), mapping.size)


def number_at(address: int) -> int:
    return ffi.cast("uint64_t *", address)[0]


class Mapping:
    """A read-only view of a file, which outlives the file's name and descriptor."""

    def __init__(self, descriptor: int, size: int) -> None:
        address = lib.dumpy_map(descriptor, size)
        if address == ffi.NULL:
            raise OSError(ffi.errno, os.strerror(ffi.errno))
        self.size = size
        self.bytes = _owned(address, size)
        self.views = [self.bytes]
        _mappings[id(self)] = weakref.ref(self, functools.partial(_mappings.pop, id(self)))

    @MadeOnce
    def scattered_bytes(self) -> Any:
        """The same, for reading here and there: a miss fetches one page, not megabytes."""
        address = lib.dumpy_map_scattered(self.bytes, self.size)
        if address == ffi.NULL:
            return self.bytes
        self.views.append(view := _owned(address, self.size))
        return view

    def read(self, position: int, size: int) -> bytes:
        return ffi.buffer(self.bytes + position, size)[:]


def _owned(address: Any, size: int) -> Any:
    return ffi.gc(ffi.cast("uint8_t *", address), lambda held: _unmap(held, size))


def _unmap(address: Any, size: int) -> None:
    # The last mapping of a deleted file frees its blocks, which takes most of a second a gigabyte.
    unmap = functools.partial(lib.dumpy_unmap, address, size)
    is_slow = size >= _SLOW_TO_FREE and threading.main_thread().is_alive()
    if not (is_slow and HelperThread(unmap).start()):
        unmap()
