"""A table's record as format 2 stores it. Every key is written out here, and is frozen.

It lies under a key of its own, so that a reader of format 1 finds nothing that it could misread.
"""

from __future__ import annotations

from typing import Any

from dumpydb.storage import format_1
from dumpydb.storage.catalog import (
    Calibration,
    Circumstances,
    EvenTimes,
    ExtentRun,
    IndexRecord,
    PackedTimes,
    TableRecord,
    TimePiece,
)

KEY = "format_2"
_CIRCUMSTANCES = ("k", "band", "exclusion", "epsilon", "share", "of_queries", "one_in")


def is_needed_for(table: TableRecord) -> bool:
    """Returns whether the table uses something that format 2 added."""
    return bool(
        table.schema.series_column is None
        or table.extents
        or table.has_gaps
        or table.wide_rows
        or table.has_outlines
        or table.schema.series.channels
        or table.schema.series.source
        or any(isinstance(piece, EvenTimes) for piece in table.times)
        or any(index.side_runs or index.calibrations for index in table.indexes)
    )


def write(table: TableRecord) -> dict[str, Any]:
    """Returns a table's record as the JSON object of format 2."""
    stored = format_1.write(table._replace(times=()))
    if series := table.schema.series_column:
        stored["schema"] |= {"channels": series.channels, "source": series.source}
    stored["times"] = list(map(_write_times, table.times))
    stored["extents"] = [[run.blob, run.size] for run in table.extents]
    stored["has_gaps"] = table.has_gaps
    stored["wide_rows"] = table.wide_rows
    stored["has_outlines"] = table.has_outlines
    for fields, index in zip(stored["indexes"], table.indexes, strict=True):
        fields["side_runs"] = index.side_runs
        fields["calibrations"] = list(map(_write_calibration, index.calibrations))
    return {KEY: stored}


def read(wrapped: dict[str, Any]) -> TableRecord:
    """Returns the table's record that a JSON object of format 2 describes."""
    stored = wrapped[KEY]
    table = format_1.read({**stored, "times": ()})
    schema, fields = table.schema, stored["schema"]
    if schema.series_column:
        schema = schema.with_series(channels=tuple(fields["channels"]), source=fields["source"])
    return table._replace(
        schema=schema,
        times=tuple(map(_read_times, stored["times"])),
        extents=tuple(ExtentRun(blob=blob, size=size) for blob, size in stored["extents"]),
        has_gaps=stored["has_gaps"],
        wide_rows=stored["wide_rows"],
        has_outlines=stored["has_outlines"],
        indexes=tuple(map(_read_index, table.indexes, stored["indexes"])),
    )


def _read_index(index: IndexRecord, stored: dict[str, Any]) -> IndexRecord:
    """Returns `index` with the side runs and calibrations that its JSON object lists."""
    calibrations = tuple(map(_read_calibration, stored["calibrations"]))
    return index._replace(side_runs=stored["side_runs"], calibrations=calibrations)


def _write_calibration(calibration: Calibration) -> dict[str, Any]:
    """Returns a calibration as a JSON object."""
    return {
        **{key: getattr(calibration.circumstances, key) for key in _CIRCUMSTANCES},
        "method": calibration.method,
        "written": calibration.written,
        "reach": calibration.prune_factor,
        "sketch_reach": calibration.sketch_prune_factor,
        "median_distance": calibration.median_distance,
    }


def _read_calibration(stored: dict[str, Any]) -> Calibration:
    """Returns the calibration that a JSON object describes."""
    return Calibration(
        circumstances=Circumstances(**{key: stored[key] for key in _CIRCUMSTANCES}),
        method=stored["method"],
        written=stored["written"],
        prune_factor=stored["reach"],
        sketch_prune_factor=stored["sketch_reach"],
        median_distance=stored["median_distance"],
    )


def _write_times(piece: TimePiece) -> list[int]:
    """Returns a piece of the timestamps as a JSON list: [first, step, size] or [blob, size]."""
    if isinstance(piece, EvenTimes):
        return [piece.first, piece.step, piece.size]
    return [piece.blob, piece.size]


def _read_times(stored: list[int]) -> TimePiece:
    """Returns the piece of the timestamps that a JSON list describes."""
    if len(stored) == 3:
        return EvenTimes(first=stored[0], step=stored[1], size=stored[2])
    blob, size = stored
    return PackedTimes(blob=blob, size=size)
