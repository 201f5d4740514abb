"""What a write syncs, and when."""

import errno
import json

import pytest

import dumpydb
from dumpydb.distributed import ShardedTable, manifest
from tests.distributed.reference import contents


@pytest.fixture
def directory(tmp_path):
    return tmp_path / "new" / "levels" / "table"


@pytest.fixture
def synced(directory, monkeypatch):
    """Each path that the client syncs, with the generation that was committed at the time."""
    sync_path, generations = manifest.sync_path, {}

    def record(path):
        if path.is_file():
            assert json.loads(path.read_text())["shards"]  # the draft is whole by now
        generations["draft" if path.is_file() else path] = manifest._current(directory).generation
        sync_path(path)

    monkeypatch.setattr(manifest, "sync_path", record)
    return generations


@pytest.mark.parametrize("after_a_failure", [False, True])
def test_a_create_syncs_every_new_level(
    client, walks, tmp_path, directory, synced, after_a_failure
):
    if after_a_failure:
        with pytest.raises(dumpydb.IntegrityError):
            ShardedTable.create(client, directory, walks[:2], ids=[1, 1])
        assert directory.is_dir()
    ShardedTable.create(client, directory, walks)
    before_the_commit = ["draft", tmp_path, tmp_path / "new", directory.parent]
    assert [synced.get(path) for path in before_the_commit] == [0] * 4
    assert synced[directory] == 1


def test_a_later_write_syncs_only_its_draft_and_the_rename(client, walks, directory, synced):
    table = ShardedTable.create(client, directory, walks)
    synced.clear()
    table.delete([0])
    assert synced == {"draft": 1, directory: 2}


def fail_to_sync(monkeypatch, failing, code):
    sync_path = manifest.sync_path

    def sync_or_fail(path):
        if path == failing:
            raise OSError(code, "no sync")
        sync_path(path)

    monkeypatch.setattr(manifest, "sync_path", sync_or_fail)


def test_a_create_that_cannot_sync_a_parent_leaves_no_table(client, walks, directory, monkeypatch):
    fail_to_sync(monkeypatch, directory.parent, errno.EIO)
    with pytest.raises(dumpydb.OperationalError, match="no sync"):
        ShardedTable.create(client, directory, walks)
    assert contents(directory) == []


def test_a_parent_that_may_not_be_read_is_passed_over(client, walks, directory, monkeypatch):
    fail_to_sync(monkeypatch, directory.parent, errno.EACCES)
    assert len(ShardedTable.create(client, directory, walks)) == len(walks)
