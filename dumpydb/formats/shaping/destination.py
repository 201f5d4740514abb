"""Where the series go in an existing table: to which columns and, in an append, which rows."""

from __future__ import annotations

import pyarrow as pa

from dumpydb.common.key_codes import codes_of, group_count
from dumpydb.common.model import Column, ColumnType
from dumpydb.convert.columns import infer_column
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.table_keys import key_among


def names_in_target(
    columns: dict[str, pa.Array], invented: frozenset[str], job: Job
) -> dict[str, str]:
    """Maps the name of each input column that is stored to its name in the table.

    A column whose name was `invented` by the loader may go to the table's one spare column, or be
    left out.
    """
    names = {name: name for name in columns}
    if job.target is None:
        return names
    wanted = {column.name.lower() for column in job.target.columns}
    given = {name.lower() for name in columns}
    spare = [column for column in job.target.columns if column.name.lower() not in given]
    homeless = [name for name in columns if name in invented and name not in wanted]
    for name in homeless:
        is_only = len(homeless) == len(spare) == 1
        if is_only and spare[0].type in (ColumnType.TEXT, infer_column(name, columns[name]).type):
            names[name] = spare[0].name
            job.note(f"{name} stored in {cited(spare[0].name)}")
        else:
            del names[name]
            job.note(f"{name} left out, as the table has no such column")
    return names


def append_key(collection: Collection, job: Job) -> dict[Column, pa.ChunkedArray]:
    """Returns the table's columns that say which row each series continues, with their values."""
    assert job.target is not None
    names = names_in_target(collection.columns, collection.invented, job)
    given = {job.target.column(new): collection.columns[old] for old, new in names.items()}
    if job.options.key is not None:
        chosen = [job.target.column(names[old]) for old in collection.key if old in names]
        return {column: given[column] for column in chosen}

    def splits(key: list[Column], column: Column) -> bool:
        """Whether `column` tells apart series of the input that `key` does not."""
        codes = [codes_of(given[each]) for each in (*key, column)]
        return group_count(codes) > group_count(codes[:-1])

    key, stored = key_among(list(given), job.stored, splits), job.stored
    if key and collection.ids is not None:
        # Ids from another database mean nothing here, so a key that names each row comes first.
        codes = [codes_of(stored.column(column.name)) for column in key] if stored else []
        own = group_count([codes_of(given[column]) for column in key])
        if not stored or group_count(codes) < stored.live_rows or own < len(collection.ids):
            return {}
    return {column: given[column] for column in key}
