"""What `database/` holds, and how it was written. Never write it again: its age is its purpose."""

import datetime
import tempfile
from pathlib import Path

import numpy as np

import dumpydb

START = datetime.datetime(2024, 2, 29, 12)


def series(number, length):
    """Whole numbers from a fixed recurrence, so that no library's version can change them."""
    state, values = number * 7919 + 1, [0]
    for _ in range(length - 1):
        state = (state * 48271) % 2147483647
        values.append(values[-1] + state % 201 - 100)
    return np.array(values, np.float64)


def scalars(number):
    if number % 7 == 0:
        return (None,) * 5
    moment = START + datetime.timedelta(hours=number % 1000, microseconds=number)
    return number - 2**40, number / 8, f"été {number}", number % 2 == 0, moment


DELETED = range(5, 200, 9)
PLAIN = {i: series(i, 40) for i in [*range(200), 10**12, 500] if i not in DELETED}
FUZZY = {i: series(i, 9) + 1e9 * (i == 3) for i in range(120) if i % 10 != 4}
RECORDINGS = {0: series(1, 600), 2: series(3, 257)}


def write(path):
    with dumpydb.connect(path) as db, tempfile.TemporaryDirectory() as folder:
        db.execute(
            "CREATE TABLE Plain "
            "(i INTEGER, r REAL, t TEXT, shape SERIES(40), b BOOLEAN, at TIMESTAMP)"
        )
        insert = "INSERT INTO plain (id, shape, i, r, t, b, at) VALUES (?, ?, ?, ?, ?, ?, ?)"
        rows = [(i, series(i, 40), *scalars(i)) for i in [*range(200), 10**12, 500]]
        db.executemany(insert, rows[:190])
        db.execute("CREATE INDEX ON plain WITH (leaf_size = 30, segments = 4)")
        db.executemany(insert, rows[190:200])  # into the leaves' tails
        db.executemany(insert, rows[200:])  # left waiting
        db.table("plain").delete(DELETED)

        fuzzy = db.create_table(
            "fuzzy", [series(i, 9) + 1e9 * (i == 3) for i in range(120)], normalize=False
        )
        fuzzy.create_index(leaf_size=20, segments=3, fuzzy=0.4)
        db.execute("DELETE FROM fuzzy WHERE id % 10 = 4")

        lines = ["sensor,time,value"]
        for number, length in enumerate([600, 50, 257]):
            for at, value in enumerate(series(number + 1, length)):
                lines.append(f"s{number},{START + datetime.timedelta(minutes=at)},{value}")
        (Path(folder) / "long.csv").write_text("\n".join(lines))
        recordings = db.create_table("recordings", Path(folder) / "long.csv")
        recordings.create_index(pattern_length=20, leaf_size=100, segments=4)
        recordings.delete([1])
