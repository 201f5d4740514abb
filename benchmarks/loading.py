"""How long a load takes, against the least that any loader must do.

    python -m benchmarks.loading [--rows N] [--csv-rows N] [--runs N] [--folder PATH]

A .npy file is compared with copying and syncing it, and a CSV file with pyarrow's reader plus such
a copy. Each time is the best of a few runs on a warm cache, taken in turn with its peer's.
"""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks import harness
from benchmarks.harness import LENGTH, seconds, walks

NPY_TARGET = 1.5
CSV_TARGET = 2.0


def wide_table(rows: int) -> pa.Table:
    samples = {f"t{n}": column for n, column in enumerate(walks(rows).T)}
    return pa.table({"label": np.arange(rows) % 5, **samples})


def long_table(rows: int) -> pa.Table:
    keys = pa.array([f"sensor{n}" for n in range(rows)]).take(np.repeat(np.arange(rows), LENGTH))
    times = np.datetime64("2024-01-01", "s") + 60 * np.tile(np.arange(LENGTH), rows)
    return pa.table({"sensor": keys, "time": times, "value": walks(rows).ravel()})


def copy_and_sync(path: Path, copy: Path) -> None:
    shutil.copyfile(path, copy)
    with open(copy, "rb+") as file:
        os.fsync(file.fileno())


def compare(path: Path, rows: int, target: float, runs: int) -> Sequence[str]:
    copy, database = path.with_name("copy"), path.with_name("database")
    with open(path, "rb+") as file:
        os.fsync(file.fileno())  # or the first run would pay for writing the input
    ours, peers = [], []
    for _ in range(runs):
        parsing = seconds(lambda: pyarrow.csv.read_csv(path)) if path.suffix == ".csv" else 0.0
        peers.append(parsing + seconds(lambda: copy_and_sync(path, copy)))
        copy.unlink()
        with harness.connect(database) as db:
            ours.append(seconds(lambda: db.create_table("t", path)))
            assert len(db.table("t")) == rows
        shutil.rmtree(database)
    work = f"{path.name}, {rows:,} series, {path.stat().st_size / 1e6:,.0f} MB"
    path.unlink()
    peer = "pyarrow's reader and a copy" if path.suffix == ".csv" else "a copy"
    return harness.against(work, min(ours), peer, min(peers), None, target)


def comparisons(folder: Path, rows: int, csv_rows: int, runs: int) -> Iterator[Sequence[str]]:
    np.save(folder / "walks.npy", walks(rows))
    yield compare(folder / "walks.npy", rows, NPY_TARGET, runs)
    for file, make, count in (
        ("wide.csv", wide_table, csv_rows),
        ("long.csv", long_table, max(2, csv_rows // 5)),
    ):
        pyarrow.csv.write_csv(make(count), folder / file)
        yield compare(folder / file, count, CSV_TARGET, runs)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="series in the .npy file")
    parser.add_argument("--csv-rows", type=int, default=100_000, help="series in the wide CSV")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", help="where to write; it should be on a disk, not in memory")
    arguments = parser.parse_args()
    print(harness.hardware())
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        table = comparisons(Path(folder), arguments.rows, arguments.csv_rows, arguments.runs)
        harness.print_table(f"Loading series of length {LENGTH}", harness.AGAINST, table)


if __name__ == "__main__":
    main()
