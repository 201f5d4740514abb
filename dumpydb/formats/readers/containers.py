"""What the files that hold several arrays share."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dumpydb.common.model import Array
from dumpydb.convert.arrays import to_series
from dumpydb.convert.columns import to_column
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import Collection, Job, Padding, choose, cited, place_in_array
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.arrays import from_array


def extra_module(module: str, extra: str, source: Input) -> Any:
    """Imports and returns an optional library, or raises an error that names its `extra`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise _missing_extra(extra, source) from None


def require_extra(modules: Sequence[str], extra: str, source: Input) -> None:
    """Raises unless the optional `modules` are installed, without importing them."""
    if not all(map(importlib.util.find_spec, modules)):
        raise _missing_extra(extra, source)


def _missing_extra(extra: str, source: Input) -> NotSupportedError:
    """Returns the error that tells the user which extra to install to read `source`."""
    return NotSupportedError(
        f"Reading {source.name} needs the extra '{extra}': pip install 'dumpydb[{extra}]'."
    )


def chosen_array(
    names: Sequence[str], read: Callable[[str], Array], source: Input, job: Job
) -> Collection:
    """Returns the series of the container's array that the option `dataset` picks.

    The option `label` may name another array, with a value for each row.
    """
    wanted, label = job.options.dataset, (job.options.label or (None,))[0]
    wanted = wanted.lstrip("/") if isinstance(wanted, str) else wanted
    has_labels = isinstance(label, str) and label in names
    choices = [name for name in names if not (has_labels and name == label)]
    name = choices[choose(choices, wanted, "dataset", source.name)]
    job.note(f"array {cited(name)}")
    array, where = read(name), f"{source.name}, array {cited(name)}"
    if has_labels:
        job = replace(job, options=replace(job.options, label=None))
    if array.dtype == object:  # HDF5's rows of any length
        rows = [np.ravel(row) for row in array.flat]
        series = to_series(rows, where)
        collection = Collection(series, place_in_array(where), padding=Padding.NEEDLESS)
    else:
        collection = from_array(array, where, job)
    if has_labels:
        labels = to_column("label", read(str(label)).reshape(-1))
        if len(labels) != len(collection.series):
            raise DataError(
                f"{where} has {len(collection.series):,} series, "
                f"but {cited(label)} has {len(labels):,} labels."
            )
        collection.columns["label"] = pa.chunked_array([labels])
    return collection
