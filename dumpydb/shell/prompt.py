"""The interactive shell."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterable
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.enums import DEFAULT_BUFFER
from prompt_toolkit.filters import has_focus
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.layout.processors import TabsProcessor
from prompt_toolkit.lexers import PygmentsLexer
from prompt_toolkit.output import create_output
from prompt_toolkit.styles import Style
from prompt_toolkit.utils import is_dumb_terminal

import dumpydb
from dumpydb.common.wording import counted
from dumpydb.shell.completion import ShellCompleter
from dumpydb.shell.highlighting import DumpyLexer
from dumpydb.shell.runner import Shell
from dumpydb.shell.scripts import is_finished
from dumpydb.shell.terminal import BOLD, CYAN, DIM, tell, tell_error

# What newcomers type before they know of dot commands.
BARE_COMMANDS = ("help", "quit", "exit")

FIRST_STEPS = """\
  CREATE TABLE walks FROM random_walks(100000, 256);    -- or FROM 'my.csv'
  SELECT KNN 5 id, distance, series FROM walks NEAR ROW 0;
  .plot"""

# The terminal's own palette reads well on both dark and light backgrounds.
STYLE = Style.from_dict(
    {
        "prompt": "bold ansigreen",
        "prompt-continuation": "ansibrightblack",
        "pygments.keyword": "bold ansiblue",
        "pygments.keyword.type": "nobold",
        "pygments.name.function": "ansicyan",
        "pygments.name.variable": "ansired",
        "pygments.literal.string": "ansiyellow",
        "pygments.literal.number": "ansimagenta",
        "pygments.comment": "ansibrightblack",
    }
)


def converse(shell: Shell) -> None:
    """Read and run what the user types, until they leave."""
    _greet(shell)
    shell.output.paging = True
    prompt = _prompt_session(shell)
    while True:
        text = ""
        try:
            text = prompt.prompt("dumpy*> " if shell.session.in_transaction else "dumpy> ")
            shell.run(io.StringIO(_with_dot(text)))
        except EOFError:
            return
        except KeyboardInterrupt:
            if text:
                tell("\nInterrupted.")
        except dumpydb.Error as error:
            tell_error(error)


def _with_dot(text: str) -> str:
    """Turns a bare help, quit or exit into its dot command, and leaves other text as it is."""
    words = text.lower().replace(";", " ").split(maxsplit=1)
    return "." + text.lstrip() if words and words[0] in BARE_COMMANDS else text


def _greet(shell: Shell) -> None:
    """Prints the welcome: the version, the open database, and what to try first."""
    with shell.session.reading() as reader:
        tables = reader.table_names()
    tell(f"DumpyDB {dumpydb.__version__}: similarity search over data series", BOLD)
    if shell.session.path is None:
        tell("This database is temporary. Type .open FILE for one that lasts.")
    else:
        access = ", read-only" if shell.session.readonly else ""
        tell(f"{shell.session.path}: {counted(len(tables), 'table')}{access}.")
    if tables:
        tell("Type .tables to list them, and .help knn to learn how to search them.")
    elif not shell.session.readonly:
        tell("Try:")
        tell(FIRST_STEPS, CYAN)
    tell("Statements end with a semicolon. Tab completes, .help explains, Ctrl-D leaves.", DIM)


def _prompt_session(shell: Shell) -> PromptSession[str]:
    """Builds the line editor, with highlighting, completion and history."""
    output = create_output(sys.stdout if sys.stdout.isatty() else sys.stderr)
    # Nothing here needs the cursor's position, and not every terminal answers when asked for it.
    output.enable_cpr = False  # type: ignore[attr-defined]
    return PromptSession(
        multiline=True,
        prompt_continuation=lambda width, _, wrapped: "" if wrapped else "...> ".rjust(width),
        key_bindings=_key_bindings(),
        lexer=PygmentsLexer(DumpyLexer),
        input_processors=[TabsProcessor(char1=" ", char2=" ")],
        style=STYLE,
        include_default_pygments_style=False,
        completer=ShellCompleter(shell),
        complete_while_typing=False,
        history=_history(),
        auto_suggest=AutoSuggestFromHistory(),
        search_ignore_case=True,
        enable_suspend=True,
        output=None if is_dumb_terminal() else output,  # None: it then edits plainly
    )


def _key_bindings() -> KeyBindings:
    """Returns the bindings of Enter, which runs finished input, and Ctrl-D, which leaves."""
    bindings = KeyBindings()
    editing = has_focus(DEFAULT_BUFFER)

    @bindings.add("enter", filter=editing)
    def run_or_continue(event: KeyPressEvent) -> None:
        """Accepts the chosen completion, runs finished input, or else starts a new line."""
        buffer = event.current_buffer
        if buffer.complete_state and buffer.complete_state.current_completion:
            buffer.complete_state = None
        elif is_finished(_with_dot(buffer.text)):
            buffer.validate_and_handle()
        else:
            buffer.newline(copy_margin=False)

    @bindings.add("c-d", filter=editing)
    def leave_or_delete(event: KeyPressEvent) -> None:
        """Leaves the shell on an empty last line, and elsewhere deletes a character."""
        document = event.current_buffer.document
        if document.is_cursor_at_the_end and not document.current_line:
            event.app.exit(exception=EOFError)
        else:
            event.current_buffer.delete()

    return bindings


class _FileHistory(FileHistory):
    """The prompt's history in a file, which ignores failures to read or write that file."""

    def load_history_strings(self) -> Iterable[str]:
        try:
            return super().load_history_strings()
        except OSError:
            return []

    def store_string(self, string: str) -> None:
        with suppress(OSError, UnicodeError):  # a full disk must not stop a statement from running
            super().store_string(string)


def _history() -> History:
    """Returns the prompt's history: in a file that only its owner can read, or else in memory."""
    path = os.path.expanduser(os.environ.get("DUMPYDB_HISTORY", "~/.dumpydb_history"))
    try:
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    except OSError:
        return InMemoryHistory()
    return _FileHistory(path)
