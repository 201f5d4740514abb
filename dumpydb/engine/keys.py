"""Finds the rows that the series of an append continue."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dumpydb.common.arguments import shown
from dumpydb.common.key_codes import codes_of, joint_codes
from dumpydb.common.model import Array, Batch
from dumpydb.common.wording import counted
from dumpydb.engine.rows import checked_columns
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError


def continued_rows(
    table: TableView, batch: Batch, key: Sequence[str], first: int
) -> tuple[Array, Array]:
    """Returns the row that each series continues, or -1 if its key is new, and each key's code.

    `key` names the key columns; without any, `_by_id` decides. Equal keys have equal codes.
    """
    if not key:
        return _by_id(table, batch)
    given = checked_columns(batch.columns, table.schema, len(batch), first)
    columns = [table.schema.column(name) for name in key]
    rows, each_column = table.rows(), []
    for column in columns:
        if column not in given:
            raise DataError(f"To append to {table.name}, the input needs its key {column.name}.")
        each_column.append(codes_of(table.column(column.name), given[column]))
    codes = joint_codes(each_column)
    stored, asked = codes[: len(rows)], codes[len(rows) :]
    sharing = np.bincount(stored, minlength=codes.max() + 1)[asked]
    if (sharing > 1).any():
        at = int((sharing > 1).argmax())
        values = ", ".join(f"{each.name} = {shown(given[each][at].as_py())}" for each in columns)
        raise DataError(
            f"Table {table.name} has {counted(int(sharing[at]))} with {values}, so it is not clear "
            "which to append to."
        )
    row_of = np.full(codes.max() + 1, -1)
    row_of[stored] = rows
    return row_of[asked], asked


def _by_id(table: TableView, batch: Batch) -> tuple[Array, Array]:
    """As `continued_rows`, by the batch's ids. Without ids, each continues the table's only row."""
    if batch.ids is not None:
        are_given = batch.ids >= 0
        return table.find(batch.ids), np.where(are_given, batch.ids, -1 - np.arange(len(batch)))
    if table.live_rows > 1:
        raise DataError(
            f"Table {table.name} has {counted(table.live_rows)}, and the input has no key to say "
            "which one to append to. Give it the table's key column, or append by id."
        )
    row = table.rows()[0] if table.live_rows else -1
    return np.full(len(batch), row, np.int64), np.zeros(len(batch), np.int64)
