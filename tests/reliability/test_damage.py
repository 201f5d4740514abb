"""Damaged and foreign files."""

import shutil

import lmdb
import numpy as np
import pytest

import dumpydb
from dumpydb import CorruptionError, OperationalError
from tests.reliability import damage
from tests.reliability.processes import PATIENCE
from tests.reliability.soak import run_part
from tests.reliability.workload import POOL, QUERY, fresh_copy, verify


def raw(path, **options):
    return lmdb.open(str(path), map_size=2**28, lib_version=0, **options)


def flip_in_blob(path, number, share=0.5):
    with raw(path) as environment, environment.begin(write=True) as write:
        value = bytearray(write.get(number.to_bytes(8, "big")))
        value[int(share * len(value))] ^= 1
        write.put(number.to_bytes(8, "big"), bytes(value))


def blobs_by_table(path):
    with dumpydb.connect(path) as db, db._session.reading() as reader:
        return {
            table.name: {
                "rows": [table.state.blob, *table.record.row_blobs()],
                "index": [
                    blob
                    for index in table.indexes()
                    for blob in (index.record.model, index.record.tree, *index.tree.run_blobs()[:2])
                ],
            }
            for table in reader.readable_tables()
        }


def series_file(path, name):
    with dumpydb.connect(path) as db, db._session.reading() as reader:
        table = reader.table(name)
        return table.state.files.path(table.record.file)


def listing(path):
    return {each.name: each.read_bytes() for each in path.iterdir()}


def test_random_damage_is_never_a_signal():
    tally = run_part("damaged_files", 0, 25, PATIENCE)
    assert tally["refused on opening"] and tally["found by CHECK"]


def test_check_names_the_table_of_a_flipped_value(path, tmp_path):
    damage.enrich(path, tmp_path)
    for name, kinds in blobs_by_table(path).items():
        for number in kinds["rows"] + kinds["index"]:
            copy = fresh_copy(path, tmp_path / "copy")
            flip_in_blob(copy, number, share=number % 10 / 10)
            with dumpydb.connect(copy) as db:
                problems = db.execute("CHECK").fetchall()
                assert all(
                    problem.startswith(f"Table {name} is damaged") for (problem,) in problems
                )
                db.execute(f"DROP TABLE {name}")
                assert db.execute("CHECK").fetchall() == [("ok",)]


def test_check_finds_a_flip_anywhere_in_a_series_file(tmp_path):
    with dumpydb.connect(tmp_path / "db") as db:
        db.create_table("odd", POOL[:3, :5]).create_index()
        db.table("odd").insert(POOL[3:4, :5])
        db.table("odd").delete([1])
        file = series_file(tmp_path / "db", "odd")
        with open(file, "r+b", buffering=0) as stored:
            for position, byte in enumerate(file.read_bytes()):
                stored.seek(position)
                stored.write(bytes([byte ^ 4]))
                assert "table odd" in db.execute("CHECK").fetchone()[0].lower(), position
                stored.seek(position)
                stored.write(bytes([byte]))


def test_reindex_mends_an_index(path, model, tmp_path):
    for number in blobs_by_table(path)["t"]["index"]:
        copy = fresh_copy(path, tmp_path / "copy")
        flip_in_blob(copy, number)
        with dumpydb.connect(copy) as db:
            with pytest.raises(CorruptionError, match="REINDEX t"):
                db.table("t").knn(QUERY, 600)
            db.execute("REINDEX t")
            verify(db, model)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda file: file.unlink(), "missing"),
        (lambda file: file.write_bytes(b""), "empty"),
        (lambda file: file.write_bytes(bytes(file.stat().st_size)), "no valid header"),
        (lambda file: file.write_bytes(b"SQLite format 3\0" * 1000), "no valid header"),
        (lambda file: file.write_bytes(file.read_bytes()[:20_000]), "truncated"),
    ],
)
def test_a_ruined_data_file_is_refused_and_left_alone(path, harm, message):
    harm(path / "data.mdb")
    before = listing(path)
    with pytest.raises(CorruptionError, match=message):
        dumpydb.connect(path)
    assert {**listing(path), "lock.mdb": b""} == {**before, "lock.mdb": b""}


def test_a_file_that_ends_inside_a_large_value(path):
    with raw(path) as environment:
        for size in 1, 2, 3, 1_000_000:  # the small ones free pages for the B-tree to reuse
            with environment.begin(write=True) as write:
                write.put(b"large", bytes(size))
    assert (path / "data.mdb").read_bytes()[-500_000:] == bytes(500_000)
    with open(path / "data.mdb", "r+b") as file:
        file.truncate(file.seek(0, 2) - 16 * 4096)
    with pytest.raises(CorruptionError, match="past the end"):
        dumpydb.connect(path)


def test_a_damaged_header_does_not_undo_a_commit(path):
    with raw(path) as environment:
        newest, page = environment.info()["last_txnid"] % 2, environment.stat()["psize"]
    with open(path / "data.mdb", "r+b") as file:
        file.seek(newest * page + 144)
        file.write(np.uint64(newest).tobytes())
    with pytest.raises(CorruptionError, match="headers"):
        dumpydb.connect(path)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda file: file.unlink(), "missing"),
        (lambda file: file.write_bytes(file.read_bytes()[:-1]), "truncated"),
        (lambda file: file.write_bytes(b"someone else's" * 10_000), "another database's"),
    ],
)
def test_a_ruined_series_file_spoils_only_its_table(path, model, harm, message):
    file = series_file(path, "u")
    harm(file)
    before = file.exists() and file.read_bytes()
    with dumpydb.connect(path) as db:
        for use in db.table("u").knn, db.table("u").insert:
            with pytest.raises(CorruptionError, match=f"table u.*{message}"):
                use(QUERY)
        assert message in db.execute("CHECK").fetchone()[0]
        assert (file.exists() and file.read_bytes()) == before
        db.execute("DROP TABLE u")
        verify(db, {"t": model["t"]})


def test_a_damaged_row_can_be_deleted(path):
    file = series_file(path, "u")
    file.write_bytes(file.read_bytes()[:-20] + bytes(20))
    with dumpydb.connect(path) as db:
        assert "row 299" in db.execute("CHECK").fetchone()[0]
        db.executescript("DELETE FROM u WHERE id = 299; VACUUM")
        assert db.execute("CHECK").fetchall() == [("ok",)]


def test_lock_files_hold_nothing_of_value(path, model):
    for name in "lock.mdb", "dumpydb.lock":
        (path / name).write_bytes(b"\xff" * 100)
    with dumpydb.connect(path) as db:
        db.execute("VACUUM")
        verify(db, model)


def test_a_newer_format(path):
    with raw(path) as environment, environment.begin(write=True) as write:
        write.put(b"format", b"DumpyDB 99")
    with pytest.raises(OperationalError, match="newer format version 99"):
        dumpydb.connect(path)


@pytest.mark.parametrize("version", [0, 1])
def test_another_program_s_lmdb(tmp_path, version):
    with lmdb.open(str(tmp_path), lib_version=version) as other, other.begin(write=True) as write:
        write.put(b"key", b"value")
    before = listing(tmp_path)
    with pytest.raises(CorruptionError, match="not a DumpyDB database"):
        dumpydb.connect(tmp_path)
    assert listing(tmp_path) == before


def test_other_files_are_never_touched(path, tmp_path):
    folder = tmp_path / "papers"
    folder.mkdir()
    strangers = "notes.txt", "1.series", "0123456789ab-1.series"
    (folder / "notes.txt").write_text("mine")
    with dumpydb.connect(path) as db:
        for target in folder, folder / "notes.txt":
            with pytest.raises(dumpydb.DatabaseError, match="not a DumpyDB database"):
                dumpydb.connect(target)
            with pytest.raises(OperationalError, match="never overwrites"):
                db.execute("BACKUP TO ?", [target])
        for name in strangers:
            (path / name).write_text("mine")
        for name in "../escaped", "data.mdb", str(tmp_path / "absolute"):
            db.create_table(name, POOL[:2])
        db.executescript('DROP TABLE "data.mdb"; DROP TABLE t; VACUUM')
    assert listing(folder) == {"notes.txt": b"mine"}
    assert [(path / name).read_text() for name in strangers] == ["mine"] * 3
    assert sorted(tmp_path.iterdir()) == [path, folder]


def test_damage_is_seen_though_a_traceback_keeps_the_closed_connection(path):
    with dumpydb.connect(path) as db, pytest.raises(dumpydb.DataError) as kept:
        db.table("t").insert(np.full(len(QUERY), np.nan))
    (path / "data.mdb").write_bytes((path / "data.mdb").read_bytes()[:9000])
    with pytest.raises(CorruptionError, match="truncated"):
        dumpydb.connect(path)
    assert kept.tb is not None


def test_a_database_replaced_while_open(path, original, model):
    with dumpydb.connect(path) as old:
        table = old.table("t")
        shutil.rmtree(path)
        shutil.copytree(original.path, path)
        with pytest.raises(OperationalError, match="replaced while open"):
            table.insert(QUERY)
        with dumpydb.connect(path) as new:
            verify(new, model)
            with pytest.raises(OperationalError, match="replaced while open"):
                table.knn(QUERY)
