"""The operator || on series, which concatenates them in time."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from dumpydb.common.bad_samples import warn_if_made_floats
from dumpydb.common.model import NO_TIME, Array, Ragged, Series
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.convert.arrow import squared
from dumpydb.engine.reader import Reader
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sql.expr.series.channel_matching import matched_pair
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series_vectors import InMemory, SeriesVector
from dumpydb.sql.expr.step_times import NoTimes, StepTimes
from dumpydb.sql.expr.vectors import Vector
from dumpydb.times.durations import moment_text

HOW_TO_STAMP = "with_times(s, first, step) gives a series timestamps"


def join(left: Vector, right: Vector) -> SeriesVector:
    """Evaluates `left || right`: each row's left series, followed by its right series or number."""
    first, second = matched_pair(as_steps(left), as_steps(right))
    parts = first.parts if isinstance(first, Joined) else [first]
    return Joined([*parts, second], first.lengths + second.lengths)


def as_steps(vector: Vector) -> SeriesVector:
    """Returns an operand of || as series. A number becomes a series of one sample."""
    if isinstance(vector, SeriesVector):
        return vector
    if vector.kind not in ("INTEGER", "REAL", "NULL"):
        raise ProgrammingError(f"|| joins a series to a series or a number, not to {vector.kind}.")
    values, nulls = vector.masked()
    if vector.size and nulls.any():
        raise DataError("A series cannot be continued with NULL. A gap is written [NULL].")
    warn_if_made_floats([np.atleast_1d(values)])
    samples = np.broadcast_to(values, vector.size).astype(np.float64)
    firsts, numbers = Repeats.among([samples.view(np.int64)], vector.size)
    return InMemory.of(samples[firsts, np.newaxis]).take(numbers)


class Joined(SeriesVector):
    """A column in which each row is the concatenation in time of that row of every part."""

    def __init__(self, parts: list[SeriesVector], lengths: Array) -> None:
        self.size = len(lengths)
        self.channels = parts[0].channels
        self.may_have_gaps = any(part.may_have_gaps for part in parts)
        self.parts = parts
        self._lengths = lengths

    @property
    def lengths(self) -> Array:
        return self._lengths

    def samples_read(self) -> Array:
        """Returns how many samples reading each row handles, in all the parts."""
        return np.sum([part.samples_read() for part in self.parts], axis=0)

    def dtype(self) -> type:
        return np.float64 if any(part.dtype() is np.float64 for part in self.parts) else np.float32

    def are_raw(self) -> Array:
        """Returns the rows in which some part comes from a RAW column and is not z-normalised."""
        return functools.reduce(np.logical_or, [part.are_raw() for part in self.parts])

    def identity(self) -> list[Array]:
        """Returns keys on which rows agree only if all their parts are the same."""
        return [key for part in self.parts for key in part.identity()]

    def take(self, positions: Array) -> SeriesVector:
        return Joined([part.take(positions) for part in self.parts], self._lengths[positions])

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        parts = []
        for part in self.parts:
            own = part.lengths
            first, end = np.clip(starts, 0, own), np.clip(starts + lengths, 0, own)
            parts.append(part.slice(first, end - first))
            starts = starts - own
        return Joined(parts, lengths)

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        return Joined([part.with_snapshot(reader) for part in self.parts], self._lengths)

    def read(self) -> Series:
        pieces = [Ragged.view(part.read()).values for part in self.parts]
        dtype = np.result_type(np.float32, *{piece.dtype for piece in pieces})
        steps = self.filled(self.blank_steps(int(self._lengths.sum()), dtype), pieces)
        return squared(Ragged(steps, offsets_of(self._lengths)))

    def filled(self, steps: Array, pieces: Iterable[Array]) -> Array:
        """Copies each part's piece to its places in `steps`, and returns `steps`.

        A piece has the steps of one part, with its rows end to end.
        """
        starts = offsets_of(self._lengths)[:-1]
        for part, piece in zip(self.parts, pieces, strict=True):
            steps[spread(starts, part.lengths)] = piece
            starts = starts + part.lengths
        return steps

    def times(self) -> StepTimes:
        """Returns the parts' timestamps in order, and raises if they do not fit together."""
        times = [part.times() for part in self.parts]
        if all(isinstance(each, NoTimes) for each in times):
            return super().times()
        return _JoinedTimes(self, times)


class _JoinedTimes(StepTimes):
    """The timestamps of concatenated series. Making one checks that time does not go backwards.

    The check is made only here, so that any two series can be concatenated for their samples.
    """

    def __init__(self, joined: Joined, times: list[StepTimes]) -> None:
        self._joined = joined
        self._times = times
        self._last = np.full(joined.size, NO_TIME)
        has_begun = np.zeros(joined.size, bool)
        for part, own in zip(joined.parts, times, strict=True):
            lengths = part.lengths
            firsts, at_seam = own.at(np.zeros_like(lengths)), has_begun & (lengths > 0)
            if (at_seam & ((firsts == NO_TIME) != (self._last == NO_TIME))).any():
                raise DataError(
                    "|| joins samples that have timestamps to some that have none. "
                    f"{HOW_TO_STAMP}, and with_times(s, NULL) removes them."
                )
            for row in np.flatnonzero(at_seam & (firsts < self._last))[:1]:
                raise DataError(
                    f"|| goes back in time, from {moment_text(self._last[row])} to "
                    f"{moment_text(firsts[row])}. with_times(s, NULL) removes the timestamps."
                )
            self._last = np.where(lengths > 0, own.at(lengths - 1), self._last)
            has_begun |= lengths > 0

    def are_known(self) -> Array:
        """Returns whether each row has timestamps."""
        return self._last != NO_TIME

    def read(self) -> Array:
        """Returns the timestamp of every step, with the rows end to end."""
        steps = np.empty(self._joined.lengths.sum(), np.int64)
        return self._joined.filled(steps, (each.read() for each in self._times))

    def at(self, positions: Array) -> Array:
        """Returns the timestamp of one step of each row, from the part that has it, or NO_TIME."""
        times = np.full(len(positions), NO_TIME)
        for part, own in zip(self._joined.parts, self._times, strict=True):
            times = np.maximum(
                times, own.at(positions)
            )  # NO_TIME is the least, in all parts but one
            positions = np.maximum(positions, -1) - part.lengths
        return times

    def positions_at(self, moments: Array) -> Array:
        """Returns how many steps of each row, in all its parts, come before that row's moment."""
        return np.sum([each.positions_at(moments) for each in self._times], axis=0)
