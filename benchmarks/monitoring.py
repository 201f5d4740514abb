"""Anomalies with nothing to choose, and new data judged against its past.

    python -m benchmarks.monitoring [--labelled ANOMALIES.npz] [--recordings RECORDINGS.npz]

The parts:
  labelled  how often the first anomaly is the labelled one, and what the automatic length costs.
            Each key of the file ends in _TRAINING_FIRST_LAST, as in the UCR anomaly archive.
  stream    appending 100 samples to --samples and judging their windows, against stumpy.stumpi
  history   the same with BEYOND, as the history grows through --histories

The last two take the array `samples` of --recordings, or else a random walk. A history longer than
that repeats it with noise added.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import harness
from benchmarks.comparison import missing
from benchmarks.harness import AGAINST, Verdict, against, at_least, figure, valued
from dumpydb.common.model import Array

LENGTH, PIECE = 256, 100
ONE_LENGTH = 128  # of the search that an automatic one is set against
NEAR_ENOUGH = 100  # samples between the middle of an answer and the labelled stretch
HITS_TARGET, HITS_AGAINST_TARGET, COST_TARGET, STREAM_TARGET = 68, 77, 10, 100
NOISY_PIECES = 4
Rows = Iterator[Sequence[str]]


def labelled(path: Path) -> Rows:
    """Yields the shares of series whose first anomaly is the labelled one, and the time taken."""
    hits, times = [], []
    with np.load(path) as archive:
        for key in archive.files:
            training, first, last = map(int, key.split("_")[-3:])
            with dumpydb.connect(threads=harness.THREADS) as db:
                table = db.create_table("t", [archive[key]], length="any")
                rest = {"where": "start >= ?", "against_where": "start < ?", "against": table}
                searches = [
                    partial(table.anomalies, 1),
                    partial(
                        table.anomalies, 1, params=[training], against_params=[training], **rest
                    ),
                    partial(table.anomalies, 1, ONE_LENGTH),
                ]
                timed = harness.race(searches, 1, warm=False)
            times.append([each.seconds for each in timed])
            lengths = [getattr(each.answer, "lengths", [ONE_LENGTH])[0] for each in timed]
            middles = [
                each.answer.starts[0] + n / 2 for each, n in zip(timed, lengths, strict=True)
            ]
            hits.append([first - NEAR_ENOUGH <= at <= last + NEAR_ENOUGH for at in middles])
    works = "nothing chosen", "against the training part", f"at length {ONE_LENGTH}"
    targets = HITS_TARGET, HITS_AGAINST_TARGET, None
    for work, share, target in zip(works, 100 * np.mean(hits, axis=0), targets, strict=True):
        yield valued(f"Hits of {len(hits)}, {work}", f"{share:.1f}%", at_least(share, target))
    automatic, _, one = np.sum(times, axis=0)
    yield against("All, nothing chosen", automatic, f"length {ONE_LENGTH}", one, limit=COST_TARGET)


def seconds_for_a_piece(table: dumpydb.Table, stored: int, new: Array, **options: float) -> float:
    """Appends `new` to the `stored` samples, and returns the mean time to add and judge a piece."""

    def take_in(first: int) -> None:
        table.append(0, new[first : first + PIECE])
        newest = [stored + first - LENGTH + 1]
        table.anomalies(1, LENGTH, where="start >= ?", params=newest, against="past", **options)

    times = [harness.seconds(partial(take_in, first)) for first in range(0, len(new), PIECE)]
    return float(np.mean(times[1:]))


def stream(samples: Array, stored: int, pieces: int) -> Rows:
    """Yields the samples taken in each second, in a temporary and in a durable database."""
    past, new = samples[:stored], samples[stored : stored + pieces * PIECE]
    theirs = None
    if not missing("stumpy"):
        import stumpy

        # It is given a profile to start from, which spares it a slow start and changes no update.
        start = np.zeros((stored - LENGTH + 1, 4), object)
        peer = stumpy.stumpi(past.astype(float), LENGTH, egress=False, mp=start)
        theirs = 1 / np.mean(
            [harness.seconds(partial(peer.update, each)) for each in new[:PIECE]][1:]
        )
        yield valued("stumpy.stumpi, samples a second", figure(theirs), Verdict())
    with tempfile.TemporaryDirectory() as folder:
        for kind, path in (("temporary", None), ("durable", Path(folder, "db"))):
            with dumpydb.connect(path, threads=harness.THREADS) as db:
                table = db.create_table("t", [past], length="any")
                ours = PIECE / seconds_for_a_piece(table, stored, new)
            yield valued(f"A {kind} database, samples a second", figure(ours), Verdict())
            if theirs:
                verdict = at_least(ours / theirs, STREAM_TARGET)
                yield valued(f"A {kind} database, times stumpi's", figure(ours / theirs), verdict)


def history(samples: Array, sizes: Sequence[int], pieces: int) -> Rows:
    """Yields the time for a piece that holds nothing new, and for one that does, at each size."""
    random, count = np.random.default_rng(0), pieces * PIECE
    recent, new = samples[: min(sizes)], samples[min(sizes) : min(sizes) + count]
    for size in sizes:
        with dumpydb.connect(threads=harness.THREADS) as db:
            older = np.resize(samples[min(sizes) + count :], size - len(recent))
            older += random.standard_normal(len(older), np.float32) * np.diff(recent).std() / 10
            table = db.create_table("t", [np.concatenate([older, recent])], length="any")
            healthy = table.anomalies(1, LENGTH, where="start >= ?", params=[len(older)])
            beyond, noise = float(healthy.distances[0]), random.normal(size=NOISY_PIECES * PIECE)
            kinds = ("nothing new", new, size), ("loud noise", noise * 5 * new.std(), size + count)
            for kind, some, stored in kinds:
                time = seconds_for_a_piece(table, stored, some, beyond=beyond)
                yield valued(f"After {size:,}: {kind}", harness.duration(time), Verdict())


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--labelled", type=Path)
    parser.add_argument("--recordings", type=Path)
    parser.add_argument("--parts", default="labelled,stream,history")
    parser.add_argument("--samples", type=int, default=131_072)
    parser.add_argument("--histories", type=int, nargs="+", default=[131_072, 10**6, 10**7, 10**8])
    parser.add_argument("--pieces", type=int, default=50)
    given = parser.parse_args()
    parts = given.parts.split(",")
    print(harness.hardware())
    if given.recordings:
        samples = np.load(given.recordings)["samples"].ravel().astype(np.float32)
    else:
        steps = 2 * max(given.samples, min(given.histories)) + given.pieces * PIECE
        samples = np.random.default_rng(1).standard_normal(steps).cumsum().astype(np.float32)
    if "labelled" in parts and given.labelled:
        harness.print_table("The labelled anomaly", AGAINST, labelled(given.labelled))
    if "stream" in parts:
        rows = stream(samples, given.samples, given.pieces)
        harness.print_table(f"Appending {PIECE} samples and judging them", AGAINST, rows)
    if "history" in parts:
        rows = history(samples, given.histories, given.pieces)
        harness.print_table(f"The same with BEYOND, for {PIECE} samples", AGAINST, rows)


if __name__ == "__main__":
    main()
