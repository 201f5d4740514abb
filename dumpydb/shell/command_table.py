"""The table of dot commands, from which they are run, explained and completed."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from dumpydb.errors import ProgrammingError, suggestion

Action = Callable[..., None]  # takes the shell, then the command's words


@dataclass(frozen=True)
class DotCommand:
    """A command of the shell, such as .tables: its syntax, its line of help and its function."""

    name: str
    arguments: str  # as in "[--readonly] FILE" or "on|off"; brackets mark what may be left out
    summary: str
    action: Action

    @property
    def usage(self) -> str:
        """The command's name and arguments, as the help shows them."""
        return f"{self.name} {self.arguments}".rstrip()

    @property
    def choices(self) -> list[str]:
        """The words in `arguments` that are typed as they stand."""
        return re.findall(r"[-a-z]+", self.arguments)

    def takes(self, count: int) -> bool:
        """Returns whether the command accepts this many arguments."""
        slots = self.arguments.split()
        required = sum(not slot.startswith("[") for slot in slots)
        return required <= count and (count <= len(slots) or "..." in self.arguments)

    def refuse(self) -> NoReturn:
        """Raises the error that shows the command's usage."""
        raise ProgrammingError(f"Usage: {self.usage}")


COMMANDS: dict[str, DotCommand] = {}
ALIASES = {".exit": ".quit", ".q": ".quit", ".indices": ".indexes", ".h": ".help"}


def command(usage: str, summary: str) -> Callable[[Action], Action]:
    """Returns a decorator that registers a function as the dot command that `usage` describes."""

    def register(action: Action) -> Action:
        name, _, arguments = usage.partition(" ")
        COMMANDS[name] = DotCommand(name, arguments, summary, action)
        return action

    return register


def find_command(name: str) -> DotCommand:
    """Returns the dot command with this name or alias, or raises with a suggestion."""
    found = COMMANDS.get(ALIASES.get(name.lower(), name.lower()))
    if found is None:
        hint = suggestion(name, COMMANDS) or " Type .help for the list."
        raise ProgrammingError(f"There is no command {name}.{hint}")
    return found
