"""A thread, a descriptor or an allocation is refused, at each point that asks for one."""

import contextlib
import ctypes
import functools
import itertools
import mmap
import shutil
import sys
from pathlib import Path

import numpy as np

import dumpydb
from dumpydb.engine import write_behind
from tests import oracle
from tests.reliability import workload
from tests.reliability.processes import exit_code, fork
from tests.reliability.workload import POOL, QUERY, connect, matching, verify, write_once_more

_KINDS = {"thread": 1, "descriptor": 2, "allocation": 3}
_SPELLS = 1, 3, 2**40  # how many requests in a row are refused
# Every allocation of ours and of LMDB's, and the large ones of NumPy and Python.
_LEAST_SIZES = {"_dumpydb_kernels": 0, "/lmdb/": 0, "_multiarray_umath": 2**14, "libpython": 2**15}


@functools.cache
def _controls():
    controls = np.ctypeslib.as_array((ctypes.c_int64 * 196).in_dll(ctypes.CDLL(None), "refusals"))
    watched = [
        (*(int(each, 16) for each in line.split()[0].split("-")), least)
        for line in Path("/proc/self/maps").read_text().splitlines()
        for name, least in _LEAST_SIZES.items()
        if name in line and "x" in line.split()[1]
    ]
    controls[4 : 4 + 3 * len(watched)] = np.ravel(watched)
    return controls


@contextlib.contextmanager
def _refusing(what, first, count):
    controls = _controls()
    controls[:4] = _KINDS[what], 0, first, first + count
    try:
        yield
    finally:
        controls[0] = 0


def _other_steps(trials):
    stored = {
        name: POOL[[number for _, number in table.rows.values()]]
        for name, table in trials.model.items()
        if name != "r"
    }
    truths = {name: oracle.distances(series, QUERY) for name, series in stored.items()}

    def search(db):
        for name, series in stored.items():
            ids, distances = db.table(name).knn(np.stack([QUERY] * 3), 5)
            rows = list(trials.model[name].rows)
            oracle.assert_nearest((ids[2], distances[2]), rows, truths[name], 5, 1e-6)
            assert db.table(name).knn(series[7], 2, metric="dtw")[1][0] == 0
            assert db.table(name).match(series[7, 3:20], 2)[2][0] < 1e-6

    def check(db):
        assert db.execute("CHECK").fetchall() == [("ok",)]

    def back_up(db):
        db.execute("BACKUP TO ?", [trials.folder / "backup"])

    def open_another(db):
        connect(trials.folder / "another").close()
        connect(trials.original, readonly=True).close()

    runs = search, check, back_up, open_another
    return [(run.__name__, workload.Step(run, trials.model)) for run in runs]


def _refuse(trials, step, what, point, count):
    """Returns how many were asked for. In a child, where the kernels have no threads yet."""
    asked = np.frombuffer(mmap.mmap(-1, 8), np.int64)
    others = trials.folder / "backup", trials.folder / "another"

    def run():
        with connect(trials.path, threads=2) as db:
            try:
                with _refusing(what, point, count):
                    step.run(db)
                expected = step.after
            except dumpydb.OperationalError:
                assert what != "thread", "No statement needs a second thread."
                expected = trials.model
            asked[0] = _controls()[1]
            db._session.wait_for_rebuilds()
            write_once_more(db, matching(db, expected), trials.path)
        for other, model in zip(others, (trials.model, {}), strict=True):
            if other.exists():
                with connect(other) as db:
                    verify(db, model)

    trials.reset()
    for other in others:
        shutil.rmtree(other, ignore_errors=True)
    assert exit_code(fork(run)) == 0
    return int(asked[0])


def refusals(trials):
    write_behind._WORTH_A_THREAD = 0
    sys.unraisablehook = lambda unraisable: None
    steps = [*trials.steps(), *_other_steps(trials)]
    for _, step in steps:  # imports what is lazy, or every child would
        trials.reset()
        with connect(trials.path) as db:
            step.run(db)
            db._session.wait_for_rebuilds()
            write_once_more(db, step.after, trials.path)
    for (kind, step), what in itertools.product(steps, _KINDS):
        points = range(_refuse(trials, step, what, 0, 0))
        faults = itertools.product(points, _SPELLS)
        for point, count in trials.sample(faults, len(steps) * len(_KINDS)):
            with trials.trying(f"refused {what}s", kind, point, count):
                _refuse(trials, step, what, point, count)
