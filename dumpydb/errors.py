"""The exception tree of PEP 249. A message says what went wrong, where, and what to do next."""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Iterable


class Warning(Exception):
    """Required by PEP 249; never raised."""


class DataWarning(UserWarning):
    """The call worked, but deserves a look: a load guessed, or a search had no query."""


class Error(Exception):
    """The base of everything DumpyDB raises."""


class InterfaceError(Error):
    """A closed connection or cursor was used."""


class DatabaseError(Error):
    """The base of every failure of a statement."""


class DataError(DatabaseError):
    """A value or a file cannot be used: NaN, a wrong length, a bad cell."""


class OperationalError(DatabaseError):
    """The surroundings failed: a lock timed out, the disk is full, a file is missing."""


class IntegrityError(DatabaseError):
    """A write would repeat an id or put NULL in a NOT NULL column."""


class InternalError(DatabaseError):
    """DumpyDB broke one of its own rules."""


class ProgrammingError(DatabaseError):
    """A statement or a call is wrong: bad syntax, an unknown name, a bad option."""


class NotSupportedError(DatabaseError):
    """Something that SQL has and DumpyDB lacks."""


class CorruptionError(DatabaseError):
    """The database's files are damaged, or were not written by DumpyDB."""


def public_class(kind: type[Error]) -> type[Error]:
    """Returns `kind` if this module defines it, or else its nearest base that this module does.

    A lower layer's subclass may have fields, so only a public class can be made from a message.
    """
    return next(base for base in kind.__mro__ if base.__module__ == __name__)


def warn(warning: DataWarning) -> None:
    """Issues `warning`, attributed to the nearest calling line outside DumpyDB."""
    level = 2
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("dumpydb", "contextlib"):
            break
        level += 1
    warnings.warn(warning, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns " Did you mean ...?" for the `known` name nearest to `name`, or else ""."""
    import difflib

    spellings = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower()[:100], spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]}?" if nearest else ""
