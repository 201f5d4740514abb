"""Where the series go in an existing table: to which columns and, in an append, which rows."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.given_columns import infer_column
from dumpydb.formats.row_batches import StoredRows
from dumpydb.formats.table_keys import key_among
from dumpydb.formats.values import unchunked
from dumpydb.key_codes import codes_of, group_count, joint_codes
from dumpydb.model import NO_TIME, Array, Column, ColumnType


def names_in_target(
    columns: dict[str, pa.Array], invented: frozenset[str], job: Job
) -> dict[str, str]:
    """What each column is called in the table. One that we named may go by another name there."""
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
    """The table's columns that say which row each series continues, with the input's values."""
    assert job.target is not None
    names = names_in_target(collection.columns, collection.invented, job)
    given = {job.target.column(new): collection.columns[old] for old, new in names.items()}
    if job.options.key is not None:
        chosen = [job.target.column(names[old]) for old in collection.key if old in names]
        return {column: given[column] for column in chosen}

    def splits(key: list[Column], column: Column) -> bool:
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


def last_stored_times(collection: Collection, job: Job) -> Array:
    """Of the row that each series continues; NO_TIME if there is none, or it has no timestamps."""
    stored = job.stored
    if stored is None:
        raise NotSupportedError("every cannot be combined with append here.")
    times = np.full(len(collection.series), NO_TIME)
    if stored.live_rows and stored.has_times:
        rows = _continued_rows(collection, job, stored)
        if (found := rows >= 0).any():
            series = stored.series(rows[found])
            lasts = series.slice(series.lengths - 1, np.ones_like(series.lengths))
            times[found] = stored.times_of(lasts).view(np.int64)
    if job.ends:
        times = np.maximum(times, [job.ends.get(key, NO_TIME) for key in _keys(collection, job)])
    return times


def remember_ends(collection: Collection, job: Job) -> None:
    """So that the next file of an append goes on from this one, which is not stored yet."""
    times = collection.timeline
    if times is not None and len(times):
        lasts = times.values[times.offsets[1:] - 1].tolist()
        job.ends.update(zip(_keys(collection, job), lasts, strict=True))


def _keys(collection: Collection, job: Job) -> list[tuple[str, ...]]:
    """As text, since one file may give as a number what another gives as text."""
    columns = [
        values.cast(pa.string()).to_pylist() for values in append_key(collection, job).values()
    ]
    if not columns and collection.ids is not None:
        columns = [collection.ids.astype(str).tolist()]
    return list(zip(*columns, strict=True)) or [()] * len(collection.series)


def _continued_rows(collection: Collection, job: Job, stored: StoredRows) -> Array:
    """-1 for a new key. Where it is not clear which row is meant, the append is refused later."""
    key, rows = append_key(collection, job), stored.rows()
    if not key and collection.ids is not None:
        return stored.find(collection.ids)
    if not key:
        return np.full(len(collection.series), rows[0] if len(rows) == 1 else -1)
    columns = []
    for column, values in key.items():
        try:
            own = unchunked(values).cast(column.type.arrow)
        except pa.ArrowException:
            raise DataError(
                f"Column {column.name} is {column.type.name}, so it cannot hold {values.type}."
            ) from None
        columns.append(codes_of(stored.column(column.name), own))
    codes = joint_codes(columns)
    row_of = np.full(codes.max() + 1, -1)
    row_of[codes[: len(rows)]] = rows
    return row_of[codes[len(rows) :]]
