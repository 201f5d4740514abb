"""How people write numbers, missing values and lists of numbers, and what a cell looks like."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array
from dumpydb.convert.arrow import arrow_of, numpy_of
from dumpydb.formats.notation import FORMULA_START
from dumpydb.formats.text.timestamps import TIME_PATTERN

EITHER_DECIMAL = ".,"  # for a file that has shown no fraction yet, and does not group digits

_MISSING = (
    r"(?i)^(|[-+]?nan|na|n/a|n\.a\.?|<na>|nat|null|none|nil|missing|\?|-+|\x{2013}|\x{2014}|\.+"
    r"|: ?[a-z]{0,3}|\\n|#n/a|#na|#nv|#div/0!|#value!|#num!|#ref!|#null!|#name\?"
    r"|-?1\.#(ind|qnan)0*)$"
)
_PLAIN = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
# The flags of statistics offices, in their order, less those that spell units such as ns and bn.
_FLAG = r"( b?d?e?f?p?r?u?| [EPR]| ?\([a-zA-Z]\)| ?\*+)$"
_BELOW = r"^< ?"
_CURRENCY = r"[$\x{20ac}\xa3\xa5]"
_NUMPY_SCALAR = r"np\.(?:float|u?int)\d+\(([^)]*)\)"  # as NumPy 2 prints the items of a list
_LIST = (
    r"""(?is)^[\[{]\s*["']?([-+]?[\d.]+(e[-+]?\d+)?|nan|null|none)["']?([,\s].*)?[\]}]$"""
    rf"|^\[{_NUMPY_SCALAR}.*\]$"
    r"|^\[\s*\]$|^(-?[\d.]+(e[-+]?\d+)?(, ?| +)){2,}-?[\d.]+(e[-+]?\d+)?$"
)
NESTED_LIST = r"(?i)^\[\s*\[\s*([-+\d.]|nan|null|none)[^\"'{]*\]\s*\]$"


class Kind(enum.IntEnum):
    """What a cell, or most of a column, holds."""

    EMPTY = 0
    NUMBER = 1
    TIME = 2
    LIST = 3
    TEXT = 4


def matches(text: pa.Array, pattern: str) -> Array:
    """Returns for each cell whether it matches the regular expression. NULL does not."""
    found = pc.match_substring_regex(text, pattern)
    return numpy_of(pc.and_kleene(found, found.is_valid()))


def spells_missing(text: pa.Array) -> Array:
    """Returns for each cell whether it is NULL, blank or a usual mark such as "NA"."""
    return matches(pc.utf8_trim_whitespace(text), _MISSING) | numpy_of(text.is_null())


def is_among(text: pa.Array, words: Sequence[str]) -> Array:
    """Returns for each cell whether, trimmed of spaces, it is one of `words`."""
    if not words:
        return np.zeros(len(text), bool)
    return numpy_of(pc.is_in(pc.utf8_trim_whitespace(text), pa.array(words, text.type)))


def unmarked(bad: Array, text: pa.Array, words: Sequence[str]) -> Array:
    """Those of the `bad` positions in `text` that hold none of the `words` for a missing sample."""
    return bad[~is_among(text.take(arrow_of(bad)), words)] if words else bad


def kinds_of(text: pa.Array, columns: Array | None = None) -> Array:
    """Returns the Kind of each cell, under either decimal mark.

    Given each cell's column, one such as "<5" is a number only in a column that has bare ones too.
    """
    kinds = np.full(len(text), Kind.NUMBER, np.int8)
    rest = np.flatnonzero(~matches(text, _PLAIN))
    if len(rest):
        text = pc.utf8_trim_whitespace(text.take(arrow_of(rest)))
        bare = _without_remarks(text)
        is_number = matches(_plain(bare, "."), _PLAIN) | matches(_plain(bare, ","), _PLAIN)
        tests = [spells_missing(text), matches(text, TIME_PATTERN), is_number, matches(text, _LIST)]
        kinds[rest] = np.select(tests, [Kind.EMPTY, Kind.TIME, Kind.NUMBER, Kind.LIST], Kind.TEXT)
        marked = rest[(kinds[rest] == Kind.NUMBER) & matches(text, f"{_BELOW}|{_FLAG}")]
        if columns is not None and len(marked):
            kinds[marked] = Kind.TEXT
            kinds[marked[np.isin(columns[marked], columns[kinds == Kind.NUMBER])]] = Kind.NUMBER
    return kinds


def majority(kinds: Array, columns: Array, width: int) -> Array:
    """Returns each column's commonest Kind, given the kind and the column of each cell.

    Empty cells have no vote. Text loses a tie, so that a bad cell stays a bad cell.
    """
    votes = np.bincount(columns * len(Kind) + kinds, minlength=width * len(Kind))
    votes = votes.reshape(width, len(Kind))
    votes[:, Kind.EMPTY] = 0
    return votes.argmax(axis=1)


def _plain(text: pa.Array, decimal: str) -> pa.Array:
    """Returns numbers respelled as a program writes them, without grouping, currency or percent.

    Other text is left so that it fails to parse.
    """
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\u2212", "-")
    text = pc.utf8_trim_whitespace(text)
    data = text.buffers()[2].to_pybytes() if len(text) and text.buffers()[2] else b""
    group = {".": r"[, '\x{2019}]", ",": r"[. '\x{2019}]"}.get(decimal, " ")
    for trigger, pattern, replacement in (
        (rb"[$\xe2\xc2]", rf"^([-(]?){_CURRENCY} ?| ?{_CURRENCY}$", r"\1"),
        (rb"%", r"^([-+]?[\d.,]+) ?%$", r"\1e-2"),  # the value that a spreadsheet holds
        (rb"\(", r"^\(([\d.,' ]+)\)$", r"-\1"),
        (rb"-", r"^([\d.,' ]+)-$", r"-\1"),
        (rb"[dD][-+]", r"^([-+]?[\d.]+)[dD]([-+]\d+)$", r"\1e\2"),  # Fortran
    ):
        if re.search(trigger, data):
            text = pc.replace_substring_regex(text, pattern, replacement)
    grouped = pc.match_substring_regex(
        text, rf"^[-+]?[1-9]\d?\d?({group}\d\d\d)+([{decimal}]\d*)?$"
    )
    if pc.any(grouped).as_py():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    if decimal == ",":
        text = pc.replace_substring(text, ".", "!")
    return text if decimal == "." else pc.replace_substring(text, ",", ".")


def parse_numbers(text: pa.Array, decimal: str = ".") -> tuple[Array, Array]:
    """Returns the cells as float64, NaN where missing or bad, and the bad cells' positions."""
    no_faults = np.empty(0, np.int64)
    try:
        swapped = text
        if decimal == ",":
            swapped = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
        return numpy_of(swapped.cast(pa.float64())), no_faults
    except pa.ArrowInvalid:
        pass
    is_simple = matches(swapped, _PLAIN)
    values = np.full(len(text), np.nan)
    values[is_simple] = numpy_of(swapped.filter(arrow_of(is_simple)).cast(pa.float64()))
    rest = np.flatnonzero(~is_simple)
    rest = rest[~spells_missing(text.take(arrow_of(rest)))]
    if len(rest):
        plain = _plain(text.take(arrow_of(rest)), decimal)
        is_number = matches(plain, _PLAIN)
        values[rest[is_number]] = numpy_of(plain.filter(arrow_of(is_number)).cast(pa.float64()))
        rest = rest[~is_number]
    return values, rest


def _without_remarks(text: pa.Array) -> pa.Array:
    """Returns the cells without a leading "<" or a trailing flag, as in "<1" and "4.7 p"."""
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(text), f"{_BELOW}|{_FLAG}", "")


class ParsedSamples(NamedTuple):
    """The numbers in some cells, and which cells were bad or had more than a number."""

    values: Array  # float64, with NaN where a cell is missing or bad
    bad: Array  # positions
    remarked: Array  # the positions of cells such as "<1" and "4.7 p"


def parse_samples(text: pa.Array, decimal: str, missing_words: Sequence[str]) -> ParsedSamples:
    """Parses cells as samples: as `parse_numbers` does, but "4.7 p" is 4.7 and "<1" is 0.5."""
    values, odd = parse_numbers(text, decimal)
    odd = unmarked(odd, text, missing_words)
    if not len(odd):
        return ParsedSamples(values, odd, odd)
    cells = text.take(arrow_of(odd))
    numbers, _ = parse_numbers(_without_remarks(cells), decimal)
    is_below = matches(cells, r"^\s*<")
    values[odd] = np.where(is_below, np.where(numbers > 0, numbers / 2, np.nan), numbers)
    is_bad = np.isnan(values[odd])
    return ParsedSamples(values, odd[is_bad], odd[~is_bad])


def list_items(text: pa.Array) -> pa.Array:
    """Splits cells such as "[1, 2]", "[1. 2.]", "{1,2}" or "1,2" into lists of texts."""
    if pc.any(pc.starts_with(text, "[np.")).as_py():
        text = pc.replace_substring_regex(text, _NUMPY_SCALAR, r"\1")
    text = pc.utf8_trim(text, "[]{}() \t\r\n,")
    lists = pc.split_pattern(text, ",")
    has_commas = pc.match_substring(text, ",")
    if not pc.all(has_commas).as_py():
        lists = pc.if_else(has_commas, lists, pc.ascii_split_whitespace(text))
    return lists


def defused(text: pa.Array) -> pa.Array:
    """Returns the cells with an apostrophe before any that a spreadsheet would run as a formula."""
    return pc.replace_substring_regex(text, f"^({FORMULA_START})", r"'\1")


def without_defusing(text: pa.Array) -> pa.Array:
    """Returns the cells without the apostrophes that `defused` put before formulas."""
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    return pc.replace_substring_regex(text, f"^'({FORMULA_START})", r"\1")
