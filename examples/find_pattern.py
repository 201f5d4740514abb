"""A pattern search: where else in a long recording does this shape occur?

python examples/find_pattern.py
"""

import numpy as np

import dumpydb

PLACES = [31_000, 120_500, 250_250]


def main() -> None:
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, 200)
    knock = np.sin(30 * time) * np.exp(-3 * time)
    recording = rng.standard_normal(300_000).cumsum()
    for place, strength in zip(PLACES, (40, 90, 60), strict=True):
        recording[place : place + len(knock)] += strength * knock

    with dumpydb.connect() as db:
        recordings = db.create_table("recordings", [recording])
        recordings.create_index(pattern_length=len(knock))  # optional: without it, a scan
        _, starts, distances = recordings.match(knock, k=5)
    for start, distance in zip(starts, distances, strict=True):
        print(f"sample {start}: distance {distance:.2f}")


if __name__ == "__main__":
    main()
