"""Cuts a script into statements, without parsing them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

# A quote or a comment that is never closed runs to the end of the text.
_PIECE = re.compile(
    r"""
      (?P<blank>    [\s\ufeff]+ | --[^\r\n]* | /\*.*?\*/ )
    | (?P<end>      ; )
    | '[^']*'? | "[^"]*"? | `[^`]*`? | /\*.*
    | [^;'"`/-]+ (?: -(?!-) [^;'"`/-]* )* | .
    """,
    re.VERBOSE | re.DOTALL,
)


class Statement(NamedTuple):
    text: str  # from its first word to just before its semicolon
    offset: int
    line: int  # of its first word, counting from 1


def split_statements(text: str) -> list[Statement]:
    """The statements of a script. The last one needs no semicolon; empty ones are dropped."""
    statements = []
    line, counted_to = 1, 0
    for start, end, _ in _spans(text):
        line += text.count("\n", counted_to, start)
        counted_to = start
        statements.append(Statement(text[start:end].rstrip(), start, line))
    return statements


def is_complete(text: str) -> bool:
    """Whether every statement that `text` begins also ends, with a semicolon."""
    return all(terminated for _, _, terminated in _spans(text))


def _spans(text: str) -> Iterator[tuple[int, int, bool]]:
    start = None
    for piece in _PIECE.finditer(text):
        if piece.lastgroup == "end":
            if start is not None:
                yield start, piece.start(), True
            start = None
        elif piece.lastgroup is None and start is None:
            start = piece.start()
    if start is not None:
        yield start, len(text), False
