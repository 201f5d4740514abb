"""What surrounds a search: statements, start-up, threads, k, filters and lookups.

    python -m benchmarks.overheads [BASE.npy QUERIES.npy] [--keep FOLDER]

Recall is against NumPy's brute force, on the first few queries.
"""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import dumpydb
from benchmarks import THREADS, harness, peers
from benchmarks.comparison import missing
from benchmarks.database import TABLE, reopened
from benchmarks.harness import (
    AGAINST,
    K,
    Workload,
    against,
    ask_each,
    at_least,
    at_most,
    duration,
    figure,
    ids_of,
    race,
    race_queries,
)
from dumpydb.common.model import Array

EXECUTE_TARGET = 50e-6
LITERAL_NUMBERS = 16_384
LITERAL_TARGET = 0.01  # "milliseconds"
START_TARGET = 0.5
THREADS_TARGET = 1.8  # "close to twice"
IDLE_TARGET = 0.001  # of a core
REPEATED_FILTER_TARGET = 5
NEW_FILTER_TARGET = 0.1
FILTER = "ticket >= ? AND ticket < ?"  # tickets are the row numbers, shuffled
CHECKED = 5

Rows = Iterator[Sequence[str]]


class Benchmark:
    def __init__(
        self, db: dumpydb.Connection, workload: Workload, tickets: Array, many: int, rounds: int
    ) -> None:
        self.db, self.table, self.tickets, self.rounds = db, db.table(TABLE), tickets, rounds
        self.base, self.queries = workload.base, workload.queries[:many]
        # Squared distances, less each query's own norm.
        norms = np.einsum("ij,ij->i", self.base, self.base)
        self.remoteness = norms - 2 * self.queries[:CHECKED] @ self.base.T

    def recall(self, answers: Sequence[Array], k: int = K, tickets: Sequence[int] = ()) -> float:
        rows = np.arange(len(self.base))
        if tickets:
            rows = rows[(self.tickets >= tickets[0]) & (self.tickets < tickets[1])]
        nearest = np.argpartition(self.remoteness[:, rows], min(k, len(rows)) - 1)[:, :k]
        return harness.recall(answers[:CHECKED], rows[nearest])

    def statements(self) -> Rows:
        statement = f"SELECT KNN {K} id, distance FROM {TABLE} NEAR ?"

        def execute(query: Array) -> list[int]:
            return [row[0] for row in self.db.execute(statement, [query]).fetchall()]

        # The difference is far below the drift of a round, so it is taken query by query.
        pairs = [
            race([partial(execute, query), partial(ids_of(self.table), query)], self.rounds)
            for query in self.queries
        ]
        times = np.array([[timing.seconds for timing in pair] for pair in pairs])
        extra = float(np.median(times[:, 0] - times[:, 1]))
        ours, direct = np.median(times, axis=0)
        recall = self.recall([pair[0].answer for pair in pairs])
        yield against("SELECT KNN through execute", ours, "Table.knn", direct, recall)
        yield self.alone("Its extra cost, the median over queries", extra, EXECUTE_TARGET)

        # A new text each time, or the parsed statement would be remembered.
        literals = harness.walks(self.rounds + 1, LITERAL_NUMBERS).tolist()
        texts = iter([f"SELECT length({literal})" for literal in literals])
        (parsing,) = race([lambda: self.db.execute(next(texts)).fetchall()], self.rounds)
        assert parsing.answer == [(LITERAL_NUMBERS,)]
        yield self.alone(
            f"A literal of {LITERAL_NUMBERS:,} numbers", parsing.seconds, LITERAL_TARGET
        )

    @staticmethod
    def alone(work: str, seconds: float, target: float) -> Sequence[str]:
        return harness.valued(work, duration(seconds), at_most(seconds, target, duration))

    def start_up(self, database: Path) -> Rows:
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": str(database.with_name("bytecode"))}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        for statement in ("SELECT 1", f"SELECT KNN {K} FROM {TABLE} NEAR ROW 42"):
            command = [sys.executable, "-m", "dumpydb", str(database), statement]
            (timing,) = race([partial(run, command)], self.rounds)
            yield self.alone(f"The command, `{statement}`", timing.seconds, START_TARGET)

    def threads(self) -> Rows:
        ask = partial(ask_each, ids_of(self.table))
        for each, target in ((1, THREADS_TARGET), (THREADS, None)):
            self.db.execute("SET threads = ?", [each])
            with ThreadPoolExecutor(2) as pool:
                sets = [self.queries, self.queries[::-1]]
                actions = [lambda m=m, sets=sets: list(m(ask, sets)) for m in (map, pool.map)]
                one, two = race(actions, self.rounds)
            count, work = 2 * len(self.queries), f"A query from one Python thread, threads = {each}"
            row = against(
                work,
                one.seconds / count,
                "from two",
                two.seconds / count,
                self.recall(two.answer[0]),
            )
            yield *row, *at_least(one.seconds / two.seconds, target)
        time.sleep(harness.SETTLING)
        started = time.process_time()
        idle = harness.seconds(partial(time.sleep, 1))
        yield self.alone(
            "CPU time in an idle second", (time.process_time() - started) / idle, IDLE_TARGET
        )

    def neighbours(self) -> Rows:
        counts = (K, 1, 50, 1000)
        searches = [ids_of(self.table, k) for k in counts]
        usual, *timings = race_queries(searches, self.queries, self.rounds)
        for k, timing in zip(counts[1:], timings, strict=True):
            recall = self.recall(timing.answer, k)
            yield against(
                f"One query, k = {k:,}", timing.seconds, f"k = {K}", usual.seconds, recall
            )

    def filters(self) -> Rows:
        absent = missing("faiss")
        flat = None if absent else peers.faiss_search(peers.faiss_index(self.base, "Flat"))
        for share in (0.5, 0.01, 0.0001):
            width = max(1, round(share * len(self.base)))
            work = f"A filter that passes {figure(100 * share)}%"
            searches = [ids_of(self.table, where=FILTER, params=[0, width]), ids_of(self.table)]
            ours, plain = race_queries(searches, self.queries, self.rounds)
            recall = self.recall(ours.answer, tickets=(0, width))
            yield against(
                f"{work}, repeated",
                ours.seconds,
                "no filter",
                plain.seconds,
                recall,
                REPEATED_FILTER_TARGET,
            )
            yield (
                (f"{work}, new", "", "", absent) if absent else self._new_filter(work, width, flat)
            )

    def _new_filter(self, work: str, width: int, flat: peers.Search) -> Sequence[str]:
        lows = itertools.count(-1, -1)  # never the same condition, yet always the same rows

        def search(query: Array) -> Array:
            return self.table.knn(query, K, where=FILTER, params=[next(lows), width])[0]

        actions = [partial(ask_each, each, self.queries[:CHECKED]) for each in (search, flat)]
        ours, theirs = race(actions, min(self.rounds, 3), warm=False, pause=harness.SETTLING)
        recall = self.recall(ours.answer, tickets=(0, width))
        each, scan = ours.seconds / CHECKED, theirs.seconds / CHECKED
        return against(f"{work}, new", each, "FAISS flat", scan, recall, NEW_FILTER_TARGET)

    def lookups(self) -> Rows:
        def selecting(column: str) -> peers.Search:
            statement = f"SELECT id, ticket FROM {TABLE} WHERE {column} = ?"
            return lambda number: self.db.execute(statement, [int(number)]).fetchall()

        searches = [selecting("ticket"), selecting("id"), self.table.get]
        scan, *timings = race_queries(searches, self.tickets[: len(self.queries)], self.rounds)
        for work, timing in zip(("SELECT by id", "Table.get by id"), timings, strict=True):
            yield against(work, timing.seconds, "SELECT by another column", scan.seconds)


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_workload_arguments(parser)
    parser.add_argument("--many", type=int, default=200, help="queries")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(harness.hardware())
    with harness.opened_workload(arguments) as (workload, folder):
        database = folder / "tickets.dumpy"
        tickets = np.random.default_rng(3).permutation(len(workload.base))
        with reopened(database, workload.base, columns={"ticket": tickets}) as db:
            run = Benchmark(db, workload, tickets, max(arguments.many, CHECKED), arguments.rounds)
            parts = run.statements(), run.start_up(database), run.threads(), run.neighbours()
            rows = itertools.chain(*parts, run.filters(), run.lookups())
            harness.print_table(f"Overheads: {workload}", AGAINST, rows)


if __name__ == "__main__":
    main()
