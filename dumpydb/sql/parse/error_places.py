"""Errors that know their place in the statement."""

from __future__ import annotations

from collections.abc import Iterable

from dumpydb.errors import Error, ProgrammingError, public_class, suggestion
from dumpydb.sql.parse.syntax import Name

# A quoted line that wrapped would leave the caret under the wrong place.
_LINE_WIDTH, _WIDTH_BEFORE = 79, 50


class PlacedError(Exception):
    """Carries an error and its offset up to the code that holds the statement's text."""

    def __init__(self, at: int, message: str, kind: type[Error] = ProgrammingError) -> None:
        super().__init__(message)
        self.at = at
        self.kind = public_class(kind)


class UnknownName(PlacedError):
    """A query names a column, or a column's table, that it does not have."""

    def __init__(self, reference: Name, message: str) -> None:
        super().__init__(reference.at, message)
        self.reference = reference


def unknown(what: str, name: str, at: int, known: Iterable[str]) -> PlacedError:
    return PlacedError(at, f"There is no {what} {clip(name)}.{suggestion(name, known)}")


def with_caret(failure: PlacedError | Error, text: str, first_line: int = 1) -> Error:
    """The error for the user: the message, the statement's line, and a caret under the place.

    An error with no place of its own points at the statement's start.
    """
    if isinstance(failure, PlacedError):
        kind, at = failure.kind, failure.at
    else:
        kind, at = public_class(type(failure)), len(text) - len(text.lstrip())
    line_start = text.rfind("\n", 0, at) + 1
    line = first_line + text.count("\n", 0, at)
    lead = f"LINE {line}: " + _fitted(text[line_start:at][::-1], _WIDTH_BEFORE)[::-1]
    rest = text[at : at + _LINE_WIDTH].partition("\n")[0].rstrip()
    after = _fitted(rest, _LINE_WIDTH - _width(lead))
    error = kind(f"{failure}\n{lead}{after}\n{' ' * _width(lead)}^")
    error.__cause__ = failure.__cause__
    return error


def clip(text: str, limit: int = 40) -> str:
    """The user's text, made fit to quote in a message."""
    return _printable(text[:limit]) + ("..." if len(text) > limit else "")


def _fitted(text: str, width: int) -> str:
    shown = _printable(text[: width + 1])
    if len(text) <= width and _width(shown) <= width:
        return shown
    while _width(shown) > width - len("..."):
        shown = shown[:-1]
    return shown + "..."


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _width(text: str) -> int:
    import unicodedata

    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


class placed:
    """Gives the errors raised inside it this place in the statement."""

    def __init__(self, at: int) -> None:
        self.at = at

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Error):
            raise PlacedError(self.at, str(error), type(error)) from error.__cause__
