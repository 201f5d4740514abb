"""Single values as text, for the shell and for notebooks."""

from __future__ import annotations

import datetime

from dumpydb.sql.expr.conversions import interval_text


def full_text(value: object) -> str:
    """Returns a value other than NULL or a series as text, with all its digits."""
    if isinstance(value, datetime.timedelta):
        return interval_text(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def short_text(value: object) -> str:
    """Returns a value as text for display, with a float rounded.

    A float gets six significant digits, or as many as keep the whole part and two decimals.
    """
    if not isinstance(value, float):
        return full_text(value)
    text = f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"
    return f"{text}.0" if text.lstrip("-").isdigit() else text
