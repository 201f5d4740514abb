"""Logs in local time, whose clock goes back an hour each autumn."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from dumpydb.formats.scratch import Scratch
from dumpydb.formats.text.timestamps import SECOND
from dumpydb.model import Ragged

_HOUR = 3600 * SECOND


def set_backs(times: Ragged, scratch: Scratch) -> list[int]:
    """Where each repeated hour starts; nowhere, if anything else is out of order too.

    The clock then goes back by an hour less its usual step. Lines that are merely misplaced
    leave a step forward as long as the step back.
    """
    values, found = times.values, []
    for part in scratch.slices(max(len(values) - 1, 0)):
        at = part.start + 1 + np.flatnonzero(np.diff(values[part.start : part.stop + 1]) < 0)
        series = np.searchsorted(times.offsets, at, "right") - 1
        is_inside = at > times.offsets[series]
        at, series = at[is_inside], series[is_inside]
        back = values[at - 1] - values[at]
        before = values[at - 1] - values[np.maximum(at - 2, times.offsets[series])]
        after = values[np.minimum(at + 1, times.offsets[series + 1] - 1)] - values[at]
        step = np.maximum(before, after)
        if not ((step <= back) & (back < _HOUR) & (2 * np.abs(back + step - _HOUR) <= step)).all():
            return []
        found += at.tolist()
    return found


def hold(times: Ragged, starts: list[int]) -> None:
    """Stop the clock at each of `starts` until it has caught up, as stored times never go back."""
    values = times.values
    for start, following in pairwise([*starts, len(values)]):
        end = min(following, times.offsets[np.searchsorted(times.offsets, start, "right")])
        later = values[start:end]
        later[: np.searchsorted(later, values[start - 1])] = values[start - 1]
