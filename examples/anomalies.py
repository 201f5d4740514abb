"""The unusual days of a recording, in one statement.

python examples/anomalies.py [FILE]

FILE has a timestamp and a value on each line. Without one, a household's power use is made up.
"""

import sys

import numpy as np

import dumpydb

DAYS, READINGS = 365, 96
OUTAGES = [70, 234, 310]


def power_use() -> dict[str, np.ndarray]:
    """A morning and an evening peak each day; on three days the power is off for hours."""
    rng = np.random.default_rng(0)
    hours = np.linspace(0, 24, READINGS)
    morning, evening = rng.normal(8, 0.5, (DAYS, 1)), rng.normal(19, 0.7, (DAYS, 1))
    loads = 1 + np.exp(-((hours - morning) ** 2) / 3) + 1.5 * np.exp(-((hours - evening) ** 2) / 5)
    for day, first in zip(OUTAGES, (28, 45, 70), strict=True):
        loads[day, first : first + 12] = 0
    times = np.datetime64("2025-01-01") + np.arange(loads.size) * np.timedelta64(15, "m")
    return {"time": times, "load": loads.ravel() + rng.normal(0, 0.05, loads.size)}


def main() -> None:
    with dumpydb.connect() as db:
        db.create_table("log", sys.argv[1] if sys.argv[1:] else power_use())
        for time, distance in db.execute(
            "SELECT ANOMALIES 3 time, distance FROM log LENGTH '1 day'"
        ):
            print(f"The 24 hours from {time} are {distance:.1f} from the most similar ones.")


if __name__ == "__main__":
    main()
