"""The output modes. All but `box` print every value in full, so that it reads back the same."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from dumpydb.common.model import Array, Ragged
from dumpydb.common.wording import UNSAFE, printable, unique_names
from dumpydb.formats.notation import FORMULA_START, needs_all_digits
from dumpydb.plots.cell_text import full_text
from dumpydb.shell.box import box
from dumpydb.shell.output import Output
from dumpydb.shell.printout import Printout, Row
from dumpydb.shell.terminal import display_width

MODES = ("box", "csv", "json", "markdown", "line")

_BEFORE_FORMULA = re.compile(f"^(?={FORMULA_START})")
_NEEDS_CSV_QUOTES = re.compile(r'^$|[",;\t\r\n]')
# An underscore inside a word is not emphasis.
_MARKDOWN_SYNTAX = re.compile(r"[\\|`*\[\]<>&~$]|(?<![^\W_])_|_(?![^\W_])")


def show(result: Printout, mode: str, output: Output) -> None:
    """Writes a result to `output` in one of the MODES."""
    if mode == "box":
        output.write(box(result, output.screen))
    elif mode == "csv":
        output.write_data(_csv(result))
    else:
        output.write(
            {"json": _json, "markdown": _markdown, "line": _name_value_lines}[mode](result)
        )


def _series_text(series: Array) -> str:
    """Returns a series as a JSON array, with just enough digits to read back the same."""
    if series.ndim == 2:
        return f"[{', '.join(map(_series_text, series))}]"
    are_finite = np.isfinite(series)
    samples = series if are_finite.all() else series[are_finite]
    row = Ragged(samples, np.array([0, len(samples)]))
    if series.dtype == np.float32 and needs_all_digits(row).any():
        series = series.astype(np.float64)
    text = f"[{', '.join(series.astype(str).tolist())}]"
    return text if are_finite.all() else text.replace("nan", "null").replace("inf", "9e999")


def _full_text(value: Any) -> str:
    """Returns any value, a series or NULL too, as printable text with all its digits."""
    if isinstance(value, np.ndarray):
        return _series_text(value)
    return "NULL" if value is None else printable(full_text(value))


def _unique_column_names(result: Printout) -> list[str]:
    """Returns the columns' names with repeats numbered, as a program might keep only one of two."""
    return unique_names([field.name for field in result.fields])


def _csv(result: Printout) -> Iterator[str]:
    """Yields a result as lines of CSV, starting with the header."""
    yield ",".join(map(_csv_cell, _unique_column_names(result)))
    for row in result.rows:
        yield ",".join(map(_csv_cell, row))


def _csv_cell(value: Any) -> str:
    """Returns one value as a CSV cell. Text that a spreadsheet would run gets a ' before it.

    NULL is an empty cell and empty text is a quoted one, which the csv module cannot write.
    """
    if value is None:
        return ""
    text = _BEFORE_FORMULA.sub("'", value) if isinstance(value, str) else _full_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_CSV_QUOTES.search(text) else text


def _json(result: Printout) -> Iterator[str]:
    """Yields a result as a JSON array of objects, one row to a line."""
    labels = list(map(_json_value, _unique_column_names(result)))
    line = ""
    for row in result.rows:
        pairs = (f"{label}: {_json_value(value)}" for label, value in zip(labels, row, strict=True))
        if line:
            yield line + ","
        line = (" {" if line else "[{") + ", ".join(pairs) + "}"
    yield (line or "[") + "]"


def _json_value(value: Any) -> str:
    """Returns one value as JSON that is safe to print on a terminal."""
    if isinstance(value, np.ndarray):
        return _series_text(value)
    if isinstance(value, float) and not math.isfinite(value):
        # JSON has no word for these. Parsers read 9e999 as infinity.
        return "null" if math.isnan(value) else "9e999" if value > 0 else "-9e999"
    text = json.dumps(value, ensure_ascii=False, default=full_text)
    return UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def _markdown(result: Printout) -> Iterator[str]:
    """Yields a result as the lines of a Markdown table."""
    yield _markdown_row([field.name for field in result.fields])
    yield "|" + "|".join("---:" if field.is_number else "---" for field in result.fields) + "|"
    yield from map(_markdown_row, result.rows)


def _markdown_row(row: Row) -> str:
    """Returns one line of a Markdown table, with Markdown's syntax escaped in text."""
    cells = (
        printable(_MARKDOWN_SYNTAX.sub(r"\\\g<0>", value))
        if isinstance(value, str)
        else _full_text(value)
        for value in row
    )
    return f"| {' | '.join(cells)} |"


def _name_value_lines(result: Printout) -> Iterator[str]:
    """Yields a result as a "name = value" line for each cell, with a blank line between rows."""
    names = [printable(field.name) for field in result.fields]
    widest = max(map(display_width, names))
    labels = [" " * (widest - display_width(name)) + name for name in names]
    for number, row in enumerate(result.rows):
        if number:
            yield ""
        for label, value in zip(labels, row, strict=True):
            yield f"{label} = {_full_text(value)}"
