"""Text that a join repeats. Each value is held once, and copied only within memory_limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.convert.arrow import numpy_of, unchunked
from dumpydb.errors import OperationalError
from dumpydb.sql.expr.arrow_kernels import compute
from dumpydb.sql.expr.vectors import ArrowValues, Vector

if TYPE_CHECKING:
    import pyarrow as pa

_LONGEST_ARRAY = 2**31 - 1  # bytes; Arrow's offsets have 32 bits


@dataclass(eq=False)
class JoinedValues:
    """A text column of one side of a join, at the rows that are in some pair; read lazily."""

    text: Vector
    control: Control

    @cached_property
    def loaded(self) -> Vector:
        """The text, read into an Arrow array."""
        return ArrowValues("TEXT", self.text.arrow())

    @cached_property
    def byte_counts(self) -> Array:
        """The length of each text in bytes; 0 for NULL."""
        counts = numpy_of(unchunked(compute("binary_length", self.loaded.arrow())))
        return np.where(self.loaded.nulls(), 0, counts).astype(np.int64)

    @cached_property
    def strings(self) -> Array:
        """The texts as a NumPy array of Python strings, with None for NULL."""
        return np.array(self.loaded.tolist(), object)


class RepeatedText(Vector):
    """A text column that a join repeats without copying: row i is `values.text[codes[i]]`."""

    kind = "TEXT"

    def __init__(self, values: JoinedValues, codes: Array) -> None:
        self.size = len(codes)
        self.values = values
        self.codes = codes

    def byte_counts(self) -> Array:
        """Returns the length of each row's text in bytes."""
        return self.values.byte_counts[self.codes]

    def take(self, positions: Array) -> Vector:
        return RepeatedText(self.values, self.codes[positions])

    def arrow(self) -> pa.Array | pa.ChunkedArray:
        """Copies every row's text into an Arrow array, or raises if that would be too large."""
        check_room([self])
        if (size := int(self.byte_counts().sum())) > _LONGEST_ARRAY:
            raise OperationalError(
                f"This JOIN repeats its text to {size:,} bytes, and at most 2 GB of one column can "
                "be worked on at once. Filter or shorten the text before the join."
            )
        return self.values.loaded.take(self.codes).arrow()

    def tolist(self) -> list[Any]:
        return self.values.strings[self.codes].tolist()

    def nulls(self) -> Array:
        nulls = self.values.loaded.nulls()
        return nulls[self.codes] if nulls.ndim else nulls

    def detached(self) -> Vector:
        """Reads the text now, so that it outlives the snapshot, and returns this vector."""
        self.values.text = self.values.loaded
        return self


def check_room(vectors: Sequence[Vector]) -> None:
    """Raises if the repeated text in these columns, copied for every row, passes memory_limit."""
    texts = [each for each in vectors if isinstance(each, RepeatedText) and each.size > 1]
    size = sum(int(each.byte_counts().sum()) for each in texts)
    if texts and size > texts[0].values.control.memory_limit:
        raise OperationalError(
            f"This JOIN repeats its text to {size:,} bytes, more than memory_limit allows. Filter "
            "or shorten the text before the join, or SET a higher memory_limit."
        )
