"""Independent answers: float64 brute force, written for clarity and not for speed."""

from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is not here")


def walks(count, length, seed=0):
    steps = np.random.default_rng(seed).standard_normal((count, length))
    return steps.cumsum(axis=1).astype(np.float32)


def znorm(rows):
    rows = np.asarray(rows, np.float64)
    centred = rows - rows[..., :1]
    span = np.abs(centred).max(axis=-1, keepdims=True)
    centred = centred / np.where(span == 0, 1, span)
    centred -= centred.mean(axis=-1, keepdims=True)
    return centred / np.where(span == 0, 1, centred.std(axis=-1, keepdims=True))


def distances(rows, query, window=0, normalize=True):
    """From `query` to each row: DTW with this radius, which at 0 is Euclidean distance."""
    prepare = znorm if normalize else lambda values: np.asarray(values, np.float64)
    rows, query = prepare(rows), prepare(query)
    if window == 0:
        return np.sqrt(((rows - query) ** 2).sum(axis=1))
    length = len(query)
    previous = np.full((length + 1, len(rows)), np.inf)
    previous[0] = 0
    for i in range(length):
        current = np.full_like(previous, np.inf)
        for j in range(max(0, i - window), min(length, i + window + 1)):
            best = np.minimum(np.minimum(previous[j], previous[j + 1]), current[j])
            current[j + 1] = (rows[:, i] - query[j]) ** 2 + best
        previous = current
    return np.sqrt(previous[length])


def assert_nearest(found, ids, true_distances, k, tolerance=1e-9):
    """`found` is the k nearest, in order; rows that tie to within rounding may swap."""
    found_ids, found_distances = found
    scale = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(found_distances, np.sort(true_distances)[:k], **scale)
    true = dict(zip(np.asarray(ids).tolist(), true_distances, strict=True))
    np.testing.assert_allclose(found_distances, [true[i] for i in found_ids.tolist()], **scale)
    pairs = list(zip(found_distances.tolist(), found_ids.tolist(), strict=True))
    assert pairs == sorted(pairs)
    assert len(set(found_ids.tolist())) == len(found_ids)


def matches(recordings, pattern, k, span, window=0, normalize=True, radius=np.inf):
    """The greedy rule over every window; `recordings` maps ids to series."""
    everything = []
    for row_id, series in recordings.items():
        if len(series) >= len(pattern):
            found = distances(sliding_window_view(series, len(pattern)), pattern, window, normalize)
            everything += [(d, row_id, start) for start, d in enumerate(found.tolist())]
    taken = []
    for distance, row_id, start in sorted(everything):
        if len(taken) == k or distance > radius:
            break
        if all(row_id != other or abs(start - at) >= span for _, other, at in taken):
            taken.append((distance, row_id, start))
    return taken


def metric(window):
    return {"metric": "dtw", "window": window} if window else {}
