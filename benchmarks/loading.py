"""How long a load takes, against the least that any loader must do.

    python -m benchmarks.loading [--rows N] [--csv-rows N] [--runs N] [--folder PATH]

A .npy file is compared with copying and syncing it, and a CSV file with pyarrow's reader plus such
a copy. Each time is the best of a few runs on a warm cache, taken in turn with its peer's.
"""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import dumpydb

LENGTH = 256
NPY_TARGET = 1.5
CSV_TARGET = 2.0


def walks(rows: int) -> np.ndarray:
    steps = np.random.default_rng(7).standard_normal((rows, LENGTH), np.float32)
    return steps.cumsum(axis=1, out=steps)


def wide_table(rows: int) -> pa.Table:
    samples = {f"t{n}": column for n, column in enumerate(walks(rows).T)}
    return pa.table({"label": np.arange(rows) % 5, **samples})


def long_table(rows: int) -> pa.Table:
    keys = pa.array([f"sensor{n}" for n in range(rows)]).take(np.repeat(np.arange(rows), LENGTH))
    times = np.datetime64("2024-01-01", "s") + 60 * np.tile(np.arange(LENGTH), rows)
    return pa.table({"sensor": keys, "time": times, "value": walks(rows).ravel()})


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def copy_and_sync(path: Path, copy: Path) -> None:
    shutil.copyfile(path, copy)
    with open(copy, "rb+") as file:
        os.fsync(file.fileno())


def compare(path: Path, rows: int, target: float, runs: int) -> None:
    copy, database = path.with_name("copy"), path.with_name("database")
    with open(path, "rb+") as file:
        os.fsync(file.fileno())  # or the first run would pay for writing the input
    ours, peers = [], []
    for _ in range(runs):
        parsing = seconds(lambda: pyarrow.csv.read_csv(path)) if path.suffix == ".csv" else 0.0
        peers.append(parsing + seconds(lambda: copy_and_sync(path, copy)))
        copy.unlink()
        with dumpydb.connect(database) as db:
            ours.append(seconds(lambda: db.create_table("t", path)))
            assert len(db.table("t")) == rows
        shutil.rmtree(database)
    print(
        f"{path.name:<12}{rows:>12,}{path.stat().st_size / 1e6:>8.0f}{min(ours):>12.2f}"
        f"{min(peers):>9.2f}{min(ours) / min(peers):>8.2f}{target:>8.1f}",
        flush=True,
    )
    path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="series in the .npy file")
    parser.add_argument("--csv-rows", type=int, default=100_000, help="series in the wide CSV")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", help="where to write; it should be on a disk, not in memory")
    arguments = parser.parse_args()
    print(f"Series of length {LENGTH}")
    print(
        f"{'file':<12}{'series':>12}{'MB':>8}{'ours, s':>12}{'peer, s':>9}{'ratio':>8}{'target':>8}"
    )
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        np.save(folder / "walks.npy", walks(arguments.rows))
        compare(folder / "walks.npy", arguments.rows, NPY_TARGET, arguments.runs)
        for file, make, rows in (
            ("wide.csv", wide_table, arguments.csv_rows),
            ("long.csv", long_table, max(2, arguments.csv_rows // 5)),
        ):
            pyarrow.csv.write_csv(make(rows), folder / file)
            compare(folder / file, rows, CSV_TARGET, arguments.runs)


if __name__ == "__main__":
    main()
