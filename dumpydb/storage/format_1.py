"""A table's record as format 1 stores it. Every key is written out here, and is frozen."""

from __future__ import annotations

from typing import Any

from dumpydb.common.model import Column, ColumnType, Schema, SeriesColumn, shape_of
from dumpydb.storage.catalog import Chunk, IdRun, IndexRecord, PackedTimes, TableRecord

_TYPES = {
    "INTEGER": ColumnType.INTEGER,
    "REAL": ColumnType.REAL,
    "TEXT": ColumnType.TEXT,
    "BOOLEAN": ColumnType.BOOLEAN,
    "TIMESTAMP": ColumnType.TIMESTAMP,
}
_TYPE_NAMES = {kind: name for name, kind in _TYPES.items()}
_INDEX_OPTIONS = (
    *("segments", "bits", "leaf_size", "alpha", "min_fill", "max_fill", "pack_below"),
    *("pack_demotion", "fuzzy", "max_copies", "root", "split", "pattern_length"),
)


def write(table: TableRecord) -> dict[str, Any]:
    """Returns a table's record as the JSON object of format 1."""
    return {
        "name": table.name,
        "schema": _write_schema(table.schema),
        "file": table.file,
        "file_bytes": table.file_bytes,
        "rows": table.rows,
        "deleted_rows": table.deleted_rows,
        "deleted_bytes": table.deleted_bytes,
        "next_id": table.next_id,
        "dense_rows": table.dense_rows,
        "ordered_rows": table.ordered_rows,
        "slots_checksum": table.slots_checksum,
        "chunks": [[chunk.rows, chunk.blobs] for chunk in table.chunks],
        "id_runs": [[run.blob, run.size, run.lowest, run.highest] for run in table.id_runs],
        "bitmap": table.bitmap,
        "times": [[each.blob, each.size] for each in table.times if isinstance(each, PackedTimes)],
        "indexes": list(map(_write_index, table.indexes)),
    }


def read(stored: dict[str, Any]) -> TableRecord:
    """Returns the table's record that a JSON object of format 1 describes."""
    return TableRecord(
        name=stored["name"],
        schema=_read_schema(stored["schema"]),
        file=stored["file"],
        file_bytes=stored["file_bytes"],
        rows=stored["rows"],
        deleted_rows=stored["deleted_rows"],
        deleted_bytes=stored["deleted_bytes"],
        next_id=stored["next_id"],
        dense_rows=stored["dense_rows"],
        ordered_rows=stored["ordered_rows"],
        slots_checksum=stored["slots_checksum"],
        chunks=tuple(Chunk(rows=rows, blobs=blobs) for rows, blobs in stored["chunks"]),
        id_runs=tuple(
            IdRun(blob=blob, size=size, lowest=lowest, highest=highest)
            for blob, size, lowest, highest in stored["id_runs"]
        ),
        bitmap=tuple(stored["bitmap"]),
        times=tuple(PackedTimes(blob=blob, size=size) for blob, size in stored["times"]),
        indexes=tuple(map(_read_index, stored["indexes"])),
    )


def _write_schema(schema: Schema) -> dict[str, Any]:
    """Returns a schema as a JSON object."""
    columns = [[each.name, _TYPE_NAMES[each.type], each.not_null] for each in schema.columns]
    if (series := schema.series_column) is None:  # only within format 2
        return {"columns": columns, "series_name": None}
    return {
        "columns": columns,
        "series_name": series.name,
        "length": series.fixed_length,
        "normalized": series.normalized,
        "series_position": series.position,
    }


def _read_schema(stored: dict[str, Any]) -> Schema:
    """Returns the schema that a JSON object describes."""
    columns = (Column(name, _TYPES[kind], not_null) for name, kind, not_null in stored["columns"])
    if stored["series_name"] is None:
        return Schema(tuple(columns), None)
    series = SeriesColumn(
        shape=shape_of(stored["length"]),
        normalized=stored["normalized"],
        name=stored["series_name"],
        position=stored["series_position"],
    )
    return Schema(tuple(columns), series)


def _write_index(index: IndexRecord) -> dict[str, Any]:
    """Returns an index's record as a JSON object."""
    return {
        "name": index.name,
        "options": {name: index.options[name] for name in _INDEX_OPTIONS},
        "model": index.model,
        "tree": index.tree,
        "entries": index.entries,
        "built": index.built,
        "written": index.written,
        "reviewed": index.reviewed,
    }


def _read_index(stored: dict[str, Any]) -> IndexRecord:
    """Returns the index's record that a JSON object describes."""
    return IndexRecord(
        name=stored["name"],
        options={name: stored["options"][name] for name in _INDEX_OPTIONS},
        model=stored["model"],
        tree=stored["tree"],
        entries=stored["entries"],
        built=stored["built"],
        written=stored["written"],
        reviewed=stored["reviewed"],
    )
