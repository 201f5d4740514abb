"""What a connection shares with its cursors and tables."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Protocol

from dumpydb.engine.session import Session
from dumpydb.errors import InterfaceError

if TYPE_CHECKING:
    from dumpydb.sql.execute import Executor


class Handle:
    def __init__(self, session: Session, file_access: bool) -> None:
        self.session = session
        self.file_access = file_access

    @functools.cached_property
    def executor(self) -> Executor:
        from dumpydb.sql.execute import Executor  # a program that only calls knn never needs it

        return Executor(self.session, self.file_access)

    def check_open(self) -> None:
        if self.session.closed:
            raise InterfaceError("The connection is closed.")


class HasHandle(Protocol):
    """A connection, as far as the classes that it makes need to know."""

    _handle: Handle
