"""The shell's state, and the running of statements and scripts."""

from __future__ import annotations

import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import dumpydb
from dumpydb.api.guard import guarded
from dumpydb.errors import Error, OperationalError, ProgrammingError
from dumpydb.shell.commands import run_command
from dumpydb.shell.modes import show
from dumpydb.shell.output import Output
from dumpydb.shell.printout import Printout
from dumpydb.shell.progress import progress_bar
from dumpydb.shell.scripts import Step, script_lines, steps
from dumpydb.shell.terminal import DIM, tell

if TYPE_CHECKING:
    from dumpydb.engine.session import Session
    from dumpydb.sql.expr.result import SearchTrace

MAX_NESTED_SCRIPTS = 25


class ScriptError(Error):
    """A failure whose message already names the script it happened in."""


class Shell:
    def __init__(self, database: str | None, *, readonly: bool = False, mode: str = "box") -> None:
        self.connection = dumpydb.connect(database, readonly=readonly)
        self.always_readonly = readonly  # --readonly also covers what .open opens
        self.mode = mode
        self.timer = False
        self.parameters: dict[str, object] = {}
        self.output = Output()
        self.last_search: SearchTrace | None = None
        self._nested_scripts = 0

    @property
    def session(self) -> Session:
        return self.connection._session

    def open(self, database: str | None, *, readonly: bool) -> None:
        """Move to another database; if it cannot be opened, stay with this one."""
        if self.session.in_transaction:
            raise ProgrammingError("A transaction is open. COMMIT or ROLLBACK first.")
        previous, self.connection = self.connection, dumpydb.connect(database, readonly=readonly)
        self.last_search = None
        previous.close()

    def close(self) -> None:
        if self.session.in_transaction:
            tell("The open transaction was rolled back.")
        self.output.redirect(None)
        self.connection.close()

    @guarded
    def run(self, lines: Iterable[str]) -> None:
        """Run statements and dot commands, up to the first that fails."""
        for step in steps(lines):
            if step.is_command:
                self._run_command(step)
            else:
                self.execute(step.text, step.line)

    def run_file(self, path: Path) -> None:
        if self._nested_scripts == MAX_NESTED_SCRIPTS:
            raise ProgrammingError(f"Scripts are nested too deeply. Does {path} read itself?")
        try:
            file = path.open("rb")
        except OSError as error:
            raise OperationalError(f"Cannot read {path}: {error.strerror}.") from error
        self._nested_scripts += 1
        try:
            with file:
                self.run(script_lines(file))
        except ScriptError:
            raise
        except Error as error:
            raise ScriptError(f"{path}: {error}") from error
        finally:
            self._nested_scripts -= 1

    def execute(self, statement: str, line: int = 1) -> None:
        started = time.perf_counter()
        with progress_bar(self.session.control):
            cursor = self.connection._execute_at(statement, self.parameters or None, line)
            result = Printout.of(cursor)
        seconds = time.perf_counter() - started
        self.last_search = cursor._search or self.last_search
        if result is not None:
            show(result, self.mode, self.output)
        elif cursor._status:
            tell(cursor._status)
        if self.timer:
            tell(f"Time: {seconds * 1000:.2f} ms" if seconds < 1 else f"Time: {seconds:.2f} s", DIM)

    def _run_command(self, step: Step) -> None:
        try:
            run_command(self, step.text)
        except Error as error:
            if step.line == 1 or isinstance(error, ScriptError):
                raise
            raise type(error)(f"Line {step.line}: {error}") from error
