"""An anomaly finder: the series that lie farthest from their nearest neighbours.

python examples/anomalies.py
"""

import numpy as np

import dumpydb

DAYS, READINGS, NEIGHBOURS = 5000, 96, 5
OUTAGES = [700, 2345, 4100]


def daily_loads() -> np.ndarray:
    """A morning and an evening peak each day; on three days the power is off for hours."""
    rng = np.random.default_rng(0)
    hours = np.linspace(0, 24, READINGS)
    morning, evening = rng.normal(8, 0.5, (DAYS, 1)), rng.normal(19, 0.7, (DAYS, 1))
    loads = 1 + np.exp(-((hours - morning) ** 2) / 3) + 1.5 * np.exp(-((hours - evening) ** 2) / 5)
    for day, first in zip(OUTAGES, (10, 45, 70), strict=True):
        loads[day, first : first + 12] = 0
    return loads + rng.normal(0, 0.05, loads.shape)


def main() -> None:
    loads = daily_loads()
    with dumpydb.connect() as db:
        days = db.create_table("days", loads)
        days.create_index()
        _, distances = days.knn(loads, k=NEIGHBOURS + 1)  # each day finds itself first
    scores = distances[:, -1]
    for day in scores.argsort()[::-1][:5]:
        print(f"day {day}: {scores[day] / np.median(scores):.1f} times the usual distance")


if __name__ == "__main__":
    main()
