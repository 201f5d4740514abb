import pytest

import dumpydb


@pytest.fixture
def db(tmp_path, monkeypatch):
    """A new database, with an empty working directory; it must pass CHECK afterwards."""
    monkeypatch.chdir(tmp_path)
    with dumpydb.connect(tmp_path / "test.dumpy") as connection:
        yield connection
        connection.rollback()
        assert connection.execute("CHECK").fetchall() == [("ok",)]
