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
    name: str
    arguments: str  # as in "[--readonly] FILE" or "on|off"; brackets mark what may be left out
    summary: str
    action: Action

    @property
    def usage(self) -> str:
        return f"{self.name} {self.arguments}".rstrip()

    @property
    def choices(self) -> list[str]:
        """The words in `arguments` that are typed as they stand."""
        return re.findall(r"[-a-z]+", self.arguments)

    def takes(self, count: int) -> bool:
        slots = self.arguments.split()
        required = sum(not slot.startswith("[") for slot in slots)
        return required <= count and (count <= len(slots) or "..." in self.arguments)

    def refuse(self) -> NoReturn:
        raise ProgrammingError(f"Usage: {self.usage}")


COMMANDS: dict[str, DotCommand] = {}
ALIASES = {".exit": ".quit", ".q": ".quit", ".indices": ".indexes", ".h": ".help"}


def command(usage: str, summary: str) -> Callable[[Action], Action]:
    def register(action: Action) -> Action:
        name, _, arguments = usage.partition(" ")
        COMMANDS[name] = DotCommand(name, arguments, summary, action)
        return action

    return register


def find_command(name: str) -> DotCommand:
    found = COMMANDS.get(ALIASES.get(name.lower(), name.lower()))
    if found is None:
        hint = suggestion(name, COMMANDS) or " Type .help for the list."
        raise ProgrammingError(f"There is no command {name}.{hint}")
    return found
