"""An index under inserts and deletes stays exact, full and selective."""

import numpy as np
import pytest

import dumpydb
from dumpydb.engine.indexing import with_index
from dumpydb.index.rebuild import Rebuild, subtree_to_rebuild
from tests.oracle import assert_nearest, distances, walks


def series_read(db, table, queries):
    steps = dict(
        db.execute(f"EXPLAIN ANALYZE SELECT KNN 10 FROM {table} NEAR ?", [queries]).fetchall()
    )
    return int(steps["series left after sketches"])


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("first", "batches"), [(0, 1), (1, 1), (100, 40), (5000, 20)])
def test_an_index_follows_its_table_into_another_distribution(db, first, batches, normalize):
    noise = np.random.default_rng(0).standard_normal((first, 128)).astype(np.float32)
    later, queries = walks(20_000, 128) * 50 + 1000, walks(20, 128, 1) * 50 + 1000
    grown = db.create_table("grown", length=128, normalize=normalize)
    grown.insert(noise)
    grown.create_index(leaf_size=500)
    for batch in np.split(later, batches):
        grown.insert(batch)
    fresh = db.create_table("fresh", np.vstack([noise, later]), normalize=normalize)
    fresh.create_index(leaf_size=500)
    np.testing.assert_array_equal(grown.knn(queries), fresh.knn(queries))
    assert series_read(db, "grown", queries) < 2 * series_read(db, "fresh", queries)


@pytest.mark.parametrize("options", [None, {}, {"fuzzy": 0.3}], ids=str)
def test_delete_half_replace_a_third_and_reopen(tmp_path, options):
    rows, ids = walks(3000, 32), np.arange(3000)
    with dumpydb.connect(tmp_path / "db") as db:
        table = db.create_table("t", rows)
        if options is not None:
            table.create_index(leaf_size=20, **options)
        assert table.delete(ids[::2]) == 1500
        rows[1::6] = walks(500, 32, 1)
        table.insert(rows[1::6], ids=ids[1::6], replace=True)
    with dumpydb.connect(tmp_path / "db") as db:
        for mode in ({}, {"leaves": 1}):
            found, nearest = db.table("t").knn(rows[1::2], 5, **mode)
            assert (found[:, 0] == ids[1::2]).all() and (nearest[:, 0] == 0).all()
            assert (found % 2 == 1).all()
        assert db.execute("CHECK").fetchall() == [("ok",)]


def test_leaves_stay_full_through_growth_and_deletion(db):
    rows = walks(40_000, 32)
    table = db.create_table("t", rows[:20_000])
    table.create_index(leaf_size=200)
    for batch in np.split(rows[20_000:], 40):
        table.insert(batch)
    table.delete(np.arange(0, 40_000, 3))
    db._session.wait_for_rebuilds()
    assert table.index_stats()["fill_factor"] >= 0.45
    table.delete(np.arange(40_000))
    figures = table.index_stats()
    assert (figures["rows"], figures["leaves"], figures["height"]) == (0, 1, 1)


def test_a_deleted_slot_is_used_again(db):
    rows = walks(400, 16)
    table = db.create_table("t", rows[:100])
    table.create_index(leaf_size=100)
    for first in range(0, 300, 30):
        table.delete(np.arange(first, first + 30))
        table.insert(rows[100 + first : 130 + first])
    assert table.index_stats()["leaves"] == 1


def grow_past_equation_3(db, monkeypatch, **options):
    """A table whose root is due for a rebuild that no thread has been asked for."""
    monkeypatch.setattr("dumpydb.engine.background.Background.look_at", lambda *_: None)
    monkeypatch.setattr("dumpydb.index.maintain.is_outgrown", lambda _: False)
    rows = walks(9000, 32)
    table = db.create_table("t", rows[:500])
    table.create_index(leaf_size=50, **options)
    table.insert(rows[500:8000])
    return table, rows


@pytest.mark.parametrize("fuzzy", [0, 0.2])
def test_a_rebuild_catches_up_with_the_writes_made_meanwhile(db, monkeypatch, fuzzy):
    table, rows = grow_past_equation_3(db, monkeypatch, fuzzy=fuzzy)
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        assert subtree_to_rebuild(index) == 0
        rebuild = Rebuild(index, 0)
    table.insert(rows[8000:])
    table.delete(np.arange(0, 9000, 4))
    with db._session.writing() as writer:
        view = writer.table("t")
        with_index(writer, view, rebuild.swap_in(view.index(None), writer.transaction))
        assert subtree_to_rebuild(writer.table("t").index(None)) != 0
    rebuild.close()
    live = np.flatnonzero(np.arange(9000) % 4)
    assert_nearest(table.knn(rows[8500], 30), live, distances(rows[live], rows[8500]), 30)


def test_the_background_thread_rebuilds_what_is_due(db, monkeypatch):
    table, rows = grow_past_equation_3(db, monkeypatch)
    monkeypatch.undo()
    table.insert(rows[8000:8100])
    assert table.knn(rows[8050], 1)[0].tolist() == [8050]
    db._session.wait_for_rebuilds()
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        assert subtree_to_rebuild(index) is None
        assert index.tree.nodes["built_size"][0] == 8100
