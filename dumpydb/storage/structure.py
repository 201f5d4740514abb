"""Reads LMDB's pages without mapping them, so that damage which would be a signal is a message.

`lmdb.verify` takes a millisecond a megabyte, too long for every opening, and overlooks a file that
ends inside a large value. So the B-trees alone, which are small, are walked here.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and where its gap begins and ends
_NODE = struct.Struct("=IHH")  # the value's size, flags, the key's size; or a child's number
_TREES = struct.Struct("=40x4xHH32xQ4xHH32xQ")  # in a header page: the free list's, then ours
_COMMIT = struct.Struct("=136xQQ")  # in a header page: the last page, and the commit's number
_BRANCH, _LEAF, _LARGE_VALUE = 1, 2, 1
_KEY_FLAGS, _INTEGER_KEYS = 0x7E, 0x08
_NO_PAGE = 2**64 - 1
_MOST_UNWRITTEN_PAGES = 2**24  # free ones, past the end of a sound file


class _DamageError(Exception):
    pass


class _Tree(NamedTuple):
    flags: int
    depth: int
    root: int


def structural_problems(path: Path, page_size: int, thorough: bool) -> list[str]:
    """Hold a snapshot meanwhile, which keeps writers from reusing the pages."""
    earlier = None
    # A commit in the middle of a walk can look like damage, but not like the same damage twice.
    for _ in range(10):
        problems = _quick_problems(path, page_size) or (_every_problem(path) if thorough else [])
        if not problems or problems == earlier:
            break
        earlier = problems
    return [f"in {path.name}, {problem}" for problem in problems]


def _every_problem(path: Path) -> list[str]:
    from lmdb.verify import VerifyError, verify

    try:
        return verify(str(path))
    except VerifyError as error:
        return [str(error)]


def _quick_problems(path: Path, page_size: int) -> list[str]:
    with open(path, "rb", buffering=0) as file:
        try:
            _Walk(file.fileno(), page_size).run()
        except _DamageError as damage:
            return [str(damage)]
        except struct.error:
            return ["a page is cut short, or points outside itself"]
    return []


class _Walk:
    def __init__(self, descriptor: int, page_size: int) -> None:
        self._descriptor, self._page_size = descriptor, page_size
        headers = sorted(map(self._read, (0, 1)), key=lambda page: _COMMIT.unpack_from(page)[1])
        (_, older), (last_page, newer) = map(_COMMIT.unpack_from, headers)
        if newer != older + 1:  # LMDB trusts the higher, so a damaged number would undo a commit
            raise _DamageError(f"the headers are of commits {older} and {newer}")
        self._header = headers[1]
        self._written_pages = os.fstat(descriptor).st_size // page_size
        if last_page > self._written_pages + _MOST_UNWRITTEN_PAGES:
            raise _DamageError("the header counts far more pages than there are")
        self._owned = bytearray(last_page + 1)

    def _read(self, number: int, count: int = 1) -> bytes:
        return os.pread(self._descriptor, count * self._page_size, number * self._page_size)

    def _own(self, first: int, count: int) -> None:
        end = first + count
        if end > min(self._written_pages, len(self._owned)):
            raise _DamageError(f"page {end - 1} lies past the end of the file")
        if self._owned.find(1, first, end) >= 0:
            raise _DamageError(f"page {first} is used twice")
        self._owned[first:end] = b"\1" * count

    def run(self) -> None:
        fields = _TREES.unpack_from(self._header)
        free, ours = _Tree(*fields[:3]), _Tree(*fields[3:])
        if ours.flags or free.flags & _KEY_FLAGS != _INTEGER_KEYS:
            raise _DamageError("the header has flags that DumpyDB never sets")
        self._own(0, 2)
        for _ in self._values(ours, wanted=False):
            pass
        lists = [self._free_pages(value) for value in self._values(free, wanted=True)]
        unowned = np.flatnonzero(np.frombuffer(self._owned, np.uint8) == 0)
        if not np.array_equal(np.sort(np.concatenate([unowned[:0], *lists])), unowned):
            raise _DamageError("the list of free pages is wrong")

    def _free_pages(self, value: bytes) -> np.ndarray:
        numbers = np.frombuffer(value, np.int64, len(value) // 8)
        if len(numbers) == 0 or numbers[0] != len(numbers) - 1:
            raise _DamageError("a list of free pages has the wrong length")
        return numbers[1:]

    def _values(self, tree: _Tree, wanted: bool) -> Iterator[bytes]:
        """Checks every page of the tree, and gives its values if they are `wanted`."""
        pending = [] if tree.root == _NO_PAGE else [(tree.root, 1)]
        while pending:
            number, level = pending.pop()
            self._own(number, 1)
            page, is_leaf = self._read(number), level == tree.depth
            stored_number, kind, lower, upper = _PAGE.unpack_from(page)
            is_sound = (stored_number, kind) == (number, _LEAF if is_leaf else _BRANCH)
            if not is_sound or lower % 2 or not _PAGE.size < lower <= upper <= len(page):
                raise _DamageError(f"page {number} has a bad header")
            for at in memoryview(page)[_PAGE.size : lower].cast("H"):
                size, flags, key_size = _NODE.unpack_from(page, at)
                start = at + _NODE.size + key_size
                end = start + (0 if not is_leaf else 8 if flags else size)
                if at < upper or end > len(page) or (is_leaf and flags > _LARGE_VALUE):
                    raise _DamageError(f"page {number} has a bad entry")
                if not is_leaf:
                    pending.append((size | flags << 32, level + 1))
                elif flags:
                    (first,) = struct.unpack_from("=Q", page, start)
                    count = -(-(_PAGE.size + size) // self._page_size)
                    self._own(first, count)
                    if wanted:
                        yield self._read(first, count)[_PAGE.size : _PAGE.size + size]
                elif wanted:
                    yield page[start:end]
