"""The paper's split, packing and fuzzy copies, against plain models of them."""

import itertools
import math

import numpy as np
import pytest

import dumpydb
from dumpydb.index.options import IndexOptions
from dumpydb.index.symbols import midpoints
from dumpydb.index.tree import COPIES
from dumpydb.kernels.tree_shape import Region, best_split, pack
from tests.oracle import distances, walks


def equation_1(words, region, segments, leaf_size, alpha):
    variance = midpoints(8)[words[:, segments]].var(axis=0).sum()
    upper = words[:, segments] > (region.low[segments].astype(int) + region.high[segments]) // 2
    sizes = np.bincount(upper @ 2 ** np.arange(len(segments)), minlength=2 ** len(segments))
    compactness = math.exp(-(1 + (sizes > leaf_size).mean()) * (sizes / leaf_size).std())
    return math.exp(math.sqrt(variance / len(segments))) + alpha * compactness


@pytest.mark.parametrize("seed", range(24))
def test_the_fast_split_scores_the_same_as_trying_every_plan(seed):
    rng = np.random.default_rng(seed)
    width, count = int(rng.choice([3, 8, 11])), int(rng.choice([30, 300, 3000]))
    options = IndexOptions(leaf_size=int(rng.choice([5, 20])), alpha=float(rng.choice([0, 0.2, 5])))
    spans = 2 ** rng.choice([0, 3, 6, 7, 8, 8], width)
    spans[0] = 256
    low = rng.integers(0, 256, width) // spans * spans
    region = Region(low.astype(np.uint8), (low + spans - 1).astype(np.uint8))
    shares = (
        rng.random((count, width)) if seed % 2 else 1 / (1 + np.exp(-walks(count, width, seed)))
    )
    words = (low + (shares * spans).clip(0, spans - 1)).astype(np.uint8)
    available = np.flatnonzero(spans > 1).tolist()
    sizes = options.plan_sizes(count, len(available))

    plan, score = best_split(words, region, midpoints(8), options.leaf_size, options.alpha, sizes)

    scores = {
        sum(1 << segment for segment in segments): equation_1(
            words, region, list(segments), options.leaf_size, options.alpha
        )
        for size in sizes
        for segments in itertools.combinations(available, size)
    }
    assert score == pytest.approx(max(scores.values()), abs=1e-6)
    assert scores[plan] == pytest.approx(score, abs=1e-6)


def test_equation_3():
    options = IndexOptions()
    assert options.plan_sizes(10_001, 16) == range(1, 2)
    assert options.plan_sizes(1_000_000, 16) == range(6, 8)  # log2 of 33.3 and of 200
    assert options.plan_sizes(10**10, 16) == range(16, 17)


def test_the_outer_symbols_have_a_midpoint():
    assert midpoints(8)[[0, -1]] == pytest.approx([-2.9026, 2.9026], abs=1e-4)


def packs_of(sids, sizes, seeds, capacity, max_demoted):
    sids = np.array(sids, np.uint64)
    return pack(sids, np.zeros_like(sids), np.array(sizes), seeds, capacity, max_demoted).tolist()


def test_a_node_joins_the_pack_that_demotes_the_fewest_bits():
    assert packs_of([0b0101, 0b0100, 0b0010], [5, 5, 1], 2, 10, 4) == [0, 1, 1]


def test_a_pack_takes_no_node_past_its_capacity_or_its_demotion():
    assert packs_of([0b0100, 0b0101], [6, 5], 1, 10, 4) == [0, 1]
    assert packs_of([0b0101, 0b0010], [1, 1], 1, 10, 2) == [0, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"root": "full"},
        {"split": "binary", "pack_below": 0},
        {"split": "full"},
        {"segments": 64},
        {"segments": 20, "root": "full", "fuzzy": 0.3},
        {"segments": 1},
        {"bits": 1, "fuzzy": 0.5},
        {"min_fill": 1, "max_fill": 1, "alpha": 0, "pack_demotion": 1},
    ],
    ids=str,
)
def test_every_kind_of_tree_is_sound_and_exact(db, options):
    rows, query = walks(2500, 64), walks(1, 64, 1)[0]
    table = db.create_table("t", rows[:2000])
    table.create_index(leaf_size=25, **options)
    table.insert(rows[2000:])
    assert table.knn(query, 20)[0].tolist() == distances(rows, query).argsort()[:20].tolist()
    assert len(set(table.knn(query, 100, leaves=1)[0])) == 100


def test_packing_fills_leaves_and_the_build_is_repeatable(db):
    figures = []
    for name, options in (
        ("a", {}),
        ("b", {}),
        ("c", {"pack_below": 0}),
        ("d", {"split": "binary", "pack_below": 0}),
    ):
        table = db.create_table(name, walks(20_000, 64))
        table.create_index(leaf_size=100, **options)
        figures.append(table.index_stats())
    first, again, unpacked, binary = figures
    assert first == again
    assert first["fill_factor"] == 20_000 / (100 * first["leaves"])
    assert first["fill_factor"] > 0.6 > unpacked["fill_factor"] > binary["fill_factor"]


def test_a_small_memory_limit_builds_the_same_index():
    rows, queries, results = walks(6000, 128), walks(10, 128, 1), []
    for limit in ("1MB", "1GB"):
        with dumpydb.connect(memory_limit=limit) as db:
            table = db.create_table("t", rows)
            table.delete(np.arange(0, 6000, 7))
            table.create_index(leaf_size=100, fuzzy=0.1)
            db.execute("REINDEX t")
            assert db.execute("CHECK").fetchall() == [("ok",)]
            np.testing.assert_array_equal(table.get([1, 5998]), rows[[1, 5998]])
            results.append((table.index_stats()["leaves"], table.knn(queries)[0].tolist()))
    assert results[0] == results[1]


def test_one_leaf_holds_a_stored_series_and_more_leaves_never_do_worse(db):
    rows, queries = walks(5000, 64), walks(50, 64, 1)
    table = db.create_table("t", rows)
    table.create_index(leaf_size=50)
    assert table.knn(rows[:200], 1, leaves=1)[0].ravel().tolist() == list(range(200))
    found = [table.knn(queries, 5, leaves=leaves)[1] for leaves in (1, 5, 25, 10**6)]
    assert all((fewer >= more).all() for fewer, more in itertools.pairwise(found))
    assert (found[0] > found[-1]).any()
    np.testing.assert_array_equal(found[-1], table.knn(queries, 5)[1])


def test_fuzzy_copies_help_one_leaf_and_change_nothing_else(db):
    rows, queries = walks(20_000, 64), walks(300, 64, 1)
    plain, fuzzy = db.create_table("plain", rows), db.create_table("fuzzy", rows)
    plain.create_index(leaf_size=100)
    fuzzy.create_index(leaf_size=100, fuzzy=0.3, max_copies=2)
    exact = plain.knn(queries, 10)
    np.testing.assert_array_equal(fuzzy.knn(queries, 10), exact)
    assert fuzzy.index_stats()["leaves"] == plain.index_stats()["leaves"]
    recalls = [
        (table.knn(queries, 10, leaves=1)[1] <= exact[1][:, -1:]).mean() for table in (plain, fuzzy)
    ]
    assert recalls[1] > recalls[0] + 0.02
    assert all(len(set(ids)) == 50 for ids in fuzzy.knn(queries, 50, leaves=8)[0])

    with db._session.reading() as reader:
        index = reader.table("fuzzy").index(None)
        copied = np.concatenate(
            [index.summaries(index.tree, leaf, [COPIES])["entry"] for leaf in index.tree.leaves]
        )
    assert len(copied) == fuzzy.index_stats()["copies"] and np.bincount(copied).max() == 2
    fuzzy.delete(copied)
    assert fuzzy.index_stats()["copies"] == 0
    assert not np.isin(fuzzy.knn(queries, 10, leaves=3)[0], copied).any()


@pytest.mark.parametrize(
    "options",
    [
        {"segments": 0},
        {"segments": 9},
        {"segments": np.arange(3)},
        {"bits": 9},
        {"leaf_size": 0},
        {"leaf_size": 2.5},
        {"alpha": math.nan},
        {"fuzzy": 2},
        {"max_fill": 0.1},
        {"root": "x"},
        {"pattern_length": 9},
        {"leafsize": 5},
    ],
    ids=str,
)
def test_a_bad_option_is_named(db, options):
    with pytest.raises(dumpydb.ProgrammingError, match=next(iter(options))):
        db.create_table("t", walks(5, 8)).create_index(**options)
