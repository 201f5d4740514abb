"""The options of a load or an export, checked once."""

from __future__ import annotations

import codecs
import numbers
import re
from collections.abc import Callable, KeysView, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from dumpydb.common.arguments import NOT_NUMBERS
from dumpydb.common.model import MAX_CHANNELS, MAX_SERIES_LENGTH, ColumnOrder, Overlap
from dumpydb.convert.timestamps import Moment, moments_of, zone_of
from dumpydb.errors import DataError, ProgrammingError, suggestion
from dumpydb.times.durations import Duration
from dumpydb.times.grids import WHOLE_UNITS
from dumpydb.times.zones import NamedZone

ColumnRef = str | int  # a name, or a position from 0
WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
_FILLING = "previous", "interpolate"
_SLOWEST_RATE, _FASTEST_RATE = 1e-9, 1e15  # in Hz


@dataclass(frozen=True)
class EveryChannel:
    """The option `channels` as 'all' or a count: every channel of the input is loaded."""

    count: int | None = None  # how many there must be


@dataclass(frozen=True)
class Marks:
    """The numbers and words that the option `missing_values` says stand for a missing sample."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    comma_pair: str = ""  # two numbers as they were given, if a decimal comma would make them one


@dataclass(frozen=True)
class Options:
    """The checked options of a load or an export.

    None means "detect it". An empty tuple of columns means "there is none".
    """

    layout: str | None = None
    key: tuple[ColumnRef, ...] | None = None
    time: tuple[ColumnRef, ...] | None = None
    value: tuple[ColumnRef, ...] | None = None
    label: tuple[ColumnRef, ...] | None = None
    missing: str = "error"
    missing_values: Marks = Marks()
    max_gap: int | Duration | None = None
    every: Duration | None = None
    align: str | None = None
    zone: NamedZone | None = None
    rate: float | None = None
    start: Moment | None = None
    length: int | str | None = None
    cut: int | Duration | None = None
    step: int | Duration | None = None
    channel: ColumnRef | None = None
    channels: EveryChannel | tuple[ColumnRef, ...] | None = None
    append: bool = False
    overlap: Overlap = Overlap.WARN
    dataset: ColumnRef | None = None
    normalize: bool = True
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    dayfirst: bool | None = None
    # Not an option. Unless it is given, a format with missing samples of its own keeps them.
    is_missing_given: bool = field(default=False, compare=False)
    # Not an option either: that of a new table, where its database settles it.
    column_order: ColumnOrder = field(default=ColumnOrder.UNKNOWN, compare=False)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Options:
        """Returns the options that a user gave, checked, or raises ProgrammingError."""
        checked: dict[str, Any] = {}
        for spelling, value in given.items():
            name = spelling.lower()
            if name not in _CHECKS:
                hint = suggestion(name, FILE_OPTIONS) or f" Use {', '.join(FILE_OPTIONS)}."
                raise ProgrammingError(f"There is no file option {spelling}.{hint}")
            if value is None:
                continue
            try:
                checked[name] = _CHECKS[name](value)
            except ValueError as error:
                raise ProgrammingError(f"{name} must be {error}, not {value!r}.") from None
        if "step" in checked and "cut" not in checked:
            raise ProgrammingError("step is the distance between cuts, so it needs cut as well.")
        if "align" in checked and "cut" not in checked and "every" not in checked:
            raise ProgrammingError(
                "align says where a grid or pieces start, so it needs every or cut."
            )
        if "max_gap" in checked and checked.get("missing") not in _FILLING:
            raise ProgrammingError(
                "max_gap limits what is filled, so it needs missing = 'previous' or 'interpolate'."
            )
        if "overlap" in checked and not checked.get("append"):
            raise ProgrammingError(
                "overlap is about steps that are already stored, so it needs append = true."
            )
        if "channel" in checked and "channels" in checked:
            raise ProgrammingError("Give channel (for plain series) or channels, not both.")
        if checked.get("append") and ("cut" in checked or isinstance(checked.get("length"), int)):
            raise ProgrammingError(
                "append continues recordings as they are, so it takes neither cut nor a length."
            )
        if "overlap" in checked:
            checked["overlap"] = Overlap[checked["overlap"].upper()]
        return cls(**checked, is_missing_given="missing" in checked)

    @property
    def fixed_length(self) -> int | None:
        """The option `length` if it is a number, or else None."""
        return self.length if isinstance(self.length, int) else None

    @property
    def fills_gaps(self) -> bool:
        """Whether `missing` asks for missing samples to be filled in."""
        return self.missing in _FILLING

    @property
    def may_leave_gaps(self) -> bool:
        """Whether a missing sample that is not filled stays as a gap."""
        return self.missing in ("keep", "previous") or self.max_gap is not None

    @property
    def changes_rows(self) -> bool:
        """Whether any option but `normalize` and length = 'any' is given."""
        return self != Options(normalize=self.normalize, length="any" if self.length else None)


class _Choice:
    """Checks an option that must be one of a few words, and returns the word in lower case."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def __call__(self, value: object) -> str:
        if isinstance(value, str) and value.lower() in self.choices:
            return value.lower()
        raise ValueError(" or ".join(map(repr, self.choices)))


def _whole(value: object) -> int | None:
    """Returns `value` as an int if it is an integer, or else None. A bool does not count."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, NOT_NUMBERS)
    return int(value) if is_whole else None  # type: ignore[call-overload]


def _count(value: object) -> int:
    """Returns an option as a number of samples, or raises ValueError with what it must be."""
    count = _whole(value)
    if count is None or not 1 <= count <= MAX_SERIES_LENGTH:
        raise ValueError(f"a whole number from 1 to {MAX_SERIES_LENGTH:,}")
    return count


def _duration(value: object) -> Duration:
    """Returns an option as a Duration, or raises ValueError with what it must be."""
    duration = Duration.of(value)
    if duration is None:
        raise ValueError("a duration such as '30 minutes' or '1 day', in weeks or less")
    return duration


def _span(value: object) -> int | Duration:
    """Returns an option as a number of samples or a Duration, or raises ValueError."""
    try:
        return _count(value) if _whole(value) is not None else _duration(value)
    except ValueError:
        raise ValueError(
            f"a whole number from 1 to {MAX_SERIES_LENGTH:,}, or a duration such as '1 day'"
        ) from None


def _rate(value: object) -> float:
    """Returns the option `rate` in Hz, or raises ValueError with what it must be."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, NOT_NUMBERS)
    if not (is_number and _SLOWEST_RATE <= value <= _FASTEST_RATE):  # type: ignore[operator]
        raise ValueError("a number of samples a second, above 0, such as 256 or 1.0 / 60")
    return float(value)  # type: ignore[arg-type]


def _moment(value: object) -> Moment:
    """Returns the option `start` as a timestamp with its zone, or raises ValueError."""
    try:
        (microseconds,) = moments_of(value, "start").view(np.int64).tolist()
    except (DataError, ValueError):
        raise ValueError("a timestamp such as '2024-03-01 10:00'") from None
    return Moment(microseconds, zone_of(value, "start"))


def _zone(value: object) -> NamedZone:
    """Returns the time zone that the option `zone` names, or raises ValueError."""
    zone = NamedZone.of(value)
    if zone is None:
        import zoneinfo

        hint = suggestion(str(value), zoneinfo.available_timezones()).removeprefix(" Did you mean ")
        raise ValueError(f"a time zone such as '{hint[:-1] or 'Europe/Berlin'}' or '+05:30'")
    return zone


def _items(value: object) -> list[Any]:
    """Returns the items of an option that is a list, text with commas, or a single value."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range | KeysView) else [value]


def _channels(value: object) -> EveryChannel | tuple[ColumnRef, ...]:
    """Parses the option `channels`: 'all', a count, or a list of names or positions."""
    if isinstance(value, str) and value.strip().lower() == "all":
        return EveryChannel()
    count = _whole(value)
    if count is not None and 1 <= count <= MAX_CHANNELS:
        return EveryChannel(count)
    # The language has only lists of reals.
    items = [int(n) if isinstance(n, float) and n.is_integer() else n for n in _items(value)]
    are_references = all(n != "" if isinstance(n, str) else _whole(n) is not None for n in items)
    if isinstance(value, numbers.Number) or not (items and are_references):
        raise ValueError(
            f"'all', names or positions as in 'open,close', or a count from 1 to {MAX_CHANNELS:,}"
        )
    return tuple(map(_reference, items))


def _marks(value: object) -> Marks:
    """Parses the option `missing_values` into its numbers and its words."""
    found, words = [], []
    for item in _items(list(value) if isinstance(value, set | frozenset) else value):
        try:
            if not isinstance(item, str | numbers.Real) or isinstance(item, bool):
                raise TypeError
            found.append(float(item))
        except ValueError:
            words += [str(item).strip()] if item else []
        except (TypeError, OverflowError):
            raise ValueError("numbers or words, as in '-200,-9999'") from None
    pair = re.search(r"(?<![^, ])[-+]?\d+,\d+(?![^, ])", value) if isinstance(value, str) else None
    return Marks(tuple(found), tuple(words), pair[0] if pair else "")


def _length(value: object) -> int | str:
    """Returns the option `length` as a count or "any", or raises ValueError."""
    if isinstance(value, str) and value.lower() == "any":
        return "any"
    try:
        return _count(value)
    except ValueError as error:
        raise ValueError(f"'any' or {error}") from None


def _flag(value: object) -> bool:
    """Returns an option as a bool. It may also be 0, 1, "true" or "false"."""
    if isinstance(value, bool | np.bool_) or _whole(value) in (0, 1):
        return bool(value)
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    raise ValueError("true or false")


def _reference(value: object) -> ColumnRef:
    """Returns an option as one name or position, or raises ValueError."""
    reference = value if isinstance(value, str) else _whole(value)
    if reference is None:
        raise ValueError("a name, or a position counted from 0")
    return reference


def _references(value: object) -> tuple[ColumnRef, ...]:
    """Returns an option as a tuple of names or positions, which is empty for 'none'."""
    if value is False or (isinstance(value, str) and value.lower() in ("", "none")):
        return ()
    return tuple(map(_reference, value if isinstance(value, list | tuple) else [value]))


def _format(value: object) -> str:
    """Returns the option `format` in lower case, without a leading dot."""
    if not isinstance(value, str):
        raise ValueError("a name such as 'csv' or 'parquet'")
    return value.lower().lstrip(".")


def _delimiter(value: object) -> str:
    """Returns the one character that the option `delimiter` gives or names, as 'tab' does."""
    if isinstance(value, str):
        names = {"\\t": "\t", "tab": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
        delimiter = names.get(value.lower(), value)
        if len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n':
            return delimiter
    raise ValueError("one ASCII character, 'tab' or 'space'")


def _encoding(value: object) -> str:
    """Returns Python's name for the text encoding that an option gives, or raises ValueError."""
    try:
        if isinstance(value, str):
            "".encode(value)  # refuses codecs that are not text encodings, such as zlib
            return codecs.lookup(value).name
    except (LookupError, ValueError):
        pass
    raise ValueError("the name of an encoding, such as 'utf-8' or 'cp1252'")


_CHECKS: dict[str, Callable[[object], object]] = {
    "layout": _Choice("rows", "long", "columns", "table"),
    "key": _references,
    "time": _references,
    "value": _references,
    "label": _references,
    "missing": _Choice("error", "interpolate", "skip", "keep", "previous"),
    "missing_values": _marks,
    "max_gap": _span,
    "every": _duration,
    "align": _Choice(*WHOLE_UNITS),
    "zone": _zone,
    "rate": _rate,
    "start": _moment,
    "length": _length,
    "cut": _span,
    "step": _span,
    "channels": _channels,
    "append": _flag,
    "overlap": _Choice("skip", "replace", "error"),
    "channel": _reference,
    "dataset": _reference,
    "normalize": _flag,
    "format": _format,
    "delimiter": _delimiter,
    "decimal": _Choice(".", ","),
    "encoding": _encoding,
    "header": _flag,
    "dayfirst": _flag,
}

FILE_OPTIONS = tuple(each.name for each in fields(Options) if each.name in _CHECKS)
FILE_CHOICES = {name: check.choices for name, check in _CHECKS.items() if type(check) is _Choice}
