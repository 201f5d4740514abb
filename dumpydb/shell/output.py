"""Where results go: standard output, a pager or a file."""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TextIO

from dumpydb.common.wording import printable
from dumpydb.errors import OperationalError
from dumpydb.shell.terminal import Screen

# Leave at once if it fits, pass colours through, and keep the text on the screen afterwards.
LESS_OPTIONS = "-FRX"


class Output:
    """Writes results to standard output, to a pager, or to the file that .output chose."""

    def __init__(self) -> None:
        self.paging = False
        self._file: TextIO | None = None
        self._reader_left = False

    @property
    def screen(self) -> Screen:
        """The size and colour support of wherever results now go."""
        return Screen.of(self._file or sys.stdout)

    def redirect(self, path: Path | None) -> None:
        """Send results to `path` from now on, or to standard output again."""
        previous = self._file
        self._file = path.open("w", encoding="utf-8", newline="") if path else None
        if previous is not None:
            with suppress(OSError):  # every write is flushed, so this failure was reported
                previous.close()

    def write_data(self, lines: Iterable[str]) -> None:
        """Writes lines that hold stored text: unchanged to a file, but escaped for a terminal."""
        if self.screen.size is not None:
            lines = (printable(line, keep="\n") for line in lines)
        self.write(lines)

    def write(self, lines: Iterable[str]) -> None:
        """Writes lines that are already safe for a terminal, through the pager if they need one.

        The lines are consumed only as fast as they are read.
        """
        stream = self._file or sys.stdout
        if self._reader_left and stream is sys.stdout:
            return
        size = self.screen.size
        if self.paging and size is not None:
            rest = iter(lines)
            first, overflows = _first_screen(rest, size)
            lines = chain(first, rest)
            if overflows and _page(lines):
                return
        try:
            stream.writelines(line + "\n" for line in lines)
            stream.flush()
        except OSError as error:
            if stream is sys.stdout:
                _discard_buffered_output()
                # `| head` has seen enough. The script goes on, so that its writes still happen.
                self._reader_left = isinstance(error, BrokenPipeError)
                if self._reader_left:
                    return
            raise OperationalError(f"Cannot write to {stream.name}: {error.strerror}.") from error


def _discard_buffered_output() -> None:
    """Points standard output at the null device, after a write to it has failed.

    Python flushes standard output as it exits, and would complain a second time.
    """
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _first_screen(lines: Iterator[str], size: os.terminal_size) -> tuple[list[str], bool]:
    """Takes up to a screenful of `lines`, and returns them and whether they fill the screen."""
    taken, height = [], 0
    for line in lines:
        taken.append(line)
        # Only lines that were fitted to the screen are coloured; the others may wrap.
        height += 1 if "\x1b" in line else 1 + max(len(line) - 1, 0) // size.columns
        if height >= size.lines:
            return taken, True
    return taken, False


def _page(lines: Iterable[str]) -> bool:
    """Shows `lines` in the user's pager.

    Returns False, with none consumed, if there is no pager.
    """
    try:
        import subprocess

        command = shlex.split(os.environ.get("PAGER", "less"))
        if not command or os.environ.get("TERM") == "dumb":
            return False
        environment = {**os.environ, "LESS": f"{os.environ.get('LESS', '')} {LESS_OPTIONS}"}
        environment.setdefault("LESSCHARSET", "utf-8")
        pager = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment)
    except (OSError, ImportError, ValueError):
        return False
    assert pager.stdin is not None
    try:
        with suppress(BrokenPipeError, KeyboardInterrupt), pager.stdin as pipe:
            pipe.writelines(f"{line}\n".encode() for line in lines)
    finally:
        # The pager has the terminal until it ends, and gives Ctrl-C a meaning of its own.
        while pager.returncode is None:
            with suppress(KeyboardInterrupt):
                pager.wait()
    return True
