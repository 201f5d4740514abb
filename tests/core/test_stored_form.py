"""What is stored does not follow the code's names, nor the newest format's version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from dumpydb.common.model import Column, ColumnType, Schema
from dumpydb.storage.table_codec import decode_table, encode_table
from tests.format_1 import contents


@pytest.fixture
def frozen(tmp_path):
    return shutil.copytree(Path(contents.__file__).with_name("database"), tmp_path / "db")


def test_format_1_is_written_byte_for_byte_as_release_1_wrote_it(frozen):
    with dumpydb.connect(frozen) as db, db._session.reading() as reader:
        root = reader.snapshot.root
        assert root.following(root.next_blob, root.changes, {}).stored == root.stored
        assert len(root.tables) == 3
        for blob in root.tables.values():
            stored = reader.snapshot.get(blob)
            assert encode_table(decode_table(stored)) == (bytes(stored), 1)


def test_series_files_outlive_a_newer_format_version(frozen, monkeypatch):
    monkeypatch.setattr("dumpydb.storage.directory.USUAL_FORMAT", 4)
    monkeypatch.setattr("dumpydb.storage.lmdb_file.environment.NEWEST_FORMAT", 4)
    with dumpydb.connect(frozen) as db:
        db.execute("REINDEX plain")
        assert db.execute("CHECK").fetchall() == [("ok",)]
        np.testing.assert_array_equal(db.table("plain").get(500), contents.PLAIN[500])


def test_a_schema_need_not_have_a_series():
    schema = Schema((Column("age", ColumnType.INTEGER),), None)
    assert schema.names == ["id", "age"]
    with pytest.raises(dumpydb.ProgrammingError, match="needs a series column"):
        _ = schema.series
