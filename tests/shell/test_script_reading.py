"""Telling statements from what surrounds them."""

import random
import sqlite3

import pytest

from dumpydb.shell import scripts
from dumpydb.shell.main import _parse
from dumpydb.sql.parse import script


def test_a_statement_ends_where_sqlite_says():
    chance = random.Random(0)
    pieces = ["x", ";", "\n", "\n", " ", "'", '"', "`", "/*", "*/", "--", "*", "/"]
    for _ in range(2000):
        text = "x" + "".join(chance.choices(pieces, k=12)) + "\n;\n"
        assert scripts.is_finished(text) == sqlite3.complete_statement(text), text


def test_text_with_semicolons_is_scanned_twice_at_most(monkeypatch):
    scanned, pattern = [], script._PIECE

    class Counting:
        def finditer(self, text):
            scanned.append(len(text))
            return pattern.finditer(text)

    monkeypatch.setattr(script, "_PIECE", Counting())
    lines = ["INSERT INTO t VALUES\n", *["('a; b'),\n"] * 200, "('c'); .plot\n"]
    assert [step.is_command for step in scripts.steps(lines)] == [False, True]
    assert sum(scanned) <= 2 * len("".join(lines))


@pytest.mark.parametrize(
    "text",
    ["WITH h AS (SELECT 1) SELECT 2", "SET threads = 1", "BEGIN; SELECT 1", "ALTER TABLE t DROP x"],
)
def test_a_statement_is_not_taken_for_a_database(text):
    with pytest.raises(SystemExit):
        _parse([text])
    assert _parse(["backup 2.dumpy"]).database == "backup 2.dumpy"
