"""The command line."""

from __future__ import annotations

import argparse
import gc
import io
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import dumpydb
from dumpydb.common.wording import printable
from dumpydb.shell.commands import Quit, parameter_value
from dumpydb.shell.runner import Shell
from dumpydb.shell.scripts import script_lines
from dumpydb.shell.terminal import tell, tell_error

SUCCEEDED, FAILED, INTERRUPTED = 0, 1, 130

EXAMPLES = """\
With no statements, the shell starts; piped input is run as a script.

examples:
  dumpydb ecg.dumpy
  dumpydb ecg.dumpy "CREATE TABLE beats FROM 'beats.csv'; CREATE INDEX ON beats"
  dumpydb ecg.dumpy --csv --param k=5 "SELECT KNN :k FROM beats NEAR ROW 42"
  gunzip -c beats.csv.gz | dumpydb ecg.dumpy -c "COPY beats FROM '-'"
"""

# The later words also begin ordinary names, as in "backup 2.dumpy", so more must follow them.
_LOOKS_LIKE_SQL = re.compile(
    r"""\s*(
        (select|create|insert|copy|show|describe|explain|drop|delete|update)\s
        | with\s.*\bas\s*\( | alter\s+table\s | set\s+\w+\s*(=|to\s) | backup\s+to\b
        | begin\s+(deferred|immediate|transaction)\b | (begin|check|vacuum|reindex(\s+\w+)?)\s*;
    )""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


class _StatusLines(logging.Handler):
    """A logging handler that prints each message to standard error as a status line."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `dumpydb` command and return its exit status."""
    _prepare_process()
    try:
        arguments = _parse(argv)
        shell = Shell(arguments.database, readonly=arguments.readonly, mode=arguments.mode)
        with closing(shell), suppress(Quit):
            shell.parameters.update(arguments.parameters)
            _run(shell, arguments.scripts)
    except (dumpydb.Error, OSError, ImportError) as error:  # the prompt itself needs descriptors
        tell_error(error)
        return FAILED
    except KeyboardInterrupt:
        tell("Interrupted.")
        return INTERRUPTED
    return SUCCEEDED


def _run(shell: Shell, scripts: Sequence[str | Path]) -> None:
    """Runs the scripts in order or, if there are none, the prompt or else piped standard input."""
    for script in scripts:
        if script == Path("-"):
            _run_standard_input(shell)
        elif isinstance(script, Path):
            shell.run_file(script)
        else:
            shell.run(io.StringIO(script))
    if scripts:
        return
    if sys.stdin.isatty():
        from dumpydb.shell.prompt import converse

        converse(shell)
    else:
        _run_standard_input(shell)


def _run_standard_input(shell: Shell) -> None:
    """Runs standard input as a script."""
    # The script is moved aside, or FROM '-' would read the rest of it as data.
    with open(os.dup(sys.stdin.fileno()), "rb") as script, open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
        shell.run(script_lines(script))


def _prepare_process() -> None:
    """Sets up the process' standard streams, logging, warnings, signals and garbage collector."""
    gc.freeze()  # going through the imported modules again and again slows a short run
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # closed by the caller, as in `dumpydb <&-`
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    logger = logging.getLogger("dumpydb")
    logger.handlers = [_StatusLines()]
    logger.setLevel(logging.INFO)
    warnings.simplefilter("always", dumpydb.DataWarning)
    warnings.showwarning = lambda message, *_: tell(f"Note: {message}")
    # Leaving by an exception removes a temporary database, which dying at once would not.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: sys.exit(128 + number))


def _parameter(text: str) -> tuple[str, object]:
    """Parses the NAME=VALUE of --param into a name and a value."""
    name, equals, value = text.partition("=")
    if not (equals and name):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {printable(text)}")
    return name.removeprefix(":"), parameter_value(value)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parses the command line. All the scripts to run end up in `scripts`, in order."""
    parser = argparse.ArgumentParser(
        prog="dumpydb",
        usage="%(prog)s [DATABASE] [SQL] [options]",
        description="Similarity search over data series.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("database", nargs="?", metavar="DATABASE", help="created if absent; temporary if omitted")
    add("sql", nargs="?", metavar="SQL", help="statements to run, after any -c and -f")
    add("-c", dest="scripts", action="append", metavar="SQL", help="run statements; may repeat")
    add("-f", dest="scripts", action="append", type=Path, metavar="FILE", help="run a script")
    modes = parser.add_mutually_exclusive_group()
    for mode, form in (("csv", "CSV"), ("json", "JSON arrays"), ("markdown", "Markdown tables")):
        modes.add_argument(
            f"--{mode}", dest="mode", action="store_const", const=mode, help=f"print {form}"
        )
    add("--readonly", action="store_true", help="refuse every change to the database")
    add(
        "--param",
        dest="parameters",
        action="append",
        type=_parameter,
        metavar="NAME=VALUE",
        help="give :NAME a value: a number, text or [1, 2, 3]",
    )
    add("--version", action="version", version=f"dumpydb {dumpydb.__version__}")
    parser.set_defaults(mode="box", scripts=[], parameters=[])

    arguments = parser.parse_intermixed_args(argv)
    database = arguments.database
    if database and _LOOKS_LIKE_SQL.match(database) and not os.path.exists(database):
        parser.error("the first argument is the database; without one, put -c before a statement")
    if arguments.sql is not None:
        arguments.scripts.append(arguments.sql)
    return arguments
