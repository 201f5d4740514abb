"""Respells a WFDB header so that wfdb reads it as it is meant.

wfdb matches a line against a pattern. At a character that it does not expect, as in the unit `a.u.`
or the rate `1e+03`, it silently takes defaults for the remaining fields.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from dumpydb.errors import DataError
from dumpydb.formats.collection import cited

_REAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WHOLE = r"([-+]?\d+)(?:\.0*)?"
_RATE = rf"(?!-)({_REAL})(?:/\S*)?"  # the rest is a counter's, which times no sample
_FORMAT = r"\d+(?:x\d+)?(?::\d+)?(?:\+\d+)?"
_GAIN = rf"({_REAL})?(?:\({_WHOLE}\))?(?:/(\S*)|([^\W\d]\S*))?"
_START = r"\d\d?(?::\d\d?){0,2}(?:\.\d+)?(?: \d\d?/\d\d?/\d{1,4})?"
_USUAL_UNIT = "mV"


class PlainHeader(NamedTuple):
    """A WFDB header respelled for the wfdb library, and what was taken out of it."""

    text: bytes
    units: list[str]  # of each signal
    unread_start: str  # what stands in place of the time and date, if it is neither


def plain_header(content: bytes, where: str) -> PlainHeader:
    """Returns a WFDB header respelled so that wfdb reads it rightly, or raises DataError."""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    lines = [
        (line.strip(), f"{where}, line {number}")
        for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip()[:1] not in ("", "#")
    ]
    if not lines:
        raise DataError(f"{where} holds no signals.")
    record, unread_start = _record_line(*lines[0])
    if "/" in record.split()[0]:
        rest, units = [line for line, _ in lines[1:]], []
    else:
        signals = [_signal_line(*each) for each in lines[1:]]
        rest, units = [line for line, _ in signals], [unit for _, unit in signals]
    return PlainHeader("\n".join([record, *rest]).encode("ascii", "ignore"), units, unread_start)


def _field(pattern: str, word: str, meaning: str, place: str) -> re.Match[str]:
    """Returns the match of `word` with `pattern`, or raises DataError that it is not `meaning`."""
    if found := re.fullmatch(pattern, word):
        return found
    raise DataError(f"{place}: {cited(word)} is not {meaning}. Correct the header.")


def _record_line(line: str, place: str) -> tuple[str, str]:
    """Returns a header's first line respelled, and its start time if that is unreadable."""
    words = line.partition(" #")[0].split()
    if len(words) > 1:
        _field(r"\d+", words[1], "a number of signals", place)
    if len(words) > 2:
        rate = float(_field(_RATE, words[2], "a rate", place)[1])
        words[2] = _field(_REAL, np.format_float_positional(rate), "a rate", place)[0]
    if len(words) > 3:
        words[3] = _field(r"(\d+)(?:\.0*)?", words[3], "a number of samples", place)[1]
    start = " ".join(words[4:6])
    if start and not re.fullmatch(_START, start):
        return " ".join(words[:4]), start
    return " ".join([*words[:4], re.sub(r"(\.\d{6})\d+", r"\1", start)]), ""


def _signal_line(line: str, place: str) -> tuple[str, str]:
    """Returns a header's line for one signal, respelled without its unit, and the unit."""
    words = line.split(None, 3)
    if len(words) > 1:
        _field(_FORMAT, words[1], "a signal format", place)
    if len(words) < 3:
        return line, _USUAL_UNIT
    gain, baseline, unit, bare_unit = _field(_GAIN, words[2], "a gain", place).groups()
    numbers: list[int] = []  # resolution, zero, first value, checksum and block size
    name = "".join(words[3:])
    while len(numbers) < 5 and (found := re.match(rf"{_WHOLE}(?:\s+|$)", name)):
        numbers.append(int(found[1]))
        name = name[found.end() :]
    if len(numbers) < 3 and re.search(rf"^{_REAL}(?:\s|$)|\s{_REAL}\s+{_REAL}(?:\s|$)", name):
        _field(_WHOLE, name.split()[0], "a whole number, and a unit cannot hold a space", place)
    zero = numbers[1] if len(numbers) > 1 else 0
    first = numbers[2] if len(numbers) > 2 else zero
    scale = _field(_REAL, repr(float(gain or 0)), "a gain", place)[0]
    plain = f"{words[0]} {words[1]} {scale}({int(baseline or zero)}) 0 {zero} {first} 0 0 {name}"
    return plain, re.sub("[\u00b5\u03bc]", "u", unit or bare_unit or _USUAL_UNIT)
