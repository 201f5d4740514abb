"""Arrow IPC files and streams, and Feather."""

from __future__ import annotations

import pyarrow as pa

from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.typed_tables import from_batches
from dumpydb.formats.threads import has_room_for


def read_arrow(source: Input, job: Job) -> Collection:
    """Reads an Arrow IPC file or stream, and returns its series."""
    data = pa.py_buffer(job.scratch.map(source.file))
    # pyarrow decompresses on a pool of threads, and may abort the process if one is refused.
    options = pa.ipc.IpcReadOptions(use_threads=has_room_for(pa.cpu_count()))
    if source.read(0, 6) != b"ARROW1":
        stream = pa.ipc.open_stream(data, options=options)
        return from_batches(stream.schema, stream, source, job)
    file = pa.ipc.open_file(data, options=options)
    return from_batches(
        file.schema, map(file.get_batch, range(file.num_record_batches)), source, job
    )
