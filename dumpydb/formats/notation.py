"""Rules for text that reads back the same. The shell shares them, so they need no pyarrow."""

from __future__ import annotations

import numpy as np

from dumpydb.common.model import Array, Ragged

FORMULA_START = r"'*[=+\-@\t\r]"  # a spreadsheet runs such text, unless an apostrophe is added
# The one float32 whose shortest spelling, read as float64 and rounded again, is another float32.
_ROUNDS_TWICE = np.uint32(0x15AE43FD).view(np.float32)


def needs_all_digits(rows: Ragged) -> Array:
    """Returns which float32 samples must be written with float64's digits to read back.

    Text is read as float64, and a row far from zero keeps what float32 would round away. So the
    shortest spelling of such a row would come back as a slightly different row. So would that of a
    large whole number, which is stored as it is spelled.
    """
    is_filled = rows.lengths > 0
    starts, lengths = rows.offsets[:-1][is_filled], rows.lengths[is_filled]
    values = rows.values.astype(np.float64)
    if not len(values):
        return np.empty(values.shape, bool)
    is_gap = np.isnan(values)
    counts = np.maximum(np.add.reduceat(~is_gap, starts, dtype=np.int64), 1)
    values[is_gap] = 0
    mean = np.add.reduceat(values, starts) / counts
    values -= np.repeat(mean, lengths, axis=0)
    values[is_gap] = 0
    variance = np.add.reduceat(values**2, starts) / counts
    variance[variance == 0] = 1  # a constant row is stored to within an absolute error
    is_delicate = (mean**2 > 256 * variance) | (variance < 1e-50)
    sizes = np.abs(rows.values)
    may_be_counter = (sizes > 2.0**24) & (sizes <= 2.0**53)
    return np.repeat(is_delicate, lengths, axis=0) | may_be_counter | (sizes == _ROUNDS_TWICE)
