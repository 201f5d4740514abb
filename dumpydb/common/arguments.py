"""Checks on the numbers that users give as options, and on which of them are required."""

from __future__ import annotations

import functools
import math
import numbers
import reprlib
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from dumpydb.errors import ProgrammingError

NOT_NUMBERS = bool, np.timedelta64  # though both count as integers
P = ParamSpec("P")
T = TypeVar("T")


def shown(value: object) -> str:
    """Returns a short spelling of a user's value, for an error message."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "so large a number"
    if isinstance(value, np.timedelta64):
        return str(value)
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Returns the option `name` as an int, or raises unless it is one within the bounds."""
    if (
        isinstance(value, int | np.integer)
        and not isinstance(value, NOT_NUMBERS)
        and least <= value <= most
    ):
        return int(value)
    bounds = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
    raise ProgrammingError(f"{name} must be a whole number {bounds}, not {shown(value)}.")


def real_number(
    name: str, value: object, least: float, most: float = math.inf, *, above: bool = False
) -> float:
    """Returns the option `name` as a float, or raises unless it is within the bounds.

    With `above`, `least` itself is refused.
    """
    if isinstance(value, numbers.Real) and not isinstance(value, NOT_NUMBERS):
        try:
            number = float(value)
        except OverflowError:
            number = math.nan
        if least <= number <= most and not (above and number == least):
            return number
    bounds = f"above {least:g}" if above else f"of at least {least:g}"
    bounds += "" if most == math.inf else f" and at most {most:g}"
    raise ProgrammingError(f"{name} must be a number {bounds}, not {shown(value)}.")


def radius_or_correlation(within: Callable[P, T]) -> Callable[P, T]:
    """Lets a `within` method be called with `min_correlation` in place of its required radius."""

    @functools.wraps(within)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        has_radius_by_position = len(args) > 2  # after self and the query
        if kwargs.get("min_correlation") is not None and not has_radius_by_position:
            kwargs.setdefault("radius", None)
        return within(*args, **kwargs)

    return wrapper
