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
    """From `query` to each row: DTW with this radius, which at 0 is Euclidean distance.

    A 2-D query is (channels, time), and its channels share one path.
    """
    prepare = znorm if normalize else lambda values: np.asarray(values, np.float64)
    query = prepare(np.atleast_2d(query))
    rows = np.reshape(rows, (-1, *query.shape))
    parts = np.array_split(rows, 1 + rows.size // 2**15)  # each of which fits the processor's cache
    parts = (prepare(np.ascontiguousarray(part)) for part in parts)
    if window == 0:
        return np.sqrt(np.concatenate([((part - query) ** 2).sum(axis=(1, 2)) for part in parts]))
    length, rows = query.shape[1], np.concatenate(list(parts))
    rows, query = np.ascontiguousarray(rows.T), query.T[:, :, np.newaxis]  # time, channel, row
    totals = np.full((length + 1, rows.shape[2]), np.inf)  # one line of the table, after a border
    totals[0] = 0
    for i in range(length):
        first, end = max(0, i - window), min(length, i + window + 1)
        costs = ((rows[i] - query[first:end]) ** 2).sum(axis=1)
        from_above = np.minimum(totals[first:end], totals[first + 1 : end + 1])
        totals[first] = np.inf
        for j, cost, above in zip(range(first, end), costs, from_above, strict=True):
            totals[j + 1] = cost + np.minimum(above, totals[j])
    return np.sqrt(totals[length])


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


def matches(recordings, pattern, k, span, window=0, normalize=True, radius=np.inf, allows=None):
    """The greedy rule over every window without a gap; `recordings` maps ids to series."""
    everything, length = [], np.shape(pattern)[-1]
    for row_id, series in recordings.items():
        if np.shape(series)[-1] >= length:
            windows = sliding_window_view(np.atleast_2d(series), length, axis=1).swapaxes(0, 1)
            is_gap = np.isnan(np.atleast_2d(series)).any(axis=0)
            starts = np.flatnonzero(~sliding_window_view(is_gap, length).any(axis=1))
            starts = starts if allows is None else starts[allows(row_id, starts)]
            found = distances(windows, pattern, window, normalize)[starts]
            everything += zip(found.tolist(), [row_id] * len(starts), starts.tolist(), strict=True)
    taken = []
    for distance, row_id, start in sorted(everything):
        if len(taken) == k or distance > radius:
            break
        if all(row_id != other or abs(start - at) >= span for _, other, at in taken):
            taken.append((distance, row_id, start))
    return taken


def assert_matches(found, expected, tolerance=1e-9):
    ids, starts, found_distances = found
    assert list(zip(ids.tolist(), starts.tolist(), strict=True)) == [each[1:] for each in expected]
    true = [each[0] for each in expected]
    np.testing.assert_allclose(found_distances, true, rtol=tolerance, atol=tolerance)


def channel_walks(count, channels, length, seed=0):
    return walks(count * channels, length, seed).reshape(count, channels, length)


def metric(window):
    return {"metric": "dtw", "window": window} if window else {}
