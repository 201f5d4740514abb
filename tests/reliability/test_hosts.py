"""Programs that fork, filter their system calls, or have imported part of Jupyter."""

import os
import platform
import subprocess
import sys

import pytest

from tests.waiting import PATIENCE

PRELUDE = """
import os, sys
import numpy as np
import dumpydb
data = np.random.default_rng(0).standard_normal((5000, 64))
"""


def output_of(program, tmp_path):
    """Returns once the program's children have ended too, since they hold its output open."""
    (tmp_path / "tmp").mkdir()
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + program, str(tmp_path / "db")],
        env={**os.environ, "TMPDIR": str(tmp_path / "tmp")},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert os.listdir(tmp_path / "tmp") == []
    return done.stdout.split()


@pytest.mark.parametrize("parent", ["db.close()", "del db, table", "sys.exit()", "os._exit(0)"])
def test_a_temporary_database_lasts_as_long_as_a_forked_child(tmp_path, parent):
    program = f"""
db = dumpydb.connect()
table = db.create_table("t", data)
wait, go = os.pipe()
if os.fork():
    {parent}
    os.close(go)
    os.wait()
else:
    os.close(go)
    os.read(wait, 1)
    print(table.knn(data[7], k=1)[0][0], table.insert(data[:1])[0])
"""
    assert output_of(program, tmp_path) == ["7", "5000"]


def test_a_child_that_closes_a_temporary_database_leaves_it_to_the_parent(tmp_path):
    program = """
db = dumpydb.connect()
table = db.create_table("t", data)
if not os.fork():
    db.close()
    sys.exit()
os.wait()
print(table.insert(data[:1])[0])
"""
    assert output_of(program, tmp_path) == ["5000"]


def test_a_forked_estimator_outlives_a_refit_and_the_parent_clears_up(tmp_path):
    pytest.importorskip("sklearn")
    program = """
from dumpydb.sklearn import KNeighborsClassifier
model = KNeighborsClassifier(1).fit(data[:9], np.arange(9))
wait, go = os.pipe()
if not os.fork():
    os.read(wait, 1)
    print(*model.predict(data[6:9]), flush=True)
    os._exit(0)
model.fit(data[:2], [0, 1])
os.write(go, b".")
os.wait()
"""
    assert output_of(program, tmp_path) == ["6", "7", "8"]


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="has that system's numbers"
)
def test_no_call_is_made_that_a_hardened_service_dies_of(tmp_path):
    program = """
import ctypes, struct
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # so that helpers want another core
# chown, fchown, lchown, fchownat, setpriority, sched_setscheduler, setrlimit, sched_setaffinity
forbidden = 92, 93, 94, 260, 141, 144, 160, 203
LOAD_NUMBER, KILL, ALLOW = (0x20, 0, 0, 0), (6, 0, 0, 1 << 31), (6, 0, 0, 0x7FFF0000)
steps = [LOAD_NUMBER, *(step for n in forbidden for step in ((0x15, 0, 1, n), KILL)), ALLOW]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
NO_NEW_PRIVILEGES, SET_SECCOMP = 38, 22
assert prctl(NO_NEW_PRIVILEGES, 1, 0, 0, 0) == 0
assert prctl(SET_SECCOMP, 2, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0) == 0

db = dumpydb.connect(sys.argv[1], threads=3)
table = db.create_table("t", data)
table.create_index()
table.delete([0])
db.execute("VACUUM")
db.execute("BACKUP TO ?", [sys.argv[1] + ".copy"])
for _ in range(2):
    db.execute("COPY (SELECT id FROM t) TO ?", [sys.argv[1] + ".csv"])
print(*{int(table.knn(data[1:30], k=1)[0].sum()) for _ in range(20)})
"""
    assert output_of(program, tmp_path) == [str(sum(range(30)))]


@pytest.mark.parametrize("ipython", ["", "sys.modules['IPython'] = None"])
def test_ipykernel_may_be_imported_without_ipython(tmp_path, ipython):
    program = f"""
sys.modules["ipykernel"] = type(sys)("ipykernel")
{ipython}
print(len(dumpydb.connect().create_table("t", data)))
"""
    assert output_of(program, tmp_path) == ["5000"]
