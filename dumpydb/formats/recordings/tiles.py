"""Reads a variable a tile at a time. A tile is whole stored chunks, so each is unpacked once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dumpydb.common.model import Array
from dumpydb.formats.recordings.labelled_arrays import Index, Variable
from dumpydb.formats.scratch import ArraySpool, Scratch

_Blocks = Iterator[tuple[Index, Array]]


def read_variable(
    block: Callable[[str, Index, Index], Array], variable: Variable, scratch: Scratch
) -> Array:
    """Returns a whole variable, read through `block` in tiles, within the memory limit."""
    shape, axes = variable.shape, range(len(variable.shape))
    if not shape:
        return block(variable.name, (), ())
    tile = _grown(variable.chunks or [1] * len(shape), shape, axes, scratch.chunk)
    # With the axes that a tile spans innermost, its samples lie together in the copy.
    order = sorted(axes, key=lambda axis: (tile[axis] == shape[axis], tile[axis] > 1))

    def blocks() -> _Blocks:
        """Yields each block of the variable's values, after its place in the copy."""
        done = 0
        for outer in _boxes(shape, tile, order):
            sizes = [each.stop - each.start for each in outer]
            # A single chunk may be more than can be decoded at once.
            for inner in _boxes(sizes, _grown([1] * len(axes), sizes, order, scratch.chunk), order):
                scratch.release()
                scratch.control.report("Reading", done / math.prod(shape))
                values = block(variable.name, outer, inner)
                done += values.size
                starts = [outer[axis].start + inner[axis].start for axis in axes]
                place = tuple(slice(starts[a], starts[a] + values.shape[a]) for a in order)
                yield place, values.transpose(order)

    laid_out = [shape[axis] for axis in order]
    if sum(1 < tile[axis] < shape[axis] for axis in axes) > 1:
        copy = _scattered(blocks(), laid_out, scratch)
    else:
        spool = ArraySpool(scratch)
        for _, values in blocks():
            spool.append(values.reshape(-1))
        copy = spool.finish()
    return copy.reshape(laid_out).transpose(np.argsort(order))


def _grown(unit: Sequence[int], shape: Sequence[int], order: Sequence[int], room: int) -> list[int]:
    """Returns the shape of a box of as many `unit`s as fit in `room` samples, and at least one."""
    box = [max(1, min(each, size)) for each, size in zip(unit, shape, strict=True)]
    for axis in reversed(order):
        box[axis] = min(shape[axis], box[axis] * max(1, room // math.prod(box)))
    return box


def _boxes(shape: Sequence[int], box: Sequence[int], order: Sequence[int]) -> Iterator[Index]:
    """Yields the slices of each box that tiles `shape`, with the last axis of `order` fastest."""
    for corner in itertools.product(*(range(0, shape[axis], box[axis]) for axis in order)):
        starts = sorted(zip(order, corner, strict=True))
        yield tuple(slice(start, min(start + box[axis], shape[axis])) for axis, start in starts)


def _scattered(blocks: _Blocks, shape: Sequence[int], scratch: Scratch) -> Array:
    """Returns a flat array for `shape`, with each of the blocks written at its place."""
    copy: Array | None = None
    for place, values in blocks:
        if copy is None:
            copy = scratch.empty(math.prod(shape), values.dtype)
        elif not np.can_cast(values.dtype, copy.dtype):  # integers, up to the first gap
            earlier, copy = copy, scratch.empty(len(copy), np.result_type(copy, values))
            for part in scratch.slices(len(copy)):
                copy[part] = earlier[part]
        copy.reshape(shape)[place] = values
    assert copy is not None
    return copy
