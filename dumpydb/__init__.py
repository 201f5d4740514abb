"""DumpyDB: an embedded database for exact similarity search over data series.

>>> with dumpydb.connect("ecg.dumpy") as db:
...     beats = db.create_table("beats", array)
...     beats.create_index()
...     ids, distances = beats.knn(query, k=10)
"""

from dumpydb.api.connection import Connection, connect
from dumpydb.api.cursor import Cursor
from dumpydb.api.dbapi import (
    BINARY,
    DATETIME,
    NUMBER,
    ROWID,
    STRING,
    Binary,
    Date,
    DateFromTicks,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
    apilevel,
    paramstyle,
    threadsafety,
)
from dumpydb.api.table import Table
from dumpydb.errors import (
    CorruptionError,
    DatabaseError,
    DataError,
    DataWarning,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    ProgrammingError,
    Warning,
)

__version__ = "2.0.0"

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "Binary",
    "Connection",
    "CorruptionError",
    "Cursor",
    "DataError",
    "DataWarning",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "ProgrammingError",
    "Table",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Warning",
    "apilevel",
    "connect",
    "paramstyle",
    "threadsafety",
]
