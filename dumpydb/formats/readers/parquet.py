"""Parquet files."""

from __future__ import annotations

from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.typed_tables import from_batches


def read_parquet(source: Input, job: Job) -> Collection:
    """Reads a Parquet file in batches, and returns its series."""
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(source.file, buffer_size=2**16, pre_buffer=False)
    metadata = file.metadata
    # pyarrow aborts the process on asking for a damaged column's metadata, so only groups are.
    stored = sum(metadata.row_group(n).total_byte_size for n in range(metadata.num_row_groups))
    source.check_expansion(max(stored, metadata.num_rows * metadata.num_columns))
    if not metadata.num_row_groups:  # pyarrow 18 fails on iterating over none
        return from_batches(file.schema_arrow, (), source, job)
    first = next(file.iter_batches(1, use_threads=False), None)
    rows = max(1, 8 * job.scratch.chunk // max(first.nbytes if first else 0, 1))
    batches = file.iter_batches(min(rows, 2**20), use_threads=False)
    return from_batches(file.schema_arrow, batches, source, job, metadata.num_rows)
