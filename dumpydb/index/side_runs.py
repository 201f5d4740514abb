"""Side runs: each holds the summaries of one batch of inserts, outside the tree.

Every search visits them as it does a leaf. A batch would otherwise rewrite a part of every leaf.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dumpydb.common.model import Array
from dumpydb.kernels.summaries import box_type
from dumpydb.storage.blobs import DamagedBlobError


def side_run_type(segments: int) -> np.dtype[Any]:
    """Returns the dtype that describes a side run: its blob, size, end and bounding box.

    `end` is the first entry after the batch. `count` leaves out entries that were already deleted.
    """
    return np.dtype([("run", "<u8"), ("count", "<u4"), ("end", "<u4"), ("box", box_type(segments))])


def decode_side_runs(payload: memoryview, segments: int) -> Array:
    """Returns the list of side runs in a blob, or raises DamagedBlobError."""
    kind = side_run_type(segments)
    if not payload or len(payload) % kind.itemsize:
        raise DamagedBlobError("the side runs of an index cannot be read")
    return np.frombuffer(bytes(payload), kind)
