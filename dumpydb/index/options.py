"""The options of CREATE INDEX."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from dumpydb.common.arguments import real_number, shown, whole_number
from dumpydb.common.model import MAX_SERIES_LENGTH, Schema
from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.kernels.summaries import MAX_SEGMENTS


class IndexOptions(NamedTuple):
    """The options of one index, with their defaults."""

    segments: int = 16
    bits: int = 8
    leaf_size: int = 10_000
    alpha: float = 0.2
    min_fill: float = 0.5
    max_fill: float = 3.0
    pack_below: float = 1.0
    pack_demotion: float = 0.7
    fuzzy: float = 0.0
    max_copies: int = 3
    root: str = "adaptive"
    split: str = "adaptive"
    pattern_length: int | None = None

    @property
    def makes_copies(self) -> bool:
        """Whether the index is fuzzy, and so lists some entries in neighbouring leaves too."""
        return self.fuzzy > 0 and self.max_copies > 0

    def plan_sizes(self, size: int, available: int) -> range:
        """Returns how many segments a node of `size` entries may split on: the paper's Equation 3.

        Only `available` segments have a bit left to split on.
        """
        fewest = math.ceil(math.log2(size / (self.max_fill * self.leaf_size)))
        most = math.floor(math.log2(size / (self.min_fill * self.leaf_size)))
        fewest = min(max(fewest, 1), available)
        return range(fewest, max(min(most, available), fewest) + 1)

    def max_demoted(self, plan: int) -> int:
        """Returns in how many bits a pack's child keys may differ, under the split `plan`."""
        return math.floor(self.pack_demotion * plan.bit_count() + 1e-9)


INDEX_DEFAULTS: dict[str, Any] = IndexOptions()._asdict()
INDEX_CHOICES = {"split": ("adaptive", "binary", "full"), "root": ("adaptive", "full")}


def _choice(name: str, value: object) -> str:
    """Returns the value of option `name` in lower case, or raises if it is not one of its words."""
    choices = INDEX_CHOICES[name]
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise ProgrammingError(f"{name} must be {' or '.join(map(repr, choices))}, not {shown(value)}.")


def _usual_segments(channels: int) -> int:
    """Returns the default number of SAX segments for series with so many channels.

    Each channel gets whole segments if it can, so that a search on some of them keeps its bounds.
    """
    if channels == 1:
        return int(INDEX_DEFAULTS["segments"])
    return min(max(24 // channels, 4) * channels, MAX_SEGMENTS)


def checked_options(given: Mapping[str, object], table: str, schema: Schema) -> IndexOptions:
    """Returns the options of CREATE INDEX with defaults filled in, or raises at a bad one."""
    given = {name.lower(): value for name, value in given.items()}
    for name in given.keys() - INDEX_DEFAULTS.keys():
        hint = suggestion(name, INDEX_DEFAULTS) or f" The options are {', '.join(INDEX_DEFAULTS)}."
        raise ProgrammingError(f"There is no index option {name}.{hint}")
    chosen = {**INDEX_DEFAULTS, **given}
    length, pattern_length = schema.series.fixed_length, chosen["pattern_length"]
    if pattern_length is not None:
        length = whole_number("pattern_length", pattern_length, 1, length or MAX_SERIES_LENGTH)
    if length is None:
        raise ProgrammingError(
            f"Table {table} holds recordings of any length, so its index needs the length of the "
            "patterns to find: give the option pattern_length, and search with MATCHING."
        )
    split = _choice("split", chosen["split"])
    samples = length * schema.series.width
    segments = given.get("segments", min(_usual_segments(schema.series.width), samples))
    min_fill = real_number("min_fill", chosen["min_fill"], 0.001, 1000)
    return IndexOptions(
        segments=whole_number("segments", segments, 1, min(samples, MAX_SEGMENTS)),
        bits=whole_number("bits", chosen["bits"], 1, 8),
        leaf_size=whole_number("leaf_size", chosen["leaf_size"], 1, 2**31),
        alpha=real_number("alpha", chosen["alpha"], 0, 1000),
        min_fill=min_fill,
        max_fill=real_number("max_fill", chosen["max_fill"], min_fill, 1000),
        pack_below=real_number("pack_below", chosen["pack_below"], 0, 1),
        pack_demotion=real_number("pack_demotion", chosen["pack_demotion"], 0, 1),
        fuzzy=real_number("fuzzy", chosen["fuzzy"], 0, 1),
        max_copies=whole_number("max_copies", chosen["max_copies"], 0, 64),
        # The baselines split their root on every segment, as iSAX and TARDIS do.
        root=_choice("root", given.get("root", chosen["root"] if split == "adaptive" else "full")),
        split=split,
        pattern_length=None if pattern_length is None else length,
    )
