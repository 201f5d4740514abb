"""The period of a series: after how many samples a series repeats itself.

It follows YIN (de Cheveigné and Kawahara, "YIN, a fundamental frequency estimator for speech and
music", JASA 2002). Let d(lag) be the mean squared difference between samples that far apart, and
the *ratio* be d(lag) over the mean of d at all lags up to it. For 0 1 2 0 1 2 ...

    lag      1    2    3    4
    d        2    2    0    2
    ratio    1    1    0    4/3

The ratio stays near 1 for noise, and near 2 for a random walk. The period is the first lag at which
it dips further below 1 than chance explains, and nearly as far as it ever does.
"""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array

NO_PERIOD = 0
_FEWEST_STEPS = 6
_STANDARD_ERRORS = 4  # by which a dip must pass chance
_SHALLOWEST_DIP = 0.15
_SHARE_OF_DEEPEST_DIP = 0.8  # that the first one needs, as multiples of a period dip as deeply
_MULTIPLES = 4  # of a lag, which together place its dip more exactly than it does alone
_ROUNDING = 1e-12  # of a variance: if a trend leaves less, that is float32's rounding


def periods_of(series: Array) -> Array:
    """Returns the period of each of these (rows, channels, time), in steps, or NO_PERIOD."""
    if series.shape[-1] < _FEWEST_STEPS:
        return np.full(len(series), NO_PERIOD)
    return _first_dips(*_differences(series.astype(np.float64)))


def _differences(series: Array) -> tuple[Array, Array]:
    """Returns d at the lags 1 to half the length, and the pairs of samples behind each value.

    `series` is (rows, channels, time). Each channel loses its trend and is scaled to a variance of
    1, and d is their mean. Gaps are left out.
    """
    length, are_known = series.shape[-1], ~np.isnan(series)
    values = _standardized(np.where(are_known, series, 0), are_known)
    size = 1 << (length + length // 2).bit_length()
    own, squares, known = (np.fft.rfft(each, size) for each in (values, values**2, are_known))

    def at_each_lag(spectrum: Array) -> Array:
        return np.fft.irfft(spectrum.sum(axis=1), size)[:, 1 : length // 2 + 2]

    varies = values.any(axis=-1, keepdims=True)
    sums = at_each_lag(2 * (squares * known.conj()).real - 2 * abs(own) ** 2)
    pairs = at_each_lag(abs(known) ** 2 * varies).round()
    return np.where(pairs > 0, np.maximum(sums, 0) / np.maximum(pairs, 1), 2), pairs


def _standardized(values: Array, are_known: Array) -> Array:
    """Returns each channel less its least-squares line, over its deviation. A gap gives 0."""
    counts = np.maximum(are_known.sum(axis=-1, keepdims=True), 1)

    def mean(each: Array) -> Array:
        return each.sum(axis=-1, keepdims=True) / counts

    values = values / np.maximum(abs(values).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    times = np.arange(values.shape[-1]) * are_known
    times, values = (times - mean(times)) * are_known, (values - mean(values)) * are_known
    rest = values - times * mean(times * values) / np.maximum(mean(times**2), np.finfo(float).tiny)
    variance = mean(rest**2)
    varies = variance > _ROUNDING * mean(values**2)
    return rest * varies / np.sqrt(np.where(varies, variance, 1))


def _first_dips(differences: Array, pairs: Array) -> Array:
    """Returns the lag of each row's first real dip, or NO_PERIOD if it has none."""
    lags, rows = np.arange(1, differences.shape[1] + 1), np.arange(len(differences))[:, np.newaxis]
    means = differences.cumsum(axis=1) / lags
    ratios = np.where(means > 0, differences / np.where(means > 0, means, 1), 1)
    # Bartlett's formula gives the standard error of an autocorrelation from those at shorter lags.
    squares = (1 - differences / 2) ** 2
    errors = np.sqrt((1 + 2 * (squares.cumsum(axis=1) - squares)) / np.maximum(pairs, 1))
    are_real = ratios < np.minimum(np.exp(-_STANDARD_ERRORS * errors), 1 - _SHALLOWEST_DIP)
    deepest = np.where(are_real, 1 - ratios, 0).max(axis=1, keepdims=True)
    firsts = 1 + (are_real & (1 - ratios >= _SHARE_OF_DEEPEST_DIP * deepest)).argmax(axis=1)

    # The dip goes on past the first lag that is deep enough, and noise blurs its bottom.
    firsts = firsts[:, np.newaxis]
    in_dip = (lags >= firsts - firsts // 8) & (lags <= firsts + firsts // 4)
    totals = np.zeros_like(ratios)
    for multiple in range(1, _MULTIPLES + 1):
        fits = (multiple == 1) | (multiple * (firsts + firsts // 4) <= len(lags))
        totals += fits * ratios[rows, np.minimum(multiple * lags, len(lags)) - 1] / multiple**2
    bottoms = 1 + np.where(in_dip, totals, np.inf).argmin(axis=1)
    return np.where(deepest[:, 0] > 0, bottoms, NO_PERIOD)
