"""Blobs: numbered, checksummed values."""

from __future__ import annotations

import struct
from typing import Protocol

from dumpydb.errors import CorruptionError
from dumpydb.kernels.binding import Buffer, checksum

NO_BLOB = 0  # in a reference; under this number is the root
# LMDB puts a large value 16 bytes into a page, so 48 more align the payload with a cache line.
_HEADER = struct.Struct("<QI36x")
HEADER_BYTES = _HEADER.size


class Blobs(Protocol):
    """Something that blobs can be read from: a snapshot or a transaction."""

    def get(self, number: int) -> memoryview:
        """Returns a blob's payload, valid while the blob lives and a snapshot of it is open."""


class BlobWriter(Blobs, Protocol):
    """A transaction, as seen by code that only reads, adds and frees blobs."""

    def put(self, payload: Buffer) -> int:
        """Adds a blob, and returns its number."""

    def free(self, number: int) -> None:
        """Has a blob deleted at the commit."""


class DamagedBlobError(CorruptionError):
    """A blob is missing or unreadable. A caller that knows its table reports it under that name."""


def key_of(number: int) -> bytes:
    """Returns the LMDB key of a blob."""
    return number.to_bytes(8, "big")


def seal(number: int, payload: Buffer) -> bytes:
    """Returns the value to store for a blob: a header with its number and checksum, then itself."""
    return b"".join((_HEADER.pack(number, checksum(payload)), payload))  # type: ignore[arg-type, unused-ignore]


def unseal(number: int, value: memoryview | None) -> memoryview:
    """Returns the payload of a stored value, or raises if it is missing or fails its checksum."""
    if value is None:
        raise DamagedBlobError(f"stored value {number} is missing")
    payload = value[HEADER_BYTES:]
    if value[:HEADER_BYTES] != _HEADER.pack(number, checksum(payload)):
        raise DamagedBlobError(f"stored value {number} does not match its checksum")
    return payload
