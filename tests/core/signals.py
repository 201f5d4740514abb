"""Recordings that are awkward in different ways."""

import numpy as np

from tests.oracle import walks


def signal(kind, length, seed):
    """In float32, so that it is stored as it is; or else in need of float64."""
    chance = np.random.default_rng(seed)
    noise, walk = chance.standard_normal(length), walks(1, length, seed)[0].astype(float)
    if kind == "counter":
        return 1e9 + 0.25 + np.round(walk * 50)
    steps = np.arange(length)
    values = {
        "walk": walk,
        "noise": noise,
        "beats": np.exp(-((steps % 83 - 40) ** 2) / 9) + np.sin(steps / 300) / 4 + noise / 30,
        "hum": np.sin(steps * 2.2) * (2 + np.sin(steps / 50)) + noise / 5,
        "offset": 3e5 + walk,
        "spikes": walk + 10.0 ** chance.integers(1, 12, length) * (chance.random(length) < 0.001),
        "flat": np.where(steps // 700 % 2, walk, np.round(walk[steps // 700 * 700])),
        "gaps": np.where((steps % 1901 < 3) | (steps // 500 == 3), np.nan, walk),
        "tiny": walk * 1e-12,
        "huge": walk * 1e12,
    }[kind]
    return values.astype(np.float32).astype(float)


KINDS = [
    "walk",
    "noise",
    "beats",
    "hum",
    "offset",
    "spikes",
    "flat",
    "gaps",
    "counter",
    "tiny",
    "huge",
]
