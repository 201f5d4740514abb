"""Fuzzes the statement and file parsers with atheris. Only a dumpydb.Error may come out."""

import gzip
import io
import sys

import atheris
import numpy as np

with atheris.instrument_imports(include=["dumpydb.sql", "dumpydb.formats"]):
    import dumpydb
    import dumpydb.sql.syntax_errors
    from dumpydb.formats import load  # noqa: F401
    from dumpydb.sql import execute, vocabulary  # noqa: F401
    from dumpydb.sql.script import split_statements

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


def _npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


_FILES = [
    (".csv", b'name,label,t1,t2,t3\n"a",x,1.5,2,3\nb,y,4,5,\n'),
    (".csv", b"k;date;v\na;02.01.2024;1,5\nb;02.01.2024;2\na;01.01.2024;3\nb;01.01.2024;4\n"),
    (".csv", b"time,a,b\n2024-01-01T00:00:00Z,1,2\n2024-01-01T00:00:01+01:00,3,4\n"),
    (".csv", b'id,series\n3,"[1, 2, 3]"\n4,"[4, 5]"\n'),
    (".tsv", b"1\t0.5\t0.25\t1e3\n2\t1\t2\tNaN\n"),
    (".txt", "# note\n 1 2  3\n4 5 6\n".encode("utf-16")),
    (".ts", b"@problemName p\n@classLabel true a b\n@data\n1,2,3:4,5,6:a\n4,?:5,6:b\n"),
    (".tsf", b"@attribute name string\n@attribute start date\n@data\nT1:2020-01-01 00-00-00:1,2\n"),
    (".arff", b"@relation r\n@attribute a numeric\n@attribute b real\n@data\n1,2\n3,4\n"),
    (".json", b'[{"k": "a", "s": [1, 2]}, {"k": null, "s": [3]}]'),
    (".jsonl", b"[1, 2, 3]\n[4, 5, 6]\n"),
    (".npy", _npy(np.arange(6.0).reshape(2, 3))),
    (".fvecs", b"\2\0\0\0" + np.float32([1, 2]).tobytes()),
    (".csv.gz", gzip.compress(b"1,2\n3,4\n", mtime=0)),
]


def _fuzz(trials, what, seeds, words, attempt):
    corpus = trials.folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    (trials.folder / "words").write_text("".join(f'"{word}"\n' for word in words))

    def try_one(data):
        with trials.trying(what, data):
            try:
                attempt(data)
                trials.tally["accepted"] += 1
            except dumpydb.InternalError:
                raise
            except dumpydb.Error:
                pass
        if trials.tally[what] == trials.count:
            trials.finish()

    options = {"seed": trials.chance.getrandbits(30) + 1, "max_len": 400, "timeout": 60}
    options |= {"dict": trials.folder / "words", "artifact_prefix": f"{trials.folder}/"}
    flags = [f"-{name}={value}" for name, value in {**options, "verbosity": 0}.items()]
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_one)
    atheris.Fuzz()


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
    _fuzz(trials, "statements", [each.encode() for each in _STATEMENTS + seeds], words, attempt)


def fuzz_files(trials):
    db = dumpydb.connect()
    suffixes = sorted({suffix for suffix, _ in _FILES})

    def attempt(data):
        path = trials.folder / f"input{suffixes[sum(data[:1]) % len(suffixes)]}"
        path.write_bytes(data[1:])
        try:
            db.execute("BEGIN")
            db.create_table("t", path)
            assert all(np.isfinite(row).all() for (row,) in db.execute("SELECT series FROM t"))
        finally:
            db.rollback()

    seeds = [bytes([suffixes.index(suffix)]) + data for suffix, data in _FILES]
    _fuzz(trials, "files", seeds, ["NaN", "inf", "1e39", "null", "2024-02-30", "id", "@"], attempt)
