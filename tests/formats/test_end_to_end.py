"""Files through the statements that read and write them."""

from datetime import datetime

import numpy as np
import pytest

import dumpydb
from tests.formats.support import SHARED, needs_shared


@pytest.fixture
def db():
    with dumpydb.connect() as db:
        yield db


def contents(db, table):
    rows = db.execute(f"SELECT * FROM {table} ORDER BY id").fetchall()
    return [(*row[:-1], row[-1].dtype, row[-1].tobytes()) for row in rows]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_a_table_reads_back_the_same(db, tmp_path, form, dtype):
    random = np.random.default_rng(0)
    offsets = [0, *10.0 ** np.arange(0, 9.5, 0.5)]
    series = [
        (offset + random.normal(size=random.integers(1, 40))).astype(dtype) for offset in offsets
    ]
    columns = {
        "note": ["=1+1", "", None, "7"] * 5,
        "n": [1, None] * 10,
        "x": [1.0, None] * 10,
        "ok": [True, None] * 10,
        "at": [datetime(2024, 1, 2, 3, 4, 5, 6), None] * 10,
    }
    db.create_table("t", series, columns=columns, ids=range(100, 0, -5))
    path = tmp_path / f"t.{form}"
    db.execute(f"COPY t TO '{path}'")
    db.execute(f"CREATE TABLE u FROM '{path}'")
    expected = contents(db, "t")
    assert contents(db, "u") == expected
    db.execute("DELETE FROM t")
    db.execute(f"COPY t FROM '{path}'")
    assert contents(db, "t") == expected


def test_a_bad_cell_leaves_the_table_as_it_was(db, save):
    table = db.create_table("t", save("1.5,2,3\n"))
    with pytest.raises(dumpydb.DataError, match="line 2, column 2"):
        table.insert(save("4.5,5,6\n7.5,x,9\n"))
    assert len(table) == 1


def test_a_match_has_the_time_of_its_first_sample(db, save):
    lines = (f"2024-01-{day:02},{value}\n" for day, value in enumerate([0, 0, 1, 5, 2, 0], 1))
    db.create_table("t", save("date,v\n" + "".join(lines)))
    found = db.execute("SELECT KNN 1 start, time FROM t MATCHING [1, 5, 2]").fetchall()
    assert found == [(2, datetime(2024, 1, 3))]


@needs_shared
def test_the_neighbours_published_with_flann(db):
    import h5py

    path = SHARED / "formats" / "flann_sift10K_byte.h5"
    with h5py.File(path) as file:
        base, queries, published = (file[name][()] for name in ("dataset", "query", "match"))
    ids, _ = db.create_table("sift", path, dataset="dataset", normalize=False).knn(queries, k=10)

    def distances(neighbours):
        return ((base[neighbours].astype(int) - queries[:, np.newaxis]) ** 2).sum(axis=2)

    assert np.array_equal(distances(ids), distances(published))
    assert (ids == published).mean() > 0.99  # ties may come in another order


def test_a_column_that_the_table_lacks_is_named_beside_those_it_has(save):
    with dumpydb.connect() as db:
        table = db.create_table("t", length=2, columns={"ward": str})
        with pytest.raises(dumpydb.ProgrammingError, match=r"site\. .* are id, ward, series"):
            table.insert(save("site,t0,t1\na,1,2\n"))
