"""The settings of SET and of `connect`."""

from __future__ import annotations

import contextlib
import datetime
import math
import re

import numpy as np

from dumpydb.common.arguments import real_number, shown, whole_number
from dumpydb.common.control import MAX_THREADS, Control, TimeLimit
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.times.durations import Duration

SETTINGS = ("threads", "memory_limit", "time_limit")
MIN_MEMORY_LIMIT = 2**20
NO_FILE_ACCESS = "This connection was opened with file_access=False, so it cannot use other files."


def apply_setting(control: Control, name: str, value: object) -> None:
    """Checks the value of the setting `name`, and sets it in `control`."""
    if name.lower() == "threads":
        control.threads = whole_number("threads", value, 1, MAX_THREADS)
    elif name.lower() == "memory_limit":
        size = _parse_size(value) if isinstance(value, str) else value
        if not isinstance(size, int | np.integer) or not MIN_MEMORY_LIMIT <= size < 2**63:
            raise ProgrammingError("memory_limit must be a size of 1MB or more, such as '4GB'.")
        control.memory_limit = int(size)
    elif name.lower() == "time_limit":
        control.time_limit = time_limit_of(value)
    else:
        hint = suggestion(name, SETTINGS) or f" The settings are {', '.join(SETTINGS)}."
        raise ProgrammingError(f"There is no setting {name}.{hint}")


def time_limit_of(value: object) -> TimeLimit:
    """Returns the limit given as seconds, a duration's text or a timedelta; 0 or None for none."""
    if (duration := Duration.of(value)) is not None:
        return TimeLimit(float(duration.microseconds) / 1e6)
    seconds = 0 if value is None or _is_zero_duration(value) else value
    with contextlib.suppress(ProgrammingError):
        return TimeLimit(real_number("time_limit", seconds, 0) or math.inf)
    raise ProgrammingError(
        "time_limit must be a number of seconds, a duration such as '2 s', or 0 for no limit, "
        f"not {shown(value)}."
    )


def _is_zero_duration(value: object) -> bool:
    if isinstance(value, str):
        return re.fullmatch(r"0+(\.0*)? *[a-z]*", value.strip().lower()) is not None
    return isinstance(value, datetime.timedelta | np.timedelta64) and not value


def _parse_size(text: str) -> int | None:
    """Returns the bytes in a size such as "4GB", or None. KB, like KiB, is 1,024 bytes."""
    parts = re.fullmatch(r"([0-9]{1,20}(?:\.[0-9]+)?) *(?:([KMGT])I?)?B?", text.strip().upper())
    return int(float(parts[1]) * 1024 ** " KMGT".index(parts[2] or " ")) if parts else None
