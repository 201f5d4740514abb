"""The other systems, each imported only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import THREADS
from benchmarks.harness import K, ask_each, kept
from dumpydb.common.model import Array

Search = Callable[[Array], Any]  # one query in, the ids of its K nearest rows out


def faiss_index(base: Array, description: str) -> Any:
    import faiss

    faiss.omp_set_num_threads(THREADS)
    index = faiss.index_factory(base.shape[1], description)
    index.train(base)
    index.add(base)
    return index


def panorama_index(base: Array) -> Any:
    """Exact: it rotates the series, and abandons a distance a few components at a time."""
    import faiss

    faiss.omp_set_num_threads(THREADS)
    length = base.shape[1]
    levels = faiss.IndexFlatL2Panorama(length, 16, 512)
    index = faiss.IndexPreTransform(faiss.PCAMatrix(length, length), levels)
    index.train(base)
    index.add(base)
    return index


def kept_faiss_index(base: Array, description: str, folder: Path) -> Any:
    import faiss

    def build(path: Path) -> None:
        faiss.write_index(faiss_index(base, description), str(path))

    return faiss.read_index(str(kept(folder / f"{description}.faiss", build)))


def faiss_search(index: Any, parameters: Any = None) -> Search:
    return lambda query: index.search(query[None], K, params=parameters)[1][0]


def inverted_file(rows: int) -> str:
    """1,024 lists, or as many as a small table can train."""
    return f"IVF{min(1024, rows // 100)}"


def ivf_pq_search(index: Any, refined: int, probes: int) -> Search:
    import faiss

    lists = faiss.SearchParametersIVF(nprobe=probes)
    return faiss_search(
        index, faiss.IndexRefineSearchParameters(k_factor=refined, base_index_params=lists)
    )


def hnsw_search(index: Any, breadth: int) -> Search:
    import faiss

    return faiss_search(index, faiss.SearchParametersHNSW(efSearch=breadth))


@contextmanager
def one_faiss_thread() -> Iterator[None]:
    """A lone approximate query is slower with two."""
    import faiss

    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(THREADS)


def kept_symphony_index(base: Array, folder: Path) -> Any:
    from rabitqlib import SymqgIndex

    def build(path: Path) -> None:
        index = SymqgIndex(base.shape[1], max_degree=32, seed=0)
        index.add(np.asarray(base), num_threads=THREADS)
        index.save(path)

    return SymqgIndex.load(kept(folder / "symphony.index", build))


def symphony_search(index: Any, breadth: int) -> Search:
    return lambda query: index.search(query[None], K, breadth)[0][0]


def daisy_searches(method: str, path: Path, window: int) -> Callable[[Array], Any]:
    """Builds "Messi" or "DumpyOS"; the result asks a set of queries one by one."""
    import daisy

    distance = daisy.DistanceType.DTW if window else daisy.DistanceType.L2_SQUARED
    index = getattr(daisy, method)(distance)
    index.setNumThreads(THREADS)
    if method == "Messi":
        index.setIndexWorkers(THREADS)
        index.setSearchWorkers(THREADS)
    if window:
        index.setWarpingWindow(window)
    base = np.load(path)
    index.buildIndex(base)

    def search(query: Array, held: Array = base) -> Array:  # the index may point into the array
        return index.searchIndex(query[None], K)[0][0]

    return partial(ask_each, search)


def sqlite_vec_search(base: Array, folder: Path) -> Search:
    import apsw
    import sqlite_vec

    def opened(path: Path) -> Any:
        db = apsw.Connection(str(path))
        db.enable_load_extension(True)
        db.load_extension(sqlite_vec.loadable_path())
        return db

    def load(path: Path) -> None:
        db = opened(path)
        with db:
            db.execute(f"CREATE VIRTUAL TABLE t USING vec0(series float[{base.shape[1]}])")
            rows = enumerate(map(np.ndarray.tobytes, np.asarray(base)))
            db.executemany("INSERT INTO t (rowid, series) VALUES (?, ?)", rows)
        db.close()

    db = opened(kept(folder / "series.sqlite", load))
    statement = "SELECT rowid FROM t WHERE series MATCH ? AND k = ?"
    return lambda query: [row for (row,) in db.execute(statement, (query.tobytes(), K))]


def lancedb_search(base: Array, folder: Path) -> Search:
    """Without an index, which is its only exact search."""
    import lancedb
    import pyarrow as pa

    def load(path: Path) -> None:
        vectors = pa.FixedSizeListArray.from_arrays(np.asarray(base).ravel(), base.shape[1])
        rows = pa.table({"id": np.arange(len(base)), "vector": vectors})
        lancedb.connect(path).create_table("t", rows)

    table = lancedb.connect(kept(folder / "series.lance", load)).open_table("t")
    wanted = ["id", "_distance"]
    return lambda query: table.search(query).select(wanted).limit(K).to_arrow()["id"].to_numpy()
