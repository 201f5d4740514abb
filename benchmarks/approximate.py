"""Recall against time, for us and the approximate indexes: a part of `benchmarks.search`."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dumpydb
from benchmarks import peers
from benchmarks.comparison import Score, compared, missing, pooled_recalls
from benchmarks.harness import K, Workload, ask_each, duration, ids_of, race, race_queries, seconds
from dumpydb.common.model import Array

RECALL = 0.99
OUR_RECALLS = (0.8, 0.95, RECALL)
LOWEST_PLOTTED = 0.75
EFFORTS = tuple(2**power for power in range(11))
IVF_PQ = "FAISS IVF-PQ"
REFINED = (2, 4, 8, 16)  # IVF-PQ measures this many times k candidates exactly


class Family(NamedTuple):
    """A peer's index, whose recall and time both grow with one whole number."""

    name: str
    knob: str
    search: Callable[[int], peers.Search]


def ivf_pq(base: Array, folder: Path) -> list[Family]:
    codes = f"{peers.inverted_file(len(base))},PQ{base.shape[1] // 4}x4fsr,RFlat"
    index = peers.kept_faiss_index(base, codes, folder)
    return [
        Family(f"{IVF_PQ}, k_factor {n}", "nprobe", partial(peers.ivf_pq_search, index, n))
        for n in REFINED
    ]


def hnsw(base: Array, folder: Path) -> list[Family]:
    index = peers.kept_faiss_index(base, "HNSW16", folder)
    return [Family("FAISS HNSW", "efSearch", partial(peers.hnsw_search, index))]


def symphony(base: Array, folder: Path) -> list[Family]:
    index = peers.kept_symphony_index(base, folder)
    return [Family("SymphonyQG", "ef_search", partial(peers.symphony_search, index))]


# How each is built, and the module that it needs.
BUILDERS = {
    "ivf-pq": (ivf_pq, "faiss"),
    "hnsw": (hnsw, "faiss"),
    "symphonyqg": (symphony, "rabitqlib"),
}
RIVALS = list(BUILDERS)


class Contest:
    def __init__(self, table: dumpydb.Table, workload: Workload, queries: Array) -> None:
        self.table, self.workload, self.queries = table, workload, queries
        self.exact = table.knn(queries, K)[0]
        self.curves: dict[str, list[peers.Search]] = {}

    def scores(self, searches: Sequence[peers.Search], rounds: int) -> list[Score]:
        timings = race_queries(searches, self.queries, rounds, warm=False)
        return [Score(timing.seconds, self._recall(timing.answer)) for timing in timings]

    def _recall(self, answer: object) -> float:
        return pooled_recalls(self.workload.base, self.queries, [answer, self.exact])[0]

    def least_effort(self, family: Family) -> int | None:
        """The cheapest setting that reaches the recall on these very queries."""
        curve, before = self.curves.setdefault(family.name, []), 0.0

        def recall_at(effort: int) -> float:
            return self._recall(ask_each(family.search(effort), self.queries))

        for effort in EFFORTS:
            recall = recall_at(effort)
            if recall >= LOWEST_PLOTTED:
                curve.append(family.search(effort))
            if recall >= RECALL:
                between = range(effort // 2 + 1, effort, max(1, effort // 16))
                return [*between, effort][bisect_left(between, RECALL, key=recall_at)]
            if effort >= 32 and recall == before:
                break  # more effort finds no more
            before = recall
        return None

    def rows(
        self, folder: Path, names: Sequence[str], rounds: int, target: float | None
    ) -> Iterator[Sequence[str]]:
        ours = ids_of(self.table, recall=RECALL)
        yield f"Calibrating recall={RECALL}, once", duration(seconds(lambda: ours(self.queries[0])))
        families: list[Family] = []
        for name in names:
            build, module = BUILDERS[name]
            if absent := missing(module):
                yield name, "", "", absent
                continue
            ((time, built),) = race([partial(build, self.workload.base, folder)], 1, warm=False)
            families += built
            yield f"Building {name}, or loading it if it was kept", "", "", name, duration(time)
        with peers.one_faiss_thread():
            rivals = {
                f"{family.name}, {family.knob} {effort}": family.search(effort)
                for family in families
                if (effort := self.least_effort(family))
            }
            score, *theirs = self.scores([ours, *rivals.values()], rounds)
        work, ranked = f"One query, recall={RECALL}", sorted(zip(theirs, rivals, strict=True))
        if not rivals:
            yield work, *score.cells, "no setting of a peer reaches it"
        judged = next((name for _, name in ranked if name.startswith(IVF_PQ)), None)
        for rival, name in ranked:
            yield compared(work, score, name, rival, target if name == judged else None)

    def plot(self, path: Path, rounds: int) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator

        ours = [*(ids_of(self.table, recall=share) for share in OUR_RECALLS), ids_of(self.table)]
        for search in ours:
            search(self.queries[0])  # calibrates
        curves = {"DumpyDB (the last point is exact)": ours, **self.curves}
        with peers.one_faiss_thread():
            scores = iter(self.scores([s for curve in curves.values() for s in curve], rounds))
        figure = Figure(figsize=(7, 4.2), layout="constrained")
        axes = figure.subplots()
        for name, curve in curves.items():
            points = [next(scores) for _ in curve]
            times, recalls = [p.seconds for p in points], [p.recall for p in points]
            style = {"linewidth": 1} if name in self.curves else {"color": "black", "zorder": 3}
            axes.plot([1000 * t for t in times], recalls, "o-", markersize=4, label=name, **style)
        axes.axhline(RECALL, color="grey", linestyle=":")
        axes.set(title=str(self.workload), xlabel="ms a query", ylabel=f"Recall at k = {K}")
        axes.set(xscale="log", ylim=(LOWEST_PLOTTED, 1.005))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.legend(loc="lower right", fontsize="small")
        figure.savefig(path, dpi=120)
