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
    def get(self, number: int) -> memoryview:
        """The payload, valid while the blob lives and a snapshot that sees it is open."""


class BlobWriter(Blobs, Protocol):
    def put(self, payload: Buffer) -> int: ...

    def free(self, number: int) -> None: ...


class DamagedBlobError(CorruptionError):
    """Raised where the blob's owner is not known; callers that know it say so."""


def key_of(number: int) -> bytes:
    return number.to_bytes(8, "big")


def seal(number: int, payload: Buffer) -> bytes:
    return b"".join((_HEADER.pack(number, checksum(payload)), payload))  # type: ignore[arg-type, unused-ignore]


def unseal(number: int, value: memoryview | None) -> memoryview:
    if value is None:
        raise DamagedBlobError(f"stored value {number} is missing")
    payload = value[HEADER_BYTES:]
    if value[:HEADER_BYTES] != _HEADER.pack(number, checksum(payload)):
        raise DamagedBlobError(f"stored value {number} does not match its checksum")
    return payload
