"""Answers worked out in float64 NumPy, with none of the product's code."""

import numpy as np


def walks(count, length, seed=0):
    steps = np.random.default_rng(seed).standard_normal((count, length))
    return np.cumsum(steps, axis=1).astype(np.float32)


def distances(rows, query, radius=0):
    """Between z-normalised series, under DTW; a radius of 0 is the Euclidean distance."""
    both = np.vstack([query, rows]).astype(np.float64)
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    length = len(query)
    costs = np.full((length + 1, length + 1, len(rows)), np.inf)
    costs[0, 0] = 0
    for i in range(length):
        for j in range(max(0, i - radius), min(length, i + radius + 1)):
            before = np.minimum.reduce([costs[i, j], costs[i, j + 1], costs[i + 1, j]])
            costs[i + 1, j + 1] = before + (both[0, i] - both[1:, j]) ** 2
    return np.sqrt(costs[-1, -1])
