"""Numbers that stand for the values of key columns, so that NumPy can group and match them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dumpydb.common.model import Array

if TYPE_CHECKING:
    import pyarrow as pa


def codes_of(*parts: pa.Array | pa.ChunkedArray) -> Array:
    """Returns a small integer for each value of `parts`, end to end, equal where values are.

    NULL is a value like any other.
    """
    import pyarrow as pa

    if all(part.null_count == len(part) for part in parts):
        return np.zeros(sum(map(len, parts)), np.int64)
    values = pa.concat_arrays([each for part in parts for each in getattr(part, "chunks", [part])])
    encoded = values.dictionary_encode(null_encoding="encode").indices
    return np.frombuffer(encoded.buffers()[1], np.int32, len(encoded)).astype(np.int64)


def joint_codes(columns: Sequence[Array]) -> Array:
    """Returns a code for each row, equal where the rows agree in all these columns of codes."""
    joint = columns[0]
    for codes in columns[1:]:
        joint = np.unique(joint * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
    return joint


def group_count(columns: Sequence[Array]) -> int:
    """Returns the number of distinct rows in these columns of codes; 1 with no columns."""
    return int(joint_codes(columns).max(initial=0)) + 1 if columns else 1
