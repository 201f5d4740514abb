"""Sliding dot products by NumPy's FFT, for the scans in which no bound prunes.

This is the step that MASS is built on (Mueen et al., "The Fastest Similarity Search Algorithm for
Time Series Subsequences under Euclidean Distance"). For example, the shape (1, -1) slid along the
segment (3, 1, 4, 1) gives (2, -3, 3), and a last value that has wrapped round and is not used.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from dumpydb.common.model import Array

_REMEMBERED_BYTES = 2**25
# A transform of size n moves its result by at most about 6 log2(n) roundings of its norm (Higham,
# Accuracy and Stability of Numerical Algorithms, chapter 24), and a correlation takes two.
_ROUNDINGS_A_PASS = 13
# With more, the many shifts of a smooth match look alike, and cost more than float64 does.
_MOST_ROUNDINGS = 2**13


class Spectrum(NamedTuple):
    """A shape's conjugate Fourier transform, and the most error of a correlation with it."""

    conjugate: Array
    roundings: float


Spectra: TypeAlias = dict[int, Spectrum]


def _spectrum_of(shape: Array, size: int) -> Spectrum:
    """Returns the spectrum of a shape padded to `size`, in float32 if that is precise enough."""
    conjugate = np.fft.rfft(shape.astype(np.float64), size).conj() * size
    # A segment's norm is at most sqrt(size) times its largest sample.
    roundings = (
        _ROUNDINGS_A_PASS * math.log2(size) * float(np.abs(conjugate).max()) / math.sqrt(size)
    )
    if roundings > _MOST_ROUNDINGS:
        return Spectrum(conjugate, roundings * 2.0**-29)
    return Spectrum(conjugate.astype(np.complex64), roundings)


def correlate(segments: Array, shape: Array, key: int, known: Spectra) -> float:
    """Replaces each segment by its sliding dot products with `shape`, and returns the most error.

    The error is in units of 2^-24 of the largest sample. `known` keeps the shapes' spectra by their
    `key`. Several threads may run this at once.
    """
    size = segments.shape[1]
    with np.errstate(all="ignore"):  # a helper thread has none of the call's settings
        spectrum = known.get(key) or _spectrum_of(shape, size)
        if len(known) * spectrum.conjugate.nbytes < _REMEMBERED_BYTES:
            known[key] = spectrum
        samples = segments.astype(spectrum.conjugate.real.dtype, copy=False)
        # Unless it has a factor to apply, NumPy transforms float32 as float64, at half the speed.
        product = np.fft.rfft(samples, norm="forward")
        product *= spectrum.conjugate
        np.fft.irfft(product, size, out=samples)
        if samples is not segments:
            segments[:] = samples
    return spectrum.roundings
