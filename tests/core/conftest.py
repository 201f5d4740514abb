import pytest

import dumpydb
from dumpydb.kernels.binding import chosen_simd_level, simd_levels, use_simd_level


@pytest.fixture
def db():
    with dumpydb.connect() as connection:
        yield connection
        assert connection.execute("CHECK").fetchall() == [("ok",)]


@pytest.fixture(params=simd_levels())
def level(request, monkeypatch):
    monkeypatch.setenv("DUMPYDB_SIMD", request.param)
    use_simd_level(request.param)
    yield request.param
    monkeypatch.undo()
    use_simd_level(chosen_simd_level())


@pytest.fixture(params=[False, True], ids=["scan", "index"])
def make(request, db):
    """Makes a table, once without an index and once with one of tiny leaves."""
    names = (f"t{number}" for number in range(100))

    def make_table(rows, leaf_size=10, **keywords):
        table = db.create_table(next(names), rows, **keywords)
        if request.param:
            table.create_index(leaf_size=leaf_size)
        return table

    make_table.indexed = request.param
    return make_table
