"""The table of the functions of series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dumpydb.common.control import Control
from dumpydb.sql.expr.series import measures, parts, series_math, transforms
from dumpydb.sql.expr.series.gathered import ABSENT, Gathered, taken_or_null
from dumpydb.sql.expr.series.joining import join
from dumpydb.sql.expr.series.matrix_profile import distance_profile, profile
from dumpydb.sql.expr.series.stamping import with_times
from dumpydb.sql.expr.series_vectors import once_if_alike
from dumpydb.sql.expr.vectors import Constant, Vector

# These give a series, and read nothing yet.
_LAZY: dict[str, Callable[..., Vector]] = {
    "channel": transforms.channel,
    "diff": transforms.diff,
    "resample": transforms.resample,
    "sax": transforms.sax,
    "slice": parts.slice_of,
    "smooth": transforms.smooth,
    "tail": parts.tail,
    "with_times": with_times,
    "znorm": transforms.znorm,
}
# These read the series, and take the Control before their operands.
_READING: dict[str, Callable[..., Vector]] = {
    "correlation": measures.correlation,
    "distance_profile": distance_profile,
    "dtw": measures.dtw,
    "euclidean": measures.euclidean,
    "max_sample": partial(measures.extreme, "max"),
    "mean": partial(measures.statistic, series_math.mean),
    "min_sample": partial(measures.extreme, "min"),
    "period": measures.period,
    "profile": profile,
    "sample_at": parts.sample_at,
    "std": partial(measures.statistic, series_math.std),
    "time_at": lambda control, *operands: parts.time_at(*operands),
}
GIVING_SERIES = frozenset([*_LAZY, "distance_profile", "profile"])
# A parameter that is one operand of these is read with the channels of the other.
OF_TWO_SERIES = frozenset(["correlation", "distance_profile", "dtw", "euclidean", "profile"])
SERIES_FUNCTIONS = frozenset([*_LAZY, *_READING])
# The operators and functions of numbers or text that give a series when they are given one.
_OPERATORS = ("+", "-", "*", "/", "%", "||", "NEGATE")
_OF_NUMBERS = ("abs", "ceil", "exp", "floor", "ln", "log10", "pow", "round", "sqrt")
EXTENDED_TO_SERIES = frozenset([*_OPERATORS, *_OF_NUMBERS])


def series_function(name: str, operands: Sequence[Vector], control: Control) -> Vector:
    """Calls the function of series that has this name. A NULL operand gives NULL."""
    if name != "with_times" and _has_null(operands):
        return Constant(None, operands[0].size)
    return _skipping_nulls(_LAZY.get(name) or partial(_READING[name], control), operands)


def extended(name: str, function: Callable[..., Vector], operands: Sequence[Vector]) -> Vector:
    """Applies an operator, or a `function` of single values, to series: sample by sample."""
    if _has_null(operands):
        return Constant(None, operands[0].size)
    on_series = join if name == "||" else partial(transforms.sample_by_sample, function)
    return _skipping_nulls(on_series, operands)


def _skipping_nulls(function: Callable[..., Vector], operands: Sequence[Vector]) -> Vector:
    """Calls `function` on the rows whose series are not NULL, and gives NULL in the others.

    Only an outer join, or a UNION, makes a series NULL in some rows.
    """
    flags = [operand.nulls() for operand in operands if isinstance(operand, Gathered)]
    if not any(each.any() for each in flags):
        return once_if_alike(function, operands)
    are_known = ~np.logical_or.reduce(flags)
    known = np.flatnonzero(are_known)
    result = once_if_alike(function, [operand.take(known) for operand in operands])
    return taken_or_null(result, np.where(are_known, are_known.cumsum() - 1, ABSENT))


def _has_null(operands: Sequence[Vector]) -> bool:
    return any(operand.kind == "NULL" for operand in operands)
