"""Loads through the formats layer alone, and gives the result as plain Python values."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from dumpydb.common.control import Control
from dumpydb.common.model import Schema
from dumpydb.formats import open_source

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")


@dataclass
class Loaded:
    schema: Schema
    rows: list
    columns: dict
    ids: list
    times: list
    batches: int

    @property
    def series(self):
        return [row.tolist() for row in self.rows]

    @property
    def channels(self):
        return self.schema.series.channels

    @property
    def types(self):
        return {column.name: column.type.name for column in self.schema.columns}


def load(data, target=None, memory_limit=2**32, **options):
    with open_source(data, options, Control(memory_limit=memory_limit), target) as source:
        loaded = Loaded(source.schema, [], {c.name: [] for c in source.schema.columns}, [], [], 0)
        for batch in source.batches:
            loaded.batches += 1
            loaded.rows += [np.array(batch.series[row]) for row in range(len(batch))]
            for name, values in batch.columns.items():
                loaded.columns[name] += values.to_pylist()
            if batch.ids is not None:
                loaded.ids += batch.ids.tolist()
            if batch.times is not None:
                loaded.times += batch.times.astype("datetime64[us]").tolist()
    return loaded


def table(*rows, delimiter=","):
    """Lines of text. A row of None, for "no header", is left out."""
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows if row is not None)
