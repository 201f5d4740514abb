"""A nearest-neighbour request: what is compared, by what distance, and how exactly."""

from __future__ import annotations

import functools
import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from dumpydb.common.arguments import real_number, shown, whole_number
from dumpydb.common.model import MAX_SERIES_LENGTH, Comparison, Series, SeriesColumn, lengths_of
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.times.durations import Duration

_METRICS = ("euclidean", "dtw")
# More than the rounding error of a correlation, so that a hit at exactly the limit is kept.
_CORRELATION_SLACK = 1e-12
_PERCENTAGE = re.compile(r"\s*(?=\.?\d)(\d{0,20})(?:\.(\d{0,40}))?\s*%\s*", re.ASCII)


class SampleCount(NamedTuple):
    """A number of samples, or a share of the query's length: amount / per."""

    amount: int
    per: int = 0

    @classmethod
    def of(cls, name: str, value: object, most_percent: float = math.inf) -> SampleCount:
        """Reads a whole number or a percentage such as '10%'. `name` is for the error."""
        if isinstance(value, str) and (found := _PERCENTAGE.fullmatch(value)):
            decimals = found[2] or ""
            count = cls(int(found[1] + decimals), 100 * 10 ** len(decimals))
            if count.amount * 100 > most_percent * count.per:
                raise ProgrammingError(f"{name} must be at most {most_percent}%, not {value}.")
            return count
        if isinstance(value, str | float) or getattr(value, "dtype", int) in ("f2", "f4"):
            raise ProgrammingError(
                f"{name} must be a whole number of samples or a percentage such as '10%'; "
                f"{shown(value)} is neither, or is ambiguous."
            )
        return cls(whole_number(name, value, 0))

    def samples(self, length: int) -> int:
        """Returns the number of samples for a query of this length, rounded up."""
        return -(-self.amount * length // self.per) if self.per else self.amount


@dataclass(frozen=True)
class WholeRows:
    """The target of NEAR, which compares each row whole."""


@dataclass(frozen=True)
class RestOfRow:
    """The exclusion zone of EXCLUDE ROW: a match excludes every other window of its row."""


@dataclass(frozen=True)
class Windows:
    """MATCHING: every window of the query's length."""

    exclude: SampleCount | Duration | RestOfRow


@dataclass(frozen=True)
class Euclidean:
    pass


@dataclass(frozen=True)
class Dtw:
    """Dynamic time warping within a Sakoe-Chiba band."""

    band: SampleCount  # the public `window`: how far a path may stray from the diagonal

    @classmethod
    def of(cls, window: object) -> Dtw:
        """Returns DTW with the band that `window` gives, in samples or as a percentage."""
        return cls(SampleCount.of("The DTW window", window, most_percent=100))


@dataclass(frozen=True)
class ColumnDefault:
    """No comparison was chosen, so the column's applies."""


@dataclass(frozen=True)
class Exact:
    pass


@dataclass(frozen=True)
class NearestLeaves:
    """An approximation that reads only so many leaves of the index."""

    leaves: int


@dataclass(frozen=True)
class WithinEpsilon:
    """An approximation whose distances are at most (1 + epsilon) times the true ones."""

    epsilon: float


@dataclass(frozen=True)
class LikelyWithinEpsilon:
    """As WithinEpsilon, but promised for only a share `delta` of queries."""

    epsilon: float
    delta: float  # the share of queries


@dataclass(frozen=True)
class Recall:
    """An approximation that finds this share of the true neighbours, on average."""

    recall: float


Target: TypeAlias = WholeRows | Windows
Compared: TypeAlias = WholeRows | int  # whole rows, or windows of this length
Metric: TypeAlias = Euclidean | Dtw
Approximation: TypeAlias = Exact | NearestLeaves | WithinEpsilon | LikelyWithinEpsilon | Recall


# Compared by identity, which is quickest: equal arguments give the same request.
@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The checked options of a search, without its table, queries or filter."""

    target: Target
    metric: Metric
    comparison: Comparison | ColumnDefault
    approximation: Approximation
    k: int  # EVERY_HIT for all within the radius
    radius: float  # infinite if none was given
    min_correlation: float  # minus infinity if none was given
    channels: tuple[object, ...]  # names or positions, as they were listed; none for all

    def compared_with(self, queries: Series) -> Compared:
        """Returns what a filter must select: whole rows, or windows of a length.

        One filter serves every pattern, so the length is that of the shortest.
        """
        if isinstance(self.target, WholeRows):
            return self.target
        return max(int(lengths_of(queries).min(initial=MAX_SERIES_LENGTH)), 1)

    def comparison_in(self, column: SeriesColumn) -> Comparison:
        """Returns the comparison that was chosen, or else the column's."""
        return self.comparison if type(self.comparison) is Comparison else column.comparison

    @property
    def has_radius(self) -> bool:
        """Whether the request limits the distance, directly or by a correlation."""
        return self.radius < math.inf or self.min_correlation > -math.inf

    def radius_in(self, column: SeriesColumn, length: int) -> float:
        """Returns the largest distance of a hit, for a query of `length` steps.

        Normalised series of n samples with correlation c are sqrt(2n(1 - c)) apart.
        """
        if self.min_correlation == -math.inf:
            return self.radius
        if (comparison := self.comparison_in(column)) is not Comparison.NORMALIZED:
            raise ProgrammingError(
                f"A correlation limits only a NORMALIZED search, but this one is "
                f"{comparison.name}. Write USING NORMALIZED (compare='normalized' in Python), or "
                "give a radius."
            )
        samples = length * len(self.listed_channels(column))
        return math.sqrt(2 * samples * (1 - self.min_correlation + _CORRELATION_SLACK))

    def listed_channels(self, column: SeriesColumn) -> list[int]:
        """Returns the positions of the searched channels, in the order that a query has them."""
        listed = [column.channel(each) for each in self.channels]
        if len(set(listed)) < len(listed):
            twice = next(each for each in listed if listed.count(each) > 1)
            raise ProgrammingError(f"Channel {column.channels[twice]} is listed twice.")
        return listed or list(range(column.width))


EVERY_HIT = 2**62


def request_of(channels: object = None, **arguments: object) -> Request:
    """Returns the request for a search's options, given under their public names, or raises."""
    if channels is not None:
        arguments["channels"] = _channels(channels)
    try:
        return _request_of(**arguments)
    except TypeError:  # unhashable, so certainly wrong: let the checks say how
        return _request_of.__wrapped__(**arguments)


def discovery_request(exclude: object = None, **arguments: object) -> Request:
    """Returns the request for motifs, anomalies or a profile.

    By default their windows must not overlap.
    """
    return request_of(matching=True, exclude="100%" if exclude is None else exclude, **arguments)


@functools.lru_cache(maxsize=256, typed=True)
def _request_of(
    *,
    matching: object = False,
    k: object = None,
    radius: object = None,
    min_correlation: object = None,
    exclude: object = None,
    metric: object = "euclidean",
    window: object = None,
    compare: object = None,
    channels: tuple[object, ...] = (),
    **approximation: object,
) -> Request:
    """Checks the options and builds their request, which is cached."""
    if k is None and radius is None and min_correlation is None:
        raise ProgrammingError("A search for all neighbours needs a radius: add WITHIN.")
    return Request(
        approximation=_approximation(**approximation),
        channels=channels,
        comparison=_comparison(compare),
        k=EVERY_HIT if k is None else min(whole_number("k", k, 1), EVERY_HIT),
        metric=_metric(metric, window),
        min_correlation=_min_correlation(min_correlation, radius, _metric(metric, window)),
        radius=math.inf if radius is None else real_number("The radius", radius, 0),
        target=_windows(exclude) if matching else WholeRows(),
    )


def _channels(channels: object) -> tuple[object, ...]:
    """Returns one channel or a list of them as a tuple of names and positions, or raises."""
    is_many = isinstance(channels, Iterable) and not isinstance(channels, str | bytes)
    listed = tuple(channels) if is_many else (channels,)  # type: ignore[arg-type]
    if not listed or isinstance(channels, set | frozenset):
        raise ProgrammingError("channels must be a list of one or more names or positions.")
    for each in listed:
        if isinstance(each, bool) or not isinstance(each, str | numbers.Integral):
            raise ProgrammingError(f"A channel is a name or a position, not {shown(each)}.")
    return listed


def _windows(exclude: object) -> Windows:
    """Returns the target of MATCHING, with the exclusion zone that `exclude` gives."""
    if isinstance(exclude, str) and exclude.strip().lower() == "row":
        return Windows(RestOfRow())
    if duration := Duration.of(exclude):
        return Windows(duration)
    if isinstance(exclude, str) and not _PERCENTAGE.fullmatch(exclude):
        raise ProgrammingError(
            "exclude must be a whole number of samples, a percentage such as '10%', a duration "
            f"such as '1 day', or 'row'; {shown(exclude)} is none of them."
        )
    return Windows(SampleCount.of("exclude", "50%" if exclude is None else exclude))


def _metric(metric: object, window: object) -> Metric:
    """Returns the metric that the options `metric` and `window` ask for, or raises."""
    name = metric.lower() if isinstance(metric, str) else ""
    if name not in _METRICS:
        hint = suggestion(name, _METRICS)
        raise ProgrammingError(f"metric must be 'euclidean' or 'dtw', not {shown(metric)}.{hint}")
    if name == "dtw":
        return Dtw.of("10%" if window is None else window)
    if window is not None:
        raise ProgrammingError("A window goes with the metric 'dtw'; Euclidean distance has none.")
    return Euclidean()


def _min_correlation(correlation: object, radius: object, metric: Metric) -> float:
    """Returns the least correlation of a hit, checked, or minus infinity if none is given."""
    if correlation is None:
        return -math.inf
    if radius is not None:
        raise ProgrammingError("Give only one of radius and min_correlation.")
    if isinstance(metric, Dtw):
        raise ProgrammingError("A DTW distance has no correlation. Give a radius instead.")
    return real_number("The correlation", correlation, -1, 1)


def _comparison(compare: object) -> Comparison | ColumnDefault:
    """Returns the comparison that the option `compare` names, or raises."""
    if compare is None:
        return ColumnDefault()
    name = compare.lower() if isinstance(compare, str) else ""
    name = {"normalised": "normalized", "centred": "centered"}.get(name, name)
    if name not in (names := [each.value for each in Comparison]):
        raise ProgrammingError(
            f"compare must be 'normalized', 'centered' or 'raw', not {shown(compare)}."
            f"{suggestion(name, names)}"
        )
    return Comparison(name)


def _approximation(
    leaves: object = None, epsilon: object = None, delta: object = None, recall: object = None
) -> Approximation:
    """Returns the approximation that these options ask for, or Exact, and refuses a mix."""
    if delta is not None and epsilon is None:
        raise ProgrammingError("delta needs epsilon: it is the share of queries within epsilon.")
    if (leaves is not None) + (epsilon is not None) + (recall is not None) > 1:
        raise ProgrammingError("Give only one of leaves, epsilon and recall.")
    if leaves is not None:
        return NearestLeaves(whole_number("leaves", leaves, 1))
    if recall is not None:
        return Recall(real_number("recall", recall, 0, 1, above=True))
    if epsilon is None:
        return Exact()
    factor = real_number("epsilon", epsilon, 0, 1e9)
    if delta is None:
        return WithinEpsilon(factor)
    return LikelyWithinEpsilon(factor, real_number("delta", delta, 0, 1, above=True))
