"""Turns lines of input into statements and dot commands."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from dumpydb.errors import DataError
from dumpydb.sql.parse.script import Scanner, split_statements

DOT_COMMAND = re.compile(r"\s*\.(?!\d)")
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class Step:
    """A statement or a dot command of a script, with the line on which it starts."""

    text: str
    line: int

    @property
    def is_command(self) -> bool:
        return DOT_COMMAND.match(self.text) is not None


class _Splitter:
    """Cuts lines of input into statements and dot commands.

    A statement ends at its semicolon, and a dot command at the end of its line.
    """

    def __init__(self) -> None:
        self._pending: list[str] = []
        self._lines_read = 0
        self._scanner = Scanner()

    def feed(self, line: str) -> list[Step]:
        """Takes the next line, and returns the statements and commands that it finishes."""
        if DOT_COMMAND.match(line) and self.between_statements():
            finished = self.flush()
            self._lines_read += 1
            return [*finished, Step(line.strip(), self._lines_read)]
        self._pending.append(line)
        self._scanner.feed(line)
        self._lines_read += 1
        if ";" in line and (self.between_statements() or self._ends_in_command()):
            return self.flush()
        return []

    def flush(self) -> list[Step]:
        """Returns the statements in the pending lines, finished or not, and forgets those lines."""
        lines_before = self._lines_read - len(self._pending)
        statements = split_statements("".join(self._pending))
        self._pending.clear()
        self._scanner = Scanner()
        return [Step(statement.text, lines_before + statement.line) for statement in statements]

    def between_statements(self) -> bool:
        """Returns whether the lines so far leave no statement, quote or comment unfinished."""
        return self._scanner.is_between_statements

    def _ends_in_command(self) -> bool:
        """Returns whether a dot command follows the last semicolon, as in `SELECT ...; .plot`."""
        return DOT_COMMAND.match(self._scanner.opening) is not None


def steps(lines: Iterable[str]) -> Iterator[Step]:
    """Yields each statement or dot command as soon as its last line arrives.

    So a pipe is answered as it is fed.
    """
    splitter = _Splitter()
    for line in lines:
        yield from splitter.feed(line)
    yield from splitter.flush()


def is_finished(text: str) -> bool:
    """Returns whether typed text can run as it is, with no more lines to follow."""
    splitter = _Splitter()
    for line in io.StringIO(text):
        splitter.feed(line)
    return splitter.between_statements()


def script_lines(file: io.BufferedReader) -> Iterator[str]:
    """Yields the decoded lines of a script in UTF-8, or in the UTF-16 that Windows tools write."""
    is_utf16 = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    # Line endings are left alone, because one inside a string is data.
    with io.TextIOWrapper(file, encoding, errors="surrogateescape", newline="\n") as text:
        try:
            for number, line in enumerate(text, 1):
                if _UNDECODED_BYTE.search(line):
                    raise DataError(f"Line {number} is not UTF-8 text. Save the script as UTF-8.")
                yield line
        except UnicodeError as error:
            raise DataError("The script starts as UTF-16 text but does not go on so.") from error
