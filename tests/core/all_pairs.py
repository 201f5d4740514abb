"""Motifs, anomalies and profiles from the matrix of all distances, as their definitions say."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.oracle import distances, znorm


class AllPairs:
    def __init__(self, recordings, length, span, window=0, normalize=True, allows=None):
        """`recordings` maps ids to series. Those windows that are eligible go by their number."""
        ids, starts, windows = [], [], []
        for row_id, series in sorted(recordings.items()):
            if np.shape(series)[-1] < length:
                continue
            own = sliding_window_view(np.atleast_2d(series), length, axis=1).swapaxes(0, 1)
            kept = ~np.isnan(own).any(axis=(1, 2))
            kept &= (own != own[:, :, :1]).any(axis=(1, 2)) | (not normalize)
            kept &= True if allows is None else allows(row_id, np.arange(len(own)))
            ids += [row_id] * kept.sum()
            starts += np.flatnonzero(kept).tolist()
            windows += list(own[kept])
        self.ids, self.starts = np.array(ids, int), np.array(starts, int)
        self.windows = np.array(windows, np.float64)
        self.too_close = (self.ids == self.ids[:, None]) & (
            abs(self.starts - self.starts[:, None]) < max(span, 1)
        )
        self.matrix = self._matrix(window, normalize).reshape(len(ids), len(ids))

    def _matrix(self, window, normalize):
        compared = znorm(self.windows) if normalize and len(self.ids) else self.windows
        if len(self.ids) < 1500:
            return np.array([distances(compared, one, window, normalize=False) for one in compared])
        assert not window
        flat = compared.reshape(len(self.ids), -1)
        squares = (flat**2).sum(axis=1)
        return np.sqrt(np.maximum(squares + squares[:, None] - 2 * (flat @ flat.T), 0))

    def neighbours(self):
        allowed = np.where(self.too_close, np.inf, self.matrix)
        return allowed.min(axis=1, initial=np.inf), allowed.argmin(axis=1) if len(allowed) else []

    def anomalies(self, k):
        nearest, partners = self.neighbours()
        taken = []
        for one in np.argsort(-nearest, kind="stable"):
            if len(taken) < k and nearest[one] < np.inf and not self.too_close[one, taken].any():
                taken.append(one)
        return self._columns([(one, partners[one]) for one in taken])

    def motifs(self, k):
        left, taken = (
            np.where(self.too_close | np.tri(len(self.ids), dtype=bool), np.inf, self.matrix),
            [],
        )
        while len(taken) < k and left.min(initial=np.inf) < np.inf:
            taken.append(np.unravel_index(left.argmin(), left.shape))
            gone = self.too_close[list(taken[-1])].any(axis=0)
            left[gone], left[:, gone] = np.inf, np.inf
        return self._columns(taken)

    def profile(self, count):
        """Of a single recording that has `count` windows."""
        nearest, partners = self.neighbours()
        found, starts, have_one = np.full(count, np.nan), np.full(count, -1), nearest < np.inf
        found[self.starts[have_one]] = nearest[have_one]
        starts[self.starts[have_one]] = self.starts[np.array(partners, int)[have_one]]
        return found, starts

    def _columns(self, pairs):
        a, b = np.array(pairs, int).reshape(-1, 2).T
        return self.ids[a], self.starts[a], self.matrix[a, b], self.ids[b], self.starts[b]


def assert_pairs(found, expected, tolerance=1e-9):
    for name, own, true in zip(found._fields, found, expected, strict=True):
        np.testing.assert_allclose(own, true, rtol=tolerance, atol=tolerance, err_msg=name)
