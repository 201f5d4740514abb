"""What the application, the user and the operating system may do around a database."""

import _thread
import contextlib
import ctypes
import errno
import fcntl
import os
import resource
import shutil
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import lmdb
import numpy as np
import pytest

import dumpydb
from dumpydb import OperationalError
from dumpydb.storage import directory, transaction
from dumpydb.storage.lmdb_file.reader_table import ReaderTable
from dumpydb.system import disk, helper_thread
from dumpydb.system.cores import cgroup_quotas
from tests.reliability.processes import PATIENCE, in_child, paused_child, run_python
from tests.reliability.workload import POOL, matching, plan, verify, write_once_more

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def test_an_exit_handler_can_commit_whenever_it_was_registered(path):
    program = """
        import atexit, sys
        def finish():
            db.commit()
            print(len(temporary.table("t")))
        atexit.register(finish)
        import dumpydb
        db, temporary = dumpydb.connect(sys.argv[1]), dumpydb.connect()
        temporary.create_table("t", [[1, 2], [4, 3]])
        db.executescript("BEGIN; DELETE FROM u WHERE id >= 10")
    """
    assert run_python(program, path) == "2\n"
    with dumpydb.connect(path) as db:
        assert len(db.table("u")) == 10


def test_a_commit_that_comes_too_late_says_so(path, model):
    program = """
        import gc, sys, dumpydb
        class Owner:
            def __del__(self):
                try:
                    self.db.commit()
                except dumpydb.InterfaceError as error:
                    print(error)
        owner = Owner()
        owner.cycle, owner.db = owner, dumpydb.connect(sys.argv[1])
        owner.db.executescript("BEGIN; DELETE FROM u")
        del owner
        gc.collect()
    """
    assert run_python(program, path) == "The connection is closed.\n"
    with dumpydb.connect(path) as db:
        verify(db, model)


def access_to(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def test_files_keep_their_owner_and_mode(path, tmp_path):
    owner = (4321, 8765) if os.getuid() == 0 else (os.getuid(), os.getgid())
    for name in "lock.mdb", "dumpydb.lock":
        (path / name).unlink()
    for each in path.iterdir():
        os.chown(each, *owner)
        each.chmod(0o600 if each.suffix == ".series" else 0o660)
    path.chmod(0o750)
    with dumpydb.connect(path) as db:
        db.executescript("REINDEX t; DELETE FROM u WHERE id > 3; VACUUM")
        rewritten = set(path.glob("*.series"))
        db.create_table("new", POOL[:2])
        db.execute("BACKUP TO ?", [tmp_path / "copy"])
    assert len(list(path.iterdir())) == 6
    for each in path.iterdir():
        assert access_to(each) == (*owner, 0o600 if each in rewritten else 0o660), each
    for each in tmp_path / "copy", *(tmp_path / "copy").iterdir():
        assert access_to(each)[2] & 0o007 == 0, each


@pytest.mark.parametrize("statement", ["REINDEX t", "REINDEX u", "VACUUM"])
def test_a_rewrite_that_comes_out_wrong_replaces_nothing(path, model, monkeypatch, statement):
    def write_wrongly(descriptor, data, position):
        spoilt = bytearray(data)
        spoilt[-1] ^= len(spoilt) > 10_000
        disk.write_at(descriptor, memoryview(spoilt), position)

    with dumpydb.connect(path) as db:
        with monkeypatch.context() as patch, pytest.raises(dumpydb.DatabaseError):
            patch.setattr(transaction, "write_at", write_wrongly)
            db.execute(statement)
        write_once_more(db, model, path)


@needs_linux
def test_a_full_disk_still_lets_a_database_be_read(path, tmp_path):
    program = """
        import os, shutil, subprocess, sys, dumpydb
        original, disk = sys.argv[1:]
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk], check=True)
        shutil.copytree(original, disk + "/db", ignore=shutil.ignore_patterns("*lock*"))
        with open(disk + "/filler", "wb", buffering=0) as filler:
            filler.write(bytes(2**21))
        connections = [dumpydb.connect(disk + "/db") for _ in range(100)]
        for db in connections:
            db.execute("BEGIN")
            assert len(db.table("u")) == 300
        for db in connections:
            db.commit()
        for attempt in lambda: db.execute("DELETE FROM u"), lambda: dumpydb.connect(disk + "/new"):
            try:
                attempt()
            except dumpydb.OperationalError as error:
                print("No space left" in str(error))
        os.unlink(disk + "/filler")
        print(db.execute("DELETE FROM u").rowcount)
    """
    unshare = ["unshare", "--map-root-user", "--mount"]
    probe = [*unshare, "mount", "-t", "tmpfs", "none", tmp_path]
    if not shutil.which("unshare") or subprocess.run(probe, timeout=PATIENCE).returncode:
        pytest.skip("needs a mount namespace")
    (tmp_path / "disk").mkdir()
    command = [*unshare, sys.executable, "-c", f"if True:{program}", path, tmp_path / "disk"]
    assert subprocess.check_output(command, timeout=PATIENCE).split() == [b"True", b"True", b"300"]


def test_a_namesake_in_another_container_leaves_us_reading(path, model):
    """LMDB sees such a process only as a lock on the byte at our own process id."""
    ours, step = os.getpid(), plan("insert", model, None)

    def namesake():
        with open(path / "lock.mdb", "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX, 1, ours)
            yield
        yield

    with paused_child(namesake) as leave, dumpydb.connect(path) as db:
        verify(db, model)
        with pytest.raises(OperationalError, match=f"container.*process id, {ours}"):
            step.run(db)
        leave()
        step.run(db)
        verify(db, step.after)


def test_lock_files_that_appear_while_we_look_are_writable(path, monkeypatch):
    def access_and_then_create(name, *arguments, **options):
        try:
            return access(name, *arguments, **options)
        finally:
            name.touch()

    access = os.access
    (path / "lock.mdb").unlink()
    monkeypatch.setattr(os, "access", access_and_then_create)
    assert directory.is_writable(path)


def test_a_directory_that_was_renamed_while_open_opens_by_its_new_name(path, model, tmp_path):
    with dumpydb.connect(path) as old:
        path.rename(tmp_path / "moved")
        with dumpydb.connect(tmp_path / "moved") as new:
            write_once_more(new, model, tmp_path / "moved")
        with pytest.raises(OperationalError, match="replaced while open"):
            old.table("t")


@needs_linux
def test_a_path_that_is_not_utf_8(path, model, tmp_path):
    first, second = (tmp_path / os.fsdecode(name) for name in (b"caf\xe9", b"\xff\xfe"))
    with dumpydb.connect(path) as db:
        db.execute("BACKUP TO ?", [first])
    with dumpydb.connect(os.fsencode(first)) as db:
        db.execute("VACUUM")
        verify(db, model)
    with dumpydb.connect(second) as db:
        db.create_table("t", POOL[:2])
        next(second.glob("*.series")).unlink()
        assert "\\xff\\xfe" in db.execute("CHECK").fetchone()[0]


def test_the_application_s_numpy_settings_stay_its_own():
    tiny = POOL[:3000].astype(np.float64) * 1e-42
    with np.errstate(all="raise"), dumpydb.connect() as db:
        for name, rows in ("tiny", tiny), ("flat", np.ones((300, 32))):
            table = db.create_table(name, rows, normalize=False)
            table.create_index(leaf_size=100)
            table.insert(rows)
            assert table.knn(rows[0], 1, recall=0.9)[0].tolist() == [0]
            assert db.execute(f"SELECT znorm(series) FROM {name}").arrow().num_rows == 2 * len(rows)
        assert set(np.geterr().values()) == {"raise"}


def test_a_map_that_the_system_calls_invalid_is_not_damage(path, model, monkeypatch):
    def open_up_to(limit):
        def refusing(*arguments, map_size, **options):
            if map_size > limit:
                raise lmdb.InvalidParameterError("Invalid argument")
            return real(*arguments, map_size=map_size, **options)

        monkeypatch.setattr(lmdb, "open", refusing)

    real = lmdb.open
    open_up_to(0)
    with pytest.raises(OperationalError, match="Invalid argument"):
        dumpydb.connect(path)
    open_up_to(2**30)
    with dumpydb.connect(path) as db:
        write_once_more(db, model, path)


@needs_linux
def test_small_databases_leave_capped_addresses_to_spare_and_can_grow():
    program = """
        import resource, numpy as np, psutil, dumpydb
        resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
        before = psutil.Process().memory_info().vms
        tables = [dumpydb.connect(threads=1).create_table("t", np.eye(32)) for _ in range(20)]
        print((psutil.Process().memory_info().vms - before) / 2**30 < 2.5)
        tables[-1].insert(np.random.default_rng(0).random((700_000, 32), np.float32))
        tables[-1].create_index()
        print(tables[-1].index_stats()["bytes"] > 2**33 // 256)
    """
    assert run_python(program, OPENBLAS_NUM_THREADS="1").split() == ["True", "True"]


@needs_linux
@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_write_that_outgrows_the_map_fits_when_it_is_tried_again(
    path, model, monkeypatch, in_transaction
):
    def update(db):
        with db.transaction() if in_transaction else contextlib.nullcontext():
            return db.execute("UPDATE u SET tag = ?", ["x" * 20_000]).rowcount

    def child():
        monkeypatch.setattr(resource, "getrlimit", lambda _: (2**24, 2**24))
        with dumpydb.connect(path) as db:
            with pytest.raises(OperationalError, match="try again"):
                update(db)
            matching(db, model)
            assert update(db) == 300

    in_child(child)


@needs_linux
def test_a_transaction_can_write_once_the_disk_has_room_for_the_locks(path, model, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    step = plan("commit", model, None)
    monkeypatch.setattr(os, "posix_fallocate", full)
    with dumpydb.connect(path) as db:
        with pytest.raises(OperationalError, match="read-only"):
            step.run(db)
        monkeypatch.undo()
        step.run(db)
        verify(db, step.after)


@needs_linux
def test_a_dropped_connection_takes_no_lock_from_the_next(path, monkeypatch):
    closing, close = threading.Event(), ReaderTable.close

    def slowly(table):
        if threading.current_thread() is dropper:
            closing.set()
            time.sleep(0.2)
        close(table)

    monkeypatch.setattr(ReaderTable, "close", slowly)
    dropper = threading.Thread(target=lambda: len(dumpydb.connect(path).table("t")))
    dropper.start()
    assert closing.wait(PATIENCE)
    with dumpydb.connect(path):
        dropper.join()
        inode = f":{(path / 'lock.mdb').stat().st_ino} "
        assert any(
            "POSIX" in line and inode in line
            for line in Path("/proc/locks").read_text().splitlines()
        )


def test_a_thread_that_never_begins_holds_nothing_up(path, model, monkeypatch):
    never_run = []
    monkeypatch.setattr(_thread, "start_new_thread", lambda run, _: never_run.append(run))
    monkeypatch.setattr(helper_thread, "_SECONDS_TO_BEGIN", 0.01)
    step = plan("rebuild", model, None)
    with dumpydb.connect(path) as db:
        step.run(db)
        verify(db, step.after)
    assert never_run


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, [2]),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "5000 100000"}, [1]),
        ("0::/on/the/host", {"cpu.max": "300000 100000"}, [3]),
        ("3:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, [4]),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
        ("0::/", {"cpu.max": "nonsense"}, []),
    ],
)
def test_cgroup_quotas(tmp_path, membership, files, quotas):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_quotas(tmp_path)) == quotas


def test_macos_is_asked_for_a_full_sync(tmp_path, monkeypatch):
    def refuse_the_second(descriptor, command):
        calls.append(command)
        if len(calls) > 1:
            raise OSError(errno.ENOTSUP, "as on some network file systems")

    calls = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
        patch.setattr(fcntl, "fcntl", refuse_the_second)
        patch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
        disk.sync_path(tmp_path)
        disk.sync_path(tmp_path)
    assert calls == ["full", "full", "plain"]


@needs_linux
def test_a_semaphore_that_a_killed_writer_left_taken_is_freed(path):
    """With lock.mdb as LMDB lays it out on macOS."""
    system, name = ctypes.CDLL(None), b"/MDBw%010d" % os.getpid()
    system.sem_open.restype = ctypes.c_void_p
    semaphore = ctypes.c_void_p(system.sem_open(name, os.O_CREAT, 0o600, 0))
    with lmdb.open(str(path), readonly=True, lock=False) as raw:
        newest = raw.info()["last_txnid"]
    (path / "lock.mdb").write_bytes(bytes(64) + name.ljust(64, b"\0"))
    try:
        with contextlib.closing(ReaderTable(path)) as table:
            for _ in range(2):
                table.recover_from_dead_writer()
        assert [system.sem_trywait(semaphore) for _ in range(2)] == [0, -1]
    finally:
        system.sem_unlink(name)
    assert np.frombuffer((path / "lock.mdb").read_bytes(), np.uint64)[5] == newest
