"""The dot commands. Each is registered with its help, which also drives its completion."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dumpydb.api import internal
from dumpydb.errors import OperationalError, ProgrammingError
from dumpydb.shell.command_table import COMMANDS, command, find_command
from dumpydb.shell.modes import MODES, show
from dumpydb.shell.printout import Printout
from dumpydb.shell.progress import progress_bar
from dumpydb.shell.terminal import tell

if TYPE_CHECKING:
    from dumpydb.engine.table_view import TableView
    from dumpydb.shell.shell_state import ShellState


class Quit(BaseException):
    """Raised when the user asks to leave. Like SystemExit, it is no failure."""


def run_command(shell: ShellState, line: str) -> None:
    """Splits a line into a dot command and its arguments, checks them, and runs the command."""
    name, rest = [*line.rstrip("; \t").split(maxsplit=1), ""][:2]
    found = find_command(name)
    # A parameter's value keeps its quotes and spaces.
    words = rest.split(maxsplit=1) if found.action is _param else _words(rest)
    if not found.takes(len(words)):
        found.refuse()
    if "\0" in line:
        raise ProgrammingError("A command cannot contain a NUL character.")
    try:
        found.action(shell, *words)
    except OSError as error:
        place = error.filename or found.name
        raise OperationalError(f"{place}: {error.strerror or error}.") from error


def _words(text: str) -> list[str]:
    """Splits a command's arguments at spaces outside quotes, and drops a trailing -- comment."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        words = list(lexer)
    except ValueError as error:
        raise ProgrammingError(f"A quote is not closed in: {text}") from error
    return words[: words.index("--")] if "--" in words else words


def parameter_value(text: str) -> object:
    """Returns the value that a parameter's text stands for, in .param or --param.

    Numbers, arrays, true, false and null are as in JSON. Anything else, or 'quoted', is text.
    """
    if len(text) >= 2 and text[0] == text[-1] == "'":
        return text[1:-1].replace("''", "'")
    try:
        value = json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        return text
    return text if isinstance(value, dict) else value


def _destination(shell: ShellState, name: str) -> Path:
    """Returns the path of a file to write, with ~ expanded; raises if it is inside the database."""
    path = Path(os.path.expanduser(name))
    if shell.session.owns(path):
        raise ProgrammingError(f"{path} is inside the database's directory. Choose another place.")
    return path


def _tables(shell: ShellState, names: tuple[str, ...]) -> Iterator[TableView]:
    """Yields the named tables, or all of them if none is named, from one snapshot."""
    with shell.session.reading() as reader:
        yield from [reader.table(name) for name in names or reader.table_names()]


@command(".help [TOPIC...]", "Show this page, or explain a statement or command")
def _help(shell: ShellState, *topic: str) -> None:
    """Runs .help: prints the overview, or the page on a topic."""
    from dumpydb.shell.help import help_page

    shell.output.write(help_page(" ".join(topic), shell.output.screen))


@command(".tables", "List the tables")
def _list_tables(shell: ShellState) -> None:
    shell.execute("SHOW TABLES")


@command(".schema [TABLE...]", "Show the statements that define tables and indexes")
def _schema(shell: ShellState, *names: str) -> None:
    """Runs .schema: prints the CREATE statements of the named tables, or of all."""
    from dumpydb.sql.dump import index_definitions, table_definition

    definitions = [
        definition
        for table in _tables(shell, names)
        for definition in [table_definition(table), *index_definitions(table)]
    ]
    shell.output.write_data(definitions)


@command(".indexes [TABLE...]", "List the indexes")
def _indexes(shell: ShellState, *names: str) -> None:
    """Runs .indexes: lists the indexes of the named tables, or of all."""
    wanted = {table.name for table in _tables(shell, names)}
    result = Printout.of(shell.connection.execute("SHOW INDEXES"))
    assert result is not None
    owner = [field.name for field in result.fields].index("table")
    rows = [row for row in result.rows if row[owner] in wanted]
    show(Printout(result.fields, [rows]), shell.mode, shell.output)


@command(".plot [N] [FILE]", "Draw the last result, or save it as .png or .svg")
def _plot(shell: ShellState, *words: str) -> None:
    """Runs .plot: draws the last result in the terminal, or saves it as a picture."""
    from dumpydb.shell import plot

    numbers = [int(word) for word in words if re.fullmatch("[0-9]{1,18}", word)]
    files = [word for word in words if not re.fullmatch("[0-9]{1,18}", word)]
    if len(numbers) > 1 or len(files) > 1:
        COMMANDS[".plot"].refuse()
    if shell.last_cursor is None:
        raise ProgrammingError("There is nothing to plot. Run a search or select a series first.")
    number = numbers[0] if numbers else 0
    with progress_bar(shell.session.control):
        if not files:
            scene = internal.plot_of(shell.last_cursor, number, len(plot.STYLES))
            drawn = plot.draw(scene, shell.output.screen)
        elif (path := _destination(shell, files[0])).suffix.lower() in (".png", ".svg"):
            shell.last_cursor.plot(number).savefig(path, dpi=150)
        else:
            raise ProgrammingError(f"A picture's name must end in .png or .svg, unlike {path}.")
    if files:
        tell(f"Saved {files[0]}.")
    else:
        shell.output.write(drawn)


@command(f".mode [{'|'.join(MODES)}]", "Choose how results are printed")
def _mode(shell: ShellState, mode: str | None = None) -> None:
    """Runs .mode: sets how results are printed or, with no argument, says how they are."""
    if mode is None:
        tell(f"The mode is {shell.mode}.")
    elif mode.lower() in MODES:
        shell.mode = mode.lower()
    else:
        COMMANDS[".mode"].refuse()


@command(".timer on|off", "Show how long each statement takes")
def _timer(shell: ShellState, state: str) -> None:
    """Runs .timer: turns the timing of statements on or off."""
    if state.lower() not in ("on", "off"):
        COMMANDS[".timer"].refuse()
    shell.timer = state.lower() == "on"


@command(".param NAME VALUE", "Give :NAME a value: a number, text or [1, 2, 3]")
def _param(shell: ShellState, name: str, value: str) -> None:
    """Runs .param: gives :name a value for the statements that follow."""
    shell.parameters[name.removeprefix(":")] = parameter_value(value)


@command(".read FILE", "Run a script")
def _read(shell: ShellState, name: str) -> None:
    """Runs .read: runs the script in a file."""
    shell.run_file(Path(os.path.expanduser(name)))


@command(".output [FILE]", "Send results to a file, or to the screen again")
def _output(shell: ShellState, name: str = "stdout") -> None:
    """Runs .output: sends results to a file, or back to standard output."""
    shell.output.redirect(None if name in ("stdout", "-") else _destination(shell, name))


@command(".open [--readonly] [FILE]", "Open or create a database; temporary without FILE")
def _open(shell: ShellState, *words: str) -> None:
    """Runs .open: switches to another database, or to a temporary one."""
    names = [word for word in words if word != "--readonly"]
    if len(names) > 1 or any(name.startswith("-") for name in names):
        COMMANDS[".open"].refuse()
    database = os.path.expanduser(names[0]) if names else None
    shell.open(database, readonly=shell.always_readonly or "--readonly" in words)


@command(".dump [TABLE...]", "Print the statements that would rebuild the database")
def _dump(shell: ShellState, *names: str) -> None:
    """Runs .dump: prints the statements that rebuild the named tables, or all."""
    from dumpydb.sql.dump import dump

    shell.output.write_data(dump(shell.session, list(names) or None))


@command(".quit", "Leave, as Ctrl-D does")
def _quit(shell: ShellState) -> None:
    raise Quit
