"""Windows as a field: compared along the diagonals of their matrix, or searched for one by one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import begin_runs
from dumpydb.engine.discovery.field import Field
from dumpydb.kernels.binding import TooCostlyError
from dumpydb.kernels.entries import SpanEntries, Spans
from dumpydb.kernels.pairs import NO_PARTNER, Comparison, Direction, Nearest
from dumpydb.kernels.search import Scope

_GROWTH = 4
_FIRST_REACH = 16  # lengths
# Costs, in steps along a diagonal, for each other window: of loading it, and of a search.
_LOADING, _SEARCHING = 300, 60
_TIES_A_WINDOW = 2
# A window and its neighbour are each too close to at most two zones of twice the span.
_ZONES_A_PAIR = 4


class Thinned(NamedTuple):
    field: WindowField
    spares: Array  # the positions that it lacks
    twins: Array  # of each spare, the first window that equals it


@dataclass(eq=False)
class WindowField(Field):
    within_rows: bool = False  # only under the Euclidean distance
    has_spares: bool = True  # it may hold many equal windows

    def euclidean(self) -> WindowField:
        return replace(self, line=replace(self.line, band=0))

    @cached_property
    def spans(self) -> Spans:
        """Sorted by row, as a search needs them."""
        positions, line = self.positions, self.line
        begins = np.ones(len(positions) + 1, bool)
        begins[1:-1] = np.diff(positions) > 1
        begins[positions.searchsorted(line.first)] = True
        edges = np.flatnonzero(begins)
        rows, starts = line.located(positions[edges[:-1]])
        return Spans(rows, starts, starts + np.diff(edges)).take(rows.argsort(kind="stable"))

    @cached_property
    def _scope(self) -> Scope:
        length = self.line.length
        source = SpanEntries(self.line.records, length, 1, self.spans.joined(length))
        return Scope(source, None, None, None, self.spans)

    @property
    def company(self) -> int:
        return max(self.line.length // (16 if self.line.band else 8), 1)

    @property
    def trail(self) -> int:
        return self.line.length // 4 if self.line.band else 0

    def nearest(self, asked: Array, limits: Array, later_only: bool = False) -> Nearest:
        """With `later_only`, raises TooCostlyError if the field needs to be thinned."""
        if not (len(asked) and len(self.positions)):
            return Nearest.none(len(asked))
        if self.line.band or self._are_scattered(asked):
            return self._searched(self._scope, self.settings(), asked, limits, later_only)
        if later_only:
            return self._compared(Direction.LATER_ONLY, asked, limits)
        if "_thinned" not in vars(self):
            try:
                return self._compared(self._direction(asked), asked, limits)
            except TooCostlyError:
                pass
        rest, spares, twins = self._thinned
        found, are_spare = Nearest.none(len(asked)), np.isin(asked, spares)
        found.put(~are_spare, rest.nearest(asked[~are_spare], limits[~are_spare]))
        found.distances[are_spare] = 0
        found.partners[are_spare] = twins[spares.searchsorted(asked[are_spare])]
        return found

    def efforts(self) -> Iterator[int]:
        """How many positions away a partner is looked for. Only the last tries every diagonal."""
        line = self.line
        # Under DTW each partner is measured, so finding it may cost as much.
        reach = line.length * (_FIRST_REACH + 64 * line.band) + min(line.apart, 4 * line.length)
        while reach < self._extent:
            yield reach
            reach *= _GROWTH
        yield self._extent

    @property
    def _extent(self) -> int:
        return int(self.positions[-1] - self.positions[0]) + 1

    def near(self, asked: Array, limits: Array, effort: int, enough: float) -> Nearest:
        line, call = self.line, self.meter.call(share=0.5 if self.line.band else 1)
        rough = {"is_rough": True, "is_sparse": effort < self._extent}
        comparison = Comparison(self._direction(asked), reach=effort, enough=enough, **rough)
        if not line.band:
            return line.compare_all(call, comparison, asked, self.positions, limits)
        found = line.compare_all(call, comparison, asked, self.positions, limits + np.inf)
        have_one = found.partners != NO_PARTNER
        pairs = asked[have_one], found.partners[have_one]
        found.distances[have_one] = line.measure(self.meter.call(0.5, 0.5), *pairs)
        return found

    def _are_scattered(self, asked: Array) -> bool:
        """Whether a search for each costs less than following diagonals."""
        steps = np.minimum(np.diff(asked), self.line.length / 3).sum() + self.line.length / 3
        return not self.within_rows and _SEARCHING * len(asked) < _LOADING + steps

    def _direction(self, asked: Array) -> Direction:
        return Direction.MUTUAL if len(asked) == len(self.positions) else Direction.ANY_OTHER

    def _compared(self, direction: Direction, asked: Array, limits: Array) -> Nearest:
        most_ties = _TIES_A_WINDOW * len(self.positions) if self.has_spares else 0
        comparison = Comparison(direction, self.within_rows, most_ties=most_ties)
        return self.line.compare_all(self.meter.call(), comparison, asked, self.positions, limits)

    @cached_property
    def _thinned(self) -> Thinned:
        return self.thinned_for(1)

    def thinned_for(self, pairs: int) -> Thinned:
        """Without those equal windows that cannot be in so many pairs, as lower ones win ties."""
        line, positions = self.line, self.positions
        keys = line.fingerprints(self.meter.quiet(), positions)
        numbers = line.numbers_of(positions)
        if self.within_rows:
            keys += numbers.astype(np.uint64)
        order = keys.argsort(kind="stable")
        self.meter.control.poll()
        ordered, numbers, leads = positions[order], numbers[order], begin_runs(keys[order])
        leads |= self.within_rows & begin_runs(numbers)
        leaders = np.flatnonzero(leads)[leads.cumsum() - 1]
        # A fingerprint may be shared by chance.
        are_equal = line.measure(self.meter.quiet(), ordered, ordered[leaders]) == 0
        ordered, numbers, twins = (each[are_equal] for each in (ordered, numbers, ordered[leaders]))
        leads = begin_runs(twins)
        zones = (leads | begin_runs(numbers) | begin_runs(ordered // (2 * line.apart))).cumsum()
        are_spare = zones - np.maximum.accumulate(zones * leads) >= _ZONES_A_PAIR * pairs
        order = ordered[are_spare].argsort()
        spares = ordered[are_spare][order]
        kept = np.delete(positions, positions.searchsorted(spares))
        field = replace(self, positions=kept, has_spares=False)
        return Thinned(field, spares, twins[are_spare][order])
