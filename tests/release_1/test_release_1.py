"""A program, a database and a sharded table from release 1 give the answers they gave there."""

import json
import shutil

import pytest

from tests.release_1 import program

ANSWERS = json.loads((program.HERE / "answers.json").read_text())
SIGNATURES, SHARDED_ANSWERS = ANSWERS.pop("signatures"), ANSWERS.pop("shards")


@pytest.mark.parametrize("written_by", ["release 1", "this release"])
def test_the_program_prints_the_same(tmp_path, monkeypatch, written_by):
    monkeypatch.chdir(tmp_path)
    program.write_files()
    if written_by == "release 1":
        shutil.copytree(program.HERE / "database", "program.dumpy")
    else:
        program.build("program.dumpy")
    found = program.answers("program.dumpy")
    assert list(found) == list(ANSWERS)
    assert {question: said for question, said in found.items() if said != ANSWERS[question]} == {}


def test_every_call_still_fits():
    pytest.importorskip("distributed", reason="needs the dask extra")
    now = program.signatures()
    for name, before in SIGNATURES.items():
        by_position = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(by_position)] == by_position, name
        assert all(each in now[name] for each in before), name
        added = [each for each in now[name] if each not in before]
        assert all("empty" not in default or "VAR" in kind for _, kind, default in added), name


def test_the_sharded_table_answers_and_grows(tmp_path):
    pytest.importorskip("distributed", reason="needs the dask extra")
    from dumpydb.distributed import ShardedTable
    from tests.distributed.clusters import local_client

    shutil.copytree(program.HERE / "shards", tmp_path / "old")
    with local_client(tmp_path, n_workers=1) as client:
        old = ShardedTable.open(client, tmp_path / "old")
        new = ShardedTable.create(client, tmp_path / "new", program.ROWS, 2, **program.SHARDED)
        for table in old, new:
            assert program.sharded_answers(table) == SHARDED_ANSWERS
            assert table.delete(1) == 1 and table.insert([program.QUERY]).tolist() == [150]
            assert table.knn(program.QUERY, 1)[0].tolist() == [150]
