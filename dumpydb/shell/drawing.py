"""Series drawn with characters: sparklines, and curves in Braille dots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dumpydb.common.model import Array

BARS = "▁▂▃▄▅▆▇"  # a full block would run into the sparkline above it
GAP = " "

BLANK_BRAILLE = 0x2800
DOT_BITS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # a character is 4 dots by 2


def sparkline(series: Array, width: int) -> str:
    """Returns a series as at most `width` bar characters, each as high as the mean of its stretch.

    A stretch that is all gap is blank.
    """
    if not len(series):
        return ""
    starts = np.linspace(0, len(series), min(width, len(series)) + 1).astype(np.int64)[:-1]
    present = np.isfinite(series)
    counts = np.add.reduceat(present, starts, dtype=np.int64)
    levels, are_drawn = np.full(len(starts), len(BARS) // 2), counts > 0
    samples = series if present.all() else series[present]
    # Rounding in the sums must not draw a shape on a constant series.
    if len(samples) and samples.min() < samples.max():
        sums = np.add.reduceat(samples, (counts.cumsum() - counts)[are_drawn], dtype=np.float64)
        means = sums / counts[are_drawn]
        heights = np.nan_to_num((means - means.min()) / (np.ptp(means) or 1))
        levels[are_drawn] = np.rint(heights * (len(BARS) - 1))
    return "".join((BARS + GAP)[level] for level in np.where(are_drawn, levels, len(BARS)))


def braille(curves: Sequence[tuple[Array, Array]], width: int, height: int) -> tuple[Array, Array]:
    """Draws curves over one another in Braille dots, on `height` lines of `width` characters.

    A curve is its points' shares of the width and of the height. Returns two arrays of `height` by
    `width`: the code points, and which curve gives each its colour (the first that passes through
    it).
    """
    codes = np.full((height, width), BLANK_BRAILLE)
    owners = np.zeros((height, width), np.int64)
    for number, curve in reversed(list(enumerate(curves))):
        dots = _dots(*curve, 2 * width, 4 * height).reshape(height, 4, width, 2)
        bits = (dots * DOT_BITS[:, None, :]).sum(axis=(1, 3))
        # A character has one colour, so a curve replaces those behind it rather than joining them.
        codes = np.where(bits, BLANK_BRAILLE + bits, codes)
        owners[bits > 0] = number
    return codes, owners


def _dots(places: Array, shares: Array, width: int, height: int) -> Array:
    """Returns a `height` by `width` array of booleans that marks the dots a curve passes through.

    Each column is filled over the range the curve covers in it, so no spike is lost.
    """
    if not len(places):
        return np.zeros((height, width), bool)
    depths = (1 - shares) * (height - 1)
    at_edges = np.interp(np.linspace(0, 1, width + 1), places, depths, right=np.nan)
    # A gap is NaN, which leaves a column empty unless it has a sample as well.
    top = np.fmin(at_edges[:-1], at_edges[1:])
    bottom = np.fmax(at_edges[:-1], at_edges[1:])
    columns = np.minimum((places * width).astype(np.int64), width - 1)
    np.fmin.at(top, columns, depths)
    np.fmax.at(bottom, columns, depths)
    lines = np.arange(height)[:, None]
    return (lines >= np.rint(top)) & (lines <= np.rint(bottom))
