"""Reads LMDB's pages without mapping them, so that damage which would be a signal is a message."""

from __future__ import annotations

import os
import struct
from pathlib import Path

from lmdb import verify

_COMMIT_NUMBER = struct.Struct("=144xQ")  # in each of the two header pages


def structural_problems(path: Path, page_size: int, thorough: bool) -> list[str]:
    """Hold a snapshot meanwhile, which keeps writers from reusing the pages."""
    earlier = None
    # A commit in the middle of a walk can look like damage, but not like the same damage twice.
    for _ in range(10):
        problems = _header_problems(path, page_size) or (_walk(path) if thorough else [])
        if not problems or problems == earlier:
            break
        earlier = problems
    return [f"in {path.name}, {problem}" for problem in problems]


def _header_problems(path: Path, page_size: int) -> list[str]:
    """LMDB trusts the header with the higher number, so a damaged one would undo a commit."""
    with open(path, "rb") as file:
        headers = file.read(2 * page_size)
    if len(headers) < 2 * page_size:
        return ["the header is cut short"]
    (even,), (odd,) = (_COMMIT_NUMBER.unpack_from(headers, at) for at in (0, page_size))
    return [] if abs(even - odd) == 1 else [f"the headers are of commits {even} and {odd}"]


def _walk(path: Path) -> list[str]:
    with open(path, "rb") as file:
        # Not `verify.verify`, which overlooks a file that ends inside a large value.
        walker = verify._Verifier(file, os.fstat(file.fileno()).st_size)
        try:
            problems = walker.verify()
        except verify.VerifyError as error:
            return [str(error)]
    if not problems and any(walker.live[walker.filesize // walker.psize :]):
        return ["a stored value reaches past the end of the file"]
    return problems
