"""Columns whose rows come from several others, or from none: those of UNION and LEFT JOIN."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.model import NO_TIME, Array, Ragged, Series
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.convert.arrow import squared
from dumpydb.engine.reader import Reader
from dumpydb.errors import ProgrammingError
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.sql.expr.conversions import unify
from dumpydb.sql.expr.series.channel_matching import matched
from dumpydb.sql.expr.series.repeats import Repeats
from dumpydb.sql.expr.series_vectors import SeriesVector, UnnamedChannels
from dumpydb.sql.expr.step_times import NoTimes, StepTimes
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector, interleave

if TYPE_CHECKING:
    import pyarrow as pa

ABSENT = -1


def taken_or_null(vector: Vector, positions: Array) -> Vector:
    """Returns the vector's values at `positions`, with NULL where a position is ABSENT."""
    are_known = positions != ABSENT
    if are_known.all():
        return vector.take(positions)
    known, unknown = np.flatnonzero(are_known), np.flatnonzero(~are_known)
    taken = vector.take(positions[known])
    if isinstance(taken, SeriesVector):
        return Gathered([taken], [known], len(positions))
    parts = [(known, taken), (unknown, Constant(None, len(unknown), vector.kind))]
    return interleave(vector.kind, parts, len(positions))


def end_to_end(vectors: Sequence[Vector]) -> Vector:
    """Concatenates the matching columns of a UNION's queries, in one kind and channel order."""
    edges = offsets_of(np.array([vector.size for vector in vectors]))
    places, size = list(map(np.arange, edges[:-1], edges[1:])), int(edges[-1])
    series = {n: vector for n, vector in enumerate(vectors) if isinstance(vector, SeriesVector)}
    if not series:
        unified = unify(vectors)
        return interleave(unified[0].kind, list(zip(places, unified, strict=True)), size)
    if others := {vector.kind for vector in vectors} - {"SERIES", "NULL"}:
        raise ProgrammingError(f"SERIES and {min(others)} do not mix.")
    # Unnamed channels would let the later queries' named ones pair up by position.
    named = (n for n, each in series.items() if not isinstance(each.channels, UnnamedChannels))
    model = next(named, min(series))
    owner = f"query {model + 1} of the UNION" if model else "the first query"
    parts = [matched(each, series[model].channels, owner) for each in series.values()]
    return Gathered(parts, [places[n] for n in series], size)


@dataclass(eq=False)
class Gathered(SeriesVector):
    """A column of series put together from `parts`, each of which fills the rows at its `places`.

    A row that no part fills is NULL, and has no steps.
    """

    parts: list[SeriesVector]
    places: list[Array]  # of each part's rows, in their order
    size: int

    def __post_init__(self) -> None:
        self.channels = self.parts[0].channels
        self.may_have_gaps = any(part.may_have_gaps for part in self.parts)
        if len({part.column for part in self.parts}) == 1:
            self.column = self.parts[0].column

    def each(self) -> Iterator[tuple[SeriesVector, Array]]:
        """Yields each part with the positions of the rows that it fills."""
        return zip(self.parts, self.places, strict=True)

    def by_row(self, of_part: Callable[[SeriesVector, Array], Array], missing: object) -> Array:
        """Returns a value for each row: `of_part(part, places)`, or `missing` if in no part."""
        values = np.full(self.size, missing)
        for part, places in self.each():
            values[places] = of_part(part, places)
        return values

    def by_step(self, steps: Array, of_part: Callable[[SeriesVector], Array]) -> Array:
        """Fills `steps`, which has all rows end to end, with `of_part(part)`, and returns it."""
        starts = offsets_of(self.lengths)
        for part, places in self.each():
            if part.size:
                steps[spread(starts[places], part.lengths)] = of_part(part)
        return steps

    @cached_property
    def lengths(self) -> Array:
        return self.by_row(lambda part, _: part.lengths, 0)

    def samples_read(self) -> Array:
        """Returns how many samples reading each row handles in its part."""
        return self.by_row(lambda part, _: part.samples_read(), 0)

    def nulls(self) -> Array:
        return self._nulls

    @cached_property
    def _nulls(self) -> Array:
        """Which rows are NULL: those that no part fills, or that are NULL in their part."""
        return self.by_row(lambda part, _: part.nulls(), True)

    def are_raw(self) -> Array:
        """Returns which rows come from a RAW column and are not z-normalised."""
        return self.by_row(lambda part, _: part.are_raw(), False)

    def identity(self) -> list[Array]:
        """Returns one key that tells equal rows: the first row of the same part and series."""

        def first_alike(part: SeriesVector, places: Array) -> Array:
            firsts, numbers = Repeats.among(part.identity(), part.size)
            return places[firsts[numbers]]

        return [self.by_row(first_alike, ABSENT)]

    def dtype(self) -> type:
        return np.float64 if any(part.dtype() is np.float64 for part in self.parts) else np.float32

    def take(self, positions: Array) -> SeriesVector:
        parts, places = [], []
        for part, own in self.each():
            numbers = own.searchsorted(positions)
            wanted = np.flatnonzero(numbers < len(own))
            wanted = wanted[own[numbers[wanted]] == positions[wanted]]
            parts.append(part.take(numbers[wanted]))
            places.append(wanted)
        return Gathered(parts, places, len(positions))

    def slice(self, starts: Array, lengths: Array) -> SeriesVector:
        return replace(
            self, parts=[part.slice(starts[at], lengths[at]) for part, at in self.each()]
        )

    def with_snapshot(self, reader: Reader | None) -> SeriesVector:
        """Returns the same series, with stored timestamps read through `reader`, if at all."""
        return replace(self, parts=[part.with_snapshot(reader) for part in self.parts])

    def focused(self) -> SeriesVector:
        """Returns the column with each series cut to any window that a search found in it."""
        return replace(self, parts=[part.focused() for part in self.parts])

    def read(self) -> Series:
        pieces = {id(part): Ragged.view(part.read()).values for part in self.parts if part.size}
        dtype = np.result_type(np.float32, *{piece.dtype for piece in pieces.values()})
        lengths = self.lengths
        steps = self.by_step(self.blank_steps(int(lengths.sum()), dtype), lambda p: pieces[id(p)])
        return squared(Ragged(steps, offsets_of(lengths)))

    def tolist(self) -> list[Any]:
        cells = zip(super().tolist(), self.nulls().tolist(), strict=True)
        return [None if is_null else series for series, is_null in cells]

    def arrow(self, dtype: type | None = None) -> pa.Array:
        rows = Numbers("INTEGER", np.arange(self.size), self.nulls())
        return compute("take", super().arrow(dtype), rows.arrow())

    def times(self) -> StepTimes:
        """Returns the timestamps of each row's steps, from the part that fills the row."""
        if all(isinstance(part.times(), NoTimes) for part in self.parts):
            return super().times()
        return _GatheredTimes(self)


class _GatheredTimes(StepTimes):
    """The timestamps of a Gathered column, each row's taken from its own part."""

    def __init__(self, series: Gathered) -> None:
        self._series = series

    def are_known(self) -> Array:
        """Returns whether each row has timestamps. A NULL row has none."""
        return self._series.by_row(lambda part, _: part.times().are_known(), False)

    def read(self) -> Array:
        """Returns the timestamp of every step, with the rows end to end."""
        steps = np.empty(self._series.lengths.sum(), np.int64)
        return self._series.by_step(steps, lambda part: part.times().read())

    def at(self, positions: Array) -> Array:
        """Returns the timestamp of one step of each row, or NO_TIME."""
        return self._series.by_row(lambda part, own: part.times().at(positions[own]), NO_TIME)

    def positions_at(self, moments: Array) -> Array:
        """Returns how many steps of each row come before that row's moment."""
        return self._series.by_row(lambda part, own: part.times().positions_at(moments[own]), 0)
