"""Checks LMDB's pages by reading them, since damage met through the map could kill the process.

Only the B-trees are walked, and they are small. `lmdb.verify` will not do: it reads every page,
overlooks a file that ends inside a large value, and calls a sound file damaged when a list of free
pages has shrunk in place.
"""

from __future__ import annotations

import enum
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Magic and version; page size; flags, depth and root of two trees; last page; commit number.
_HEADER = struct.Struct("=16xII16xIHH32xQ4xHH32xQQQ")
_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and where its gap begins and ends
_OVERFLOW_PAGE = struct.Struct("=Q2xHI")  # its number, its kind, and how many pages it heads
_NODE = struct.Struct("=IHH")  # the value's size, flags, the key's size; or a child's number
_MAGIC, _VERSION = 0xBEEFC0DE, 1
_PAGE_SIZES = [2**power for power in range(9, 16)]
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4
_LARGE_VALUE = 1
_KEY_FLAGS, _INTEGER_KEYS = 0x7E, 0x08
_NO_PAGE = 2**64 - 1
_MOST_UNWRITTEN_PAGES = 2**24  # free ones, past the end of a sound file


class Harm(enum.IntEnum):
    """What a flaw makes unsafe. Copying the values to a new file mends all but READING."""

    NOTHING = 0
    WRITING = 1  # LMDB might hand out a page that is in use
    READING = 2


class Flaw(NamedTuple):
    """One problem in an LMDB file."""

    harm: Harm
    text: str


class _DamageError(Exception):
    """A tree cannot be walked any further."""


class _Tree(NamedTuple):
    """One of LMDB's two B-trees, as a header describes it."""

    flags: int
    depth: int
    root: int


class _Header(NamedTuple):
    """One of the two meta pages at the start of an LMDB file."""

    page_size: int
    free: _Tree
    ours: _Tree
    last_page: int
    commit: int

    @classmethod
    def of(cls, data: bytes) -> _Header:
        """Returns the header in these bytes, or raises _DamageError."""
        fields = _HEADER.unpack_from(data.ljust(_HEADER.size))
        if fields[:2] != (_MAGIC, _VERSION) or fields[2] not in _PAGE_SIZES:
            raise _DamageError("there is no valid header")
        return cls(fields[2], _Tree(*fields[3:6]), _Tree(*fields[6:9]), *fields[9:])


class _Value(NamedTuple):
    """A key of a B-tree, and where its value lies."""

    key: bytes
    position: int  # in the file
    size: int


def _headers(descriptor: int) -> tuple[_Header, _Header]:
    """Returns the file's newest header, which LMDB uses, and the other; or raises _DamageError."""
    first = _Header.of(os.pread(descriptor, _HEADER.size, 0))
    second = _Header.of(os.pread(descriptor, _HEADER.size, first.page_size))
    newest, other = (second, first) if second.commit > first.commit else (first, second)
    if newest.page_size != first.page_size:
        raise _DamageError("there is no valid header")
    written_pages = os.fstat(descriptor).st_size // first.page_size
    if newest.last_page > written_pages + _MOST_UNWRITTEN_PAGES:
        raise _DamageError("the header counts far more pages than there are")
    return newest, other


def header_flaw(path: Path) -> Flaw | None:
    """Returns the flaw in the headers that would keep LMDB from opening a file, or None."""
    with open(path, "rb", buffering=0) as file:
        try:
            _headers(file.fileno())
        except _DamageError as damage:
            return Flaw(Harm.READING, str(damage))
    return None


def newest_commit(path: Path) -> int:
    """Returns the number of the last commit to an LMDB file, from its headers."""
    with open(path, "rb", buffering=0) as file:
        return _headers(file.fileno())[0].commit


def worst_flaw(path: Path, least: Harm) -> Flaw | None:
    """Returns the worst flaw in an LMDB file that does at least the harm `least`, or None.

    Hold a snapshot or the writer's lock meanwhile, which keeps writers from reusing the pages.
    """
    earlier = None
    # A commit between reading the two headers can look like damage, but not the same damage twice.
    for _ in range(10):
        with open(path, "rb", buffering=0) as file:
            flaw = max(_flaws(file.fileno(), least), default=None)
        if flaw is None or flaw.harm < least:
            return None
        if flaw == earlier:
            break
        earlier = flaw
    return flaw


def _flaws(descriptor: int, least: Harm) -> Iterator[Flaw]:
    """Yields a file's flaws. If `least` is READING, it skips the checks that only writers need."""
    try:
        header, other = _headers(descriptor)
        if header.commit != other.commit + 1:
            # LMDB trusts the higher number, so a damaged one could undo a commit.
            commits = [_commit_by_free_list(descriptor, each) for each in (other, header)]
            harm = Harm.NOTHING if commits == [header.commit - 1, header.commit] else Harm.READING
            yield Flaw(harm, f"the headers are of commits {other.commit} and {header.commit}")
        if header.ours.flags:
            harm = Harm.READING if header.ours.flags & _KEY_FLAGS else Harm.WRITING
            yield Flaw(harm, "the header has flags that DumpyDB never sets")
        walk = _Walk(descriptor, header, reads_overflow_pages=least < Harm.READING)
        keys = [value.key for value in walk.values(header.ours)]
    except _DamageError as damage:
        yield Flaw(Harm.READING, str(damage))
        return
    if least < Harm.READING:
        if keys != sorted(set(keys)):
            yield Flaw(Harm.WRITING, "the keys are out of order")
        try:
            walk.check_free_list()
        except _DamageError as damage:
            yield Flaw(Harm.WRITING, f"the list of free pages is wrong: {damage}")
        yield from walk.flaws


def _commit_by_free_list(descriptor: int, header: _Header) -> int | None:
    """Returns a header's commit number as its free list tells it, or None if that is damaged.

    Every commit but the first frees pages, and lists them under its own number.
    """
    try:
        values = _Walk(descriptor, header, reads_overflow_pages=False).values(header.free)
        first = int(header.ours.root != _NO_PAGE)
        return max((_as_integer(value.key) for value in values), default=first)
    except _DamageError:
        return None


def _as_integer(key: bytes) -> int:
    """Returns eight bytes as an unsigned integer, or raises _DamageError for another size."""
    if len(key) != 8:
        raise _DamageError("a key has the wrong size")
    return struct.unpack("=Q", key)[0]


class _Walk:
    """Walks the B-trees of one header, and tracks which pages they use.

    It raises _DamageError at what would mislead a reader, and adds to `flaws` what would mislead
    only a writer.
    """

    def __init__(self, descriptor: int, header: _Header, reads_overflow_pages: bool) -> None:
        self.flaws: list[Flaw] = []
        self._descriptor, self._header, self._page_size = descriptor, header, header.page_size
        self._reads_overflow_pages = reads_overflow_pages
        written_pages = os.fstat(descriptor).st_size // header.page_size
        self._readable_pages = min(written_pages, header.last_page + 1)
        self._owned = bytearray(header.last_page + 1)
        self._tree_pages: set[int] = set()
        self._own(0, 2)

    def _unsafe_to_write(self, text: str) -> None:
        """Notes a flaw that makes writing to the file unsafe."""
        self.flaws.append(Flaw(Harm.WRITING, text))

    def _own(self, first: int, count: int) -> None:
        """Marks `count` pages from `first` as used, and checks that they exist and were not."""
        end = first + count
        if end > self._readable_pages:
            raise _DamageError(f"page {end - 1} lies past the end of the file")
        if self._owned.find(1, first, end) >= 0:
            self._unsafe_to_write(f"page {first} is used twice")
        self._owned[first:end] = b"\1" * count

    def values(self, tree: _Tree) -> Iterator[_Value]:
        """Yields the keys of a B-tree in order, with their values' places, checking each page."""
        pending = [] if tree.root == _NO_PAGE else [(tree.root, 1)]
        while pending:
            number, level = pending.pop()
            if number in self._tree_pages:
                raise _DamageError(f"page {number} is used twice")
            self._tree_pages.add(number)
            self._own(number, 1)
            page = os.pread(self._descriptor, self._page_size, number * self._page_size)
            stored_number, kind, lower, upper = _PAGE.unpack_from(page)
            is_bounded = _PAGE.size < lower <= upper <= len(page) and lower % 2 == 0
            if kind not in (_BRANCH, _LEAF) or not is_bounded:
                raise _DamageError(f"page {number} has a bad header")
            if stored_number != number or (kind == _LEAF) != (level == tree.depth):
                self._unsafe_to_write(f"page {number} has a bad header")
            places = memoryview(page)[_PAGE.size : lower].cast("H")
            if min(places) < upper:
                self._unsafe_to_write(f"page {number} has a bad entry")
            if kind == _LEAF:
                yield from (self._value(number, page, at) for at in places)
            else:
                pending += [(self._child(number, page, at), level + 1) for at in reversed(places)]

    def _node(self, number: int, page: bytes, at: int) -> tuple[int, int, int]:
        """Returns the size, the flags and the end of the key of the entry at `at` in a page."""
        if at + _NODE.size <= len(page):
            size, flags, key_size = _NODE.unpack_from(page, at)
            if at + _NODE.size + key_size <= len(page):
                return size, flags, at + _NODE.size + key_size
        raise _DamageError(f"page {number} has a bad entry")

    def _child(self, number: int, page: bytes, at: int) -> int:
        """Returns the page to which the entry at `at` in a branch page points."""
        low, high, _ = self._node(number, page, at)
        return low | high << 32

    def _value(self, number: int, page: bytes, at: int) -> _Value:
        """Returns the value of the entry at `at` in a leaf page, and marks its overflow pages."""
        size, flags, start = self._node(number, page, at)
        key = page[at + _NODE.size : start]
        if flags > _LARGE_VALUE or start + (8 if flags else size) > len(page):
            raise _DamageError(f"page {number} has a bad entry")
        if not flags:
            return _Value(key, number * self._page_size + start, size)
        first = _as_integer(page[start : start + 8])
        needed = -(-(_PAGE.size + size) // self._page_size)
        self._own(first, needed)
        if self._reads_overflow_pages:
            self._own_spare_pages(first, needed)
        return _Value(key, first * self._page_size + _PAGE.size, size)

    def _own_spare_pages(self, first: int, needed: int) -> None:
        """Checks a large value's first page, and marks its pages beyond the `needed` as used.

        A value that shrinks within a commit keeps all its pages, which may be unwritten.
        """
        header = os.pread(self._descriptor, _OVERFLOW_PAGE.size, first * self._page_size)
        stored_number, kind, count = _OVERFLOW_PAGE.unpack(header)
        fits = needed <= count <= self._readable_pages - first
        if (stored_number, kind) != (first, _OVERFLOW) or not fits:
            self._unsafe_to_write(f"page {first} has a bad header")
        elif count > needed:
            self._own(first + needed, count - needed)

    def check_free_list(self) -> None:
        """Checks that the free list holds just the unused pages. Walk the data's tree first."""
        if self._header.free.flags & _KEY_FLAGS != _INTEGER_KEYS:
            raise _DamageError("its header has flags that LMDB never sets")
        values = list(self.values(self._header.free))
        commits = [_as_integer(value.key) for value in values]
        if commits != sorted(set(commits)):
            raise _DamageError("its keys are out of order")
        free = np.sort(np.concatenate([np.empty(0, np.uint64), *map(self._free_pages, values)]))
        owned = np.frombuffer(self._owned, np.uint8)
        if len(free) and free[-1] >= len(owned):
            raise _DamageError(f"there is no page {free[-1]}")
        if owned[free].any() or (free[1:] == free[:-1]).any():
            raise _DamageError("it holds a page that is in use, or holds one twice")
        if lost := len(owned) - np.count_nonzero(owned) - len(free):
            self.flaws.append(Flaw(Harm.NOTHING, f"the list of free pages lacks {lost} of them"))

    def _free_pages(self, value: _Value) -> np.ndarray:
        """Returns the page numbers in one value of the free list, or raises _DamageError."""
        data = os.pread(self._descriptor, value.size, value.position)
        numbers = np.frombuffer(data, np.uint64, len(data) // 8)
        if value.size % 8 or len(numbers) == 0 or numbers[0] != len(numbers) - 1:
            raise _DamageError("a part of it has the wrong length")
        if (numbers[2:] >= numbers[1:-1]).any():
            raise _DamageError("a part of it is out of order")
        return numbers[1:]
