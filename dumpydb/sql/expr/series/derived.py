"""Series that are computed from others when they are read. A slice reads only what it needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from dumpydb.common.model import Array, Ragged, Series
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.convert.arrow import squared
from dumpydb.engine.reader import Reader
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series_vectors import InMemory, SeriesVector, chunks
from dumpydb.sql.expr.step_times import NoTimes, StepTimes


@dataclass(eq=False)
class Stepwise(SeriesVector):
    """Series in which step i is computed from the operands' steps i to i + `lookahead`.

    Step i has the timestamp of the last of those. `function` takes the steps of all rows end to
    end, and gives `lookahead` fewer.
    """

    function: Callable[..., Array]
    operands: list[SeriesVector | Array]  # series of equal lengths; numbers, one a row or 0-D
    channels: tuple[str, ...]
    may_have_gaps: bool
    lookahead: int = 0
    only_picks: bool = False  # channels; any other function gives new samples, in float64

    def __post_init__(self) -> None:
        self._series = [each for each in self.operands if isinstance(each, SeriesVector)]
        self.size = self._series[0].size

    @property
    def lengths(self) -> Array:
        return np.maximum(self._series[0].lengths - self.lookahead, 0)

    def samples_read(self) -> Array:
        """Returns how many samples of its operands each row needs."""
        return np.sum([series.samples_read() for series in self._series], axis=0)

    def dtype(self) -> type:
        return self._series[0].dtype() if self.only_picks else np.float64

    def are_raw(self) -> Array:
        """Returns the rows in which some operand is from a RAW column and not z-normalised."""
        return reduce(np.logical_or, [series.are_raw() for series in self._series])

    def identity(self) -> list[Array]:
        """Returns keys on which rows agree only if all their operands are the same."""
        numbers = [each for each in self.operands if isinstance(each, np.ndarray) and each.ndim]
        bits = [each.astype(np.float64).view(np.int64) for each in numbers]
        return [*(key for series in self._series for key in series.identity()), *bits]

    def take(self, positions: Array) -> SeriesVector:
        def taken(operand: SeriesVector | Array) -> SeriesVector | Array:
            is_constant = isinstance(operand, np.ndarray) and not operand.ndim
            return operand if is_constant else operand.take(positions)

        return replace(self, operands=list(map(taken, self.operands)))

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        needed = np.where(lengths > 0, lengths + self.lookahead, 0)
        return self._with_operands_changed(lambda series: series.slice(starts, needed))

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        return self._with_operands_changed(lambda series: series.with_snapshot(reader))

    def _with_operands_changed(
        self, change: Callable[[SeriesVector], SeriesVector]
    ) -> SeriesVector:
        """Returns a copy in which `change` has been applied to each operand that is a series."""
        operands = [change(o) if isinstance(o, SeriesVector) else o for o in self.operands]
        return replace(self, operands=operands)

    def read(self) -> Series:
        """Reads the operands, and returns the function's result for every row."""
        lengths, given = self.lengths, self._series[0].lengths
        if not lengths.any():
            return squared(Ragged(self.blank_steps(0, np.float32), offsets_of(lengths)))
        steps = self.function(*(self._operand_steps(operand, given) for operand in self.operands))
        if self.lookahead and self.size > 1:  # without the steps that run into the next row
            steps = steps[spread(offsets_of(given)[:-1], lengths)]
        return squared(Ragged(steps, offsets_of(lengths)))

    def _operand_steps(self, operand: SeriesVector | Array, lengths: Array) -> Array:
        """Returns an operand's value at every step, with the rows end to end.

        A constant stays 0-D.
        """
        if isinstance(operand, SeriesVector):
            return Ragged.view(operand.read()).values
        if not operand.ndim:
            return operand
        return operand.repeat(lengths)[:, np.newaxis] if self.channels else operand.repeat(lengths)

    def times(self) -> StepTimes:
        """Returns the steps' timestamps, from the first operand that has any."""
        lengths = self.lengths
        for series in self._series:
            times = (
                series.slice(series.lengths - lengths, lengths) if self.lookahead else series
            ).times()
            if not isinstance(times, NoTimes):
                break
        return times


@dataclass(eq=False)
class WholeFunction:
    """A function that needs whole series, such as znorm, and the column that it is applied to."""

    function: Callable[[Series], Series]
    source: SeriesVector
    lengths: Array  # of its results
    keeps_times: bool
    normalizes: bool
    last: tuple[Array, InMemory] | None = None  # the rows that were last computed to be sliced

    @cached_property
    def samples_read(self) -> Array:
        """How many samples must be read to compute each row."""
        return self.source.samples_read()

    def result(self) -> SeriesVector:
        """Returns the function's results as a column that is computed only when it is read."""
        firsts, numbers = Repeats.among(self.source.identity(), self.source.size)
        return Derived(self, firsts[numbers], np.zeros_like(numbers), self.lengths)

    def remembered(self, rows: Array) -> SeriesVector:
        """Returns the results for these ascending rows, from the last call's if it had them all."""
        last = self.last
        if last is None or (last[0].take(last[0].searchsorted(rows), mode="clip") != rows).any():
            last = self.last = rows, InMemory.of(self.function(self.source.take(rows).read()))
        return last[1].take(last[0].searchsorted(rows))


class Derived(SeriesVector):
    """Parts of a WholeFunction's results. Parts that are read together compute a row once."""

    def __init__(self, whole: WholeFunction, rows: Array, starts: Array, lengths: Array) -> None:
        self.size = len(rows)
        self.channels = whole.source.channels
        self.may_have_gaps = whole.source.may_have_gaps
        self._whole = whole
        self._rows = rows
        self._starts = starts
        self._lengths = lengths

    @property
    def lengths(self) -> Array:
        return self._lengths

    def samples_read(self) -> Array:
        """Returns how many samples each row needs: its whole source, unless rows repeat."""
        if self._repeats:  # small chunks would each compute the same rows; `read` bounds itself
            return super().samples_read()
        return np.maximum(self._whole.samples_read[self._rows], super().samples_read())

    @cached_property
    def _repeats(self) -> Repeats:
        """Which of these parts come from the same row of the source."""
        return Repeats.among([self._rows], self.size)

    def dtype(self) -> type:
        return self._whole.source.take(self._rows[self._repeats.firsts]).dtype()

    def are_raw(self) -> Array:
        """Returns which rows come from a RAW column; none do if the function z-normalises."""
        are_raw = super().are_raw() if self._whole.normalizes else self._whole.source.are_raw()
        return are_raw[self._rows] if are_raw.ndim else are_raw

    def identity(self) -> list[Array]:
        """Returns each part's source row, start and length, as keys that tell equal rows."""
        return [self._rows, self._starts, self._lengths]

    def take(self, positions: Array) -> SeriesVector:
        parts = (each[positions] for each in (self._rows, self._starts, self._lengths))
        return Derived(self._whole, *parts)

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return Derived(self._whole, self._rows, self._starts + starts, lengths)

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        whole = replace(self._whole, source=self._whole.source.with_snapshot(reader))
        return Derived(whole, self._rows, self._starts, self._lengths)

    def read(self) -> Series:
        """Computes the function once for each distinct source row, and returns the wanted parts."""
        whole, offsets = self._whole, offsets_of(self._lengths)
        are_whole = (self._lengths == whole.lengths[self._rows]).all()
        if are_whole and not self._repeats:
            return whole.function(whole.source.take(self._rows).read())
        rows = np.sort(self._rows[self._repeats.firsts])
        numbers, pieces, end = rows.searchsorted(self._rows), [], 0
        for (chunk,) in chunks([whole.source.take(rows)], len(rows)):
            first, end = end, end + chunk.size
            own = np.flatnonzero((numbers >= first) & (numbers < end))
            results = whole.remembered(rows[first:end]).take(numbers[own] - first)
            pieces.append((own, results.slice(self._starts[own], self._lengths[own]).read()))
        if len(pieces) == 1:
            return pieces[0][1]
        values = [Ragged.view(piece).values for _, piece in pieces]
        steps = self.blank_steps(int(offsets[-1]), np.result_type(*{v.dtype for v in values}))
        for (own, _), piece in zip(pieces, values, strict=True):
            steps[spread(offsets[own], self._lengths[own])] = piece
        return squared(Ragged(steps, offsets))

    def times(self) -> StepTimes:
        """Returns the source's timestamps for these parts, if the function keeps them."""
        if not self._whole.keeps_times:
            return super().times()
        return self._whole.source.take(self._rows).slice(self._starts, self._lengths).times()
