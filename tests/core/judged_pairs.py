"""Anomalies, motifs and profiles against a reference, from the matrix of all distances."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.oracle import distances


def as_compared(windows, compare):
    windows = np.asarray(windows, np.float64)
    if compare == "raw":
        return windows
    windows = windows - windows[..., :1]
    windows = windows - windows.mean(axis=-1, keepdims=True)
    if compare == "centered":
        return windows
    deviations = windows.std(axis=-1, keepdims=True)
    return windows / np.where(deviations > 0, deviations, 1)


class Windows:
    """The eligible windows of some recordings, given by id, in the order of id and start."""

    def __init__(self, recordings, length, compare, allows=None):
        ids, starts, windows = [], [], []
        for row_id, series in sorted(recordings.items()):
            if np.shape(series)[-1] < length:
                continue
            own = sliding_window_view(np.atleast_2d(series), length, axis=1).swapaxes(0, 1)
            kept = ~np.isnan(own).any(axis=(1, 2))
            kept &= (own != own[:, :, :1]).any(axis=(1, 2)) | (compare != "normalized")
            kept &= True if allows is None else allows(row_id, np.arange(len(own)))
            ids += [row_id] * kept.sum()
            starts += np.flatnonzero(kept).tolist()
            windows += list(own[kept])
        self.ids, self.starts = np.array(ids, int), np.array(starts, int)
        self.samples = np.array(windows)
        self.compared = as_compared(self.samples, compare) if windows else self.samples

    def __len__(self):
        return len(self.ids)

    def too_close_to(self, other, span):
        are_near = abs(self.starts[:, None] - other.starts) < max(span, 1)
        return (self.ids[:, None] == other.ids) & are_near


class JudgedPairs:
    """`relation` is "other" for another table, "same", "past", or "lower ids" for whole rows."""

    def __init__(self, judged, reference, span, relation, window=0):
        self.judged, self.reference, self.span = judged, reference, span
        self.matrix = np.empty((len(judged), len(reference)))
        for number, one in enumerate(judged.compared if len(reference) else ()):
            self.matrix[number] = distances(reference.compared, one, window, False)
        self.crossed = judged.too_close_to(reference, span) & (relation != "other")
        self.barred = self.crossed.copy()
        if relation == "past":
            self.barred |= judged.ids[:, None] != reference.ids
            self.barred |= judged.starts[:, None] < reference.starts
        if relation == "lower ids":
            self.barred |= judged.ids[:, None] < reference.ids

    def neighbours(self, rank=1):
        left, every = np.where(self.barred, np.inf, self.matrix), np.arange(len(self.judged))
        if not left.size:
            return np.full(len(every), np.inf), every
        too_close = self.reference.too_close_to(self.reference, self.span)
        for _ in range(rank):
            partners = left.argmin(axis=1)
            nearest = left[every, partners]
            left[too_close[partners]] = np.inf
        return nearest, partners

    def anomalies(self, k, rank=1, beyond=-1):
        nearest, partners = self.neighbours(rank)
        too_close, taken = self.judged.too_close_to(self.judged, self.span), []
        for one in np.argsort(-nearest, kind="stable"):
            if len(taken) < k and beyond < nearest[one] < np.inf:
                taken += [] if too_close[one, taken].any() else [one]
        return self._columns([(one, partners[one]) for one in taken])

    def motifs(self, k):
        left, taken = np.where(self.barred, np.inf, self.matrix), []
        own, theirs = (each.too_close_to(each, self.span) for each in (self.judged, self.reference))
        while len(taken) < k and left.min(initial=np.inf) < np.inf:
            one, other = np.unravel_index(left.argmin(), left.shape)
            taken.append((one, other))
            left[own[one] | self.crossed[:, other]] = np.inf
            left[:, theirs[other] | self.crossed[one]] = np.inf
        return self._columns(taken)

    def profile(self, count):
        """Of a single judged recording that has `count` windows."""
        nearest, partners = self.neighbours()
        found, starts, have_one = np.full(count, np.nan), np.full(count, -1), nearest < np.inf
        found[self.judged.starts[have_one]] = nearest[have_one]
        starts[self.judged.starts[have_one]] = self.reference.starts[partners[have_one]]
        return found, starts

    def _columns(self, pairs):
        a, b = np.array(pairs, int).reshape(-1, 2).T
        own, theirs = self.judged, self.reference
        return own.ids[a], own.starts[a], self.matrix[a, b], theirs.ids[b], theirs.starts[b]
