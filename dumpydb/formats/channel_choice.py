"""Which of an input's channels are loaded, in what order and under what names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import MAX_CHANNELS, Array
from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, choose, cited, listed
from dumpydb.formats.file_options import ColumnRef, EveryChannel


class Choice(NamedTuple):
    """The channels of an input that are to be loaded, and the names that they get."""

    positions: list[int]  # among the input's channels
    names: tuple[str, ...]  # none: the one channel becomes a plain series

    def of(self, array: Array, axis: int) -> Array:
        """Returns the chosen channels along `axis`, copied only if some are left out or moved."""
        if self.names and self.positions == list(range(array.shape[axis])):
            return array
        if not self.names:
            return np.moveaxis(array, axis, 0)[self.positions[0]]
        return array.take(self.positions, axis)


def numbered(count: int) -> list[str]:
    """Returns the default names of `count` channels: "0", "1", ..."""
    return list(map(str, range(count)))


def expected_count(job: Job) -> int | None:
    """Returns how many channels the options or the table expect of an unnamed input.

    Returns None if they do not say.
    """
    wanted = job.options.channels
    if isinstance(wanted, tuple):
        return len(wanted) if _are_names(wanted) else None
    if wanted is not None and wanted.count:
        return wanted.count
    return (len(job.target_channels) or None) if job.options.channel is None else None


def channel_axis(shape: Sequence[int], job: Job, usual: int | None = None) -> int:
    """Returns which of the two axes of one series, 0 or 1, runs over its channels.

    That is the axis of the expected size, or else the `usual` one, or else the shorter. Channels
    come first in aeon and sktime, and last in tslearn and Keras.
    """
    if (count := expected_count(job)) and count in shape:
        return list(shape).index(count)
    return int(shape[0] > shape[1]) if usual is None else usual


def choose_channels(titles: Sequence[str], job: Job, where: str) -> Choice:
    """Returns which of an input's channels to load, by the options and the table.

    `titles` are `numbered` where the input does not name its channels.
    """
    titles, wanted = list(titles), job.options.channels
    if job.options.channel is not None:
        return Choice([_one_channel(titles, job, where)], ())
    is_unnamed = titles == numbered(len(titles))
    choice = Choice(list(range(len(titles))), tuple(titles))
    if isinstance(wanted, EveryChannel) and wanted.count not in (None, len(titles)):
        raise DataError(f"{where} has {counted(len(titles), 'channel')}, not {wanted.count}.")
    if isinstance(wanted, tuple) and is_unnamed and _are_names(wanted):
        if len(wanted) != len(titles):
            raise DataError(
                f"{where} has {counted(len(titles), 'channel')} without names, but the option "
                f"channels has {counted(len(wanted), 'name')}. Name each, or pick by position."
            )
        choice, is_unnamed = Choice(choice.positions, tuple(map(str, wanted))), False
    elif isinstance(wanted, tuple):
        positions = [_position(titles, reference, where) for reference in wanted]
        choice = Choice(positions, tuple(titles[position] for position in positions))
    elif wanted is None and titles == ["0"] and not job.target_channels:
        return Choice([0], ())
    if job.target is not None:
        choice = _for_target(choice, is_unnamed, job, where)
    _check_names(choice.names, where)
    if choice.names:
        job.note(f"{counted(len(choice.names), 'channel')} ({listed(choice.names)})")
    return choice


def _are_names(references: Sequence[ColumnRef]) -> bool:
    """Whether the option `channels` lists names, as opposed to positions."""
    are_text = all(isinstance(each, str) for each in references)
    return are_text and not all(str(each).isdecimal() for each in references)


def _position(titles: list[str], reference: ColumnRef, where: str) -> int:
    """Returns the position among `titles` of a channel given by name or by number."""
    is_digits = isinstance(reference, str) and reference.isdecimal() and reference not in titles
    return choose(titles, int(reference) if is_digits else reference, "channels", where)


def _one_channel(titles: list[str], job: Job, where: str) -> int:
    """Returns the position of the channel that the option `channel` asks for."""
    wanted, count = job.options.channel, len(titles)
    if isinstance(wanted, str) and wanted.lower() in (folded := [t.lower() for t in titles]):
        wanted = folded.index(wanted.lower())
    elif isinstance(wanted, str) and wanted.isdecimal():
        wanted = int(wanted)
    if not isinstance(wanted, int) or not 0 <= wanted < count:
        names = "" if titles == numbered(count) else f" ({listed(titles, 30)})"
        raise DataError(
            f"{where} has {counted(count, 'channel')}{names}. "
            f"Choose one with the option channel, from 0 to {count - 1}."
        )
    job.note(f"channel {wanted} of {count}")
    return wanted


def _for_target(choice: Choice, is_unnamed: bool, job: Job, where: str) -> Choice:
    """Returns the choice rearranged to fit the table's channels, or raises DataError.

    Channels are matched by name, or else in the order in which they were given.
    """
    declared, count = job.target_channels, len(choice.positions)
    if not declared:
        if count > 1:
            raise DataError(
                f"{where} has {counted(count, 'channel')}, but the table has none. "
                "Choose one with the option channel."
            )
        return Choice(choice.positions, ())
    own = dict(zip((name.strip().lower() for name in choice.names), choice.positions, strict=True))
    absent = [name for name in declared if name.lower() not in own]
    if not is_unnamed and not absent:
        return Choice([own[name.lower()] for name in declared], declared)
    is_listed = isinstance(job.options.channels, tuple) or bool(job.options.value)
    is_crossed = any(
        own.get(name.lower(), position) != position
        for name, position in zip(declared, choice.positions, strict=False)
    )
    if count == len(declared) and (is_unnamed or count == 1 or (is_listed and not is_crossed)):
        return Choice(choice.positions, declared)
    if is_unnamed:
        raise DataError(
            f"{where} has {counted(count, 'channel')}, but the table has {len(declared)} "
            f"({listed(declared)})."
        )
    raise DataError(
        f"{where} has nothing for the table's channel {cited(absent[0])}; it has "
        f"{listed(choice.names)}. Rename them, or list those for {listed(declared)}, "
        "in that order, with the option channels."
    )


def _check_names(names: tuple[str, ...], where: str) -> None:
    """Refuses too many channels, and two with the same name."""
    if len(names) > MAX_CHANNELS:
        raise DataError(
            f"{where} has {len(names):,} channels; the limit is {MAX_CHANNELS:,}. "
            "Pick some with the option channels."
        )
    seen: set[str] = set()
    for name in names:
        if name.lower() in seen:
            raise DataError(f"{where} would give two channels called {cited(name)}.")
        seen.add(name.lower())
