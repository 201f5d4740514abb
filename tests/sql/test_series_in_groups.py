"""Functions of series beside GROUP BY or an aggregate."""

import numpy as np
import pytest

from dumpydb import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

_CHANCE = np.random.default_rng(0)
ROWS = [(_CHANCE.standard_normal(8 + n) * (n + 1) + 5 * n).astype(np.float32) for n in range(7)]
ROWS[1][2] = ROWS[4][5] = np.nan
SITES = list("abababc")
OF_SITE = {
    site: [row.astype(float) for row, own in zip(ROWS, SITES, strict=True) if own == site]
    for site in "abc"
}
FIGURES = {"mean": np.nanmean, "std": np.nanstd, "min": np.nanmin, "max": np.nanmax}


@pytest.fixture
def days(db):
    db.create_table("days", ROWS, columns={"site": SITES}, length="any", missing="keep")
    return db


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.parametrize(
    ("derived", "of_row"),
    [
        ("series", lambda row: row),
        ("diff(series)", np.diff),
        ("series - mean(series)", lambda row: row - np.nanmean(row)),
        ("slice(series, 10, 9) * 1e100", lambda row: row[10:]),
    ],
)
def test_a_figure_covers_the_whole_group(days, name, derived, of_row):
    unit = 1e100 if "1e100" in derived else 1
    expected = [FIGURES[name](np.concatenate(list(map(of_row, rows)))) for rows in OF_SITE.values()]
    found = days.execute(f"SELECT {name}({derived}) FROM days GROUP BY site").fetchall()
    np.testing.assert_allclose(np.ravel(found) / unit, expected, atol=1e-9)
    whole = FIGURES[name](np.concatenate([of_row(row.astype(float)) for row in ROWS]))
    count, figure = days.execute(f"SELECT count(*), {name}({derived}) FROM days").fetchone()
    assert (count, figure / unit) == (7, pytest.approx(whole, abs=1e-9))


def test_in_having_and_order_by(days):
    tops = {site: np.nanmax(np.concatenate(rows)) for site, rows in OF_SITE.items()}
    least = min(tops.values())
    expected = sorted((site for site in tops if tops[site] > least), key=tops.get, reverse=True)
    for clauses in [
        "site FROM days GROUP BY site HAVING max(series) > ? ORDER BY max(series) DESC",
        "site, max(series) AS top FROM days GROUP BY 1 HAVING top > ? ORDER BY -top",
        "site, series AS s FROM days GROUP BY site HAVING max(s) > ? ORDER BY 0 - max(s)",
    ]:
        assert [row[0] for row in days.execute(f"SELECT {clauses}", [least])] == expected


def test_channels_missing_series_and_no_rows(db):
    moves = np.random.default_rng(1).standard_normal((4, 2, 5)).astype(np.float32)
    db.create_table("moves", moves, channels="x,y")
    assert db.execute("SELECT count(*), std(series) FROM moves").fetchone()[1] == pytest.approx(
        moves.astype(float).std()
    )
    assert db.execute("SELECT count(*), max(series) FROM moves WHERE id < 0").fetchall() == [
        (0, None)
    ]
    db.executescript(
        "CREATE TABLE uses (kind TEXT, move INTEGER);"
        "INSERT INTO uses VALUES ('a', 9), ('a', 1), ('a', 2), ('b', 8), ('b', 9)"
    )
    joined = "FROM uses LEFT JOIN moves ON moves.id = move GROUP BY kind"
    assert db.execute(f"SELECT min(series), mean(series) {joined}").fetchall() == [
        (moves[1:3].min(), pytest.approx(moves[1:3].astype(float).mean())),
        (None, None),
    ]


@pytest.mark.parametrize(
    "clauses",
    [
        "length(series) FROM days GROUP BY site",
        "count(*), series[0] FROM days",
        "site FROM days GROUP BY site HAVING diff(series)[0] > 0",
        "site FROM days GROUP BY site ORDER BY euclidean(tail(series, 2), [0, 1])",
        "count(*), euclidean(series, [1, 2, 3, 4, 5, 6, 7, 8]) FROM days",
        "max(series - count(*)) FROM days GROUP BY site",
        "count(*) AS n, series - count(*) AS s FROM days GROUP BY site HAVING max(s) > n",
    ],
)
def test_a_figure_of_one_row_warns_once(days, clauses):
    with pytest.warns(DataWarning, match="only one row of each group") as caught:
        days.execute(f"SELECT {clauses}").fetchall()
    assert len(caught) == 1


def test_groups_of_one_series_keep_their_answers(days):
    figures = "id, mean(series), std(series), max(series), length(series), series[0]"
    each = days.execute(f"SELECT {figures} FROM days").fetchall()
    assert days.execute(f"SELECT {figures} FROM days GROUP BY id").fetchall() == each
    matches = f"SELECT KNN 99 {figures} FROM days MATCHING [1, 2, 4] GROUP BY id"
    assert days.execute(matches).fetchall() == each
    alone = f"SELECT {figures} FROM days GROUP BY site HAVING count(*) = 1"
    assert days.execute(alone).fetchall() == each[6:]
    equal = "SELECT count(*), length(tail(series, 3)) FROM days"
    assert days.execute(equal).fetchall() == [(7, 3)]


def test_a_lone_min_or_max_chooses_the_row(days):
    last = [(len(rows[-1]), pytest.approx(np.nanmean(rows[-1]))) for rows in OF_SITE.values()]
    lone = (
        "length(series), mean(series), max(id), count(*) FROM days GROUP BY site HAVING max(id) > 0"
    )
    assert [row[:2] for row in days.execute(f"SELECT {lone}")] == last
    both = days.execute("SELECT mean(series), min(id), max(id) FROM days").fetchone()
    assert both[0] == pytest.approx(np.nanmean(np.concatenate(ROWS).astype(float)))


@pytest.mark.parametrize("key", ["1", "noisy", "std(days.series) > ?"])
def test_a_key_is_the_figure_of_each_row(days, key):
    """Taken together, the quiet rows would be noisy."""
    quiet = [row for row in ROWS if np.nanstd(row) <= 5]
    assert np.nanstd(np.concatenate(quiet)) > 5
    statement = f"SELECT std(series) > ? AS noisy, count(*) FROM days GROUP BY {key}"
    rows = days.execute(statement, [5] * statement.count("?")).fetchall()
    assert rows == [(False, len(quiet)), (True, len(ROWS) - len(quiet))]


def test_a_series_is_still_that_of_one_row(days):
    rows = days.execute("SELECT series - mean(series) FROM days GROUP BY site")
    for (series,), members in zip(rows, OF_SITE.values(), strict=True):
        np.testing.assert_allclose(series, members[0] - np.nanmean(members[0]), atol=1e-9)


def test_a_key_may_hold_a_subquery(days):
    key = "std(series) > (SELECT 5)"
    rows = days.execute(f"SELECT {key} FROM days GROUP BY {key}").fetchall()
    assert rows == [(False,), (True,)]
