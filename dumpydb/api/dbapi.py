"""The constants, type objects and constructors that PEP 249 asks of a module."""

from __future__ import annotations

import datetime

apilevel = "2.0"
threadsafety = 2  # threads may share a connection, but not a cursor
paramstyle = "qmark"  # and "named"


class _TypeGroup:
    """A type object of PEP 249: equal to each of its type codes in `Cursor.description`."""

    def __init__(self, *codes: str) -> None:
        self._codes = codes

    def __eq__(self, other: object) -> bool:
        return other is self or other in self._codes

    def __hash__(self) -> int:
        return hash(self._codes)


STRING = _TypeGroup("TEXT")
NUMBER = _TypeGroup("INTEGER", "REAL", "BOOLEAN")
DATETIME = _TypeGroup("TIMESTAMP")
BINARY = _TypeGroup()
ROWID = _TypeGroup()

Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime
Binary = bytes
DateFromTicks = Date.fromtimestamp
TimestampFromTicks = Timestamp.fromtimestamp


def TimeFromTicks(ticks: float) -> datetime.time:
    """Return the local time of day at so many seconds since the epoch."""
    return TimestampFromTicks(ticks).time()
