"""Outlines rule rows out under DTW, and never one that is near enough."""

import functools

import numpy as np
import pytest

import dumpydb
from dumpydb.engine import indexing
from tests.core import insides
from tests.oracle import assert_nearest, distances, metric, walks, znorm


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(indexing, "_MOST_OVER_RAW", 9)


def has_outlines(db, name="t"):
    with db._session.reading() as reader:
        return reader.table(name).record.has_outlines


def shapes(length, seed):
    """Walks, noise, steps, flat rows, and spikes far beyond the outline's range."""
    generator, at = np.random.default_rng(seed), np.arange(length)
    places = np.r_[0, 3, 4, 8, length - 1, length - 5, generator.integers(0, length, 6)]
    spikes = (at == places[:, None]) * generator.choice([-1.0, 1.0], (12, 1))
    noise = generator.standard_normal((12, length))
    parts = walks(20, length, seed), noise, at > places[:, None], spikes, spikes + noise / 20
    return np.vstack([*parts, np.ones((1, length)), walks(3, length, seed) * 1e-41]).astype("f4")


@functools.cache
def queries_and_distances(length, window):
    """Returns pairs of a query and its true distance to each row, which every SIMD level shares."""
    rows = shapes(length, length)
    return [(query, distances(rows, query, window)) for query in shapes(length, 1)[::9]]


@pytest.mark.parametrize(
    ("length", "window", "segments"), [(128, 1, 16), (131, 9, 40), (256, 26, 16), (300, 299, 1)]
)
def test_no_bound_exceeds_the_true_distance(level, db, length, window, segments):
    rows = shapes(length, length)
    db.create_table("t", rows).create_index(segments=segments)
    assert has_outlines(db)
    shares = []
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        for query, true in queries_and_distances(length, window):
            bounds = np.array([insides.bounds(index, query, window, i) for i in range(len(rows))])
            assert not (bounds[:, 4:] > true[:, None] * (1 + 1e-5) + 1e-4).any()
            shares.append(bounds[:20, 5].sum() / true[:20].sum())
    assert max(shares) > 0.25


@pytest.mark.parametrize("memory_limit", ["1GB", "1MB"], ids=["in run order", "scattered"])
def test_answers_equal_brute_force_as_the_table_changes(level, memory_limit):
    rows, queries = walks(2300, 140), walks(3, 140, 1)
    with dumpydb.connect(memory_limit=memory_limit) as db:
        table = db.create_table("t", rows[:2000])
        table.delete(np.arange(0, 2000, 7))
        table.create_index(leaf_size=300)
        table.insert(rows[2000:])
        table.delete(np.arange(1, 2300, 7))
        ids = np.array(db.execute("SELECT id FROM t").fetchall()).ravel()
        for query in queries:
            true = distances(rows[ids], query, 12)
            assert_nearest(table.knn(query, 8, **metric(12)), ids, true, 8)
        assert has_outlines(db) and db.execute("CHECK").fetchall() == [("ok",)]


def test_they_spare_reads_where_the_files_have_room(db, monkeypatch):
    monkeypatch.undo()

    def rows_read(name):
        statement = f"EXPLAIN ANALYZE SELECT KNN 1 FROM {name} NEAR ? USING DTW"
        return int(
            dict(db.execute(statement, [walks(20, 256, 1)]).fetchall())[
                "series left after SAX words"
            ]
        )

    rows = walks(5000, 256)
    db.create_table("t", rows).create_index()
    db.create_table("short", rows[:, :200]).create_index()
    db.create_table("raw", rows, normalize=False).create_index()
    monkeypatch.setattr(indexing, "_MOST_OVER_RAW", 0)
    db.create_table("plain", rows).create_index()
    assert [has_outlines(db, name) for name in ("t", "short", "raw")] == [True, False, False]
    assert rows_read("t") < rows_read("plain") / 2


def test_check_finds_a_damaged_outline_and_reindex_mends_it(tmp_path):
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", walks(32, 128)).create_index()
    (path,) = tmp_path.glob("*.series")
    data = bytearray(path.read_bytes())
    data[64 + 4 * 32 + 40 * 31 + 39] ^= 1
    path.write_bytes(data)
    with dumpydb.connect(tmp_path) as db:
        assert "damaged outline" in db.execute("CHECK").fetchone()[0]
        db.execute("REINDEX t")
        assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize(
    ("margin", "is_sound"), [(-0.01, False), (0.003, True), (0.017, True), (0.03, False)]
)
def test_check_accepts_every_margin_that_the_bound_allows(tmp_path, margin, is_sound):
    rows = walks(64, 128)
    with dumpydb.connect(tmp_path) as db:
        db.create_table("t", rows).create_index()
    (path,) = tmp_path.glob("*.series")
    data = np.fromfile(path, np.uint8)
    slots, outlines = data[64:320].view(np.uint32), data[320 : 320 + 40 * 64].reshape(64, 2, 20)
    codes = (128 + 24 * znorm(rows)).reshape(64, 16, 8)
    written = outlines.copy()
    outlines[slots, 0, :16] = np.floor(codes.min(axis=2) - margin)
    outlines[slots, 1, :16] = np.ceil(codes.max(axis=2) + margin)
    assert (outlines != written).any()
    data.tofile(path)
    with dumpydb.connect(tmp_path) as db:
        assert (db.execute("CHECK").fetchall() == [("ok",)]) == is_sound
