"""Flaws in LMDB's own bookkeeping, behind which every value can still be read."""

import struct

import lmdb
import pytest

import dumpydb
from dumpydb import CorruptionError, OperationalError
from tests.reliability.processes import paused_child
from tests.reliability.workload import QUERY, matching, verify, write_once_more

PAGE = 4096
FREE_ROOT, OUR_ROOT, LAST_PAGE, COMMIT = 80, 128, 136, 144  # places in a header page


class Pages:
    """A closed database's LMDB file, whose list of free pages fits in one leaf."""

    def __init__(self, path):
        self.path = path / "data.mdb"
        self.data = bytearray(self.path.read_bytes())
        self.older, self.newest = sorted((0, PAGE), key=lambda at: self.get(at + COMMIT))
        self.free_leaf = PAGE * self.get(self.newest + FREE_ROOT)
        self.free_list = self.free_leaf + self.get(self.free_leaf + 16, "H") + 16

    def get(self, at, kind="Q"):
        return struct.unpack_from(kind, self.data, at)[0]

    def put(self, at, value, kind="Q"):
        struct.pack_into(kind, self.data, at, value)
        self.path.write_bytes(self.data)

    def first_large_value(self):
        return next(
            at
            for at in range(2 * PAGE, len(self.data), PAGE)
            if self.get(at + 10, "H") == 4 and self.get(at) == at // PAGE and self.is_live(at)
        )

    def is_live(self, at):
        with (
            lmdb.open(str(self.path.parent), readonly=True, lock=False) as raw,
            raw.begin() as read,
        ):
            return read.get(self.get(at + 16).to_bytes(8, "big")) is not None


UNSAFE_TO_WRITE = {
    "a page in use is free": lambda p: p.put(p.free_list + 8, p.get(p.newest + OUR_ROOT)),
    "a free page does not exist": lambda p: p.put(p.free_list + 8, 2**63 + 5),
    "a list has the wrong length": lambda p: p.put(p.free_list, 10**6),
    "the list's page is ruined": lambda p: p.put(p.free_leaf + 8, 0),
    "a flag means nothing": lambda p: p.put(p.newest + OUR_ROOT - 36, 0x0100, "H"),
    "the list lies past the end": lambda p: p.put(p.newest + FREE_ROOT, 10**6),
    "a value claims more pages": lambda p: p.put(p.first_large_value() + 12, 500, "I"),
    "a page has another's number": lambda p: p.put(PAGE * p.get(p.newest + OUR_ROOT), 3),
}
HARMLESS = {
    "pages are lost": lambda p: p.put(p.newest + FREE_ROOT, 2**64 - 1),
    "the older header is misnumbered": lambda p: p.put(p.older + COMMIT, 0),
}


@pytest.mark.parametrize("flaw", UNSAFE_TO_WRITE)
def test_reading_goes_on_and_vacuum_or_a_backup_repairs(path, model, tmp_path, flaw):
    UNSAFE_TO_WRITE[flaw](Pages(path))
    before = (path / "data.mdb").read_bytes()
    with dumpydb.connect(path) as db:
        matching(db, model)
        ((report,),) = db.execute("CHECK").fetchall()
        assert "VACUUM repairs it" in report
        with pytest.raises(CorruptionError, match="can still be read"):
            db.table("t").insert(QUERY)
        db.execute("BACKUP TO ?", [tmp_path / "copy"])
        assert (path / "data.mdb").read_bytes() == before
        db.execute("VACUUM")
        write_once_more(db, model, path)
    with dumpydb.connect(tmp_path / "copy") as db:
        write_once_more(db, model, tmp_path / "copy")


@pytest.mark.parametrize("flaw", HARMLESS)
def test_a_harmless_flaw_stops_nothing(path, model, flaw):
    HARMLESS[flaw](Pages(path))
    with dumpydb.connect(path) as db:
        assert "Nothing is lost" in db.execute("CHECK").fetchone()[0]
        assert db.table("t").delete(db.table("t").insert(QUERY)) == 1
        db.execute("VACUUM")
        verify(db, model)


def test_a_repair_waits_for_other_processes_to_leave(path, model):
    def read():
        with dumpydb.connect(path):
            yield
        yield

    UNSAFE_TO_WRITE["a page in use is free"](Pages(path))
    with paused_child(read) as leave, dumpydb.connect(path) as db:
        with pytest.raises(OperationalError, match="others are using it"):
            db.execute("VACUUM")
        leave()
        db.execute("VACUUM")
        verify(db, model)


def test_a_list_of_free_pages_that_has_shrunk_in_place(tmp_path):
    """Small commits use up a long list, and so take it across the ends of its pages."""

    def commit(key, size):
        options = {"map_size": 2**28, "sync": False}
        with lmdb.open(str(tmp_path), **options) as raw, raw.begin(write=True) as write:
            write.put(key, bytes(size)) if size else write.delete(key)

    def has_spare_pages():
        pages = Pages(tmp_path)
        for slot in range(16, pages.get(pages.free_leaf + 12, "H"), 2):
            node = pages.free_leaf + pages.get(pages.free_leaf + slot, "H")
            if pages.get(node + 4, "H"):
                held = pages.get(PAGE * pages.get(node + 16) + 12, "I")
                if (held - 1) * PAGE >= 16 + pages.get(node, "I"):
                    return True
        return False

    dumpydb.connect(tmp_path).close()
    commit(b"large", 7000 * PAGE)
    commit(b"large", 0)
    for number in range(300):
        commit(b"small %d" % number, 3000)
        if has_spare_pages():
            break
    assert has_spare_pages()
    with dumpydb.connect(tmp_path) as db:
        assert db.execute("CHECK").fetchall() == [("ok",)]
        assert db.create_table("t", [QUERY]).get(0).tolist() == QUERY.tolist()
