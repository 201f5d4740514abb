"""Opening a database, or a transaction, in a state that ordinary use seldom leaves."""

import os
import sys
from pathlib import Path

import lmdb
import numpy as np
import pytest

import dumpydb
from tests.oracle import walks
from tests.reliability.processes import in_child, paused_child
from tests.reliability.test_repair import PAGE, Pages

ROWS = walks(40, 16)


def mark_format(path, mark):
    with lmdb.open(str(path)) as environment, environment.begin(write=True) as write:
        return write.replace(b"format", mark)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's list of mappings")
def test_a_refused_connection_keeps_no_file_open(path):
    sound = mark_format(path, b"DumpyDB 999")
    with pytest.raises(dumpydb.Error, match="999") as refusal:
        dumpydb.connect(path)
    mark_format(path, sound)
    dumpydb.connect(path).close()
    # The traceback is still alive, as it is at an interactive prompt.
    assert refusal.tb and os.fsencode(path) not in Path("/proc/self/maps").read_bytes()


def test_a_large_value_with_a_flag_that_we_never_write_is_damage(path):
    pages = Pages(path)
    for page in range(2 * PAGE, len(pages.data), PAGE):
        if (pages.get(page), pages.get(page + 10, "H")) == (page // PAGE, 2):  # a leaf
            for slot in range(16, pages.get(page + 12, "H"), 2):
                flags = page + pages.get(page + slot, "H") + 4
                pages.data[flags] *= 2  # from "on pages of its own" to "a database"
    pages.path.write_bytes(pages.data)
    with pytest.raises(dumpydb.CorruptionError, match="has a bad entry"):
        dumpydb.connect(path)


@pytest.mark.parametrize("lost", "abc")
def test_a_transaction_keeps_the_other_files_though_one_is_lost(tmp_path, lost):
    files = {}
    with dumpydb.connect(tmp_path) as db:
        for name in "abc":
            db.create_table(name, ROWS)
            (files[name],) = {*tmp_path.glob("*.series")} - {*files.values()}
        db.execute("CREATE TABLE notes (note TEXT)")
    files.pop(lost).unlink()
    with dumpydb.connect(tmp_path) as db, db.transaction():
        assert db.execute("SELECT count(*) FROM notes").fetchone() == (0,)
        in_child(lambda: db.executescript(";".join(f"DROP TABLE {name}" for name in files)))
        for name, file in files.items():
            assert not file.exists()
            np.testing.assert_array_equal(db.table(name).get(np.arange(40)), ROWS)


def test_a_reader_follows_a_file_that_has_outgrown_its_map(tmp_path, monkeypatch):
    def write():
        monkeypatch.undo()
        with dumpydb.connect(tmp_path) as writer:
            yield
            writer.execute("INSERT INTO notes VALUES (?)", [note])
        yield

    note = np.random.default_rng(0).bytes(2**20).hex()
    with dumpydb.connect(tmp_path) as db:
        db.execute("CREATE TABLE notes (note TEXT)")
    for name in "_MOST", "_LEAST":
        monkeypatch.setattr(f"dumpydb.storage.lmdb_file.map_size.{name}", 2**19)
    with paused_child(write) as go_on, dumpydb.connect(tmp_path) as db:
        assert db.execute("SELECT note FROM notes").fetchall() == []
        go_on()
        assert db.execute("SELECT note FROM notes").fetchall() == [(note,)]


def test_check_counts_the_values_that_belong_to_no_table(path):
    with lmdb.open(str(path)) as environment, environment.begin(write=True) as write:
        keys = (number.to_bytes(8, "big") for number in range(1, 100))
        for key in [key for key in keys if write.get(key) is None][:2]:
            write.put(key, b"left behind")
    with dumpydb.connect(path) as db:
        assert "2 stored values belong to no table" in db.execute("CHECK").fetchone()[0]
        db.execute("VACUUM")
        assert db.execute("CHECK").fetchall() == [("ok",)]
