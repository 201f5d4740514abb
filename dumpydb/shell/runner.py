"""Runs scripts: statements and dot commands."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from dumpydb.api.guard import guarded
from dumpydb.errors import Error, OperationalError, ProgrammingError, public_class
from dumpydb.shell.commands import run_command
from dumpydb.shell.scripts import Step, script_lines, steps
from dumpydb.shell.shell_state import ShellState

MAX_NESTED_SCRIPTS = 25


class ScriptError(Error):
    """A failure whose message already names the script it happened in."""


class Shell(ShellState):
    """Runs scripts, which mix statements and dot commands, on the shell's database."""

    _nested_scripts = 0

    @guarded
    def run(self, lines: Iterable[str]) -> None:
        """Run statements and dot commands, up to the first that fails."""
        for step in steps(lines):
            if step.is_command:
                self._run_command(step)
            else:
                self.execute(step.text, step.line)

    def run_file(self, path: Path) -> None:
        """Runs the script in a file. An error's message starts with the file's path."""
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

    def _run_command(self, step: Step) -> None:
        """Runs a dot command. An error's message gets the line's number, unless that is 1."""
        try:
            run_command(self, step.text)
        except Error as error:
            if step.line == 1 or isinstance(error, ScriptError):
                raise
            raise public_class(type(error))(f"Line {step.line}: {error}") from error
