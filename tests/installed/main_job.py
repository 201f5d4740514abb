"""Checks a plain installation, with no extras and no pytest: python -I main_job.py"""

import importlib.metadata
import subprocess
import sys
import tempfile
from pathlib import Path

import _dumpydb_kernels
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb


def normalized(series):
    return (series - series.mean(-1, keepdims=True)) / series.std(-1, keepdims=True)


def distances(rows, query):
    return np.linalg.norm(normalized(rows) - normalized(query), axis=-1)


def shell(database, statements):
    command = [Path(sys.executable).with_name("dumpydb"), database, "--csv", statements]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()


def main(folder):
    for module in dumpydb, _dumpydb_kernels:
        assert Path(module.__file__).is_relative_to(sys.prefix), module.__file__
    assert importlib.metadata.version("dumpydb") == dumpydb.__version__

    steps = np.random.default_rng(0).integers(-99, 100, (3000, 64))
    rows = steps.cumsum(axis=1).astype(float)
    np.savetxt(folder / "rows.csv", rows, "%d", ",")
    database = folder / "job.dumpy"
    shell(database, f"CREATE TABLE t FROM '{folder / 'rows.csv'}'; CREATE INDEX ON t")
    nearest = distances(rows, rows[42]).argsort()[:5]
    assert shell(database, "SELECT KNN 5 id FROM t NEAR ROW 42")[1:] == list(map(str, nearest))

    with dumpydb.connect(database) as db:
        log = db.create_table("log", rows[0])
        log.append(0, recording := rows[1:20].ravel())
        windows = sliding_window_view(np.append(rows[0], recording), 40)
        _, (start,), (distance,) = log.match(rows[99, :40], 1)
        expected = distances(windows, rows[99, :40])
        assert start == expected.argmin() and np.isclose(distance, expected.min())

        apart = np.array([distances(windows, window) for window in windows])
        places = np.arange(len(windows))
        apart[abs(places - places[:, np.newaxis]) < 40] = np.inf
        assert log.anomalies(1, length=40).starts[0] == apart.min(axis=1).argmax()
        assert db.execute("CHECK").fetchall() == [("ok",)]
    print(f"DumpyDB {dumpydb.__version__} works on Python {sys.version.split()[0]}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
