"""A terminal's size and colours, and the writing of status lines and errors to standard error."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

from dumpydb.common.wording import printable

BOLD, DIM, RED, CYAN = "1", "2", "31", "36"


def display_width(text: str) -> int:
    """Returns how many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


@dataclass(frozen=True)
class Screen:
    """The size and colour support of where text is going. A file or a pipe has neither."""

    size: os.terminal_size | None = None
    colour: bool = False

    @classmethod
    def of(cls, stream: TextIO) -> Screen:
        """Returns the size and colour support of a stream."""
        if not stream.isatty():
            return cls()
        columns, lines = os.get_terminal_size(stream.fileno())
        colour = not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
        # A new pseudo-terminal measures 0 by 0 until someone sets its size.
        return cls(os.terminal_size((columns or 80, lines or 24)), colour)

    def styled(self, text: str, style: str | None) -> str:
        """Returns the text in this ANSI style, or unchanged if there is no style or no colour."""
        return f"\x1b[{style}m{text}\x1b[0m" if self.colour and style else text


def tell(message: str, style: str | None = None) -> None:
    """Write a status line or an error to standard error."""
    with suppress(OSError):  # with standard error gone there is nobody left to tell
        text = Screen.of(sys.stderr).styled(printable(message, keep="\n\t"), style)
        print(text, file=sys.stderr, flush=True)


def tell_error(error: Exception) -> None:
    """Writes an error to standard error.

    Only its first line is red: the rest quote the statement.
    """
    headline, *quoted = f"Error: {error}".split("\n")
    tell(headline, RED)
    for line in quoted:
        tell(line)
