"""Each benchmark runs at a tiny size. Its recalls and its table are checked, never its times."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("psutil")

from benchmarks import harness
from benchmarks.comparison import missing, pooled_recalls
from benchmarks.promises import judged
from tests.waiting import PATIENCE

ROOT = Path(__file__).resolve().parent.parent
QUICK = ("--many", 20, "--rounds", 1)


def run(name, *arguments, **environment):
    """The rows of the printed tables, each a list of (heading, cell) pairs."""
    command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]
    environment["OMP_WAIT_POLICY"] = "passive"  # spinning threads crawl on a busy machine
    done = subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    rows = []
    for table in (block for block in done.stdout.split("\n\n") if block.startswith("|")):
        header, _, *lines = (line[2:-2].split(" | ") for line in table.splitlines())
        rows += [list(zip(header, cells, strict=True)) for cells in lines]
    return rows


def column(rows, heading):
    """The filled cells of the first column with this heading."""
    cells = (next((cell for name, cell in row if name == heading), "") for row in rows)
    return [cell for cell in cells if cell]


def assert_exact(rows, searches, verdicts):
    assert column(rows, "Recall") == ["1.000"] * searches
    assert len(column(rows, "Target")) == verdicts
    assert [result in ("met", "missed") for result in column(rows, "Result")] == [True] * verdicts


@pytest.fixture(scope="module")
def workload(tmp_path_factory):
    return ("--rows", 2500, "--keep", tmp_path_factory.mktemp("kept"))


def test_pooled_recall_counts_ties_but_not_repeats_or_strangers():
    base, query = np.array([[0.0], [1.0], [-1.0], [5.0]]), np.zeros((1, 1))
    answers = [[[0, 1]], [[2, 0]], [[0, 0]], [[0, 3]], [[-1, 99]]]
    assert pooled_recalls(base, query, answers) == [1, 1, 0.5, 0.5, 0]


def test_pooled_recall_warps_within_its_window():
    query = np.array([[0.0, 4, 0, 0, 0]])
    base = np.array([[0.0, 0, 0, 4, 0], [0, 3, 0, 0, 0]])
    assert pooled_recalls(base, query, [[[0]], [[1]]], window=1) == [0, 1]
    assert pooled_recalls(base, query, [[[0]], [[1]]], window=2) == [1, 0]


def test_a_broken_promise_is_reported():
    truth, found = np.array([[1.0, 2], [1, 2]]), np.array([[1.0, 2], [1, 4]])
    assert judged(found, truth, {"recall": 0.9}) == ("0.750", "2.000", "", "≥ 0.9", "missed")
    assert judged(found, truth, {"epsilon": 0.5})[2:] == ("0.500", "≥ 1", "missed")
    assert judged(found, truth, {"epsilon": 0.5, "delta": 0.5})[-1] == "met"


def test_an_absent_peer_is_named():
    assert missing("numpy") is None
    assert missing("numpy", "no_such_peer") == "skipped: no_such_peer is not installed"


def test_search_against_flat_and_ourselves(workload):
    pytest.importorskip("faiss")
    rows = run("search", *workload, *QUICK, "--parts", "scan,build,exact,batch,simd")
    assert_exact(rows, 4 + 2 * (len(harness.simd_levels()) - 1), verdicts=6)


def test_search_against_approximate_indexes(workload, tmp_path):
    pytest.importorskip("faiss")
    pytest.importorskip("matplotlib")
    rows = run(
        "search",
        *workload,
        *QUICK,
        "--parts",
        "recall",
        "--rivals",
        "ivf-pq",
        "hnsw",
        "--plot",
        tmp_path / "recall.png",
    )
    recalls = [float(cell) for row in rows for name, cell in row if name == "Recall" and cell]
    assert min(recalls) >= 0.99
    assert any("HNSW" in peer for peer in column(rows, "Peer"))
    assert len(column(rows, "Result")) == 1
    assert (tmp_path / "recall.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("parts", "modules", "searches", "verdicts"),
    [("dtw,daisy", ["daisy"], 3, 1), ("context", ["apsw", "sqlite_vec", "lancedb"], 2, 0)],
)
def test_search_against_other_databases(workload, parts, modules, searches, verdicts):
    if absent := missing(*modules):
        pytest.skip(absent)
    rows = run("search", *workload, *QUICK, "--few", 2, "--fewest", 2, "--parts", parts)
    assert_exact(rows, searches, verdicts)


def test_promises(workload):
    rows = run("promises", *workload, "--many", 300, "--few", 10, "--dtw-rows", 500)
    assert column(rows, "Result") == ["met"] * 12


def test_overheads(workload):
    pytest.importorskip("faiss")
    assert_exact(run("overheads", *workload, *QUICK), searches=12, verdicts=12)


def test_updates():
    assert_exact(run("updates", "--rows", 1000, "--batch", 400, *QUICK), searches=1, verdicts=7)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's counts of memory and input")
def test_scale():
    rows = run("scale", "--rows", 300, 600, "--lengths", 64, "--length-rows", 300, *QUICK)
    assert_exact(rows, searches=3, verdicts=2)


def test_matching(tmp_path):
    pytest.importorskip("stumpy")
    np.savez(tmp_path / "walks.npz", samples=harness.walks(2, 3000))
    rows = run("matching", tmp_path / "walks.npz", "--many", 2, NUMBA_DISABLE_JIT="1")
    assert_exact(rows, searches=6, verdicts=5)


def test_loading():
    rows = run("loading", "--rows", 100, "--csv-rows", 50, "--runs", 1)
    assert_exact(rows, searches=0, verdicts=3)


def test_sharding():
    pytest.importorskip("distributed")
    rows = run("sharding", "--rows", 500, "--runs", 1)
    assert_exact(rows, searches=0, verdicts=1)
    assert "Stored, a series" in column(rows, "What")


def test_recordings():
    pytest.importorskip("faiss")
    sizes = "--samples", 5000, "--appends", 400, "--sizes", 10, "--rows", 1000
    assert_exact(run("recordings", *sizes, *QUICK), searches=4, verdicts=7)


def test_patterns(tmp_path):
    np.savez(tmp_path / "ecg.npz", samples=harness.walks(3, 4000))
    sizes = "--walk", 20_000, "--many", 4, "--lengths", 50, 300, "--sizes", 5000, 50_000
    rows = run("patterns", tmp_path / "ecg.npz", *sizes)
    assert_exact(rows, searches=0, verdicts=1)
    assert len(column(rows, "Time")) == 7  # two lengths of two sets, DTW, and two sizes


def test_discovery():
    pytest.importorskip("faiss")
    sizes = "--samples", 700, "--dtw-samples", 600, "--rows", 300
    rows = run("discovery", *sizes, "--parts", "whole,all,dtw,graph")
    assert_exact(rows, searches=1, verdicts=0)
    assert len(rows) == 11


def test_duplicates():
    assert_exact(run("duplicates", "--rows", 2560, "--rounds", 1), 36, 0)


def test_search_against_panorama(workload):
    pytest.importorskip("faiss")
    assert_exact(run("search", *workload, *QUICK, "--parts", "panorama"), searches=1, verdicts=1)


def test_one_checkout_beside_another():
    assert_exact(run("release", ROOT, "--rows", 300, "--rounds", 1), searches=0, verdicts=14)


def test_classify(tmp_path):
    pytest.importorskip("sklearn")
    for seed, part in enumerate(("TRAIN", "TEST")):
        table = np.column_stack([np.arange(12) % 3, harness.walks(12, 30, seed)])
        np.savetxt(tmp_path / f"Tiny_{part}.tsv", table, "%.6g", "\t")
    rows = run("classify", tmp_path, "--most-tests", 9, "--rounds", 1, "--peers", "tslearn")
    assert [column(rows, heading) for heading in ("Train", "Test")] == [["12"], ["9"]]
    assert column(rows, "Same") == ([] if missing("tslearn") else ["9 of 9", "all"])


def test_monitoring(tmp_path):
    series = np.sin(np.arange(3000) / 5) + harness.walks(1, 3000)[0] / 100
    series[2000] = 3
    np.savez(tmp_path / "labelled.npz", sine_1000_2000_2001=series)
    sizes = "--samples", 1500, "--histories", 1500, 4000, "--pieces", 2
    rows = run("monitoring", "--labelled", tmp_path / "labelled.npz", *sizes, NUMBA_DISABLE_JIT="1")
    assert column(rows, "Ours")[:3] == ["100.0%"] * 3
    assert sum(work.startswith("After") for work in column(rows, "Work")) == 4
