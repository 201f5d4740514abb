"""Maps series files into memory, and gives the kernel hints about their pages."""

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
    """Has the kernel start writing a file's changed pages to disk, without waiting for it."""
    lib.dumpy_start_writeback(descriptor)


def prefer_huge_pages(address: int, size: int) -> None:
    """Advises the kernel to use huge pages for a mapping that is read in large pieces."""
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
    """Returns the unsigned 64-bit integer at a memory address."""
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
        """A second view of the file, for random reads: a miss fetches one page, not megabytes."""
        address = lib.dumpy_map_scattered(self.bytes, self.size)
        if address == ffi.NULL:
            return self.bytes
        self.views.append(view := _owned(address, self.size))
        return view

    def read(self, position: int, size: int) -> bytes:
        """Returns a copy of `size` bytes of the file, from `position` on."""
        return ffi.buffer(self.bytes + position, size)[:]


def _owned(address: Any, size: int) -> Any:
    """Returns a pointer to a mapping, which unmaps it when the pointer is garbage collected."""
    return ffi.gc(ffi.cast("uint8_t *", address), lambda held: _unmap(held, size))


def _unmap(address: Any, size: int) -> None:
    """Unmaps memory: on a helper thread if the mapping is large, and otherwise at once."""
    # The last mapping of a deleted file frees its blocks, which takes most of a second a gigabyte.
    unmap = functools.partial(lib.dumpy_unmap, address, size)
    is_slow = size >= _SLOW_TO_FREE and threading.main_thread().is_alive()
    if not (is_slow and HelperThread(unmap).start()):
        unmap()
