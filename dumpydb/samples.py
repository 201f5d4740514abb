"""The refusal of a sample that cannot be stored or searched for."""

from __future__ import annotations

import math
from typing import Any

from dumpydb.errors import DataError


def bad_sample(place: str, position: int, value: Any) -> DataError:
    number = float(value)
    what = "NaN" if math.isnan(number) else "infinity" if math.isinf(number) else f"{number:g}"
    rule = "are too large for float32" if math.isfinite(number) else "are not allowed in a series"
    subject = "Such values" if math.isfinite(number) else "NaN and infinity"
    return DataError(f"{place} has {what} at position {position}. {subject} {rule}.")
