"""A series derived from a RAW column stays raw unless it is z-normalised."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb import DataWarning

LOG = np.random.default_rng(0).standard_normal(120).cumsum()


def profile_of(series, length, normalized):
    windows = sliding_window_view(series.astype(float), length)
    if normalized:
        windows = (windows - windows.mean(1, keepdims=True)) / windows.std(1, keepdims=True)
    distances = np.linalg.norm(windows[:, None] - windows, axis=2)
    starts = np.arange(len(windows))
    return np.where(abs(starts[:, None] - starts) < length, np.inf, distances).min(axis=1)


@pytest.fixture
def logs(db):
    db.create_table("levels", [LOG], length="any", normalize=False)
    db.create_table("shapes", [LOG], length="any")
    return db


@pytest.mark.parametrize(
    ("derived", "stays_raw"),
    [
        ("smooth(series, 3)", True),
        ("diff(series)", True),
        ("2 * series + 1", True),
        ("-abs(series)", True),
        ("series - mean(series)", True),
        ("resample(series, 90)", True),
        ("tail(resample(smooth(series, 2), 90), 70)", True),
        ("znorm(series) + series", True),
        ("profile(series, 5)", True),
        ("znorm(series)", False),
        ("smooth(znorm(series), 3) * 2", False),
        ("sax(series, 100)", False),
    ],
)
def test_profile_of_a_derived_series(logs, derived, stays_raw):
    for table, normalized in [("levels", not stays_raw), ("shapes", True)]:
        series, found = logs.execute(
            f"SELECT {derived}, profile({derived}, 20) FROM {table}"
        ).fetchone()
        np.testing.assert_allclose(found, profile_of(series, 20, normalized), atol=1e-5)


def test_each_row_of_a_union_keeps_its_own_kind(logs):
    both = "SELECT series FROM levels UNION ALL SELECT series FROM shapes"
    rows = logs.execute(
        f"SELECT s, profile(s, 9) FROM (SELECT resample(series, 80) s FROM ({both}))"
    )
    for (series, found), normalized in zip(rows, [False, True], strict=True):
        np.testing.assert_allclose(found, profile_of(series, 9, normalized), atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_new_table_says_that_it_is_not_raw(logs):
    with pytest.warns(DataWarning, match="SERIES RAW column"):
        logs.execute("CREATE TABLE smoothed AS SELECT smooth(series, 3) AS series FROM levels")
    logs.execute("CREATE TABLE copied AS SELECT series FROM levels")
    logs.execute("CREATE TABLE normal AS SELECT znorm(series) AS series FROM levels")
    types = {name: kind for name, _, kind in logs.execute("SHOW TABLES")}
    assert [types[name] for name in ("smoothed", "copied", "normal")] == [
        "SERIES(118)",
        "SERIES RAW",
        "SERIES(120)",
    ]
