"""What the shell remembers between statements, and the running of one."""

from __future__ import annotations

import abc
import time
from pathlib import Path
from typing import TYPE_CHECKING

import dumpydb
from dumpydb.api import internal
from dumpydb.errors import ProgrammingError
from dumpydb.shell.modes import show
from dumpydb.shell.output import Output
from dumpydb.shell.printout import Printout
from dumpydb.shell.progress import progress_bar
from dumpydb.shell.terminal import DIM, tell

if TYPE_CHECKING:
    from dumpydb.engine.session import Session


class ShellState(abc.ABC):
    """The shell's connection, settings, parameters and last result, which dot commands act on."""

    def __init__(self, database: str | None, *, readonly: bool = False, mode: str = "box") -> None:
        self.connection = dumpydb.connect(database, readonly=readonly)
        self.always_readonly = readonly  # --readonly also covers what .open opens
        self.mode = mode
        self.timer = False
        self.parameters: dict[str, object] = {}
        self.output = Output()
        self.last_cursor: dumpydb.Cursor | None = None  # None too if the last statement failed

    @property
    def session(self) -> Session:
        """The engine's session behind the current connection."""
        return internal.session_of(self.connection)

    def open(self, database: str | None, *, readonly: bool) -> None:
        """Move to another database; if it cannot be opened, stay with this one."""
        if self.session.in_transaction:
            raise ProgrammingError("A transaction is open. COMMIT or ROLLBACK first.")
        previous, self.connection = self.connection, dumpydb.connect(database, readonly=readonly)
        self.last_cursor = None
        previous.close()

    def close(self) -> None:
        """Closes the output file and the database, and says so if that rolls a transaction back."""
        if self.session.in_transaction:
            tell("The open transaction was rolled back.")
        self.output.redirect(None)
        self.connection.close()

    @abc.abstractmethod
    def run_file(self, path: Path) -> None: ...

    def execute(self, statement: str, line: int = 1) -> None:
        """Runs one statement and prints its rows or status.

        `line` is where it starts in a script.
        """
        started, self.last_cursor = time.perf_counter(), None
        with progress_bar(self.session.control):
            cursor = internal.execute_at(self.connection, statement, self.parameters or None, line)
            if self.mode == "box":
                internal.cut_to_found_windows(cursor)
            result = Printout.of(cursor)
        seconds = time.perf_counter() - started
        self.last_cursor = cursor
        if result is not None:
            show(result, self.mode, self.output)
        elif status := internal.status_of(cursor):
            tell(status)
        if self.timer:
            tell(f"Time: {seconds * 1000:.2f} ms" if seconds < 1 else f"Time: {seconds:.2f} s", DIM)
