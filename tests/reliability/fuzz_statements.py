"""Fuzzes the language, from the parser to the result."""

import atheris

with atheris.instrument_imports(include=["dumpydb.sql"]):
    import dumpydb
    import dumpydb.sql.execute
    import dumpydb.sql.parse.syntax_errors
    from dumpydb.sql.parse import vocabulary
    from dumpydb.sql.parse.script import split_statements

from tests.reliability.fuzzing import fuzz
from tests.reliability.soak import ROOT

_TABLES = """
CREATE TABLE t (name TEXT, n INTEGER, x REAL, ok BOOLEAN, at TIMESTAMP, series SERIES(4));
INSERT INTO t VALUES (0, 'a', 1, 0.5, true, '2024-01-01', [1, 2, 3, 4]),
                     (7, NULL, NULL, NULL, NULL, NULL, [4, 0, 0, 1]);
CREATE INDEX ON t;
CREATE TABLE r (series SERIES RAW);
INSERT INTO r (series) VALUES ([1, 2, 3, 4, 3, 2, 1]), ([5]);
"""
_STATEMENTS = [
    "SELECT KNN 2 id, name, distance FROM t NEAR [1, 2, 3, 5] USING DTW(25%) WHERE n <> 2",
    "SELECT KNN ALL FROM t NEAR (SELECT series FROM t) WITHIN 2.5 APPROX (leaves = 2)",
    "EXPLAIN ANALYZE SELECT KNN 3 id, start, time FROM r MATCHING [1, 2] EXCLUDE 50%",
    "SELECT name, count(*) AS c, avg(x), max(at) FROM t GROUP BY name ORDER BY c DESC LIMIT 1",
    "SELECT n / 0, -n * 9223372036854775807, name LIKE 'a%', x BETWEEN 1 AND 2 FROM t",
    "SELECT slice(series, 1, 2), sax(series), dtw(series, znorm(series), 1), std(series) FROM t",
    "UPDATE t SET n = n + 1, series = [0, 0, 0, 1], id = id + 9 WHERE at > '2023-01-01' OR ok",
    "INSERT OR REPLACE INTO t (id, series) SELECT id, series FROM t WHERE id IN (0, 1)",
    "CREATE INDEX i ON r WITH (pattern_length = 2, leaf_size = 2, fuzzy = 0.1, segments = 2)",
    "ALTER TABLE t ADD COLUMN note TEXT; DELETE FROM t WHERE note IS NULL; REINDEX t",
]


def fuzz_statements(trials):
    db = dumpydb.connect(trials.path, file_access=False)
    db.executescript(_TABLES)

    def attempt(data):
        text = data.decode(errors="surrogateescape")
        if "random_walks" in text.lower() or "commit" in text.lower():
            return  # the one asks for any amount of work, and the other would change the tables
        try:
            db.execute("BEGIN")
            db.executescript(text).fetchall()
        finally:
            db.rollback()

    scripts = (path.read_text() for path in sorted(ROOT.glob("tests/scripts/*.sql")))
    seeds = [each.text for script in scripts for each in split_statements(script)][::4]
    words = [*vocabulary.KEYWORDS, *vocabulary.FUNCTIONS, "9223372036854775807", "1e308", "-1"]
    fuzz(trials, "statements", [each.encode() for each in _STATEMENTS + seeds], words, attempt)
