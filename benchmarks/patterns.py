"""MATCHING at several lengths with no index, beside another checkout such as release 1.

    python -m benchmarks.patterns OTHER [RECORDINGS.npz ...]

A file's array `samples` has a row for each recording; a random walk is always added. The ends of
the recordings are cut off to supply the patterns. Each side loads the data in a process of its own,
and they take turns, a pattern at a time. Recall is against the other side's answers.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import THREADS, harness
from benchmarks.harness import at_least, at_most, duration, figure
from benchmarks.release import do, side
from dumpydb.common.model import Array

LENGTHS, DTW_LENGTH = (100, 256, 1000, 4000), 256
TARGETS = {"ecg": 12, "walk": 12, "vibration": 4}
DTW_TARGETS = {"ecg": 5}
SLOWEST_TARGET = 1.2
GROWTH_TARGET = 1.2  # of the time for each sample, over that at the size before
HEADER = ("Work", "Ours", "Recall", "The other", "Times faster", "Target", "Result")
_PIECE = 10**7

# It may use only what every release has.
_SIDE = """
import json, sys, time, numpy as np, dumpydb
database, recordings, patterns, threads = sys.argv[1:]
db, patterns = dumpydb.connect(database, threads=int(threads)), np.load(patterns)
table = db.create_table("t", np.load(recordings), length="any")
table.match(patterns[0, :100])
def match(number, length, metric):
    started = time.perf_counter()
    ids, starts, _ = table.match(patterns[number, :length], 10, metric=metric)
    print(json.dumps([time.perf_counter() - started, (ids << 32 | starts).tolist()]), end="")
print(dumpydb.__file__, flush=True)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""

Rows = Iterator[Sequence[str]]


def walk(samples: int, seed: int = 1, start: float = 0) -> Array:
    steps = np.random.default_rng(seed).standard_normal(samples, np.float32)
    return (start + steps.cumsum(dtype=np.float64)).astype(np.float32)


def held_out(samples: Array, count: int, length: int) -> tuple[Array, Array]:
    """A lone recording is cut into `count` first, so that the patterns are from all over it."""
    if len(samples) == 1:
        samples = samples[0, : samples.size // count * count].reshape(count, -1)
    owners = np.arange(count) * len(samples) // count
    each = -(-count // len(samples))
    ends = samples[:, -each * length :].reshape(len(samples), each, length)
    patterns = ends[owners, np.arange(count) % each]
    return samples[:, : -each * length].astype(np.float32), patterns.astype(np.float32)


def timed(
    sides: Sequence[subprocess.Popen], count: int, length: int, metric: str
) -> tuple[Array, float]:
    """Each side's time for each pattern, and our recall."""
    calls = [f"match({number}, {length}, {metric!r})" for number in range(count)]
    turns = [[json.loads(do(each, call)) for each in sides] for call in calls]
    ours, theirs = ([np.array(turn[number][1]) for turn in turns] for number in (0, 1))
    times = np.array([[seconds for seconds, _ in turn] for turn in turns]).T
    return times, harness.recall(ours, theirs)


def compared(work: str, times: Array, recall: float, target: float | None = None) -> Sequence[str]:
    ours, theirs = times.mean(axis=1)
    cells = work, duration(ours), f"{recall:.3f}", duration(theirs), figure(theirs / ours)
    return *cells, *at_least(theirs / ours, target)


def lengths(name: str, sides: Sequence[subprocess.Popen], count: int, tried: Sequence[int]) -> Rows:
    runs = []
    for length in tried:
        times, recall = timed(sides, count, length, "euclidean")
        runs.append(times)
        yield compared(f"{name}, length {length:,}", times, recall)
    mean = float(np.exp(np.mean([np.log(times[1].mean() / times[0].mean()) for times in runs])))
    yield f"{name}, geometric mean", "", "", "", figure(mean), *at_least(mean, TARGETS.get(name))
    slowest = max(float((times[0] / times[1]).max()) for times in runs)
    verdict = at_most(slowest, SLOWEST_TARGET)
    yield harness.valued(
        f"{name}, the worst pattern's time over the other's", figure(slowest), verdict, HEADER
    )
    if name in DTW_TARGETS:
        times, recall = timed(sides, count, DTW_LENGTH, "dtw")
        yield compared(f"{name}, DTW(10%), length {DTW_LENGTH}", times, recall, DTW_TARGETS[name])


def beside(
    other: Path, folder: Path, name: str, samples: Array, count: int, tried: Sequence[int]
) -> Rows:
    files = folder / f"{name}.npy", folder / f"{name} patterns.npy"
    for path, array in zip(files, held_out(samples, count, max(*tried, DTW_LENGTH)), strict=True):
        np.save(path, array)
    here, arguments = Path(__file__).resolve().parents[1], (*files, THREADS)
    with (
        side(here, _SIDE, folder / f"our {name}", *arguments) as ours,
        side(other, _SIDE, folder / f"their {name}", *arguments) as theirs,
    ):
        yield from lengths(name, [ours, theirs], count, tried)


def peak_growth(action: Callable[[], object]) -> int:
    """The most that the process's own memory grows by meanwhile, not counting mapped files."""

    def own_bytes() -> int:
        memory = psutil.Process().memory_info()
        return int(memory.rss - getattr(memory, "shared", 0))

    before = most = own_bytes()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(action)
        while not wait([running], 0.002).done:
            most = max(most, own_bytes())
    return most - before


def growth(folder: Path, sizes: Sequence[int], count: int) -> Rows:
    """One walk that grows by appends."""
    patterns, before = harness.walks(count, 1000, seed=2), None
    with harness.connect(folder / "growing") as db:
        table, size = db.create_table("t", [0.0]), 1
        for wanted in sizes:
            while size < wanted:
                more = walk(min(_PIECE, wanted - size), size, float(table.get(0, -1)[0]))
                table.append(0, more)
                size += len(more)
            added = peak_growth(partial(table.match, patterns[0])) / 1e6
            each = harness.race_queries([table.match], patterns, 1)[0].seconds
            verdict = at_most(each / size / before, GROWTH_TARGET) if before else harness.Verdict()
            work = f"A walk of {size:,}, length 1,000; {added:.1f} MB of memory"
            yield harness.valued(work, duration(each), verdict, HEADER)
            before = each / size


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("recordings", type=Path, nargs="*")
    parser.add_argument("--walk", type=int, default=31_000_000, help="its samples")
    parser.add_argument("--many", type=int, default=20, help="patterns")
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS)
    parser.add_argument("--sizes", type=int, nargs="*", default=[10**7, 10**8, 10**9])
    given = parser.parse_args()
    sets = {
        path.stem: partial(lambda path: np.load(path)["samples"], path) for path in given.recordings
    }
    sets["walk"] = partial(walk, given.walk)
    print(harness.hardware())

    def rows(folder: Path) -> Rows:
        for name, samples in sets.items():
            yield from beside(
                given.other.resolve(),
                folder,
                name,
                np.atleast_2d(samples()),
                given.many,
                given.lengths,
            )
        yield from growth(folder, given.sizes, min(given.many, 5))

    with tempfile.TemporaryDirectory() as folder:
        harness.print_table(f"Patterns, beside {given.other}", HEADER, rows(Path(folder).resolve()))


if __name__ == "__main__":
    main()
