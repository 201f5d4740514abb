"""A workload as a table of ours, loaded and indexed once for all the benchmarks that want it."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import _dumpydb_kernels

import dumpydb
from benchmarks.harness import connect

TABLE = "t"
DATABASE = "series.dumpy"

_SOURCES = [Path(_dumpydb_kernels.__file__), *Path(dumpydb.__file__).parent.rglob("*.py")]
_LAST_CHANGE = max(path.stat().st_mtime for path in _SOURCES)


@contextmanager
def reopened(
    path: Path, data: Any, indexed: bool = True, **options: Any
) -> Iterator[dumpydb.Connection]:
    """A new connection to a database whose table holds `data`; what is there already is used.

    A database older than the code is replaced: it would measure the index of another version.
    """
    if path.exists() and path.stat().st_mtime < _LAST_CHANGE:
        shutil.rmtree(path)
    with connect(path) as db:
        if not db.execute("SHOW TABLES").fetchall():
            db.create_table(TABLE, data, **options)
        if indexed:
            db.table(TABLE).create_index(if_not_exists=True)
    with connect(path) as db:
        yield db
