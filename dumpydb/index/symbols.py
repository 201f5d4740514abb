"""The alphabet of SAX: equally likely cells of the standard normal distribution.

Two bits give the breakpoints -0.67, 0 and 0.67, so a segment whose mean is 0.4 has the symbol 2.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from dumpydb.common.model import Array


@functools.cache
def breakpoints(bits: int) -> Array:
    """Returns the boundaries between the 2**bits symbols, in ascending order."""
    from statistics import NormalDist

    return np.array([NormalDist().inv_cdf(cell / 2**bits) for cell in range(1, 2**bits)])


@functools.cache
def midpoints(bits: int) -> Array:
    """Returns the value that stands for each of the 2**bits symbols: the middle of its cell.

    An outer cell has no middle, so it takes its breakpoint, moved out by the next cell's width.
    """
    cuts = breakpoints(bits)
    outer = 2 * cuts[-1] - cuts[-2] if bits > 1 else math.sqrt(2 / math.pi)
    return np.concatenate([[-outer], (cuts[1:] + cuts[:-1]) / 2, [outer]])
