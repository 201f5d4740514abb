"""The generator `random_walks`."""

from __future__ import annotations

import numbers
from collections.abc import Iterator

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import MAX_SERIES_LENGTH, Batch, Schema
from dumpydb.errors import ProgrammingError
from dumpydb.formats.row_batches import Source


def random_walks(count: int, length: int, seed: int | None, control: Control) -> Source:
    """Returns a Source of `count` random walks: running sums of standard normal steps.

    A seed gives the same rows under any memory limit.
    """
    _check_whole("count", count, 0, 2**40)
    _check_whole("length", length, 1, MAX_SERIES_LENGTH)
    if seed is not None:
        _check_whole("seed", seed, 0, 2**64 - 1)

    def batches() -> Iterator[Batch]:
        generator = np.random.default_rng(seed)
        rows = max(1, min(control.buffer_bytes, 2**25) // (4 * length))
        for start in range(0, count, rows):
            control.report("Generating", start / count)
            steps = generator.standard_normal((min(rows, count - start), length), np.float32)
            yield Batch(np.cumsum(steps, axis=1, out=steps))

    return Source(Schema.of_series(int(length)), batches())


def _check_whole(name: str, value: object, low: int, high: int) -> None:
    """Refuses an argument of random_walks unless it is an integer from `low` to `high`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not low <= int(value) <= high:  # type: ignore[call-overload]
        raise ProgrammingError(
            f"The {name} of random_walks must be a whole number from {low} to {high:,}, "
            f"not {value!r}."
        )
