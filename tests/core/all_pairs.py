"""Motifs, anomalies and profiles from the matrix of all distances, as their definitions say."""

import numpy as np

from tests.core.judged_pairs import Windows
from tests.oracle import distances, znorm


class AllPairs:
    def __init__(self, recordings, length, span, window=0, normalize=True, allows=None):
        """`recordings` maps ids to series. Those windows that are eligible go by their number."""
        own = Windows(recordings, length, "normalized" if normalize else "raw", allows)
        self.ids, self.starts = own.ids, own.starts
        self.windows, self.too_close = own.samples.astype(np.float64), own.too_close_to(own, span)
        self.matrix = self._matrix(window, normalize).reshape(len(own), len(own))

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
