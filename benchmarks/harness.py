"""What every benchmark needs: workloads, timing, recall and Markdown tables."""

from __future__ import annotations

import argparse
import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import dumpydb
from benchmarks import THREADS
from dumpydb.common.model import Array
from dumpydb.kernels.binding import simd_levels

K = 10
LENGTH = 256
SETTLING = 0.1  # seconds for which a peer's idle threads may go on spinning
_CHUNK_VALUES = 1 << 24


def walks(rows: int, length: int = LENGTH, seed: int = 1) -> Array:
    """Z-normalised random walks, so that peers that do not normalise give the same answers."""
    generator = np.random.default_rng(seed)
    series = np.empty((rows, length), np.float32)
    for chunk in np.array_split(series, 1 + series.size // _CHUNK_VALUES):
        generator.standard_normal(dtype=np.float32, out=chunk)
        chunk.cumsum(axis=1, out=chunk)
        chunk -= chunk.mean(axis=1, keepdims=True)
        chunk /= chunk.std(axis=1, keepdims=True)
    return series


@dataclass(frozen=True)
class Workload:
    name: str
    path: Path  # a .npy file of z-normalised float32 series
    queries: Array

    @property
    def base(self) -> Array:
        return np.load(self.path, mmap_mode="r")

    def __str__(self) -> str:
        rows, length = self.base.shape
        return f"{self.name}, {rows:,} series of length {length}"


def command_line(doc: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def add_workload_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("base", nargs="?", type=Path, help="a .npy file of z-normalised series")
    parser.add_argument("queries", nargs="?", type=Path, help="a .npy file of held-out queries")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of walks, without files")
    parser.add_argument("--keep", type=Path, help="a folder whose data and indexes are reused")


@contextmanager
def opened_workload(arguments: argparse.Namespace) -> Iterator[tuple[Workload, Path]]:
    """The workload that the command line names, and a folder for what is built from it."""
    if arguments.base is None:
        name, rows = "walk", arguments.rows
    elif arguments.queries is None:
        raise SystemExit("Give both a base file and a query file, or neither.")
    else:
        name, rows = arguments.base.name.split(".")[0], len(np.load(arguments.base, mmap_mode="r"))
    with tempfile.TemporaryDirectory() as scratch:
        origin = "generated" if arguments.base is None else name
        folder = (arguments.keep or Path(scratch)) / f"{origin}-{rows}"
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.base is None:
            path = kept(folder / "walks.npy", lambda path: np.save(path, walks(rows)))
            yield Workload(name, path, walks(1000, seed=2)), folder
        else:
            yield Workload(name, arguments.base, np.load(arguments.queries)), folder


def kept(path: Path, make: Callable[[Path], object]) -> Path:
    """Make the file or folder unless it is there; an interrupted run leaves no half of one."""
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            make(Path(scratch) / path.name)
            (Path(scratch) / path.name).rename(path)
    return path


def connect(path: Path, **options: Any) -> dumpydb.Connection:
    return dumpydb.connect(path, **{"threads": THREADS, **options})


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


class Timed(NamedTuple):
    seconds: float
    answer: Any


def race(
    actions: Sequence[Callable[[], object]], rounds: int, warm: bool = True, pause: float = 0.0
) -> list[Timed]:
    """Median times and last answers. Actions take turns, so that a drifting machine favours none.

    With `warm`, an untimed round comes first. `pause` is a rest before each action.
    """
    times = np.zeros((rounds + warm, len(actions)))
    answers: list[object] = [None] * len(actions)
    for turn, number in np.ndindex(times.shape):
        if pause:
            time.sleep(pause)
        started = time.perf_counter()
        answers[number] = actions[number]()
        times[turn, number] = time.perf_counter() - started
    medians = np.median(times[int(warm) :], axis=0).tolist()
    return [Timed(*pair) for pair in zip(medians, answers, strict=True)]


def race_queries(
    searches: Sequence[Callable[[Array], object]], queries: Array, rounds: int, warm: bool = True
) -> list[Timed]:
    """As `race`, for one query a call: the mean time of a query, and the list of answers."""
    timings = race([partial(ask_each, search, queries) for search in searches], rounds, warm)
    return [Timed(timing.seconds / len(queries), timing.answer) for timing in timings]


def ask_each(search: Callable[[Array], object], queries: Array) -> list[object]:
    return [search(query) for query in queries]


def ids_of(table: dumpydb.Table, k: int = K, **options: Any) -> Callable[[Array], Array]:
    return lambda query: table.knn(query, k, **options)[0]


def recall(found: Iterable[Array], truth: Iterable[Array]) -> float:
    """The mean share of each query's true ids that were found."""
    pairs = zip(found, truth, strict=True)
    return float(np.mean([np.isin(wanted, ids).mean() for ids, wanted in pairs]))


def duration(time: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if abs(time) >= size:
            return f"{figure(time / size)} {unit}"
    return f"{figure(time * 1e6)} µs"


def figure(value: float) -> str:
    """Three significant digits, and never an exponent for a large number."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Verdict(NamedTuple):
    """The last two cells of a row."""

    target: str = ""
    result: str = ""


def at_least(value: float, target: float | None, show: Callable[[float], str] = figure) -> Verdict:
    return Verdict() if target is None else _verdict(f"≥ {show(target)}", value >= target)


def at_most(value: float, target: float | None, show: Callable[[float], str] = figure) -> Verdict:
    return Verdict() if target is None else _verdict(f"≤ {show(target)}", value <= target)


def _verdict(target: str, is_met: bool) -> Verdict:
    return Verdict(target, "met" if is_met else "missed")


AGAINST = ("Work", "Ours", "Recall", "Against", "Time", "Ratio", "Target", "Result")


def against(
    work: str,
    ours: float,
    other: str,
    theirs: float,
    share_found: float | None = None,
    limit: float | None = None,
) -> Sequence[str]:
    """A row under `AGAINST`: our time over another, which may be at most `limit`."""
    found, ratio = "" if share_found is None else f"{share_found:.3f}", ours / theirs
    cells = work, duration(ours), found, other, duration(theirs), figure(ratio)
    return cells if limit is None else (*cells, *at_most(ratio, limit))


def valued(
    work: str, value: str, verdict: Verdict, header: Sequence[str] = AGAINST
) -> Sequence[str]:
    """A row for a figure that is judged by itself."""
    return work, value, *[""] * (len(header) - 4), *verdict


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown a row at a time, so that a long run shows what it has so far."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [*map(str, row), *[""] * (len(header) - len(row))]
        print(f"| {' | '.join(cells)} |", flush=True)


def note(text: str) -> None:
    print(f"\n{text}", flush=True)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(models, platform.machine())}, {os.cpu_count()} cores, {simd_levels()[-1]}, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB; {platform.system()}, "
        f"Python {platform.python_version()}, DumpyDB {dumpydb.__version__}; {THREADS} threads."
    )
