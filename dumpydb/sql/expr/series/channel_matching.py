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
    """Returns the channels as a phrase for a message, such as "2 channels (x, y)"."""
    if not channels:
        return "no channels"
    names = "" if isinstance(channels, UnnamedChannels) else f" ({clip(', '.join(channels), 100)})"
    return counted(len(channels), "channel") + names


def one_channel(series: SeriesVector, reference: object) -> SeriesVector:
    """Returns one channel of each series, by its name or number, as series without channels."""
    if not series.channels:
        raise ProgrammingError("This series has no channels.")
    column = series.column or SeriesColumn(AnyLength(), channels=series.channels)
    return _pick_channels(series, [column.channel(reference)], ())


def matched(series: SeriesVector, channels: tuple[str, ...], owner: str) -> SeriesVector:
    """Returns the series with its channels arranged and named as `channels`, or raises.

    `owner` says whose channels those are, for the message. A single channel fits where none is
    wanted, and the other way round.
    """
    if series.channels == channels:
        return series
    if series.width != (len(channels) or 1):
        advice = "" if channels else f" {PICK_ONE}"
        raise _mismatch(series, channels, owner, advice)
    return _pick_channels(series, _channel_positions(series, channels, channels, owner), channels)


def matched_pair(left: SeriesVector, right: SeriesVector) -> tuple[SeriesVector, SeriesVector]:
    """Returns two columns of series with the same channels in the same order, or raises."""
    if isinstance(left.channels, UnnamedChannels):
        return matched(left, right.channels, "the other"), right
    return left, matched(right, left.channels, "the other")


def searched(series: SeriesVector, column: SeriesColumn, listed: list[int]) -> SeriesVector:
    """Returns query series with only the `listed` channels of the column, in that order.

    The queries may come with just those channels, or with all of the column's.
    """
    owner, every = f"column {column.name}", column.channels
    if not every:
        return matched(series, (), owner)
    wanted, names = (
        tuple(every[position] for position in listed),
        _positions_by_name(series.channels),
    )
    if {name.lower() for name in wanted} <= names.keys() or (
        series.width == len(wanted) and (not names or len(wanted) < len(every))
    ):
        return _pick_channels(
            series, _channel_positions(series, wanted, every, "the search"), wanted
        )
    if series.width != len(every):
        raise _mismatch(series, wanted, "the search", "")
    return _pick_channels(matched(series, every, owner), listed, wanted)


def _positions_by_name(channels: tuple[str, ...]) -> dict[str, int]:
    """Maps each channel's lower-case name to its position. Unnamed channels give an empty dict."""
    if isinstance(channels, UnnamedChannels):
        return {}
    return {name.lower(): position for position, name in enumerate(channels)}


def _channel_positions(
    series: SeriesVector, wanted: tuple[str, ...], every: tuple[str, ...], owner: str
) -> list[int]:
    """Returns the position in `series` of each wanted channel: by name, or else in order.

    Raises if going by order would let a channel stand for another of `every`, the owner's channels.
    """
    given, places, known = (
        _positions_by_name(series.channels),
        _positions_by_name(wanted),
        _positions_by_name(every),
    )
    if places and places.keys() <= given.keys():
        return [given[name] for name in places]
    if any(name in known and places.get(name) != position for name, position in given.items()):
        raise _mismatch(series, wanted, owner, " Their names agree only in part.")
    return list(range(series.width))


def _pick_channels(
    series: SeriesVector, positions: list[int], channels: tuple[str, ...]
) -> SeriesVector:
    """Returns the series' channels at `positions`, renamed `channels`, without reading samples.

    With no `channels`, the result is the one channel at `positions[0]`, as a plain series.
    """
    if series.channels == channels and positions == list(range(series.width)):
        return series
    if isinstance(series, Repeated):
        return Repeated(_pick_channels(series.one, positions, channels), series.size)
    if isinstance(series, Stored) and not channels:
        return series.channel(positions[0])

    def pick(steps: Array) -> Array:
        return steps.reshape(len(steps), -1)[:, positions if channels else positions[0]]

    return Stepwise(pick, [series], channels, series.may_have_gaps, only_picks=True)


def _mismatch(series: SeriesVector, wanted: Sequence[str], owner: str, advice: str) -> DataError:
    """Returns the error for a series whose channels do not fit those that `owner` has."""
    return DataError(
        f"The series has {described(series.channels)}, but {owner} has {described(wanted)}.{advice}"
    )
