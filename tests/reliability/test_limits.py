"""Past a limit, a clear refusal; below it, the job is done. Both under caps on memory and time."""

import gzip
import io
import sys

import numpy as np
import pytest

import dumpydb
from tests.reliability.processes import run_python
from tests.reliability.workload import QUERY, verify

# Seconds of processor time, which a busy machine does not stretch as it does the clock's.
_CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np, pyarrow.compute, psutil, dumpydb
cap = psutil.Process().memory_info().vms + 3 * 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
db = dumpydb.connect(threads=2)
db.create_table("t", np.eye(4))
for case in sys.argv[1:]:
    try:
        print(eval(case))
    except dumpydb.Error as error:
        print(type(error).__name__, *str(error).split()[:80])
"""


def assert_outcomes(cases):
    if sys.platform != "linux":
        pytest.skip("needs a cap on the address space")
    few_threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "2", "MALLOC_ARENA_MAX": "2"}
    outcomes = run_python(_CAPPED, *cases, **few_threads).splitlines()
    for (case, expected), outcome in zip(cases.items(), outcomes, strict=True):
        assert expected.replace(",", "") in outcome.replace(",", ""), (case, outcome)
        assert "InternalError" not in outcome, case


def test_statements_past_the_limits():
    assert_outcomes(
        {
            "db.execute('SELECT ' + '(' * 10**6 + '1' + ')' * 10**6)": "nested",
            "db.execute('SELECT ' + 'NOT ' * 10**5 + 'true')": "nested",
            "db.execute('SELECT * FROM (' * 10**4 + 'SELECT 1' + ')' * 10**4)": "nested",
            "db._handle.executor.execute(' ' * 2**28 + 'SELECT 1', None)": "268,435,456",
            "db.execute('CREATE TABLE u (s SERIES(16777217))')": "16,777,216",
            "db.execute('CREATE TABLE u FROM random_walks(1, 10000000000)')": "16,777,216",
            "db.table('t').match(np.zeros(2**24 + 1, 'f4'))": "16,777,216",
            "db.create_table('u', [[1]], columns={str(i): [1] for i in range(2001)})": "2000",
            "db.execute('SELECT ' + '1, ' * 4000 + '1')": "4,000",
            "db.create_table('u' * 1001, length=4)": "1000",
            "db.execute('SET threads = 100000')": "256",
            "len(db.table('t').knn(range(4), 2**62, metric='dtw', window=2**62)[0])": "4",
            "db.execute('CHECK').fetchall()": "ok",
        }
    )


def test_files_that_claim_too_much(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 256)}
    np.lib.format.write_array_header_1_0(header, claim)
    files = {
        "a.npy": (header.getvalue() + bytes(100), "claims"),
        "a.fvecs": (np.int32([2**31 - 1, 0]).tobytes(), "cut short"),
        "a.csv.gz": (gzip.compress(b"0" * 2**24) * 20, "250 times"),
    }
    for name, (data, _) in files.items():
        (tmp_path / name).write_bytes(data)
    assert_outcomes(
        {f"db.create_table('u', {str(tmp_path / name)!r})": files[name][1] for name in files}
    )


def test_large_jobs_below_the_limits():
    long, wide = "np.sin(np.arange(2.0**22))", "{f'c{i}': [i] for i in range(2000)}"
    assert_outcomes(
        {
            f"db.create_table('long', {long}[None], length=2**22).knn({long})[0]": "[0]",
            f"len(db.create_table('wide', np.eye(1, 4), columns={wide}))": "1",
            "db.execute('SELECT c1999 FROM wide').fetchall()": "[(1999,)]",
            "db.execute(f'SELECT id FROM t WHERE id IN {(*range(2, 50000),)}').rowcount": "2",
            "db.execute('INSERT INTO t (series) VALUES ' + '([1, 2, 3, 4]),' * 9999 + '([1, 2, 3, 5])').rowcount": "10000",  # noqa: E501
            "db.execute('CHECK').fetchall()": "ok",
        }
    )


def test_a_table_past_its_last_row(path, model, monkeypatch):
    monkeypatch.setattr("dumpydb.engine.writer.MAX_ROWS", 301)
    with dumpydb.connect(path) as db:
        with pytest.raises(dumpydb.OperationalError, match="limit of 301 rows"):
            db.table("u").insert([QUERY, QUERY])
        verify(db, model)


def test_parameters_are_never_statements(path, model):
    text = "x'); DROP TABLE t; --"
    with dumpydb.connect(path) as db:
        assert db.execute("DELETE FROM t WHERE tag = ?", ["' OR '' = '"]).rowcount == 0
        assert db.execute("SELECT :text", {"text": text}).fetchall() == [(text,)]
        assert len(db.table("t").knn(QUERY, where="tag = ?", params=[text])[0]) == 0
        with pytest.raises(dumpydb.ProgrammingError):
            db.table("t").knn(QUERY, where="id = 1; DROP TABLE t")
        verify(db, model)
