"""Loads where threads and processes are refused, and paths are not UTF-8."""

import _thread
import os
import resource
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import dumpydb
from dumpydb.common.control import Control
from dumpydb.errors import OperationalError
from dumpydb.formats import open_source
from dumpydb.formats.threads import parallel_map
from dumpydb.shell.progress import progress_bar
from tests.formats.support import load, table

ROWS = np.random.default_rng(0).normal(size=(3, 2000))
LONG = table(
    ("shop", "date", "sold"),
    *(
        (shop, np.datetime64("2020-01-01") + np.timedelta64(day, "D"), sold)
        for shop, row in zip("abc", ROWS.tolist(), strict=True)
        for day, sold in enumerate(row)
    ),
)


@pytest.fixture
def refuse_threads(monkeypatch):
    """Makes `start` fail whenever `is_refused(the number of this request)`."""

    def refuse(is_refused):
        start, asked = _thread.start_new_thread, []

        def reluctant(run, arguments):
            asked.append(run)
            if is_refused(len(asked)):
                raise RuntimeError("can't start new thread")
            start(run, arguments)

        monkeypatch.setattr(_thread, "start_new_thread", reluctant)

    return refuse


REFUSALS = [lambda n: True, lambda n: n == 1, lambda n: n > 1, lambda n: n % 2 == 0]


@pytest.mark.parametrize("is_refused", REFUSALS)
def test_each_item_is_worked_on_once(refuse_threads, is_refused):
    refuse_threads(is_refused)
    seen, before = [], set(threading.enumerate())
    squares = parallel_map(lambda n: seen.append(n) or n * n, range(50), 4)
    assert list(squares) == [n * n for n in range(50)]
    assert sorted(seen) == list(range(50))
    assert set(threading.enumerate()) <= before


def test_a_failure_reaches_the_caller_and_ends_the_threads():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda n: 1 / (n - 7), range(50), 4))
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("is_refused", REFUSALS)
def test_text_loads_without_threads(save, refuse_threads, is_refused):
    refuse_threads(is_refused)
    with open_source(save(LONG), {}, Control(threads=4, memory_limit=2**20)) as source:
        assert np.array_equal(np.concatenate([batch.series for batch in source.batches]), ROWS)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on how glibc sizes stacks")
@pytest.mark.parametrize("name", ["long.csv", "packed.feather"])
def test_pyarrow_is_refused_its_own_threads(save, tmp_path, name):
    save(LONG, "long.csv")
    series = pa.table({"who": list("abc"), "series": ROWS.tolist()})
    pyarrow.feather.write_feather(series, tmp_path / "packed.feather", compression="lz4")
    program = (
        "import sys, dumpydb, numpy\n"
        "numpy.save('got.npy', dumpydb.connect().create_table('t', sys.argv[1]).get([0, 1, 2]))"
    )
    if resource.getrlimit(resource.RLIMIT_STACK)[1] != resource.RLIM_INFINITY:
        pytest.skip("the limit on stacks cannot be raised")
    subprocess.run(
        # No thread can be given a stack of 16 TiB.
        ["sh", "-c", f'ulimit -s {2**34} && exec "$@"', "sh", sys.executable, "-c", program, name],
        cwd=tmp_path,
        env={
            **os.environ,
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "OPENBLAS_NUM_THREADS": "1",
        },
        check=True,
        timeout=120,
    )
    np.testing.assert_allclose(np.load(tmp_path / "got.npy"), ROWS, atol=1e-6)


@pytest.mark.parametrize("interpreter", ["false", "/no/such/python"])
def test_a_mat_file_is_not_blamed_for_its_reader(tmp_path, monkeypatch, interpreter):
    pytest.importorskip("scipy.io").savemat(tmp_path / "a.mat", {"x": ROWS})
    monkeypatch.setattr(sys, "executable", interpreter)
    with pytest.raises(OperationalError, match=r"process that reads .*a\.mat"):
        load(tmp_path / "a.mat")


def test_a_statement_runs_without_its_progress_bar(refuse_threads, monkeypatch):
    refuse_threads(lambda n: True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    control = Control()
    with progress_bar(control):
        control.report("Reading", 0.5)
    assert control.on_progress is None


FOREIGN = os.fsdecode(b"donn\xe9es")


@pytest.fixture
def foreign_folder(tmp_path):
    try:
        (tmp_path / FOREIGN).mkdir()
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only UTF-8 names")
    return tmp_path / FOREIGN


@pytest.mark.parametrize("spelled", [str, Path])
@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "json", "jsonl", "parquet", "arrow", "npy", "csv.gz", "npy.xz"]
)
def test_a_path_that_is_not_utf8_is_written_and_read(foreign_folder, suffix, spelled):
    path, rows = spelled(foreign_folder / f"{FOREIGN}.{suffix}"), ROWS[:, :20].astype("f4")
    with dumpydb.connect() as db:
        table = db.create_table("t", rows)
        db.execute("COPY (SELECT series FROM t) TO ?", [path])
        assert os.listdir(bytes(foreign_folder)) == [b"donn\xe9es." + suffix.encode()]
        db.execute("COPY t FROM ?", [path])
        table.insert(path)
        assert np.array_equal(table.get(range(9)), np.tile(rows, (3, 1)))
        assert db.execute("SELECT KNN 1 id FROM t NEAR FILE ?", [path]).fetchall() == [
            (0,),
            (1,),
            (2,),
        ]
        with pytest.raises(dumpydb.DataError, match="not valid Unicode"):
            db.execute("SELECT ?", [path])
        with pytest.raises(dumpydb.DataError, match="not valid Unicode"):
            db.create_table("u", rows, columns={"file": str(path)})


@pytest.mark.parametrize("suffix", ["h5", "mat", "xlsx", "npz"])
def test_a_container_whose_path_is_not_utf8(tmp_path, foreign_folder, suffix):
    rows, plain = ROWS[:, :20], tmp_path / f"a.{suffix}"
    if suffix == "h5":
        with pytest.importorskip("h5py").File(plain, "w") as file:
            file["x"] = rows
    elif suffix == "mat":
        pytest.importorskip("scipy.io").savemat(plain, {"x": rows})
    elif suffix == "xlsx":
        pd.DataFrame(rows).to_excel(plain, index=False, header=False)
    else:
        np.savez(plain, x=rows)
    np.testing.assert_allclose(
        load(plain.rename(foreign_folder / f"{FOREIGN}.{suffix}")).rows, rows
    )


def test_recordings_are_named_after_files_that_are_not_utf8(foreign_folder):
    for number in 1, 2:
        (foreign_folder / f"{FOREIGN}{number}.txt").write_text("1\n5\n2\n")
    names = load(foreign_folder / "*.txt").columns["name"]
    assert names == [r"'donn\udce9es1'", r"'donn\udce9es2'"]


def test_the_shell_prints_a_path_that_is_not_utf8(foreign_folder):
    np.save(foreign_folder / "a.npy", ROWS[:, :20])
    script = [
        "CREATE TABLE t FROM :p",
        "COPY t TO :p",
        f".output {FOREIGN}/out.txt",
        "SELECT count(*) FROM t",
        f".read {FOREIGN}/absent.sql",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "dumpydb", "--csv", "--param", f"p={FOREIGN}/a.npy"]
        + [word for step in script for word in ("-c", step)],
        cwd=foreign_folder.parent,
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        timeout=120,
    )
    assert done.stderr.decode().splitlines()[-1].startswith(r"Error: Cannot read donn\udce9es/")
    assert (foreign_folder / "out.txt").read_text().split()[-1] == "3"
