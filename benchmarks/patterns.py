"""MATCHING with no index: at several pattern lengths, and as a recording grows.

    python -m benchmarks.patterns [RECORDINGS.npz ...]

A file's array `samples` has a row for each recording; a random walk is always added. The ends of
the recordings are cut off to supply the patterns. Each time is the mean over the patterns.
`benchmarks.matching` checks answers against STUMPY's.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import harness
from benchmarks.harness import at_most, duration
from dumpydb.common.model import Array

LENGTHS, DTW_LENGTH = (100, 256, 1000, 4000), 256
DTW_RECORDINGS = "ecg"  # the name of the file that is also searched under DTW
GROWTH_TARGET = 1.2  # of the time for each sample, over that at the size before
HEADER = ("Work", "Time", "Target", "Result")
_PIECE = 10**7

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


def lengths(folder: Path, name: str, samples: Array, count: int, tried: Sequence[int]) -> Rows:
    """Times `count` held-out patterns at each length."""
    recordings, patterns = held_out(samples, count, max(*tried, DTW_LENGTH))
    searches = [(f"{name}, length {length:,}", length, "euclidean") for length in tried]
    if name == DTW_RECORDINGS:
        searches.append((f"{name}, DTW(10%), length {DTW_LENGTH}", DTW_LENGTH, "dtw"))
    with harness.connect(folder / f"{name}.dumpy") as db:
        table = db.create_table("t", recordings, length="any")
        table.match(patterns[0, :100])  # untimed, to map the file
        for work, length, metric in searches:
            match = partial(table.match, k=harness.K, metric=metric)
            (timing,) = harness.race_queries([match], patterns[:, :length], 1, warm=False)
            yield work, duration(timing.seconds)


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
            yield from lengths(folder, name, np.atleast_2d(samples()), given.many, given.lengths)
        yield from growth(folder, given.sizes, min(given.many, 5))

    with tempfile.TemporaryDirectory() as folder:
        harness.print_table("Patterns", HEADER, rows(Path(folder)))


if __name__ == "__main__":
    main()
