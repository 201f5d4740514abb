"""A program written against release 1. Never change it: `answers.json` is what it printed there.

Run as a script in a built checkout of that release, it wrote `answers.json`, `database/` and
`shards/` beside itself. Its samples are not all float32 values, so rounding is covered too.
"""

import copy
import datetime
import inspect
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dumpydb
from tests.format_1.contents import series

HERE = Path(__file__).parent
ROWS = np.array([series(number, 32) / 7 for number in range(150)])
SPIKED = np.array([1e4 + series(number, 64) / 3000 for number in range(6)])
SPIKED[:, 9] += 500
LOGS = [series(200, 400) / 10, series(201, 90) / 10 + 1e6, np.arange(50.0) % 7]
QUERY = series(999, 32) / 3
SHARDED = {"columns": {"ward": [f"w{number % 3}" for number in range(150)]}, "leaf_size": 20}

FILES = {
    "wide.csv": "label,t0,t1,t2,t3\nup,1,2,3,4.5\ndown,4,3,2,1\n",
    "long.csv": "ticker,date,close\n"
    + "".join(f"{t},2024-01-0{d},{d * d + len(t)}.25\n" for t in ("A", "BB") for d in range(1, 6)),
    "log.csv": "time;level\n"
    + "".join(f"2024-03-01 10:{minute:02};{minute * 7 % 11},5\n" for minute in range(30)),
    "gaps.csv": "1,2,,4\n5,6,7,8\n",
    "ucr_TRAIN.tsv": "1\t0.5\t0.25\t0.125\n2\t3\t1\t2\n1\t9\t8\t9.5\n",
    "rows.json": '[{"name": "a", "series": [1, 2, 3]}, {"name": "b", "series": [3, 1, 2]}]',
}
DEFINITIONS = """
CREATE TABLE beats (id INTEGER PRIMARY KEY, patient TEXT NOT NULL, signal SERIES(6), at TIMESTAMP);
INSERT INTO beats (patient, signal, at) VALUES ('p1', [0, 1, 5, 1, 0, 0], '2024-01-02T03:04:05'),
    ('p1', [0, 0, 1, 5, 1, 0.1], NULL), ('p7', [3, 2, 1, 1, 2, 3], '2023-12-31 23:00');
INSERT OR REPLACE INTO beats VALUES (2, 'p7', [4, 2, 1, 1, 2, 4], NULL);
INSERT INTO beats (patient, signal) SELECT 'p9', slice(series, 0, 6) FROM walks LIMIT 5;
UPDATE beats SET patient = 'p8' WHERE id = 3;
DELETE FROM beats WHERE patient = 'p9' AND id > 4;
ALTER TABLE beats ADD COLUMN note TEXT;
ALTER TABLE beats RENAME COLUMN note TO remark;
CREATE TABLE words (motifs INTEGER, length REAL, channels TEXT, anomalies BOOLEAN, s SERIES RAW);
INSERT INTO words VALUES (1, 2.5, 'three', TRUE, [0, 1, 2, 1, 0]);
CREATE TABLE sample AS SELECT id, znorm(series) AS series FROM walks WHERE id % 10 = 0;
CREATE INDEX windows ON logs WITH (pattern_length = 16, leaf_size = 50);
CREATE TABLE wide FROM 'wide.csv';
CREATE TABLE long FROM 'long.csv';
CREATE TABLE log FROM 'log.csv';
CREATE TABLE pieces FROM 'log.csv' WITH (cut = 10, step = 5, normalize = false);
CREATE TABLE gaps FROM 'gaps.csv' WITH (missing = 'interpolate');
CREATE TABLE ucr FROM 'ucr_TRAIN.tsv' WITH (label = 0);
CREATE TABLE objects FROM 'rows.json';
COPY wide TO 'out.parquet';
COPY wide FROM 'wide.csv';
CREATE TABLE again FROM 'out.parquet';
BEGIN; DELETE FROM walks; ROLLBACK;
"""
LOADED = "beats", "words", "wide", "long", "log", "gaps", "ucr", "objects", "again"
STATEMENTS = [
    *(f"SELECT * FROM {name}" for name in LOADED),
    "SELECT id, source, source_start, series FROM pieces",  # `cut` may add further columns
    "SHOW TABLES",
    "SHOW INDEXES",
    "DESCRIBE beats",
    "CHECK",
    "SELECT motifs, length, channels, anomalies FROM words",
    "SELECT KNN 3 FROM walks NEAR ROW 42",
    "SELECT KNN 3 id, distance FROM walks NEAR :q USING DTW(20%) WHERE ward <> 'w1'",
    "SELECT KNN ALL id FROM walks NEAR ROW 5 WITHIN 3.5 ORDER BY id DESC LIMIT 4 OFFSET 1",
    "SELECT KNN 1 query, id FROM walks NEAR (SELECT series FROM sample WHERE id > 99) WHERE id < 9",
    "SELECT KNN 1 FROM beats NEAR [[0, 1, 4, 1, 0, 0], [3, 2, 1, 1, 2, 3]]",
    "SELECT KNN 1 FROM wide NEAR FILE 'wide.csv'",
    "SELECT KNN 2 id FROM walks NEAR ROW 7 APPROX (epsilon = 0)",
    "SELECT KNN 3 FROM log MATCHING [1, 8, 4, 0] EXCLUDE 100%",
    "SELECT KNN 2 id, start, slice(series, start, 3) FROM logs MATCHING [1, 2, 1.5] EXCLUDE 0",
    "SELECT ward, count(*), avg(id) FROM (SELECT KNN 20 FROM walks NEAR ROW 0) GROUP BY ward",
    "SELECT patient, count(*) AS n, max(std(signal)), group_concat(id) FROM beats "
    "GROUP BY patient HAVING n > 0 ORDER BY n DESC NULLS LAST, patient",
    "SELECT DISTINCT patient FROM beats WHERE id IN (SELECT KNN 2 id FROM beats NEAR ROW 0)",
    "SELECT length(series), mean(series), sax(series, 4, 3), dtw(series, :q, 2), "
    "euclidean(znorm(series), znorm(:q)) FROM walks WHERE id BETWEEN 3 AND 4",
    "SELECT 7 / 2, 7 % 0, -2.5 * 2, 'a' || 'b', 'Ab' LIKE 'a_', NULL IS NULL, min(3, 1), "
    "round(2.567, 1), substr('abcdef', 2, 3), CAST('12' AS INTEGER), iif(1 < 2, 'y', 'n'), "
    "typeof(1.0), coalesce(NULL, 4), CASE 2 WHEN 2 THEN 'two' END, [[1, 2, 3]]",
    "SELECT strftime('%Y/%m', at) FROM beats WHERE EXISTS (SELECT 1 FROM log) AND at IS NOT NULL",
    "SELECT * FROM nowhere",
    "SELECT KNN 1 FROM walks NEAR [1, 2]",
    "SELECT 'a' < 1",
    "INSERT INTO beats (patient, signal) VALUES (NULL, [1, 2, 3, 4, 5, 6])",
    "INSERT INTO beats (id, patient, signal) VALUES (0, 'p', [1, 2, 3, 4, 5, 6])",
    "CREATE TABLE refused FROM 'gaps.csv'",
]
COMMANDS = [
    ["--csv", "--param", "k=2", "SELECT KNN :k id, patient FROM beats NEAR ROW 0"],
    ["--json", "-c", "SELECT * FROM beats LIMIT 2", "-c", "SELECT * FROM long"],
    ["--markdown", "--readonly", "SELECT * FROM wide"],
    ["-c", ".mode line", "-c", "SELECT * FROM ucr LIMIT 1", "-c", ".schema beats logs"],
    [".dump words"],
    ["SELEKT"],
]


def write_files():
    for name, text in FILES.items():
        Path(name).write_text(text)


def build(path):
    with dumpydb.connect(path) as db:
        walks = db.create_table(
            "walks", ROWS[:120], columns={"ward": [f"w{n % 3}" for n in range(120)]}
        )
        walks.create_index(leaf_size=20, fuzzy=0.1)
        walks.insert(ROWS[120:], columns={"ward": "new"})
        walks.delete([8, 9, 130])
        db.create_table("spiked", SPIKED)
        db.create_table("logs", LOGS, ids=[4, 2, 9])
        db.executescript(DEFINITIONS)


def calls(db):
    walks, logs, spiked = map(db.table, ("walks", "logs", "spiked"))
    yield walks.name, len(walks), sorted(walks.index_stats())
    yield walks.get(3), walks.get([149, 0]), logs.get([9, 2])
    yield walks.knn(QUERY)
    yield walks.knn(ROWS[:2], 3, metric="dtw", window=2, where="ward = ?", params=["w2"])
    yield walks.knn(ROWS[10], 1, leaves=1), walks.knn(list(QUERY), 2, recall=1)
    yield walks.within(ROWS[20:22], 0), walks.within(QUERY, 5.0, k=2)
    yield spiked.within(SPIKED, 0)
    yield logs.match(LOGS[0][50:66], 3), logs.match(QUERY[:20], 2, exclude=5, metric="dtw")
    yield logs.match(LOGS[0][300:340], None, radius=0), walks.match(QUERY[:9], 3)
    cursor = db.cursor().execute("SELECT id, patient FROM beats WHERE id IN ?", [[0, 1, 3]])
    yield cursor.fetchone(), cursor.fetchmany(1), list(copy.copy(cursor))
    yield str(db.execute("SELECT * FROM beats").arrow().schema)
    with db.transaction():
        added = db.executemany("INSERT INTO ucr VALUES (?, ?)", [(5, [1, 2, 4]), (6, [4, 2, 1])])
        yield added.rowcount, db.in_transaction, db.table("ucr").insert([[0, 0, 1]], ids=[50])
    yield db.execute("DELETE FROM ucr WHERE id > 2").rowcount
    db.executescript("SET threads = 1; SET memory_limit = '64MB'; REINDEX walks; VACUUM")
    yield walks.knn(QUERY), db.execute("CHECK").fetchall()


def statement(db, text):
    try:
        cursor = db.execute(text, {"q": QUERY} if ":q" in text else None)
        return [column[0] for column in cursor.description], cursor.fetchall()
    except dumpydb.Error as error:
        return type(error).__name__


def command(path, arguments):
    home = str(Path(dumpydb.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-m", "dumpydb", path, *arguments],
        env={**os.environ, "PYTHONPATH": home},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stdout


def plain(value):
    """For JSON. Twelve digits allow for another platform's logarithms and sums."""
    if isinstance(value, np.ndarray):
        return {str(value.dtype): plain(value.tolist())}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return float(f"{value:.12g}") if isinstance(value, float) else value


def answers(path):
    found = {" ".join(arguments): command(path, arguments) for arguments in COMMANDS}
    with dumpydb.connect(path) as db:
        found |= {text: statement(db, text) for text in STATEMENTS}
        found |= {f"call {number}": answer for number, answer in enumerate(calls(db))}
    return {question: plain(answer) for question, answer in found.items()}


def sharded_answers(table):
    found = table.knn(ROWS[:2], 4, where="ward = 'w1'"), table.within(QUERY, 5), table.get([3, 149])
    return plain([len(table), *found])


def signatures():
    """Of every public function and method: each parameter's name, kind and default."""
    from dumpydb.distributed import ShardedTable

    functions = {"connect": dumpydb.connect}
    for kind in dumpydb.Connection, dumpydb.Cursor, dumpydb.Table, ShardedTable:
        names = (name for name in vars(kind) if name[0] != "_")
        functions |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in names}
    found = {name: [] for name in (*dumpydb.__all__, *functions)}
    for name, function in functions.items():
        for each in inspect.signature(function).parameters.values() if callable(function) else ():
            found[name].append([each.name, each.kind.name, repr(each.default)])
    return found


if __name__ == "__main__":
    from distributed import Client

    from dumpydb.distributed import ShardedTable

    assert dumpydb.__version__ == "1.0.0"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_files()
        build("program.dumpy")
        with dumpydb.connect("program.dumpy") as db:
            db.execute("BACKUP TO ?", [str(HERE / "database")])
        printed = answers("program.dumpy") | {"signatures": signatures()}
        with Client(
            processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as client:
            table = ShardedTable.create(client, HERE / "shards", ROWS, shards=2, **SHARDED)
            printed["shards"] = sharded_answers(table)
    lines = (f"{json.dumps(question)}: {json.dumps(said)}" for question, said in printed.items())
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
