"""COPY TO: writes rows to a file that appears whole or not at all."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, cast

from dumpydb.common.control import Control
from dumpydb.errors import OperationalError, ProgrammingError
from dumpydb.formats.file_options import Options
from dumpydb.system.disk import copy_access, sync_data, sync_path

if TYPE_CHECKING:
    import pyarrow as pa

_FORMATS = {
    **{name: name for name in ("csv", "tsv", "json", "jsonl", "parquet", "arrow", "npy")},
    "txt": "csv",
    "ndjson": "jsonl",
    "pq": "parquet",
    "feather": "arrow",
}


def write_file(
    path: str | os.PathLike[str],
    schema: pa.Schema,
    batches: Iterable[pa.RecordBatch],
    options: Mapping[str, object],
    control: Control,
) -> int:
    """Write `batches`, in which a series is a list of floats, and return the rows written.

    With channels it is a list of those lists. For the long layout, see `long_layout`.
    """
    from dumpydb.formats import writers
    from dumpydb.formats.inputs import printable_path, suffix_of

    path = os.path.expanduser(os.fsdecode(path))
    checked = Options.of(options)
    form = _FORMATS.get(checked.format or suffix_of(path) or "csv")
    if form is None:
        raise ProgrammingError(
            f"COPY TO cannot write {checked.format or suffix_of(path)!r}. End the name in .csv, "
            ".tsv, .json, .jsonl, .parquet, .arrow or .npy, or give one as the option format."
        )
    allowed = ("format", "delimiter", "header") if form in ("csv", "tsv") else ("format",)
    if checked.layout in ("columns", "table") or (checked.layout == "long" and form == "npy"):
        raise ProgrammingError(f"layout = {checked.layout!r} does not apply to writing {form}.")
    if extra := [name for name in options if name.lower() not in (*allowed, "layout")]:
        raise ProgrammingError(f"The option {extra[0]} does not apply to writing {form}.")
    rows = 0

    def counted(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yields the batches in slices small enough to spell as text, and counts their rows."""
        nonlocal rows
        for batch in batches:
            # Text takes several times the room of the numbers that it spells.
            step = max(
                1, len(batch) * min(control.buffer_bytes // 8, 2**23) // max(batch.nbytes, 1)
            )
            for start in range(0, len(batch), step):
                control.poll()
                yield batch.slice(start, step)
            rows += len(batch)

    try:
        if checked.layout == "long":
            from dumpydb.formats.long_layout import as_long

            schema, batches = as_long(schema, batches, form not in ("parquet", "arrow"), control)
        with _replacing(path) as file, _compressing(file, path) as stream:
            writers.write(form, stream, schema, counted(batches), checked, control)
    except OSError as error:
        reason = error.strerror or error
        raise OperationalError(f"Cannot write {printable_path(path)}: {reason}.") from None
    return rows


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """Opens a temporary file for writing, which replaces `path` once it is complete.

    A pipe or a device is written directly.
    """
    if "\0" in path or not os.path.basename(path):
        raise ProgrammingError(f"{path!r} is not a file name.")
    if os.path.exists(path) and (not os.path.isfile(path) or path == "/dev/stdout"):
        with open(path, "ab") as stream:  # a pipe or a device must be written, not replaced
            yield stream
        return
    path = os.path.realpath(path)
    folder = os.path.dirname(path)
    temporary = os.path.join(folder, f".dumpydb-{os.urandom(8).hex()}.part")
    try:
        with open(temporary, "xb") as file:
            copy_access(path, file.fileno())
            yield file
            file.flush()
            sync_data(file.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            os.unlink(temporary)
    with suppress(OSError):  # the folder may be one that can be entered but not read
        sync_path(folder)


@contextmanager
def _compressing(file: IO[bytes], path: str) -> Iterator[IO[bytes]]:
    """Wraps `file` in the compressor that the suffix of `path` asks for, if any."""
    import bz2
    import gzip
    import lzma

    suffix = os.path.splitext(path.lower())[1]
    if suffix in (".gz", ".gzip"):
        stream: io.IOBase = gzip.GzipFile("", "wb", 6, file, mtime=0)
    elif suffix in (".bz2", ".xz"):
        stream = bz2.BZ2File(file, "wb") if suffix == ".bz2" else lzma.LZMAFile(file, "wb")  # noqa: SIM115
    else:
        yield file
        return
    with stream:
        yield cast(IO[bytes], stream)
