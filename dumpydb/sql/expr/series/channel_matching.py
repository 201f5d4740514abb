"""Picks channels, and lines up those of two series: by name if they agree, else in order."""

from __future__ import annotations

from collections.abc import Sequence

from dumpydb.common.model import AnyLength, Array, SeriesColumn
from dumpydb.common.wording import counted
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.series.derived import Stepwise
from dumpydb.sql.expr.series_vectors import Repeated, SeriesVector, Stored, UnnamedChannels
from dumpydb.sql.parse.error_places import clip

PICK_ONE = "channel(s, name) picks one."


def described(channels: Sequence[str]) -> str:
    if not channels:
        return "no channels"
    names = "" if isinstance(channels, UnnamedChannels) else f" ({clip(', '.join(channels), 100)})"
    return counted(len(channels), "channel") + names


def one_channel(series: SeriesVector, reference: object) -> SeriesVector:
    if not series.channels:
        raise ProgrammingError("This series has no channels.")
    column = series.column or SeriesColumn(AnyLength(), channels=series.channels)
    return _picked(series, [column.channel(reference)], ())


def matched(series: SeriesVector, channels: tuple[str, ...], owner: str) -> SeriesVector:
    """The series with these channels, which are those of `owner`; one channel is as none."""
    if series.channels == channels:
        return series
    if series.width != (len(channels) or 1):
        advice = "" if channels else f" {PICK_ONE}"
        raise _mismatch(series, channels, owner, advice)
    return _picked(series, _positions(series, channels, channels, owner), channels)


def matched_pair(left: SeriesVector, right: SeriesVector) -> tuple[SeriesVector, SeriesVector]:
    if isinstance(left.channels, UnnamedChannels):
        return matched(left, right.channels, "the other"), right
    return left, matched(right, left.channels, "the other")


def searched(series: SeriesVector, column: SeriesColumn, listed: list[int]) -> SeriesVector:
    """Queries with just the `listed` channels of the column. They hold those, or all of them."""
    owner, every = f"column {column.name}", column.channels
    if not every:
        return matched(series, (), owner)
    wanted, names = tuple(every[position] for position in listed), _names(series.channels)
    if {name.lower() for name in wanted} <= names.keys() or (
        series.width == len(wanted) and (not names or len(wanted) < len(every))
    ):
        return _picked(series, _positions(series, wanted, every, "the search"), wanted)
    if series.width != len(every):
        raise _mismatch(series, wanted, "the search", "")
    return _picked(matched(series, every, owner), listed, wanted)


def _names(channels: tuple[str, ...]) -> dict[str, int]:
    if isinstance(channels, UnnamedChannels):
        return {}
    return {name.lower(): position for position, name in enumerate(channels)}


def _positions(
    series: SeriesVector, wanted: tuple[str, ...], every: tuple[str, ...], owner: str
) -> list[int]:
    """Where each wanted channel is. No channel may stand for another of `every`."""
    given, places, known = _names(series.channels), _names(wanted), _names(every)
    if places and places.keys() <= given.keys():
        return [given[name] for name in places]
    if any(name in known and places.get(name) != position for name, position in given.items()):
        raise _mismatch(series, wanted, owner, " Their names agree only in part.")
    return list(range(series.width))


def _picked(series: SeriesVector, positions: list[int], channels: tuple[str, ...]) -> SeriesVector:
    if series.channels == channels and positions == list(range(series.width)):
        return series
    if isinstance(series, Repeated):
        return Repeated(_picked(series.one, positions, channels), series.size)
    if isinstance(series, Stored) and not channels:
        return series.channel(positions[0])

    def pick(steps: Array) -> Array:
        return steps.reshape(len(steps), -1)[:, positions if channels else positions[0]]

    return Stepwise(pick, [series], channels, series.may_have_gaps, only_picks=True)


def _mismatch(series: SeriesVector, wanted: Sequence[str], owner: str, advice: str) -> DataError:
    return DataError(
        f"The series has {described(series.channels)}, but {owner} has {described(wanted)}.{advice}"
    )
