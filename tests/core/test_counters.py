"""Whole numbers that float32 would change come back as they were given."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dumpydb
from tests.format_1 import contents


def counters(shape, start=3 * 10**9, seed=0):
    """They climb so fast that float32 keeps their shape."""
    return start + np.random.default_rng(seed).integers(70_000, 90_000, shape).cumsum(axis=-1)


def assert_same(stored, given):
    np.testing.assert_array_equal(np.asarray(stored, np.float64), given)


@pytest.mark.parametrize("length", [None, "any"])
@pytest.mark.parametrize("kind", [np.int64, np.uint32, np.float64])
def test_counters_are_exact_and_found(db, kind, length):
    rows = counters((5, 700)).astype(kind)
    table = db.create_table("t", rows, length=length, normalize=False)
    db.executescript("CREATE TABLE u AS SELECT * FROM t; DELETE FROM t WHERE id = 4; VACUUM")
    assert_same(table.get(range(4)), rows[:4])
    assert_same(db.table("u").get(range(5)), rows)
    ids, _, found = table.match(rows[2], 2)
    others = np.linalg.norm(np.delete(rows[:4], 2, 0) - rows[2].astype(float), axis=1)
    assert ids[0] == 2 and found[0] == 0
    assert found[1] == pytest.approx(others.min(), rel=1e-12)


def test_rows_that_differ_by_one_are_one_apart(db):
    rows = counters(300)[np.newaxis].repeat(2, axis=0)
    rows[:, 7] = np.float32(rows[0, 7]).astype(np.int64) + np.array([0, 1])
    ids, found = db.create_table("t", rows, normalize=False).knn(rows[1], 2)
    assert (ids.tolist(), found.tolist()) == ([1, 0], [0, 1])


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("length", [None, "any"])
def test_a_counter_finds_the_rounded_copy_that_release_2_stored(db, length, normalize):
    rows = counters((3, 2000), 10**9)
    table = db.create_table("t", rows.astype(np.float32), length=length, normalize=normalize)
    for _ in range(2):
        assert [each.tolist() for each in table.match(rows[1], None, radius=0)] == [[1], [0], [0]]
        table.insert(counters(2000, seed=1))
        db.execute("REINDEX t")


def test_one_channel_with_gaps(db):
    values = np.stack([np.sin(np.arange(900)).round(), counters(900)])
    values[1, 5::7] = np.nan
    assert_same(db.create_table("t", values, channels=2, missing="keep").get(0), values)


@pytest.mark.parametrize("size", [1, 20, 100])
def test_a_counter_that_passes_2_to_the_24_in_an_append(db, size):
    values = counters(300, 2**24 - 16_000_000)
    table = db.create_table("t", values[:100])
    for start in range(100, 300, size):
        table.append(0, values[start : start + size])
    db.execute("VACUUM")
    assert values[99] < 2**24 < values[-1]
    assert_same(table.get(0), values)


@pytest.mark.parametrize("layout", ["", " WITH (layout = 'long')"])
@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("kind", [np.int64, np.float32])
def test_export_and_reload(db, tmp_path, kind, suffix, layout):
    rows, path = counters((3, 500), 0).astype(kind), str(tmp_path / f"out.{suffix}")
    db.create_table("t", rows)
    db.execute(f"COPY t TO ?{layout}", [path])
    assert_same(db.create_table("u", path).get(range(3)), rows)


@pytest.mark.parametrize("length", [None, "any"])
def test_a_database_of_format_1_keeps_a_counter_too(tmp_path, length):
    path = shutil.copytree(Path(contents.__file__).with_name("database"), tmp_path / "db")
    rows = counters((2, 600)) * 11
    with dumpydb.connect(path) as db:
        assert_same(db.create_table("new", rows, length=length).get([0, 1]), rows)
        assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize("scale", [1, 1e9, 1e13, 1e20])
@pytest.mark.parametrize("length", [None, "any"])
def test_noise_of_any_size_takes_four_bytes(db, scale, length):
    rows = scale * np.random.default_rng(0).standard_normal((50, 128))
    stored = db.create_table("t", rows, length=length).get(range(50))
    assert {row.dtype for row in stored} == {np.dtype(np.float32)}


HUGE = [2**60 + 1, 2**61 + 3, 2**59 + 5, 2**60 + 7]


def written(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    "form",
    [
        lambda _: np.array(HUGE),
        lambda _: np.array(HUGE, np.uint64),
        lambda _: [*HUGE, 0.5],
        lambda _: [[2**70 + 1, 5, 7]],
        lambda _: [HUGE, [0.5, 1.5]],
        lambda _: pd.DataFrame({"value": HUGE}),
        lambda _: pa.table({"series": [HUGE]}),
        lambda folder: written(folder, "a.txt", "\n".join(map(str, HUGE))),
        lambda folder: written(folder, "a.csv", f'name,series\na,"{HUGE}"\n'),
        lambda folder: written(folder, "a.json", json.dumps([HUGE, HUGE])),
        lambda folder: written(folder, "b.json", json.dumps(HUGE)),
        lambda folder: written(folder, "a.jsonl", json.dumps({"series": HUGE})),
    ],
)
def test_integers_that_float64_would_change_warn(db, tmp_path, form):
    with pytest.warns(dumpydb.DataWarning, match=r"beyond 2\*\*53"):
        db.create_table("t", form(tmp_path))


def test_statements_warn_of_them_too(db):
    db.create_table("t", [1, 2, 4])
    for statement, rows in (
        (f"INSERT INTO t VALUES ({HUGE})", [[]]),
        ("UPDATE t SET series = series || ?", [HUGE[:1]]),
        ("INSERT INTO t VALUES (?)", [[np.array(HUGE)], [np.ones(3)]]),
    ):
        with pytest.warns(dumpydb.DataWarning, match=r"beyond 2\*\*53"):
            db.executemany(statement, rows)


def test_large_numbers_that_lose_nothing_do_not_warn(db, tmp_path):
    exact = 2**60 + 2**40 * np.arange(50) + 1024
    stamps = "time,value\n" + "".join(f"{17 * 10**17 + n * 10**9 + 1},{n}e20\n" for n in range(9))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert db.create_table("t", exact).get(0).astype(np.int64).tolist() == exact.tolist()
        db.create_table("u", written(tmp_path, "a.csv", stamps))
