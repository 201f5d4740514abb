"""Loads where threads and processes are refused."""

import os
import resource
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest

from dumpydb.control import Control
from dumpydb.errors import OperationalError
from dumpydb.formats import open_source
from dumpydb.formats.threads import parallel_map
from dumpydb.shell.progress import progress_bar
from tests.formats.support import load, table

ROWS = np.random.default_rng(0).normal(size=(3, 2000))
LONG = table(
    ("shop", "date", "sold"),
    *(
        (shop, np.datetime64("2020-01-01") + day, sold)
        for shop, row in zip("abc", ROWS.tolist(), strict=True)
        for day, sold in enumerate(row)
    ),
)


@pytest.fixture
def refuse_threads(monkeypatch):
    """Makes `start` fail whenever `is_refused(the number of this request)`."""

    def refuse(is_refused):
        start, asked = threading.Thread.start, []

        def reluctant(thread):
            asked.append(thread)
            if is_refused(len(asked)):
                raise RuntimeError("can't start new thread")
            start(thread)

        monkeypatch.setattr(threading.Thread, "start", reluctant)

    return refuse


REFUSALS = [lambda n: True, lambda n: n == 1, lambda n: n > 1, lambda n: n % 2 == 0]


@pytest.mark.parametrize("is_refused", REFUSALS)
def test_each_item_is_worked_on_once(refuse_threads, is_refused):
    refuse_threads(is_refused)
    seen, before = [], threading.active_count()
    squares = parallel_map(lambda n: seen.append(n) or n * n, range(50), 4)
    assert list(squares) == [n * n for n in range(50)]
    assert (sorted(seen), threading.active_count()) == (list(range(50)), before)


def test_a_failure_reaches_the_caller_and_ends_the_threads():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda n: 1 / (n - 7), range(50), 4))
    assert threading.active_count() == before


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
