"""The clauses of a search as syntax, and that their keywords stay usable as names."""

import pytest

import dumpydb
from dumpydb.sql.parse import syntax
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.parser import parse

WORDS = "against auto beyond centered centred correlation neighbor neighbour normalized past"


def search_of(text):
    return parse(text).tree.search


def values_of(search):
    return {name: expression[0] for name, expression in search.arguments.items()}


@pytest.mark.parametrize(
    ("using", "metric", "arguments"),
    [
        ("RAW", "euclidean", {"compare": "raw"}),
        ("EUCLIDEAN normalised", "euclidean", {"compare": "normalized"}),
        ("DTW CENTRED", "dtw", {"compare": "centered"}),
        ("DTW(5) CENTERED", "dtw", {"window": 5, "compare": "centered"}),
        ("DTW", "dtw", {}),
    ],
)
def test_using(using, metric, arguments):
    for start in ("KNN 3 FROM t NEAR ROW 1", "MOTIFS 3 FROM t"):
        search = search_of(f"SELECT {start} USING {using} WHERE x")
        assert (search.metric, values_of(search)) == (metric, {"k": 3, **arguments})


def test_correlation_after_within_is_a_keyword_or_the_function():
    start = "SELECT KNN ALL FROM t NEAR ROW 1 WITHIN"
    for value in ("0.7", "-0.5", "?", "(0.7)", "(SELECT max(c, d) FROM s)"):
        assert list(search_of(f"{start} CORRELATION {value}").arguments) == ["min_correlation"]
    for call in ("correlation(?, ?) + 1", "correlation (znorm(:a), [1, 2])"):
        assert list(search_of(f"{start} {call}").arguments) == ["radius"]


def test_the_clauses_of_anomalies_come_in_any_order():
    clauses = ["LENGTH AUTO", "WHERE x > y", "AGAINST PAST", "BEYOND 4.5", "NEIGHBOUR 2"]
    for first in range(len(clauses)):
        text = " ".join(clauses[first:] + clauses[:first])
        select = parse(f"SELECT ANOMALIES ALL FROM t {text}").tree
        search = select.search
        assert (type(search.length), type(search.against)) == (syntax.AutoLength, syntax.Past)
        assert (search.beyond.value, search.neighbor.value, search.arguments) == (4.5, 2, {})
        assert (select.where.text, select.relation.alias) == ("x > y", None)


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        ('"past"', syntax.Name),
        ("w", syntax.Common),
        ("'f.csv' WITH (header = true)", syntax.File),
        ("(SELECT * FROM t)", syntax.Select),
    ],
)
def test_sources_and_references(source, kind):
    start = "WITH w AS (SELECT 1) SELECT"
    for reference, where in [(source, None), (f"({source} WHERE start < 5)", "start < 5")]:
        select = parse(f"{start} MOTIFS 1 FROM {source} AGAINST {reference} LENGTH 9").tree
        against = select.search.against
        assert type(select.relation.source) is type(against.relation.source) is kind
        assert (against.where and against.where.text, select.where) == (where, None)
    assert type(parse(f"{start} KNN 1 FROM {source} s NEAR ROW 1").tree.relation.source) is kind


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("KNN 1 FROM t NEAR ROW 1 AGAINST u", "AGAINST goes with MOTIFS and ANOMALIES, not with"),
        ("MOTIFS 1 FROM t BEYOND 2", "BEYOND goes with ANOMALIES, not with MOTIFS"),
        ("MOTIFS 1 FROM t NEIGHBOR 2", "NEIGHBOR goes with ANOMALIES"),
        ("ANOMALIES 1 FROM t WITHIN CORRELATION 0.5", "WITHIN goes with KNN"),
        ("ANOMALIES 1 FROM t AGAINST u AGAINST PAST", "AGAINST is given twice"),
        ("ANOMALIES ALL FROM t LENGTH 5", "add BEYOND r"),
        ("ANOMALIES ALL FROM t /* BEYOND 2 */", "add BEYOND r"),
        ("KNN 1 FROM t NEAR ROW 1 WITHIN 2 WITHIN CORRELATION 0.5", "WITHIN is given twice"),
    ],
)
def test_misplaced_clauses(text, message):
    with pytest.raises(PlacedError, match=message):
        parse(f"SELECT {text}")


@pytest.mark.parametrize("word", WORDS.split())
def test_keywords_are_still_names(word):
    for rest in ("", "LENGTH 5", "WHERE x", "USING RAW", "ORDER BY 1", "AGAINST PAST", "BEYOND 1"):
        assert parse(f"SELECT ANOMALIES 1 FROM t {word} {rest}").tree.relation.alias == word
    select = parse(f"SELECT KNN 1 {word} {word} FROM {word} {word} NEAR ROW 1 WHERE {word}").tree
    assert (select.items[0].title, select.relation.alias, select.where.text) == (word,) * 3
    with dumpydb.connect(":memory:") as db:
        db.execute(f"CREATE TABLE {word} ({word} INTEGER, anomalies INTEGER)")
        db.execute(f"INSERT INTO {word} ({word}, anomalies) VALUES (7, 8)")
        assert db.execute(f"SELECT {word} {word} FROM {word} {word}").fetchall() == [(7,)]
        assert db.execute(f"SELECT {word}.x FROM (SELECT 1 x) {word}").fetchall() == [(1,)]


def test_older_spellings_keep_their_meaning():
    for rest in ("", "WHERE beyond = 'a'", "LIMIT 1 -- beyond"):
        assert parse(f"SELECT anomalies all FROM t {rest}").tree.items[0].title == "all"
    nested = parse("SELECT KNN 1 FROM t NEAR ROW 1 WITHIN CORRELATION (0.5 * min(1, 2))")
    assert "min_correlation" in nested.tree.search.arguments
    assert parse("SELECT * FROM (SELECT 1) near").tree.relation.alias == "near"
