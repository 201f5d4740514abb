"""HAVING on a search, and messages whose advice must work when it is followed."""

import numpy as np
import pytest

from dumpydb import ProgrammingError

WALKS = np.random.default_rng(0).standard_normal((30, 40)).cumsum(axis=1)


@pytest.fixture
def walks(db):
    db.create_table("walks", WALKS, columns={"k": np.arange(30) % 3})
    db.create_table("levels", WALKS, normalize=False)
    db.executescript("CREATE TABLE b (k INTEGER, x REAL); INSERT INTO b VALUES (0, 1), (0, 2)")
    return db


@pytest.mark.parametrize(
    ("search", "column"),
    [
        ("KNN 9 {} FROM walks NEAR ROW 0", "correlation"),
        ("KNN 9 {} FROM walks MATCHING [1, 3, 2, 5, 4]", "correlation"),
        ("KNN 9 {} FROM walks NEAR ROW 0 USING DTW", "distance"),
        ("KNN 1 {} FROM walks NEAR EACH ROW", "distance"),
        ("ANOMALIES 9 {} FROM walks LENGTH 8", "distance"),
        ("MOTIFS 9 {} FROM walks LENGTH 8", "other_id"),
    ],
)
def test_having_filters_what_a_search_found(walks, search, column):
    found = walks.execute("SELECT " + search.format(f"id, {column}")).fetchall()
    bar = float(np.median([value for _, value in found]))
    expected = [id for id, value in found if value > bar]
    assert 0 < len(expected) < len(found)
    with pytest.raises(ProgrammingError, match="use HAVING") as refusal:
        walks.execute(f"SELECT {search.format('id')} WHERE {column} > ?", [bar])
    assert search.startswith("KNN") or "WITHIN" not in str(refusal.value)
    for items, name in [("id", column), (f"id, {column} AS figure", "figure")]:
        rows = walks.execute(f"SELECT {search.format(items)} HAVING {name} > ?", [bar])
        assert [row[0] for row in rows] == expected


def test_a_repeated_search_keeps_its_having(walks):
    search = "SELECT KNN 5 id FROM walks NEAR ? HAVING distance < 0.01"
    assert [walks.execute(search, [WALKS[n]]).fetchall() for n in (3, 4)] == [[(3,)], [(4,)]]


def test_having_is_not_advised_for_a_column_that_the_search_lacks(walks):
    with pytest.raises(ProgrammingError, match="Only a Euclidean search that is NORMALIZED"):
        walks.execute("SELECT KNN 3 FROM levels NEAR ROW 0 WHERE correlation > 0.9")


def test_an_ambiguous_column_is_shown_with_a_table_that_has_it(walks):
    with pytest.raises(ProgrammingError, match=r"as in b\.x"):
        walks.execute("SELECT x FROM walks JOIN b USING (k) JOIN b AS c USING (k)")


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT (SELECT max(x) FROM b WHERE b.k = walks.k) FROM walks",
        "SELECT id FROM walks AS w WHERE EXISTS (SELECT 1 FROM b WHERE b.k = w.k)",
        "SELECT id FROM walks WHERE id = (SELECT id FROM b WHERE x > walks.k)",
        "SELECT id FROM b WHERE k IN (SELECT k FROM walks WHERE mean(series) > x)",
        "SELECT 1 FROM b JOIN walks w USING (k) WHERE x > (SELECT id FROM levels WHERE id = w.k)",
        "SELECT (SELECT (SELECT w.k) FROM b) FROM walks w",
        "SELECT KNN 3 id, (SELECT x FROM b WHERE x > distance) FROM walks NEAR ROW 0",
        "SELECT KNN 3 FROM walks w NEAR ROW 0 WHERE k IN (SELECT k FROM b WHERE x > w.id)",
        "SELECT (SELECT KNN 1 id FROM levels NEAR w.series) FROM walks w",
        "UPDATE walks SET k = (SELECT count(*) FROM b WHERE b.k = walks.k)",
        "DELETE FROM walks WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.k = walks.k)",
    ],
)
def test_a_correlated_subquery_is_called_one(walks, statement):
    with pytest.raises(ProgrammingError, match=r"correlated subquery is not supported.*a join"):
        walks.execute(statement)


def test_the_join_that_replaces_a_correlated_subquery(walks):
    join = "SELECT id, top FROM walks JOIN (SELECT k, max(x) AS top FROM b GROUP BY k) USING (k)"
    assert walks.execute(join).fetchall() == [(id, 2.0) for id in range(0, 30, 3)]


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT (SELECT x FROM b WHERE other.k = 1) FROM walks",
        "SELECT (SELECT x FROM b), (SELECT x FROM levels) FROM walks",
    ],
)
def test_another_unknown_name_in_a_subquery_is_not(walks, statement):
    with pytest.raises(ProgrammingError, match="There is no"):
        walks.execute(statement)
