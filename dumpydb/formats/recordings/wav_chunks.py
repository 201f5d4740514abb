"""Whether a WAV file has all its samples. libsndfile reads what is left, without an error."""

from __future__ import annotations

import os
import re
from typing import Literal

from dumpydb.errors import DataError
from dumpydb.formats.inputs import Input

_MOST_CHUNKS = 10_000  # before the samples
# A program that writes to a pipe claims one of these sizes, less its header or part of a frame.
_UNKNOWN_SIZES, _SHORTFALL = (2**31, 2**32, 2**63, 2**64), 2**16


def check_whole(source: Input, log: str) -> None:
    """Refuses a WAV file that holds fewer bytes of samples than its header claims.

    `log` is libsndfile's, which also finds the samples among chunks that are out of step.
    """
    logged = re.search(r"(?m)^data : (\d+) \(should be (\d+)\)", log)
    claimed, held = _data_sizes(source) or (map(int, logged.groups()) if logged else (0, 0))
    if held < claimed and not any(0 <= size - claimed <= _SHORTFALL for size in _UNKNOWN_SIZES):
        raise DataError(
            f"{source.name} is damaged or cut short: it claims {claimed:,} bytes of samples, "
            f"but has {held:,}."
        )


def _data_sizes(source: Input) -> tuple[int, int] | None:
    """Returns the bytes of samples that a WAV file claims, and those that it has room for.

    Returns None if it is no WAV file, or its chunk of samples is not found.
    """

    def read(start: int, count: int) -> bytes:  # libsndfile shares the file's position
        return os.pread(source.file.fileno(), count, start)

    magic, end, long_size = read(0, 4), source.size, None
    if magic not in (b"RIFF", b"RIFX", b"RF64", b"riff"):
        return None
    order: Literal["big", "little"] = "big" if magic == b"RIFX" else "little"
    is_w64 = magic == b"riff"
    at, name_bytes, head_bytes, alignment = (40, 16, 24, 8) if is_w64 else (12, 4, 8, 2)
    for _ in range(_MOST_CHUNKS):
        if at + head_bytes > end:
            break
        head = read(at, head_bytes)
        at += head_bytes
        size = max(int.from_bytes(head[name_bytes:], order) - head_bytes * is_w64, 0)
        if head.startswith(b"data"):
            return size if long_size is None else long_size, end - at
        if head.startswith(b"ds64") and magic == b"RF64":
            long_size = int.from_bytes(read(at + 8, 8), order)
        at += size + -size % alignment
    return None
