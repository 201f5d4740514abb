"""This checkout beside another, such as an earlier release, in one run.

    python -m benchmarks.release OTHER [BASE.npy QUERIES.npy]

OTHER is a checkout whose extension has been built in place. Each side builds its own database, in
a process of its own, and they take turns.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import THREADS, harness
from benchmarks.harness import AGAINST, against, race

LEVEL = 1.1  # timings of the same code vary by about this much

# It may use only what every release has.
_SIDE = """
import sys, numpy as np, dumpydb
database, base, queries, threads = sys.argv[1:]
db, queries = dumpydb.connect(database, threads=int(threads)), np.load(queries)
table = db.create_table("t", base)
plain = db.create_table("plain", np.load(base, mmap_mode="r")[:200_000])
samples = np.load(base, mmap_mode="r")[:40_000].reshape(1, -1)
recording = db.create_table("recording", samples, length="any")
tiny = db.create_table("tiny", queries[:16])
table.create_index()
print(dumpydb.__file__, flush=True)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
# Each piece of work, and how many times it does the thing that is timed.
WORK = {
    "One exact query": ("for q in queries[:500]: table.knn(q)", 500),
    "500 exact queries in one call, each": ("table.knn(queries[:500])", 500),
    "One exact DTW query": ("for q in queries[:5]: table.knn(q, metric='dtw')", 5),
    "recall=0.99": ("for q in queries[:500]: table.knn(q, recall=0.99)", 500),
    "One query with no index": ("for q in queries[:10]: plain.knn(q)", 10),
    "One match with no index": ("plain.match(queries[0, :128])", 1),
    "One match of 256 in a recording": ("for q in queries[:5]: recording.match(q)", 5),
    "One match of 4,000 in a recording": ("recording.match(queries.ravel()[:4000])", 1),
    "One DTW match in a recording": ("recording.match(queries[0], metric='dtw')", 1),
    "One query on 16 rows": ("for q in queries[:500]: tiny.knn(q)", 500),
    "SELECT KNN on 16 rows": (
        "for q in queries[:500]: db.execute('SELECT KNN 3 FROM tiny NEAR ?', [q]).fetchall()",
        500,
    ),
    "SELECT by id": (
        "for n in range(500): db.execute('SELECT id FROM t WHERE id = ?', [n]).fetchall()",
        500,
    ),
    "A durable insert of one row": ("for q in queries[:50]: plain.insert(q)", 50),
    "REINDEX": ("db.execute('REINDEX t')", 1),
}


@contextmanager
def side(checkout: Path, program: str, *arguments: object) -> Iterator[subprocess.Popen]:
    """The program prints where its DumpyDB is, and then answers each line of code with a line."""
    command = sys.executable, "-c", program, *map(str, arguments)
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=checkout, env=environment, text=True, **pipes) as process:
        if not Path(process.stdout.readline().strip()).is_relative_to(checkout):
            raise SystemExit(f"DumpyDB could not be run from {checkout}.")
        yield process


def do(process: subprocess.Popen, code: str) -> str:
    print(code, file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        raise SystemExit(f"This failed: {code}")
    return answer


def rows(sides: Sequence[subprocess.Popen], rounds: int) -> Iterator[Sequence[str]]:
    for work, (code, count) in WORK.items():
        timings = race([partial(do, each, code) for each in sides], rounds, pause=harness.SETTLING)
        ours, theirs = (timing.seconds / count for timing in timings)
        yield against(work, ours, "the other", theirs, limit=LEVEL)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("other", type=Path)
    harness.add_workload_arguments(parser)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(harness.hardware())
    with (
        harness.opened_workload(arguments) as (workload, folder),
        tempfile.TemporaryDirectory(dir=folder) as name,
    ):
        scratch = Path(name).resolve()
        np.save(queries := scratch / "queries.npy", workload.queries)
        here = Path(__file__).resolve().parents[1]
        inputs = workload.path.resolve(), queries, THREADS
        with (
            side(here, _SIDE, scratch / "ours", *inputs) as ours,
            side(arguments.other.resolve(), _SIDE, scratch / "theirs", *inputs) as theirs,
        ):
            title = f"Beside {arguments.other}: {workload}"
            harness.print_table(title, AGAINST, rows([ours, theirs], arguments.rounds))


if __name__ == "__main__":
    main()
