"""Every window's neighbour."""

from __future__ import annotations

import numpy as np

from dumpydb.engine.discovery.bounds import Bounds
from dumpydb.engine.discovery.window_field import WindowField
from dumpydb.kernels.pairs import Nearest

_STRIDES = (64, 8, 1)


def find_profile(field: WindowField) -> Nearest:
    count = len(field.positions)
    if not (field.line.band and count):
        return field.nearest(field.positions, np.full(count, np.inf))
    # A search is quick if it begins with a good limit, which each round gives to the next.
    bounds, numbers = Bounds(field), np.arange(count)
    field.meter.enter(0, 0)
    bounds.tighten(numbers, next(field.efforts()), 0)
    for stride in _STRIDES:
        own = np.flatnonzero(~bounds.are_settled & (numbers % stride == 0))
        field.meter.enter(np.count_nonzero(bounds.are_settled) / count, len(own) / count)
        bounds.settle(own)
        bounds.spread_from(own, stride - 1, 0)
    return Nearest(bounds.distances, bounds.partners)
