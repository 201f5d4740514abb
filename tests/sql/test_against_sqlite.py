"""Generated scalar statements must give SQLite's answers."""

import random
import re
import sqlite3

import pytest

import dumpydb
from dumpydb.sql.expr import frames

COLUMNS = {"INTEGER": ["id", "a", "b"], "REAL": ["x"], "TEXT": ["s", "u"], "BOOLEAN": ["flag"]}
TEXTS = ["", "a", "A", "ab", "Abc", "b%", "a_c", " b ", "é", "É", "back\\slash", "it's", "1\n2"]
PATTERNS = ["a%", "%B%", "_b%", "%", "", "a_c", "é", "%\\s%", "1_2", "b!%", "%c"]
FORMS = {
    "INTEGER": [
        "{I} + {I}", "{I} - {I} - {I}", "{I} * {I}", "{I} / {I}", "{I} % {I}", "- {I}", "abs({I})",
        "{I} + {I} * {I}", "length({T})", "instr({T}, {T})", "coalesce({I}, {I}, {I})",
        "nullif({I}, {I})", "min({I}, {I})", "max({I}, {I}, {I})", "CAST({R} AS INTEGER)",
        "CASE WHEN {B} THEN {I} WHEN {B} THEN {I} END", "CASE {T} WHEN {T} THEN {I} ELSE {I} END",
        "{B} + {B}", "(SELECT max(a) FROM t WHERE {B})",
    ],
    "REAL": [
        "{R} + {I}", "{R} * {R}", "{I} - {R}", "{R} / 4", "{R} / 0", "{R} % {I}", "abs({R})",
        "round({R})", "CAST({I} AS REAL)", "iif({B}, {R}, {R})", "ifnull({R}, {R})",
    ],
    "TEXT": [
        "{T} || {T}", "{T} || {I}", "lower({T})", "upper({T})", "trim({T})", "ltrim({T}, {T})",
        "substr({T}, {I})", "substr({T}, {I}, {I})", "replace({T}, 'b', {T})", "typeof({I})",
        "coalesce({T}, {T})", "max({T}, {T})", "CASE WHEN {B} THEN {T} ELSE {T} END",
    ],
    "BOOLEAN": [
        "{I} < {I}", "{I} = {R}", "{R} >= {R}", "{T} <> {T}", "{T} <= {T}", "{B} = {B}",
        "{B} AND {B}", "{B} OR {B}", "{B} OR {B} AND NOT {B}", "NOT {I} > {I}", "{T} IS NULL",
        "{R} IS NOT NULL", "{I} IS {I}", "{T} IS NOT {T}", "{I} IS TRUE", "{B} IS NOT FALSE",
        "{I} BETWEEN {I} AND {I}", "{T} NOT BETWEEN {T} AND {T}", "{I} IN ({I}, {I})",
        "{I} NOT IN (1, 2, NULL)", "{R} IN (1, 2.5)", "{T} IN ('a', 'é', {T})", "{I} IN ()",
        "{T} LIKE {P}", "{T} NOT LIKE {P} ESCAPE '!'", "{T} LIKE {T}", "id = {I}",
        "id IN (3, {I})", "{I} IN (SELECT b FROM t WHERE {B})",
        "EXISTS (SELECT 1 FROM t WHERE {B})",
    ],
}  # fmt: skip
AGGREGATES = [
    "count(*)", "count({T})", "count(DISTINCT {I})", "sum({I})", "sum({R})", "sum({B})",
    "total({I})", "avg({I})", "avg(DISTINCT {R})", "min({T})", "max({R})", "max({B})",
    "max({I}) - min({I})",
]  # fmt: skip
QUERIES = [
    "SELECT {I}, {R}, {T}, {B} FROM t ORDER BY id",
    "SELECT id FROM t WHERE {B} ORDER BY id",
    "SELECT id, {I} AS n FROM t WHERE {B} AND {B} ORDER BY n DESC, {T} || '', id LIMIT 9 OFFSET 2",
    "SELECT id FROM t ORDER BY {R} + 0 DESC NULLS FIRST, s NULLS LAST, id",
    "SELECT DISTINCT {T}, {B} FROM t ORDER BY 1, 2 DESC",
    "SELECT {A}, {A} FROM t WHERE {B}",
    "SELECT {T} AS k, flag, {A} FROM t GROUP BY k, flag HAVING count(*) > 1 ORDER BY 1, 2",
    "SELECT {I} AS k, {A}, {A} FROM t WHERE {B} GROUP BY 1 ORDER BY count(a), k",
    "SELECT k, sum(n) FROM (SELECT {B} AS k, {I} AS n FROM t) WHERE n <> 1 GROUP BY k ORDER BY k",
]
# In these, a bare column is t's, and p is a plain table.
JOINS = [
    "SELECT t.id, p.id, {I} + n FROM t JOIN p ON n = {I} ORDER BY 1, 2",
    "SELECT t.id, p.*, {T} FROM t LEFT JOIN p ON p.w = {T} AND {B} ORDER BY 1, 2",
    "SELECT t.id, p.id FROM p INNER JOIN t ON r = {R} + 0 AND {I} = n WHERE {B} ORDER BY 1, 2",
    "SELECT w, {A}, count(n) FROM t LEFT OUTER JOIN p ON n = a AND r > {R} GROUP BY w ORDER BY w",
    "SELECT * FROM p JOIN (SELECT id, {I} AS v, {T} AS y FROM t) USING (id) ORDER BY id",
    "SELECT t.id, p.id, q.id FROM t LEFT JOIN p ON p.n = {I} LEFT JOIN p q ON q.w = p.w "
    "WHERE {B} ORDER BY 1, 2, 3",
    "WITH c AS (SELECT id, {I} AS v FROM t), d(k, z) AS (SELECT v, count(*) FROM c GROUP BY v) "
    "SELECT id, z, (SELECT min(v) FROM c) FROM c LEFT JOIN d ON k = v ORDER BY id",
    "WITH p AS (SELECT {T} AS w FROM t) SELECT count(*), max(w) FROM p JOIN p AS q USING (w)",
    "SELECT {I} AS v, {T} FROM t WHERE {B} UNION SELECT n, w FROM p ORDER BY v DESC, 2 LIMIT 30",
    "SELECT {R} FROM t UNION SELECT r FROM p UNION ALL SELECT {R} FROM t WHERE {B} ORDER BY 1",
    "SELECT t.id, p.id, q.id FROM t JOIN p ON p.n = a AND {B} LEFT JOIN p q ON q.w = s AND q.r > 0 "
    "AND {B} WHERE {B} AND p.id IN (1, 2, 3, 5, 8, 13) AND q.n IS NOT 1 ORDER BY 1, 2, 3",
    "SELECT t.id, n AS id FROM t JOIN p ON w = s WHERE {B} ORDER BY id, 1",
    "SELECT a, {I} AS a FROM t UNION SELECT n, p.id FROM p ORDER BY a, t.a",
    "SELECT a, b FROM t WHERE {B} UNION SELECT id, n FROM p ORDER BY n, p.id",
    "SELECT count(*) FROM (SELECT {B} FROM t UNION ALL SELECT NULL UNION SELECT {B} FROM t)",
    "SELECT id FROM t WHERE {I} IN (WITH c AS (SELECT n FROM p) SELECT * FROM c UNION SELECT 1)",
]
CHANGES = [
    "UPDATE t SET b = {I} % 9, s = substr({T}, 1, 4) WHERE a IS NOT 3 AND {B}",
    "UPDATE t SET flag = {B}, x = {I} % 7 / 2.0 WHERE {B}",
    "DELETE FROM t WHERE id % 7 = {I} AND {B}",
]


class Generator(dict):
    """Fills {I}, {R}, {T} and {B} with an expression of that type. Reals stay exact in binary."""

    def __init__(self, random, depth, subqueries=True):
        self.random, self.depth, self.subqueries = random, depth, subqueries

    def __missing__(self, letter):
        choose = self.random.choice
        deeper = Generator(self.random, self.depth - 1, self.subqueries)
        if letter in "AP":
            return (
                choose(AGGREGATES).format_map(deeper) if letter == "A" else quote(choose(PATTERNS))
            )
        kind = next(kind for kind in COLUMNS if kind[0] == letter)
        if self.depth > 0 and self.random.random() < 0.8:
            forms = [form for form in FORMS[kind] if self.subqueries or "SELECT" not in form]
            return f"({choose(forms).format_map(deeper)})"
        if self.random.random() < 0.7:
            return choose(COLUMNS[kind])
        value = random_value(self.random, kind)
        if kind == "BOOLEAN" and value is not None:
            return str(value)
        return "NULL" if value is None else quote(value) if kind == "TEXT" else f"({value})"


def quote(text):
    return "'" + text.replace("'", "''") + "'"


def random_value(random, kind):
    if random.random() < 0.15:
        return None
    number = random.randint(-6, 6)
    return {"INTEGER": number, "REAL": number / 2, "BOOLEAN": number > 0}.get(
        kind, random.choice(TEXTS)
    )


@pytest.fixture
def peer():
    connection = sqlite3.connect(":memory:")
    yield connection
    connection.close()


def fill(db, peer, random, has_series=True):
    columns = "id INTEGER PRIMARY KEY, a INTEGER, b INTEGER, x REAL, s TEXT, u TEXT, flag BOOLEAN"
    kinds = ["INTEGER", "INTEGER", "REAL", "TEXT", "TEXT", "BOOLEAN"]
    ids = random.sample(range(60), 40)
    rows = [(id, *(random_value(random, kind) for kind in kinds)) for id in ids]
    peer.execute(f"CREATE TABLE t ({columns})")
    peer.executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
    db.execute(f"CREATE TABLE t ({columns}{', series SERIES(2)' * has_series})")
    db.executemany(f"INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?{', [1, 2]' * has_series})", rows)


def assert_same_rows(db, peer, statement):
    try:
        ours = db.execute(statement).fetchall()
    except dumpydb.Error as error:
        pytest.fail(f"{statement}\n{error}")
    assert ours == peer.execute(statement).fetchall(), statement


@pytest.mark.parametrize("seed", range(4))
def test_queries(db, peer, seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(frames, "_WORTH_CODING", 40)
    rng = random.Random(seed)
    fill(db, peer, rng)
    for _ in range(200):
        generator = Generator(rng, depth=rng.randint(0, 3))
        assert_same_rows(db, peer, rng.choice(QUERIES).format_map(generator))


@pytest.mark.parametrize("seed", range(3))
def test_joins_unions_and_named_queries(db, peer, seed):
    rng = random.Random(seed)
    fill(db, peer, rng, has_series=seed % 2)
    rows = [(n, *(random_value(rng, k) for k in ("INTEGER", "REAL", "TEXT"))) for n in range(25)]
    for each in (db, peer):
        each.execute("CREATE TABLE p (id INTEGER PRIMARY KEY, n INTEGER, r REAL, w TEXT)")
        each.executemany("INSERT INTO p VALUES (?, ?, ?, ?)", rows)
    for _ in range(200):
        template = rng.choice(JOINS)
        generator = Generator(rng, depth=rng.randint(0, 2), subqueries=False)
        statement = re.sub(
            r"\{.\}",
            lambda found, g=generator: re.sub(r"\bid\b", "t.id", found[0].format_map(g)),
            template,
        )
        try:
            db.execute(statement)
        except dumpydb.NotSupportedError as error:
            assert "needs an equality" in str(error)  # the generated side had no column
        else:
            assert_same_rows(db, peer, statement)


@pytest.mark.parametrize("seed", range(3))
def test_updates_and_deletes(db, peer, seed):
    rng = random.Random(seed)
    fill(db, peer, rng, has_series=seed < 2)
    for _ in range(40):
        # No subqueries: SQLite may run one after the statement has changed some rows.
        statement = rng.choice(CHANGES).format_map(Generator(rng, depth=2, subqueries=False))
        assert db.execute(statement).rowcount == peer.execute(statement).rowcount, statement
        assert_same_rows(db, peer, "SELECT id, a, b, x, s, u, flag FROM t")


def test_group_concat_and_like_on_columns(db, peer):
    fill(db, peer, random.Random(0))
    rows = "(SELECT * FROM t ORDER BY id LIMIT 99)"
    for statement in [
        f"SELECT group_concat(s), group_concat(x, u), group_concat(b, NULL) FROM {rows} GROUP BY a",
        "SELECT group_concat(s), group_concat(NULL), group_concat('a') FROM t WHERE id < 0",
        "SELECT s LIKE u, 'ab' LIKE u || '%', s LIKE NULL, s LIKE u ESCAPE iif(flag, 'a', NULL) "
        "FROM t",
        "SELECT s LIKE u FROM t WHERE id < 0",
    ]:
        assert_same_rows(db, peer, statement)


@pytest.mark.parametrize(
    "rest",
    [
        "JOIN t b ON a.c = b.c AND a.id = 3",
        "JOIN t b USING (c) WHERE b.id < 2",
        "JOIN t b USING (c) WHERE abs(a.id - 5) < 1",
        "LEFT JOIN t b ON a.c = b.c AND b.id = 3",
        "JOIN t b USING (c) JOIN t d ON d.c = b.c WHERE a.id = 1 AND (d.id = 2 AND b.id > 7)",
        "JOIN t b ON a.c = b.c AND a.id = b.id + 1 WHERE CAST(a.s AS INTEGER) > 0",
        "JOIN (SELECT 1 AS c UNION ALL SELECT 1 UNION ALL SELECT 1) b USING (c) "
        "WHERE a.id * b.c > 0 AND CAST(a.s AS INTEGER) > 0",
    ],
)
def test_a_join_filters_its_sides_first(db, peer, rest):
    for each in (db, peer):
        each.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, c INTEGER, s TEXT)")
        each.executemany("INSERT INTO t VALUES (?, 1, ?)", enumerate("x" + "1" * 299))
    db.execute("SET memory_limit = '1MB'")
    assert_same_rows(db, peer, f"SELECT count(*), sum(a.id) FROM t a {rest}")
