"""The tasks that write shards. They run on the workers.

LMDB's locks are unsafe on a network file system, so a shard is only ever written in the worker's
own scratch space. It is then copied to the shared directory, where it is never opened with locks.
"""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from distributed import get_worker

from dumpydb.api.connection import Connection
from dumpydb.api.loading import Extras
from dumpydb.common.control import Control
from dumpydb.common.model import Array, Batch, Schema
from dumpydb.distributed.manifest import SHARD_TABLE, Draft, Shard
from dumpydb.distributed.partition import Piece, read_piece
from dumpydb.distributed.serving import open_shard, present_ids, threads_for
from dumpydb.distributed.worker_memory import task_memory_limit, within_memory_limit
from dumpydb.engine.session import Session
from dumpydb.engine.writer import Writer
from dumpydb.errors import DataError, Error, IntegrityError, public_class


@dataclass(frozen=True)
class Build:
    """What the shards of one `create` or `insert` have in common."""

    draft: Draft
    schema: Schema
    file_options: Mapping[str, object]
    index_options: Mapping[str, object]
    first_id: int  # of the data's first row, unless it brings its own

    @within_memory_limit
    def build_shard(
        self, first_row: int, shards_a_worker: int, extras: Batch, pieces: Iterable[Piece]
    ) -> Shard:
        """Build one shard. `extras` holds the columns and ids that were given beside the data."""
        with _scratch(self.draft) as path, _writable(path, shards_a_worker) as session:
            batches = (
                batch
                for piece in pieces
                for batch in read_piece(piece, self.file_options, session.control, self.schema)
            )
            joined = Extras(extras.columns, extras.ids).join(batches)
            with session.writing() as writer:
                writer.create_table(SHARD_TABLE, self.schema)
                try:
                    writer.insert(SHARD_TABLE, _numbered(joined, self.first_id + first_row))
                except (DataError, IntegrityError) as error:
                    raise _renumbered(error, first_row) from None
            with session.writing() as writer:
                index_shard(writer, self.index_options)
            return _publish(session, self.draft)


def index_shard(writer: Writer, options: Mapping[str, object]) -> None:
    if options or not writer.table(SHARD_TABLE).schema.series.holds_recordings:
        writer.create_index(SHARD_TABLE, None, options)


@within_memory_limit
def delete_from(directory: Path, shard: Shard, ids: Array, draft: Draft) -> Shard:
    """A new shard without these ids, or the same one if it has none of them."""
    if not len(present_ids(directory, shard, ids)):
        return shard
    with _scratch(draft) as path:
        original = open_shard(directory, shard)
        original.session.backup(path)
        with _writable(path, 1) as session:
            Connection(session, file_access=False).table(SHARD_TABLE).delete(ids)
            session.vacuum()
            return _publish(session, draft)


def _renumbered(error: Error, first_row: int) -> Error:
    """The engine counts the shard's rows, and the user those of the whole data."""
    row = re.compile(r"(?<=\brow )\d+", re.IGNORECASE)
    message = row.sub(lambda found: str(first_row + int(found[0])), str(error), count=1)
    return public_class(type(error))(message)


def _numbered(batches: Iterable[Batch], next_id: int) -> Iterator[Batch]:
    """Ids are given here, since a shard left to itself would count from 0."""
    for batch in batches:
        ids = next_id + np.arange(len(batch), dtype=np.int64)
        next_id += len(batch)
        if batch.ids is not None:
            ids = np.where(batch.ids == -1, ids, batch.ids)
        yield replace(batch, ids=ids)


@contextmanager
def _scratch(draft: Draft) -> Iterator[Path]:
    """A place for one database, in a directory that Dask clears even if the worker dies."""
    draft.check_wanted()
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as folder:
        yield Path(folder) / "shard.dumpy"


@contextmanager
def _writable(path: Path, shards_a_worker: int) -> Iterator[Session]:
    session = Session(path, Control(threads_for(shards_a_worker), task_memory_limit()))
    try:
        yield session
    finally:
        session.close()


def _publish(session: Session, draft: Draft) -> Shard:
    with session.reading() as reader:
        table = reader.table(SHARD_TABLE)
        ids = table.ids(table.rows())
    lowest, highest = (int(ids.min()), int(ids.max())) if len(ids) else (0, -1)
    shard = Shard(draft.new_shard_name(), len(ids), lowest, highest)
    try:
        draft.check_wanted()
        session.backup(draft.directory / shard.name)
        draft.check_wanted()  # if not, the client has already cleared up, and missed this shard
    except BaseException:
        shutil.rmtree(draft.directory / shard.name, ignore_errors=True)
        raise
    return shard
