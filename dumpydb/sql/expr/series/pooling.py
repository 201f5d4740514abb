"""Computes mean, std, min and max over the samples of all the series in a group together.

The standard deviation comes from each row's size, mean and deviation, by the law of total variance.
The rows [1, 3] and [5, 7] have means 2 and 6, and each a variance of 1. The means' own variance is
4, so that of [1, 3, 5, 7] is 1 + 4 = 5.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Series
from dumpydb.sql.expr.series import series_math
from dumpydb.sql.expr.series.measures import measured
from dumpydb.sql.expr.series_vectors import SeriesVector


def _group_extremes(
    operation: np.ufunc, control: Control, series: SeriesVector, groups: Array, count: int
) -> Array:
    """Returns each group's least (np.fmin) or greatest (np.fmax) sample; NaN if it has none."""

    def of_rows(rows: Series) -> Array:
        return series_math.reduced(operation, series_math.all_samples(rows, series.may_have_gaps))

    extremes = np.full(count, np.nan)
    operation.at(extremes, groups, measured(control, of_rows, series))
    return extremes


def _group_moments(
    control: Control, series: SeriesVector, groups: Array, count: int
) -> tuple[Array, Array]:
    """Returns each group's mean and standard deviation, from those of its rows.

    The variance is the weighted mean of the rows' variances plus the variance of their means. A
    group of equal rows gets exactly their figures.
    """

    def of_rows(rows: Series) -> Array:
        samples = series_math.all_samples(rows, series.may_have_gaps)
        return np.column_stack([samples.lengths, series_math.moments(samples)])

    figures = measured(control, of_rows, series, shape=(3,))
    are_filled = figures[:, 0] > 0
    (sizes, means, deviations), groups = figures[are_filled].T, groups[are_filled]

    def average(values: Array) -> Array:
        return np.bincount(groups, sizes * values, count) / np.bincount(groups, sizes, count)

    mean = np.zeros(count)
    mean[groups] = means
    mean += average(means - mean[groups])
    spreads = np.hypot(deviations, means - mean[groups])
    scales = np.full(count, np.finfo(np.float64).tiny)  # not 0, which would give NaN
    np.maximum.at(scales, groups, spreads)
    return mean, scales * np.sqrt(average((spreads / scales[groups]) ** 2))


# Each takes series that are not NULL, the group of each and the number of groups. It gives NaN for
# a group without samples.
POOLED: dict[str, Callable[[Control, SeriesVector, Array, int], Array]] = {
    "max_sample": partial(_group_extremes, np.fmax),
    "mean": lambda *arguments: _group_moments(*arguments)[0],
    "min_sample": partial(_group_extremes, np.fmin),
    "std": lambda *arguments: _group_moments(*arguments)[1],
}
