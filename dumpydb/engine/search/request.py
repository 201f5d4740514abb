"""A nearest-neighbour request, checked once."""

from __future__ import annotations

import functools
import math
import re
from typing import NamedTuple

from dumpydb.arguments import real_number, shown, whole_number
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.kernels.search import Settings

_METRICS = ("euclidean", "dtw")
_PERCENTAGE = re.compile(r"\s*(?=\.?\d)(\d{0,20})(?:\.(\d{0,40}))?\s*%\s*", re.ASCII)
_ALL = 2**62


class SampleCount(NamedTuple):
    """A number of samples, or a share of the query's length: amount / per."""

    amount: int
    per: int = 0

    @classmethod
    def of(cls, name: str, value: object, most_percent: float = math.inf) -> SampleCount:
        if isinstance(value, str) and (found := _PERCENTAGE.fullmatch(value)):
            decimals = found[2] or ""
            span = cls(int(found[1] + decimals), 100 * 10 ** len(decimals))
            if span.amount * 100 > most_percent * span.per:
                raise ProgrammingError(f"{name} must be at most {most_percent}%, not {value}.")
            return span
        if isinstance(value, str | float) or getattr(value, "dtype", int) in ("f2", "f4"):
            raise ProgrammingError(
                f"{name} must be a whole number of samples or a percentage such as '10%'; "
                f"{shown(value)} is neither, or is ambiguous."
            )
        return cls(whole_number(name, value, 0))

    def samples(self, length: int) -> int:
        return -(-self.amount * length // self.per) if self.per else self.amount


class Request(NamedTuple):
    k: int | None  # None: all within the radius
    window: SampleCount | None  # None: Euclidean
    radius: float
    leaves: int | None
    epsilon: float | None
    delta: float | None
    recall: float | None
    exclude: SampleCount | None  # None: whole rows, not MATCHING

    @classmethod
    def of(
        cls,
        *,
        k: object,
        metric: object = "euclidean",
        window: object = None,
        radius: object = None,
        leaves: object = None,
        epsilon: object = None,
        delta: object = None,
        recall: object = None,
        matching: bool = False,
        exclude: object = None,
    ) -> Request:
        if k is None and radius is None:
            raise ProgrammingError("A search for all neighbours needs a radius: add WITHIN.")
        if exclude is not None and not matching:
            raise ProgrammingError("EXCLUDE goes with MATCHING, not with NEAR.")
        if delta is not None and epsilon is None:
            raise ProgrammingError(
                "delta needs epsilon: it is the share of queries within epsilon."
            )
        if (leaves is not None) + (epsilon is not None) + (recall is not None) > 1:
            raise ProgrammingError("Give only one of leaves, epsilon and recall.")
        return cls(
            None if k is None else whole_number("k", k, 1),
            _window(metric, window),
            math.inf if radius is None else real_number("The radius", radius, 0),
            None if leaves is None else whole_number("leaves", leaves, 1),
            None if epsilon is None else real_number("epsilon", epsilon, 0, 1e9),
            None if delta is None else real_number("delta", delta, 0, 1, above=True),
            None if recall is None else real_number("recall", recall, 0, 1, above=True),
            SampleCount.of("exclude", "50%" if exclude is None else exclude) if matching else None,
        )

    @property
    def matching(self) -> bool:
        return self.exclude is not None


def _window(metric: object, window: object) -> SampleCount | None:
    name = metric.lower() if isinstance(metric, str) else ""
    if name not in _METRICS:
        hint = suggestion(name, _METRICS)
        raise ProgrammingError(f"metric must be 'euclidean' or 'dtw', not {shown(metric)}.{hint}")
    if name == "dtw":
        return dtw_window("10%" if window is None else window)
    if window is not None:
        raise ProgrammingError("A window goes with the metric 'dtw'; Euclidean distance has none.")
    return None


def dtw_window(value: object) -> SampleCount:
    return SampleCount.of("The DTW window", value, most_percent=100)


@functools.lru_cache(maxsize=256)
def settings_for(request: Request, length: int) -> Settings:
    return Settings(
        k=min(request.k or _ALL, _ALL),
        radius=request.radius,
        window=min(request.window.samples(length), length - 1) if request.window else 0,
        exclusion=min(request.exclude.samples(length), 2**32 - 1) if request.exclude else 0,
        epsilon=request.epsilon or 0.0,
        leaves=min(request.leaves or 0, _ALL),
    )
