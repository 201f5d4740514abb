"""Which files belong to another's recording, so that each recording is loaded once."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence

HEADER_SUFFIX = ".hea"
MAX_HEADER_BYTES = 2**24
_BESIDE = ".atr", ".qrs", ".xws", ".ari", ".ecg", ".apn", ".st", ".hea-", ".tdms_index"


def files_named_in(header: bytes) -> list[str]:
    """Returns the names of the signal files and segment headers that a WFDB header may mean."""
    lines = (line.split() for line in header.decode("ascii", "ignore").splitlines())
    names = [words[0] for words in lines if words and not words[0].startswith("#")][1:]
    plain = (name for name in dict.fromkeys(names) if name == os.path.basename(name))
    return [each for name in plain for each in (name, name + HEADER_SUFFIX)]


def read_header(path: str) -> bytes:
    """Returns the bytes of a WFDB header file, up to MAX_HEADER_BYTES."""
    with open(path, "rb") as file:
        return file.read(MAX_HEADER_BYTES)


def header_of(path: str, exists: Callable[[str], bool], read: Callable[[str], bytes]) -> str:
    """Returns the path of the WFDB header whose signals are in `path`, or else `path` itself."""
    header = os.path.splitext(path)[0] + HEADER_SUFFIX
    is_named = exists(header) and os.path.basename(path) in files_named_in(read(header))
    return header if is_named else path


def without_companions(paths: Sequence[str], read: Callable[[str], bytes]) -> list[str]:
    """Returns `paths` less the signal files, segments, annotations and indexes of others."""
    headers = [path for path in dict.fromkeys(paths) if path.endswith(HEADER_SUFFIX)]
    named = {each for path in headers for each in beside(path, files_named_in(read(path)))}
    owners = [path for path in paths if path.endswith((HEADER_SUFFIX, ".tdms"))]
    named |= {os.path.splitext(path)[0] + suffix for path in owners for suffix in _BESIDE}
    kept, seen = [], set()
    for path in paths:
        if path not in named and path not in seen:
            kept.append(path)
        if path.endswith(HEADER_SUFFIX):  # each of its signal files may have led to it
            seen.add(path)
    return kept or list(paths[:1])  # headers that name each other; the reader will say so


def beside(path: str, names: Iterable[str]) -> list[str]:
    """Returns the paths that these names have in the same folder as `path`."""
    return [os.path.join(os.path.dirname(path), name) for name in names]
