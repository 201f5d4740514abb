"""What is known of each window's distance to its neighbour."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.field import Field
from dumpydb.kernels.pairs import NO_PARTNER, Nearest


class Bounds:
    """Upper bounds, which are exact once they are settled. Windows go by their number."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.distances, self.partners = Nearest.none(len(field.positions))
        self.are_settled = np.zeros(len(field.positions), bool)

    def tighten(self, numbers: Array, effort: int, enough: float) -> None:
        asked = self.field.positions[numbers]
        self._lower(numbers, self.field.near(asked, self.distances[numbers], effort, enough))

    def settle(self, numbers: Array) -> None:
        """`numbers` are sorted."""
        found = self.field.nearest(self.field.positions[numbers], self.distances[numbers])
        self.distances[numbers], self.partners[numbers] = found
        self.are_settled[numbers] = True

    def spread_from(self, numbers: Array, steps: int, enough: float) -> None:
        """Windows that follow each other tend to have neighbours that do."""
        field = self.field
        for shift in (-1, 1):
            front = numbers[self.partners[numbers] != NO_PARTNER]
            shifts = self.partners[front] - field.positions[front]
            for _ in range(steps):
                front = front + shift
                goes_on = (front >= 0) & (front < len(field.positions))
                goes_on[goes_on] = ~self.are_settled[front[goes_on]]
                front, shifts = front[goes_on], shifts[goes_on]
                if not len(front):
                    break
                own = field.positions[front]
                tried = field.are_allowed(own, own + shifts) & (self.distances[front] >= enough)
                others = (own + shifts)[tried]
                distances = field.line.measure(field.meter.quiet(), own[tried], others)
                self._lower(front[tried], Nearest(distances, others))

    def _lower(self, numbers: Array, found: Nearest) -> None:
        are_better = found.distances < self.distances[numbers]
        self.distances[numbers[are_better]] = found.distances[are_better]
        self.partners[numbers[are_better]] = found.partners[are_better]
