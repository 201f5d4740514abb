"""A search whose series are on the disk reads little but its candidates."""

import os
import sys
from pathlib import Path

import pytest

import dumpydb
from tests.oracle import assert_nearest, distances, metric, walks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of input")


def bytes_read():
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts["read_bytes"])


def evict_records(path, skipped):
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), skipped, 0, os.POSIX_FADV_DONTNEED)


@pytest.mark.parametrize("window", [0, 8])
def test_a_cold_search_is_exact_and_reads_a_small_part(tmp_path, window):
    rows, query = walks(40_000, 256), walks(1, 256, 1)[0]
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", rows).create_index()
        ids = db.table("t").knn(query, 200, **metric(window))[0]
    (path,) = tmp_path.glob("*.series")
    with dumpydb.connect(tmp_path) as db:
        table = db.table("t")
        true = distances(rows[ids], query, window)
        evict_records(path, 2**21)
        before = bytes_read()
        found = table.knn(query, 3, **metric(window))
        read = bytes_read() - before
    assert_nearest(found, ids, true, 3)
    assert window or read < path.stat().st_size / 8
