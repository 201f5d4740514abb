"""The examples in the README, the docs and examples/ run, and the docs' links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from tests.oracle import SHARED, needs_shared
from tests.waiting import PATIENCE

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"  # which has tests of its own


def examples_in(page):
    return re.findall(r"(?ms)^```(sql|python|console)\n(.*?)^```", page.read_text())


def run_command(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "dumpydb", *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples_in(page) and page != RECIPES],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with dumpydb.connect("page.dumpy") as db:
        for language, code in examples_in(page):
            if language == "sql":
                db.executescript(code)
            elif language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                for command, shown in re.findall(r"(?m)^\$ dumpydb (.*)\n((?:[^$].*\n)*)", code):
                    assert shown in run_command(*shlex.split(command))
        assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


# A statement for each thing that language.md lists under "Missing SQL".
MISSING_SQL = """
SELECT a FROM t INTERSECT SELECT a FROM u
SELECT a FROM t EXCEPT SELECT a FROM u
SELECT * FROM t RIGHT JOIN u USING (a)
SELECT * FROM t NATURAL JOIN u
SELECT * FROM t, u WHERE t.a = u.a
SELECT * FROM t FULL JOIN u USING (a)
SELECT * FROM t CROSS JOIN u
SELECT * FROM t JOIN u ON t.a < u.a
SELECT (SELECT max(a) FROM u WHERE u.a = t.a) FROM t
SELECT rank() OVER (ORDER BY a) FROM t
WITH RECURSIVE n AS (SELECT 1 AS x UNION ALL SELECT x + 1 FROM n WHERE x < 3) SELECT * FROM n
SELECT count(*) FILTER (WHERE a > 1) FROM t
SELECT group_concat(b ORDER BY a) FROM t
VALUES (1), (2)
SELECT rowid FROM t
SELECT 'x' GLOB 'x*'
SELECT 'x' REGEXP 'x'
SELECT * FROM t ORDER BY b COLLATE NOCASE
SELECT 1 IS DISTINCT FROM 2
SELECT * FROM t WHERE a ISNULL
SELECT * FROM t WHERE a NOTNULL
SELECT * FROM t WHERE (a, b) = (1, 2)
SELECT 1 & 1
SELECT 1 << 1
SELECT ~1
SELECT 0x10
SELECT date('2024-01-01')
SELECT time('2024-01-01')
SELECT datetime('2024-01-01')
SELECT julianday('2024-01-01')
SELECT unixepoch('2024-01-01')
SELECT CURRENT_TIMESTAMP
SELECT strftime('%Y', 'now')
SELECT printf('%d', 1)
SELECT format('%d', 1)
SELECT concat('x', 'y')
SELECT sign(1)
SELECT power(2, 2)
SELECT log(2)
SELECT mod(3, 2)
SELECT substring('xy', 1, 1)
SELECT sin(1)
SELECT json_extract('1', '$')
CREATE TABLE v (a INTEGER DEFAULT 1)
CREATE TABLE v (a INTEGER, b INTEGER AS (a + 1))
CREATE TABLE v (a INTEGER UNIQUE)
CREATE TABLE v (a INTEGER CHECK (a > 0))
CREATE TABLE v (a INTEGER REFERENCES t (id))
CREATE TABLE v (a TEXT PRIMARY KEY)
CREATE TABLE v (id INTEGER PRIMARY KEY AUTOINCREMENT)
CREATE TABLE v (a BLOB)
CREATE TABLE v (a NUMERIC)
CREATE TABLE v (a)
CREATE INDEX i ON t (a)
CREATE VIEW v AS SELECT 1
CREATE TEMP TABLE v (a INTEGER)
CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END
CREATE VIRTUAL TABLE v USING fts5(a)
REPLACE INTO u (id, a) VALUES (0, 1)
INSERT INTO u (id, a) VALUES (0, 1) ON CONFLICT DO NOTHING
INSERT OR IGNORE INTO u (id, a) VALUES (0, 1)
INSERT INTO u (a) VALUES (1) RETURNING id
SELECT last_insert_rowid()
UPDATE u SET a = t.a FROM t WHERE t.id = u.id
UPDATE u SET a = 1 LIMIT 1
DELETE FROM u LIMIT 1
SAVEPOINT s
BEGIN EXCLUSIVE
PRAGMA table_info(t)
SELECT * FROM sqlite_master
ATTACH 'other' AS other
VACUUM INTO 'copy'
EXPLAIN QUERY PLAN SELECT 1
ANALYZE
"""


def test_the_sql_listed_as_missing_is_refused(tmp_path):
    section = (ROOT / "docs" / "language.md").read_text().split("## Missing SQL")[1]
    first_cells = re.findall(r"(?m)^\| (.*?) \|", section.split("\n## ")[0])
    for name in re.findall(r"`(.*?)`", " ".join(first_cells)):
        assert re.search(".*".join(map(re.escape, name.split(" ... "))), MISSING_SQL), name
    with dumpydb.connect(tmp_path / "missing.dumpy") as db:
        db.executescript("CREATE TABLE t (a INTEGER, b TEXT, s SERIES(16))")
        db.executescript("CREATE TABLE u (a INTEGER)")
        for statement in MISSING_SQL.strip().splitlines():
            with pytest.raises(dumpydb.Error):
                db.execute(statement).fetchall()


def output_of(example, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    names = runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    return names, capsys.readouterr().out


def test_the_tour():
    assert "pruning ratio" in run_command("-f", ROOT / "examples" / "tour.sql")


def test_the_classifier_does_better_with_dtw(capsys, monkeypatch):
    _, printed = output_of("classify.py", capsys, monkeypatch)
    euclidean, dtw = map(float, re.findall(r"([\d.]+)% of", printed))
    assert euclidean < dtw > 90


def test_the_planted_pattern_is_found_first(capsys, monkeypatch):
    names, printed = output_of("find_pattern.py", capsys, monkeypatch)
    assert sorted(map(int, re.findall(r"(\d+):", printed)[:3])) == names["PLACES"]


def test_each_outage_is_in_an_unusual_day(capsys, monkeypatch):
    names, printed = output_of("anomalies.py", capsys, monkeypatch)
    begins = np.sort(np.array(re.findall(r"from (\S+ \S+) are", printed), "M8[s]"))
    noons = np.datetime64("2025-01-01T12") + np.array(names["OUTAGES"], "m8[D]")
    assert (abs(begins + np.timedelta64(12, "h") - noons) < np.timedelta64(20, "h")).all()


@needs_shared
def test_the_taxis_most_unusual_day_is_the_snowstorm(capsys, monkeypatch):
    taxi = str(SHARED / "data/formats/nyc_taxi.csv")
    assert re.match(r".* 2015-01-2[67] ", output_of("anomalies.py", capsys, monkeypatch, taxi)[1])
