"""The windows or rows that a question is about, and what every kind of them can be asked."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import spread
from dumpydb.kernels.binding import KernelCall
from dumpydb.kernels.pairs import Line, Nearest
from dumpydb.kernels.search import MetricKind, Origins, Scope, Settings

_SEARCHED_AT_A_TIME = 2**16
F = TypeVar("F", bound="Field")


class Meter:
    """Reports the progress of work that takes many calls into C."""

    def __init__(self, control: Control, subject: str, task: str) -> None:
        self.control = control
        self._subject = subject
        self.begin(task)

    def begin(self, task: str) -> None:
        self._task, self._done = task, 0.0
        self.enter(0, 1)

    def enter(self, before: float, share: float) -> None:
        """The calls that follow do this part of the task."""
        self._before, self._share = before, share
        self._report(0)

    def quiet(self) -> KernelCall:
        """For a call that is a small part of the work."""
        self.control.poll()
        return KernelCall(self.control, self._subject)

    def call(
        self, before: float = 0, share: float = 1, load_run: Callable[[int], None] | None = None
    ) -> KernelCall:
        self._report(before)
        return KernelCall(
            self.control, self._subject, lambda done: self._report(before + share * done), load_run
        )

    def _report(self, share_of_part: float) -> None:
        self._done = max(self._done, self._before + self._share * share_of_part)
        self.control.report(self._task, self._done)


@dataclass(eq=False)
class Field(abc.ABC):
    line: Line
    positions: Array  # of those that are eligible, sorted
    meter: Meter

    def among(self: F, positions: Array) -> F:
        return replace(self, positions=positions)

    @abc.abstractmethod
    def nearest(self, asked: Array, limits: Array, later_only: bool = False) -> Nearest:
        """Exactly, for sorted positions, and no further than each one's limit."""

    @abc.abstractmethod
    def efforts(self) -> Iterator[int]:
        """Growing amounts of work for `near`, none more than `nearest` does."""

    @abc.abstractmethod
    def near(self, asked: Array, limits: Array, effort: int, enough: float) -> Nearest:
        """Partners within the limits, and upper bounds on their distances.

        One that is nearer than `enough` need not be bettered.
        """

    @property
    def company(self) -> int:
        """How many consecutive windows cost little more than one."""
        return 1

    @property
    def trail(self) -> int:
        """For how many steps it pays to measure the pairs beside one that a search has found."""
        return 0

    def numbers_in(self, lows: Array, highs: Array, among: Array) -> Array:
        """Of those of the sorted positions `among` that lie in any of these ranges."""
        order = lows.argsort()
        firsts, ends = among.searchsorted(lows[order]), among.searchsorted(highs[order])
        ends = np.maximum.accumulate(ends)
        firsts[1:] = np.maximum(firsts[1:], ends[:-1])
        return spread(firsts, ends - firsts)

    def holds(self, positions: Array) -> Array:
        if not len(self.positions):
            return np.zeros(len(positions), bool)
        return self.positions.take(self.positions.searchsorted(positions), mode="clip") == positions

    def are_allowed(self, positions: Array, others: Array) -> Array:
        """Whether each other is eligible, and not too close."""
        lows, highs = self.line.zones(positions, self.line.apart)
        return self.holds(others) & ((others < lows) | (others >= highs))

    def settings(self, k: int = 1) -> Settings:
        metric = MetricKind.DTW if self.line.band else MetricKind.EUCLIDEAN
        return Settings(k=k, metric=metric, band=self.line.band, channels=self.line.channels)

    def _searched(
        self,
        scope: Scope,
        settings: Settings,
        asked: Array,
        limits: Array,
        later_only: bool = False,
        load_run: Callable[[int], None] | None = None,
    ) -> Nearest:
        found, count = Nearest.none(len(asked)), len(asked)
        for first in range(0, count, _SEARCHED_AT_A_TIME):
            part = slice(first, first + _SEARCHED_AT_A_TIME)
            rows, starts = self.line.located(asked[part])
            origins = Origins(rows, starts, limits[part], self.line.apart, later_only)
            call = self.meter.call(first / count, len(rows) / count, load_run)
            answer = scope.search_from(call, settings, origins)
            partners = self.line.positions_of(answer.rows, answer.starts)
            have_one = first + np.flatnonzero(np.diff(answer.offsets))
            found.put(have_one, Nearest(answer.distances, partners))
        return found
