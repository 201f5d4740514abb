"""No way of reading part of a row lets a damaged sample, or a damaged id, through."""

import re
import struct

import numpy as np
import pytest

import dumpydb
from dumpydb.kernels import records
from tests.oracle import assert_nearest, distances, matches, metric, walks

LENGTH, DAMAGED = 9001, 7000
ROWS = walks(3, LENGTH)
PATTERN = ROWS[1, DAMAGED - 20 : DAMAGED + 20]


def overwrite(directory, old, new):
    """In place, so that an open connection sees it."""
    (path,) = directory.glob("*.series")
    position = path.read_bytes().index(old)
    with path.open("r+b") as file:
        file.seek(position)
        file.write(new)


def damage_a_sample(directory):
    pair = ROWS[1, DAMAGED : DAMAGED + 2]
    overwrite(directory, pair.tobytes(), np.nextafter(pair[:1], np.float32(np.inf)).tobytes())


READS = {
    "slice": lambda db: db.execute("SELECT slice(series, 6990, 20) FROM t").fetchall(),
    "last sample": lambda db: db.execute("SELECT slice(series, 6000, 1001) FROM t").fetchall(),
    "function": lambda db: db.execute("SELECT mean(slice(series, 7000, 5)) FROM t").fetchall(),
    "match": lambda db: db.table("t").match(PATTERN, 1),
    "warped match": lambda db: db.table("t").match(PATTERN, 1, **metric(3)),
    "index build": lambda db: db.table("t").create_index(pattern_length=24),
    "copy": lambda db: db.execute("CREATE TABLE u AS SELECT slice(series, 6990, 20) FROM t"),
}


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("read_before", [False, True])
def test_a_damaged_sample_deep_in_a_long_row_is_refused(tmp_path, read, indexed, read_before):
    with dumpydb.connect(tmp_path) as db:
        table = db.create_table("t", ROWS)
        if indexed:
            table.create_index(pattern_length=len(PATTERN))
    with dumpydb.connect(tmp_path) as db:
        if read_before:
            READS["slice"](db)
        damage_a_sample(tmp_path)
        with pytest.raises(dumpydb.CorruptionError, match="row 1"):
            READS[read](db)
        assert "row 1" in db.execute("CHECK").fetchone()[0]


def test_a_header_damaged_after_the_first_read_is_refused(tmp_path):
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", ROWS, ids=[5, 987654321, 7])
        READS["slice"](db)
        start = struct.pack("<q", 987654321)
        overwrite(tmp_path, start, start + struct.pack("<d", 100.0))  # the record's offset
        with pytest.raises(dumpydb.CorruptionError, match="row 1"):
            READS["slice"](db)


def test_a_verified_row_is_not_verified_whole_again(tmp_path):
    """Damage elsewhere in the row goes unseen, which shows that it is not read."""
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", ROWS)
        early = "SELECT slice(series, 0, 10) FROM t WHERE id = 1"
        db.execute(early).fetchall()
        damage_a_sample(tmp_path)
        np.testing.assert_array_equal(db.execute(early).fetchone()[0], ROWS[1, :10])
        with pytest.raises(dumpydb.CorruptionError):
            db.table("t").get(1)


@pytest.mark.parametrize("most_parts", [2, 3, 7, 2**22])
def test_parts_of_any_size_give_the_same_answers(db, monkeypatch, most_parts):
    monkeypatch.setattr(records, "_MOST_PARTS", most_parts)
    ids, starts, _ = db.create_table("t", ROWS).match(PATTERN, 5)
    expected = matches(dict(enumerate(ROWS)), PATTERN, 5, 20)
    assert list(zip(ids, starts, strict=True)) == [each[1:] for each in expected]
    ends = db.execute("SELECT slice(series, 8990, 99) FROM t").fetchall()
    np.testing.assert_array_equal([end for (end,) in ends], ROWS[:, 8990:])


def test_a_match_never_takes_its_id_from_a_damaged_record(tmp_path):
    with dumpydb.connect(tmp_path) as db:
        table = db.create_table("t", [ROWS[1]], ids=[987654321], length="any")
        table.create_index(pattern_length=len(PATTERN))
        overwrite(tmp_path, struct.pack("<q", 987654321), struct.pack("<q", 42))
        ids, starts, _ = table.match(PATTERN, 1)
    assert (ids.tolist(), starts.tolist()) == ([987654321], [DAMAGED - 20])


@pytest.mark.parametrize("index", [None, {}, {"fuzzy": 0.3}, {"pattern_length": 32}])
def test_the_rows_that_check_names_can_be_deleted(tmp_path, index):
    rows = walks(300, 64)
    with dumpydb.connect(tmp_path) as db:
        table = db.create_table("t", rows)
        table.delete(range(5))
        db.execute("VACUUM")
        if index is not None:
            table.create_index(leaf_size=40, **index)
    for damaged in 20, 200:
        overwrite(tmp_path, rows[damaged].tobytes(), bytes(4))
    with dumpydb.connect(tmp_path) as db:
        named = []
        while found := re.search(r"WHERE id = (\d+)", str(db.execute("CHECK").fetchall())):
            db.execute(f"DELETE FROM t {found[0]}")
            named.append(int(found[1]))
        assert sorted(named) == [20, 200]
        assert "deleted series" in db.execute("CHECK").fetchone()[0]
        assert len(db.execute("CHECK").fetchall()) == 1
        db.execute("VACUUM")
        assert db.execute("CHECK").fetchall() == [("ok",)]
        kept = np.setdiff1d(np.arange(5, 300), named)
        assert_nearest(db.table("t").knn(rows[20], 5), kept, distances(rows[kept], rows[20]), 5)


def test_a_scan_names_the_row_and_not_its_place_in_a_filter(tmp_path):
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", walks(300, 64), ids=np.arange(300) + 987654000)
    overwrite(tmp_path, struct.pack("<Iq", 200, 987654200), struct.pack("<I", 2**31))
    with dumpydb.connect(tmp_path) as db, pytest.raises(dumpydb.CorruptionError, match="row 200,"):
        db.table("t").knn(walks(1, 64, 1)[0], where="id IN (987654007, 987654200)")
