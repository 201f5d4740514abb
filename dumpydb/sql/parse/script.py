"""Cuts a script into statements, without parsing them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from dumpydb.sql.parse.vocabulary import COMMENT

# A quote or a comment that is never closed runs to the end of the text.
_PIECE = re.compile(
    rf"""
      (?P<blank>    [\s\ufeff]+ | {COMMENT} )
    | (?P<end>      ; )
    | '[^']*'? | "[^"]*"? | `[^`]*`? | /\*.*
    | [^;'"`/-]+ (?: -(?!-) [^;'"`/-]* )* | .
    """,
    re.VERBOSE | re.DOTALL,
)


class Statement(NamedTuple):
    """One statement of a script, and where in the script it starts."""

    text: str  # from its first word to just before its semicolon
    offset: int
    line: int  # of its first word, counting from 1


def split_statements(text: str) -> list[Statement]:
    """Returns the statements of a script. The last needs no semicolon; empty ones are dropped."""
    statements = []
    line, counted_to = 1, 0
    for start, end in _statement_spans(text):
        line += text.count("\n", counted_to, start)
        counted_to = start
        statements.append(Statement(text[start:end].rstrip(), start, line))
    return statements


class Scanner:
    """Tracks whether a script, fed a line at a time, is inside a statement, quote or comment.

    No line is scanned twice.
    """

    def __init__(self) -> None:
        self.opening = ""  # the first characters of a statement that has not yet ended
        self._unclosed = ""  # what began the quote or comment that the last line ended in

    @property
    def is_between_statements(self) -> bool:
        """Whether the lines so far leave no statement, quote or comment unfinished."""
        return not (self.opening or self._unclosed)

    def feed(self, line: str) -> None:
        """Scans the script's next line, and updates what is left unfinished."""
        text, self._unclosed = self._unclosed + line, ""
        for piece in _PIECE.finditer(text):
            if piece.lastgroup == "end":
                self.opening = ""
            elif piece.lastgroup is None and piece[0].startswith("/*"):
                self._unclosed = "/* "
            elif piece.lastgroup is None:
                self.opening = self.opening or text[piece.start() : piece.start() + 2]
                if piece[0][0] in "'\"`" and not piece[0].endswith(piece[0][0], 1):
                    self._unclosed = piece[0][0]


def _statement_spans(text: str) -> Iterator[tuple[int, int]]:
    """Yields the start and end of each statement that is not empty, without its semicolon."""
    start = None
    for piece in _PIECE.finditer(text):
        if piece.lastgroup == "end":
            if start is not None:
                yield start, piece.start()
            start = None
        elif piece.lastgroup is None and start is None:
            start = piece.start()
    if start is not None:
        yield start, len(text)
