"""Series drawn with characters: sparklines, and curves in Braille dots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dumpydb.model import Array

BARS = "▁▂▃▄▅▆▇"  # a full block would run into the sparkline above it

BLANK_BRAILLE = 0x2800
DOT_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # a character is 4 dots by 2


def sparkline(series: Array, width: int) -> str:
    """At most `width` bars, each as high as the mean of its stretch of the series."""
    if not len(series):
        return ""
    edges = np.linspace(0, len(series), min(width, len(series)) + 1).astype(np.int64)
    # Rounding in the sums must not draw a shape on a constant series.
    if series.min() == series.max():
        return BARS[len(BARS) // 2] * (len(edges) - 1)
    means = np.add.reduceat(series, edges[:-1], dtype=np.float64) / np.diff(edges)
    heights = np.nan_to_num((means - means.min()) / (np.ptp(means) or 1))
    return "".join(BARS[level] for level in np.rint(heights * (len(BARS) - 1)).astype(int))


def braille(shares: Sequence[Array], width: int, height: int) -> tuple[Array, Array]:
    """Draw curves whose values run from 0 (bottom) to 1 (top) over one another.

    Returns two arrays of `height` by `width`: the code points, and which curve gives each its
    colour (the first that passes through it).
    """
    codes = np.full((height, width), BLANK_BRAILLE)
    owners = np.zeros((height, width), np.int64)
    for number, curve in reversed(list(enumerate(shares))):
        dots = _dots(curve, 2 * width, 4 * height).reshape(height, 4, width, 2)
        bits = (dots * DOT_BITS[:, None, :]).sum(axis=(1, 3))
        # A character has one colour, so a curve replaces those behind it rather than joining them.
        codes = np.where(bits, BLANK_BRAILLE + bits, codes)
        owners[bits > 0] = number
    return codes, owners


def _dots(shares: Array, width: int, height: int) -> Array:
    """Each column is filled over the range the curve covers in it, so no spike is lost."""
    depths = (1 - shares) * (height - 1)
    edges = np.linspace(0, len(depths) - 1, width + 1)
    at_edges = np.interp(edges, np.arange(len(depths)), depths)
    top = np.minimum(at_edges[:-1], at_edges[1:])
    bottom = np.maximum(at_edges[:-1], at_edges[1:])
    columns = np.minimum(np.arange(len(depths)) * width // max(len(depths) - 1, 1), width - 1)
    np.minimum.at(top, columns, depths)
    np.maximum.at(bottom, columns, depths)
    lines = np.arange(height)[:, None]
    return (lines >= np.rint(top)) & (lines <= np.rint(bottom))
