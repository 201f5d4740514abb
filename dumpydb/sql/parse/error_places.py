"""Errors that know their place in the statement."""

from __future__ import annotations

from collections.abc import Iterable

from dumpydb.errors import Error, ProgrammingError, public_class, suggestion
from dumpydb.sql.parse.syntax import Name

# A quoted line that wrapped would leave the caret under the wrong place.
_LINE_WIDTH, _WIDTH_BEFORE = 79, 50


class PlacedError(Exception):
    """An error with its offset in the statement, on its way to the code that has the text."""

    def __init__(self, at: int, message: str, kind: type[Error] = ProgrammingError) -> None:
        super().__init__(message)
        self.at = at
        self.kind = public_class(kind)


class UnknownName(PlacedError):
    """The error for a column, or a column's table, that the query does not have."""

    def __init__(self, reference: Name, message: str) -> None:
        super().__init__(reference.at, message)
        self.reference = reference


def unknown(what: str, name: str, at: int, known: Iterable[str]) -> PlacedError:
    """Returns the error "There is no <what> <name>", with a suggestion from the `known` names."""
    return PlacedError(at, f"There is no {what} {clip(name)}.{suggestion(name, known)}")


def with_caret(failure: PlacedError | Error, text: str, first_line: int = 1) -> Error:
    """Returns the error for the user: the message, the statement's line, and a caret at the place.

    An error with no place of its own points at the statement's start.
    """
    if isinstance(failure, PlacedError):
        kind, at = failure.kind, failure.at
    else:
        kind, at = public_class(type(failure)), len(text) - len(text.lstrip())
    line_start = text.rfind("\n", 0, at) + 1
    line = first_line + text.count("\n", 0, at)
    lead = f"LINE {line}: " + _fit_to_width(text[line_start:at][::-1], _WIDTH_BEFORE)[::-1]
    rest = text[at : at + _LINE_WIDTH].partition("\n")[0].rstrip()
    after = _fit_to_width(rest, _LINE_WIDTH - _display_width(lead))
    error = kind(f"{failure}\n{lead}{after}\n{' ' * _display_width(lead)}^")
    error.__cause__ = failure.__cause__
    return error


def clip(text: str, limit: int = 40) -> str:
    """Returns the user's text fit to quote in a message: printable, and cut after `limit`."""
    return _mask_unprintable(text[:limit]) + ("..." if len(text) > limit else "")


def _fit_to_width(text: str, width: int) -> str:
    """Returns the text made printable and, if wider than `width` columns, cut to end in "..."."""
    shown = _mask_unprintable(text[: width + 1])
    if len(text) <= width and _display_width(shown) <= width:
        return shown
    while _display_width(shown) > width - len("..."):
        shown = shown[:-1]
    return shown + "..."


def _mask_unprintable(text: str) -> str:
    """Replaces each unprintable character by one other: a space for white space, and else "?".

    `wording.printable` writes escapes instead, which would show a statement's tabs as text and make
    a clipped quotation longer than its limit.
    """
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _display_width(text: str) -> int:
    """Returns how many columns of a terminal the text takes."""
    import unicodedata

    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


class placed:
    """A context manager that turns an Error raised inside it into a PlacedError at offset `at`."""

    def __init__(self, at: int) -> None:
        self.at = at

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Error):
            raise PlacedError(self.at, str(error), type(error)) from error.__cause__
