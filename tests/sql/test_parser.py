import json
import logging
import random
from pathlib import Path

import lark
import numpy as np
import pytest

import dumpydb
from dumpydb.sql.parse import parse_tables, parser, vocabulary
from dumpydb.sql.parse.script import Scanner, split_statements

SCRIPTS = sorted((Path(__file__).parents[1] / "scripts").glob("*.sql"))
STATEMENTS = [s.text for path in SCRIPTS for s in split_statements(path.read_text("utf-8"))]


def test_shipped_tables_match_the_grammar():
    stored = json.loads(Path(parse_tables.grammar_file("dumpy.tables.json")).read_text("utf-8"))
    built = parse_tables.build(parse_tables.read_grammar())
    assert stored["checksum"] == built["checksum"], "run python -m dumpydb.sql.parse.parse_tables"
    assert len(stored["states"]) == len(built["states"])
    assert sorted(vocabulary.KEYWORDS) == built["keywords"]


def test_an_edited_grammar_takes_effect_at_once(monkeypatch):
    edited = parse_tables.read_grammar().replace('"VACUUM"i', '"COMPACT"i')
    monkeypatch.setattr(parse_tables, "read_grammar", lambda: edited)
    assert "COMPACT" in parse_tables.load.__wrapped__().keywords


def test_lark_itself_reads_the_language_without_conflicts(caplog):
    with caplog.at_level(logging.DEBUG, logger="lark"):
        reference = lark.Lark(parse_tables.read_grammar(), parser="lalr", debug=True)
    assert "conflict" not in caplog.text

    def as_a_name(error):
        """Lark alone does so only where no state with the same items could take the keyword."""
        word = error.token.upper()
        if word not in vocabulary.KEYWORDS or word in vocabulary.RESERVED:
            return False
        error.interactive_parser.feed_token(error.token.update("NAME"))
        return True

    for statement in STATEMENTS:
        statement = statement.replace("(with", "(width")  # which takes a look ahead
        assert reference.parse(statement, on_error=as_a_name) is not None


@pytest.mark.parametrize(
    "definition", ["c", '"c""d"', "c (x)", '/* ( */ c -- )\n ("x)")', "\ufeffc"]
)
def test_with_after_a_parenthesis_names_a_query_however_the_name_is_written(db, definition):
    assert db.execute(f"SELECT (WITH {definition} AS (SELECT 1) SELECT 7)").fetchall() == [(7,)]


def is_complete(text):
    scanner = Scanner()
    scanner.feed(text)
    return scanner.is_between_statements


def test_scripts_split_only_at_real_semicolons():
    script = "-- a;\nSELECT ';', \"b;\" /* ; */ - 1;;\n\n  CHECK"
    found = [(statement.text, statement.line) for statement in split_statements(script)]
    assert found == [("SELECT ';', \"b;\" /* ; */ - 1", 2), ("CHECK", 4)]
    assert [is_complete(text) for text in ("a; -- b", "a; b", "'a;", "a /* ;", "")] == [
        True, False, False, False, True,
    ]  # fmt: skip


def test_an_error_shows_its_line_and_place(db):
    with pytest.raises(dumpydb.ProgrammingError) as caught:
        db.executescript("CREATE TABLE t (label TEXT, s SERIES);\n\nSELECT id,\n\tlabl FROM t")
    assert str(caught.value).splitlines() == [
        "There is no column labl. Did you mean label?",
        "LINE 4:  labl FROM t",
        "         ^",
    ]


def test_a_long_line_is_cut_and_control_characters_are_not_echoed(db):
    with pytest.raises(dumpydb.ProgrammingError) as caught:
        db.execute("SELECT " + "1, " * 500 + "'\x1b[2J', 2 3" + ", 1" * 500)
    _, line, caret = str(caught.value).splitlines()
    assert len(line) < 80 and "\x1b" not in line
    assert line[len(caret) - 1] == "3"


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("SELCT 1", "Did you mean SELECT?"),
        ("SELECT id FORM t", "Did you mean FROM?"),
        ("SELECT KNN 3 FROM t NEAR", "Expected a series, EACH, FILE or ROW, but found the end"),
        (
            "SELECT KNN 3 FROM t NEAR ? USING cosine",
            "EUCLIDEAN, NORMALISED, NORMALIZED or RAW, but found cosine",
        ),
        ("SELECT * FROM t NEAR ?", "A search begins SELECT KNN k."),
        ("SELECT (1", 'Expected an operator or ")"'),
        ("SELECT from FROM t", 'it needs double quotes: "from"'),
        ("SELECT 'abc", "This text is never closed."),
        ("SELECT 1 /* abc", "This comment is never closed."),
        ("SELECT [1, 2 3]", "but found 2 3."),
        ("SELECT [1, NULL, NUL]", "but found NUL."),
        ("SELECT s[0, 1] FROM t", "s[i] takes one position"),
        ("SELECT KNN 3 FROM t CHANNELS (x) NEAR ROW 1", "CHANNELS follows the query"),
        ("SELECT 0x1F", "A letter cannot follow a number"),
        ("SELECT lenght('a')", "Did you mean length?"),
        ("SELECT ?, :a", "cannot mix"),
        ("SELECT '\ud800'", "not valid Unicode"),
        ("SELECT 1; SELECT 2", "Only one statement"),
        ("SELECT * FROM a JOIN b", "Expected AS, ON, USING or a name"),
        ("SELECT * FROM a full /**/ outer JOIN b ON 1", "FULL OUTER JOIN is not supported."),
        ("SELECT * FROM a, b", "A comma between tables (use JOIN ... ON) is not supported."),
        ("SELECT KNN 1 FROM a JOIN b ON 1 NEAR ROW 1", "put the search in parentheses"),
        ("SELECT KNN 1 FROM a WHERE x NEAR ROW 1", "WHERE follows the query"),
        ("SELECT power(2, 3)", "There is no function power. Use pow(x, y)."),
        ("SELECT now()", "Use a parameter for the time."),
        ("SELECT lag(x) OVER () FROM t", "A window function is not supported. DuckDB and Polars"),
        ("SELECT sum(x) OVER () FROM t", "(OVER) is not supported. DuckDB and Polars"),
        ("SELECT 1 EXCEPT SELECT 2", "EXCEPT is not supported."),
        ("SELECT count(*) OVER () FROM t", "A window function (OVER) is not supported."),
        ("WITH RECURSIVE a AS (SELECT 1) SELECT 2", "WITH RECURSIVE is not supported."),
        (
            "REPLACE INTO t VALUES (1)",
            "REPLACE INTO (use INSERT OR REPLACE INTO) is not supported.",
        ),
        ("SELECT MOTIFS FROM t LENGTH 2", "Say how many: SELECT MOTIFS 3"),
        ("CREATE VIEW v AS SELECT 1", "VIEW is not supported."),
        ("CREATE TABLE t (a TEXT DEFAULT 'x')", "DEFAULT is not supported."),
    ],
)
def test_mistakes_are_named(db, statement, message):
    kind = dumpydb.NotSupportedError if "not supported" in message else dumpydb.DatabaseError
    with pytest.raises(kind) as caught:
        db.execute(statement)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("opening", "closing"),
    [
        ("abs(", ")"),
        ("- ", ""),
        ("NOT ", ""),
        ("(SELECT ", ")"),
        ("1 + 1 - (", ")"),
        ("CASE WHEN 1 THEN ", " END"),
        ("1 IN (SELECT * FROM (SELECT ", "))"),
        ("(", " BETWEEN 0 AND 1)"),
    ],
)
def test_nesting_works_up_to_a_limit_and_is_refused_past_it(db, opening, closing):
    depths = [2, 12, 24, 32, 48, 96, 200, 100_000]
    with pytest.raises(dumpydb.ProgrammingError, match="the limit is 100 levels"):
        for depth in depths:
            assert db.execute(f"SELECT {opening * depth} ? {closing * depth}", [1]).fetchall() == [
                (1,)
            ]
    assert depth > 12


def test_long_flat_statements_are_not_nested(db):
    terms = " OR ".join(f"? = {number}" for number in range(2000))
    assert db.execute(f"SELECT {terms}", [1999] * 2000).fetchall() == [(True,)]
    series = np.random.default_rng(0).standard_normal(16_384)
    np.testing.assert_array_equal(db.execute(f"SELECT {series.tolist()}").fetchone()[0], series)


@pytest.mark.parametrize("limit", ["MAX_CHARACTERS", "MAX_TOKENS"])
def test_oversized_statements_are_refused(db, monkeypatch, limit):
    monkeypatch.setattr(parser, limit, 40_000)
    with pytest.raises(dumpydb.ProgrammingError, match="at most 40,000"):
        db.execute("SELECT 1 IN (" + "1," * 25_000 + "1)")


def test_damaged_statements_give_only_user_errors(db):
    rng = random.Random(0)
    for statement in STATEMENTS:
        if statement.startswith(("CREATE TABLE", "INSERT")):
            run_quietly(db, statement)
    pool = [word for statement in STATEMENTS for word in words(statement)] + ["?", "1e999", "''"]
    for _ in range(1500):
        parts = words(rng.choice(STATEMENTS))
        position = rng.randrange(len(parts))
        parts[position : position + rng.randint(0, 1)] = rng.sample(pool, rng.randint(0, 1))
        statement = " ".join(parts)
        if "DROP" not in statement and "BEGIN" not in statement:
            error = run_quietly(db, statement)
            assert not isinstance(error, dumpydb.InternalError), f"{statement}\n{error}"


def words(statement):
    return [statement[at:end] for _, at, end in parser._tokens(parse_tables.load(), statement)][:-1]


def run_quietly(db, statement):
    try:
        db.execute(statement).fetchall()
    except dumpydb.Error as error:
        return error
