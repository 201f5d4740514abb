"""DTW 1-nearest-neighbour classification of UCR data sets, beside aeon and tslearn.

    python -m benchmarks.classify ../shared/data/ucr --peers-python /path/to/venv/bin/python

A time is that of fitting and predicting, after a small run in which a peer compiles. All get the
same z-normalised series and the same radius. The peers run in another process, whose
Python may be that of another environment, since aeon pins its dependencies.
"""

from __future__ import annotations

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import THREADS, harness
from benchmarks.classify_peers import PEERS
from dumpydb.common.model import Array
from dumpydb.sklearn import KNeighborsClassifier

TARGET = 10
HEADER = ("Data set", "Train", "Test", "Length", "Ours", *PEERS, "Same", "Times faster")
_SECONDS_TO_COMPILE = 600


def labelled(path: Path) -> tuple[Array, Array]:
    with dumpydb.connect() as db:
        db.create_table("loaded", path)
        labels, rows = zip(*db.execute("SELECT label, series FROM loaded"), strict=True)
    series = np.array(rows, np.float64)
    series -= series.mean(axis=1, keepdims=True)
    spread = series.std(axis=1, keepdims=True)
    return series / np.where(spread > 0, spread, 1), np.array(labels)


def data_sets(folder: Path, names: Sequence[str], most_tests: int, percent: int) -> dict[str, dict]:
    sets = {}
    for path in sorted(folder.rglob("*_TRAIN.ts*")):
        name = path.stem.removesuffix("_TRAIN")
        if not names or name in names:
            train, labels = labelled(path)
            test, _ = labelled(path.with_stem(f"{name}_TEST"))
            radius = math.ceil(percent * train.shape[1] / 100)
            codes = np.unique(labels, return_inverse=True)[1]
            sets[name] = {
                "train": train,
                "labels": codes,
                "test": test[:most_tests],
                "radius": radius,
            }
    if absent := [name for name in names or ["*"] if not sets or name not in ("*", *sets)]:
        raise SystemExit(f"There is no {absent[0]}_TRAIN.ts or .tsv in {folder}.")
    return sets


def our_run(train: Array, labels: Array, test: Array, radius: int, rounds: int) -> harness.Timed:
    def classify() -> Array:
        model = KNeighborsClassifier(1, metric="dtw", window=radius, n_jobs=THREADS)
        return model.fit(train, labels).predict(test)

    return harness.race([classify], rounds)[0]


def peer_runs(python: str, peer: str, sets: dict[str, dict], seconds: float) -> dict[str, dict]:
    """By data set, the peer's `seconds` and `predictions`; none for those it had no time for."""
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, f"{name}.npz") for name in sets]
        for file, arrays in zip(files, sets.values(), strict=True):
            np.savez(file, **arrays)
        command = [python, "-m", "benchmarks.classify_peers", peer, str(seconds), *files]
        done = subprocess.run(
            command,
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
            timeout=seconds + _SECONDS_TO_COMPILE,
        )
    if done.returncode:
        harness.note(f"{peer} stopped: {done.stderr.strip().rpartition(chr(10))[2]}")
    runs = (json.loads(line) for line in done.stdout.splitlines() if line.startswith("{"))
    return {run["name"]: run for run in runs}


def rows(sets: dict[str, dict], peers: dict[str, dict], rounds: int) -> Iterator[Sequence[object]]:
    our_total = their_total = 0.0
    all_same = True
    for name, arrays in sets.items():
        ours = our_run(**arrays, rounds=rounds)
        runs = {peer: found[name] for peer, found in peers.items() if name in found}
        times = [harness.duration(runs[peer]["seconds"]) if peer in runs else "" for peer in PEERS]
        cells = [name, len(arrays["train"]), *arrays["test"].shape, harness.duration(ours.seconds)]
        if runs:
            quickest = min(run["seconds"] for run in runs.values())
            same = np.all([ours.answer == run["predictions"] for run in runs.values()], axis=0)
            cells += [
                *times,
                f"{same.sum()} of {same.size}",
                harness.figure(quickest / ours.seconds),
            ]
            our_total, their_total = our_total + ours.seconds, their_total + quickest
            all_same &= same.all()
        yield cells
    if our_total:
        ratio = their_total / our_total
        verdict = harness.at_least(ratio if all_same else 0, TARGET)
        same = "all" if all_same else "not all"
        total = harness.duration(our_total), *[""] * len(PEERS), same, harness.figure(ratio)
        yield "Those compared, each by its quicker peer", "", "", "", *total, *verdict


def main() -> None:
    parser = harness.command_line(__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="with NAME_TRAIN and NAME_TEST files, as .ts or .tsv")
    add("--sets", nargs="+", default=[], metavar="NAME", help="by default, all")
    add("--most-tests", type=int, default=2000, help="series to classify in each set")
    add("--window", type=int, default=10, help="DTW's radius, as a percentage")
    add("--rounds", type=int, default=5, help="of ours; a peer runs once")
    add("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    add("--peers-python", default=sys.executable, help="the Python that has the peers")
    add("--peer-seconds", type=float, default=75, help="after which a peer begins no further set")
    arguments = parser.parse_args()

    started = time.perf_counter()
    sets = data_sets(arguments.folder, arguments.sets, arguments.most_tests, arguments.window)
    harness.note(harness.hardware())
    python, seconds = arguments.peers_python, arguments.peer_seconds
    peers = {peer: peer_runs(python, peer, sets, seconds) for peer in arguments.peers}
    title = f"1-NN under DTW({arguments.window}%)"
    harness.print_table(title, (*HEADER, "Target", "Result"), rows(sets, peers, arguments.rounds))
    harness.note(f"The run took {harness.duration(time.perf_counter() - started)}.")


if __name__ == "__main__":
    main()
