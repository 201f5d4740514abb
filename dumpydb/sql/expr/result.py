"""A statement's result, and its conversion to Arrow and to pandas."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of
from dumpydb.common.wording import unique_names
from dumpydb.convert.arrow import CHANNELS_KEY, TIMES_COLUMN, arrow_of, unchunked
from dumpydb.errors import NotSupportedError
from dumpydb.sql.expr.conversions import plain_value
from dumpydb.sql.expr.repeated_text import check_room
from dumpydb.sql.expr.series_vectors import SeriesVector, chunks
from dumpydb.sql.expr.traces import Trace
from dumpydb.sql.expr.vectors import Values, Vector

if TYPE_CHECKING:
    import pandas
    import pyarrow as pa

    from dumpydb.engine.table_view import TableView


class Rows(NamedTuple):
    """The rows of a query's result, held as a name and a vector for each column."""

    names: list[str]
    vectors: list[Vector]
    size: int
    # As Frame.source_ids, and only within the statement's snapshot.
    source_ids: Callable[[int], Array | None] | None = None
    traces: Sequence[Trace | None] = ()  # Frame.trace of each column, or none at all

    @classmethod
    def of(cls, kinds: dict[str, str], rows: Sequence[Sequence[Any]]) -> Rows:
        """Builds a small result from each column's name and kind, and tuples of Python values."""
        vectors: list[Vector] = [
            Values(kind, [plain_value(row[number]) for row in rows])
            for number, kind in enumerate(kinds.values())
        ]
        return cls(list(kinds), vectors, len(rows))

    def focused(self) -> Rows:
        """Returns these rows with each series cut to any window that a search found in it."""
        vectors = [v.focused() if isinstance(v, SeriesVector) else v for v in self.vectors]
        return self._replace(vectors=vectors)


class Result(NamedTuple):
    """What a statement gives back: its rows, or a status line and the number of rows changed."""

    rows: Rows | None = None
    status: str | None = None  # a line for people, where there are no rows
    changed: int = -1
    last_id: int | None = None
    trace: Trace | None = None
    detached_tables: Sequence[TableView] = ()  # of its files and searched queries, for a plot


def record_batches(rows: Rows, with_times: bool = False) -> Iterator[pa.RecordBatch]:
    """Yields the rows as Arrow record batches; at least one, so that the schema is always there.

    `with_times` adds the first series column's timestamps, as `__times__`. That needs the snapshot.
    """
    import pyarrow as pa

    # Every batch must have the same types, so one float64 row anywhere makes its column float64.
    dtypes = [v.dtype() if isinstance(v, SeriesVector) else None for v in rows.vectors]
    names, metadata = unique_names(rows.names), list(map(_field_metadata, rows.vectors))
    for chunk in chunks(rows.vectors, rows.size):
        arrays = [
            vector.arrow(dtype) if isinstance(vector, SeriesVector) else unchunked(vector.arrow())
            for vector, dtype in zip(chunk, dtypes, strict=True)
        ]
        fields = [
            pa.field(name, array.type, metadata=details)
            for name, array, details in zip(names, arrays, metadata, strict=True)
        ]
        for series in [v for v in chunk if isinstance(v, SeriesVector)][:1] if with_times else ():
            arrays.append(_arrow_times(series))
            fields.append(pa.field(TIMES_COLUMN, arrays[-1].type))
        yield pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))


def arrow_table(rows: Rows) -> pa.Table:
    """Returns all the rows as one Arrow table."""
    import pyarrow as pa

    check_room(rows.vectors)
    return pa.Table.from_batches(list(record_batches(rows)))


def _field_metadata(vector: Vector) -> dict[bytes, str] | None:
    """Returns the Arrow metadata that names a series column's channels, or None if it has none."""
    if not isinstance(vector, SeriesVector) or not vector.channels:
        return None
    return {CHANNELS_KEY: json.dumps(vector.channels)}


def _arrow_times(series: SeriesVector) -> pa.Array:
    """Returns each series' timestamps as an Arrow list; NULL for a series without timestamps."""
    import pyarrow as pa

    are_known = series.times().are_known()
    moments = np.empty(0, np.int64)
    if are_known.any():
        moments = series.take(np.flatnonzero(are_known)).times().read()
    offsets, values = arrow_of(offsets_of(series.lengths * are_known)), arrow_of(moments)
    return pa.LargeListArray.from_arrays(
        offsets, values.view(pa.timestamp("us")), mask=arrow_of(~are_known)
    )


def data_frame(rows: Rows) -> pandas.DataFrame:
    """Returns the rows as a pandas frame, with each series as a NumPy array in its cell."""
    try:
        import pandas
    except ImportError:
        raise NotSupportedError("df() needs pandas: pip install pandas") from None
    import pyarrow as pa

    nullable = {pa.int64(): pandas.Int64Dtype(), pa.bool_(): pandas.BooleanDtype()}
    check_room(rows.vectors)
    columns = {}
    for number, vector in enumerate(rows.vectors):  # by number, since names may repeat
        if vector.kind == "SERIES":
            cells = (cell for (part,) in chunks([vector], rows.size) for cell in part.tolist())
            columns[number] = pandas.Series(np.fromiter(cells, object, rows.size))
        else:
            array = vector.arrow()
            columns[number] = array.to_pandas(
                types_mapper=nullable.get if array.null_count else None
            )
    return pandas.DataFrame(columns, copy=True).set_axis(rows.names, axis="columns")
