"""Which of an existing table's columns are its key: those that say which row a series is for.

A table does not record its key, so it is told from the names and types of its columns, and from
the rows that it holds. The other columns are labels and attributes, which may change or be absent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

from dumpydb.common.key_codes import codes_of, group_count
from dumpydb.common.model import Array, Column, ColumnType
from dumpydb.formats.row_batches import StoredRows
from dumpydb.formats.text import names

# Whether the input has series that a column tells apart, and that the key so far does not.
Splits = Callable[[list[Column], Column], bool]


def may_name_rows(column: Column) -> bool:
    """Whether a column could be a key: it is TEXT or INTEGER, and not named like a label."""
    is_label = names.word_of(column.name) in names.LABEL_WORDS
    return column.type in (ColumnType.TEXT, ColumnType.INTEGER) and not is_label


def key_among(columns: Sequence[Column], stored: StoredRows | None, splits: Splits) -> list[Column]:
    """Returns those of `columns` that together say which row of the table a series is for.

    `columns` are those of the table that the input has too.
    """

    @cache
    def codes(column: Column) -> Array:
        """Returns an integer for each stored row, equal where the column's values are."""
        assert stored is not None
        return codes_of(stored.column(column.name))

    def groups(key: Sequence[Column]) -> int:
        """Returns how many distinct values `key` has among the stored rows."""
        return group_count([codes(column) for column in key]) if stored and stored.live_rows else 0

    def is_needed(key: list[Column], column: Column) -> bool:
        """Whether `column` tells apart stored rows, or input series, that `key` does not."""
        may_split = column.type not in (ColumnType.REAL, ColumnType.TIMESTAMP)
        return groups([*key, column]) > groups(key) or (may_split and splits(key, column))

    likely = list(filter(may_name_rows, columns))
    key = [column for column in likely if names.is_key(names.word_of(column.name))]
    if not key:
        key = list(likely)
        for column in reversed(likely) if len(likely) > 1 else ():
            rest = [other for other in key if other != column]
            if 1 < groups([column]) < groups(rest) and not is_needed(rest, column):
                key = rest  # it sorts the rows into classes, as a sector does companies
    for column in sorted(columns, key=lambda column: column not in likely):
        if column not in key and is_needed(key, column):
            key.append(column)
    return [column for column in columns if column in key]
