"""The windows that are furthest from their neighbours.

Any partner bounds a window's distance from above. If the greedy rule, applied to those bounds,
takes only windows whose bounds are exact, it has taken the answer. So most windows need only a
partner that is nearer than the k-th anomaly's, and one is usually found close by.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from dumpydb.common.model import Array
from dumpydb.engine.discovery.bounds import Bounds
from dumpydb.engine.discovery.field import Field
from dumpydb.kernels.pairs import NO_PARTNER, Nearest, Verdict

_TRIES = 3  # for each anomaly wanted, after each pass
_TASK = "Looking for anomalies"


def find_anomalies(field: Field, k: int) -> tuple[Array, Nearest]:
    """Their positions, the most unusual first, and their neighbours."""
    bounds = Bounds(field)
    passes, floor = itertools.count(1), 0.0

    def suspects() -> Array:
        return np.flatnonzero(~bounds.are_settled & (bounds.distances >= floor))

    for effort in field.efforts():
        if not len(numbers := suspects()):
            break
        field.meter.begin(f"{_TASK}, pass {next(passes)}")
        bounds.tighten(numbers, effort, floor)
        _settle_worst(bounds, suspects(), _TRIES * k, field.line.apart, floor)
        floor = _floor(bounds, k)
    for count in (k << doublings for doublings in itertools.count()):
        rivals = np.flatnonzero(bounds.distances >= floor)
        taken = _worst(bounds, _with_neighbours(bounds, rivals), k, field.line.apart)
        if bounds.are_settled[taken].all() and (len(taken) == k or floor == 0):
            return field.positions[taken], Nearest(bounds.distances[taken], bounds.partners[taken])
        field.meter.begin(f"{_TASK}, pass {next(passes)}")
        _settle_worst(bounds, suspects(), count, field.company, floor)
        floor = _floor(bounds, k)
    raise AssertionError


def _with_neighbours(bounds: Bounds, numbers: Array) -> Array:
    return numbers[~bounds.are_settled[numbers] | (bounds.partners[numbers] != NO_PARTNER)]


def _floor(bounds: Bounds, k: int) -> float:
    """A guess at the k-th distance. A wrong one costs only time."""
    settled = _with_neighbours(bounds, np.flatnonzero(bounds.are_settled))
    taken = _worst(bounds, settled, k, bounds.field.line.apart)
    return float(bounds.distances[taken[-1]]) if len(taken) == k else 0.0


def _settle_worst(bounds: Bounds, suspects: Array, count: int, apart: int, floor: float) -> None:
    field = bounds.field
    worst = np.sort(_worst(bounds, suspects, count, apart))
    if field.trail:
        bounds.settle(worst)
        bounds.spread_from(worst, field.trail, floor)
    else:
        zones = field.line.zones(field.positions[worst], field.company)
        bounds.settle(suspects[field.numbers_in(*zones, field.positions[suspects])])


def _worst(bounds: Bounds, numbers: Array, count: int, apart: int) -> Array:
    """By the greedy rule. `numbers` are sorted."""
    field, distances = bounds.field, bounds.distances[numbers]
    count = min(count, len(numbers))
    if (unseen := len(numbers) - count * (2 * apart - 1)) > 0:  # too low to be reached
        are_high = distances >= np.partition(distances, unseen)[unseen]
        numbers, distances = numbers[are_high], distances[are_high]
    numbers = numbers[np.argsort(-distances, kind="stable")]
    line = replace(field.line, apart=apart)
    verdicts = line.take_apart(field.meter.quiet(), field.positions[numbers], count)
    return numbers[verdicts == Verdict.TAKEN]
