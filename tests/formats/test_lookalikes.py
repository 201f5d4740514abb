"""Ordinary data that resembles a total, a flag, a repeated hour or another special case."""

import json
import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from dumpydb import DataError, DataWarning
from dumpydb.convert.timestamps import moments_of
from tests.formats.support import load, table

pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")

RANDOM = np.random.default_rng(0)
WALKS = RANDOM.normal(size=(40, 12)).cumsum(axis=1).round(2).tolist()
TITLES = [f"t{n}" for n in range(12)]
DAYS = [datetime(2024, 1, 13) + timedelta(n) for n in range(12)]


def test_a_row_near_the_mean_is_no_total(save):
    rows = np.add(WALKS[:4], 1013).round(2).tolist()
    named = ([name, *row] for name, row in zip(["All Saints", *"BCD"], rows, strict=True))
    assert load(save(table(["station", *TITLES], *named))).series == rows


def test_a_class_is_no_total(save):
    rows = [[2, 3, 5], [1, 2, 4], [3, 4, 6]]
    labelled = ([*row, label] for row, label in zip(rows, ["ALL", "AML", "AML"], strict=True))
    assert load(save(table([*TITLES[:3], "class"], *labelled))).series == rows


@pytest.mark.parametrize(
    ("spell", "again"),
    [
        (datetime.isoformat, 60),
        (lambda time: f"{time.isoformat()}Z", 40),
        (lambda time: f"{time}+02:00", 40),
        (lambda time: (time - datetime(1970, 1, 1)).total_seconds(), 40),
        (None, 40),
    ],
)
def test_samples_sent_again_are_no_repeated_hour(save, spell, again):
    minutes = [*range(100), *range(again, 160)]
    times = [DAYS[0] + timedelta(minutes=n) for n in minutes]
    data = pd.DataFrame({"time": pd.to_datetime(times, utc=True), "v": minutes})
    if spell:
        data = save(table(["time", "v"], *zip(map(spell, times), minutes, strict=True)))
    assert load(data).series == [sorted(minutes)]


@pytest.mark.parametrize("cell", ["900 ns", "2 us", "1 s", "1.1 bn", "5 in"])
def test_a_unit_is_no_flag(save, cell):
    with pytest.raises(DataError, match="line 3, column 2"):
        load(save(table(["date", "v"], *zip(DAYS, [1, cell, 2, 3], strict=False))))


def test_limits_alone_are_classes(save):
    groups = ["<5", "<10"] * 4
    loaded = load(save(table(*([g, *walk] for g, walk in zip(groups, WALKS, strict=False)))))
    assert (loaded.series, list(loaded.columns.values())) == (WALKS[:8], [groups])
    assert load({"date": DAYS, "group": ["<5"] * 12, "v": WALKS[0]}).series == WALKS[:1]


def test_numbered_visits_without_a_header_are_rows(save):
    path = save(table(*([f"p{n // 5}", n % 5 + 1, *walk[:6]] for n, walk in enumerate(WALKS))))
    with pytest.warns(DataWarning, match="layout = 'long'"):
        assert load(path).series == [walk[:6] for walk in WALKS]
    assert len(load(path, layout="long", channels="all").series) == 8


def test_wavenumbers_are_no_years(save):
    rows = ([f"s{n}", *walk] for n, walk in enumerate(WALKS))
    assert load(save(table(["name", *range(2100, 1800, -25)], *rows))).series == WALKS


def test_what_only_resembles_metadata(save):
    columns = [walk[:8] for walk in WALKS[:3]]
    path = save(table(["record", "u", "v"], *zip(*columns, strict=True)))
    assert load(path).series == columns
    rows = ([f"s{n}", *walk[:3]] for n, walk in enumerate(WALKS))
    with pytest.warns(DataWarning, match="layout = 'table'"):
        loaded = load(save(table(["name", "offset", "gain", "delay"], *rows)))
    assert loaded.series == [walk[:3] for walk in WALKS]


def test_a_price_index_is_no_counter(save):
    rows = zip(DAYS, range(100, 112), WALKS[0], strict=True)
    loaded = load(save(table(["date", "price_index", "volume"], *rows)))
    assert loaded.series == [[*range(100, 112)], WALKS[0]]


def test_a_mark_with_a_decimal_comma(save):
    path = save(table(["d", "v"], *zip(DAYS, ["9", "-999,9", "7,5"], strict=False), delimiter=";"))
    with pytest.raises(DataError, match=r"'-999\.9' for one, or '-999, 9' for two"):
        load(path, missing_values="-999,9")
    assert load(path, missing_values="-999.9", missing="interpolate").series == [[9, 8.25, 7.5]]
    assert load(path, missing_values="-999, 9", missing="interpolate").series[0][1] == -999.9


def test_a_ragged_list_has_no_label():
    with pytest.raises(DataError, match="option label does not apply"):
        load([[1, 2, 3], [4, 5]], label=0)


@pytest.mark.parametrize("values", [[1.5, 2.5, 3.5], [2e9, 2.1e9, 2.2e9], [3e9, 1e9, 2e9]])
@pytest.mark.parametrize("empty", [0, 3])
def test_pairs_whose_first_says_little(save, values, empty):
    pairs = [[value, 1_700_000_000 + 60 * n] for n, value in enumerate(values)]
    records = [{"target": "a", "datapoints": []}] * empty + [{"target": "b", "datapoints": pairs}]
    loaded = load(save(json.dumps(records), "a.json"))
    assert (loaded.series, loaded.times[0]) == ([values], datetime(2023, 11, 14, 22, 13, 20))


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_length_of_a_month_is_counted_in_months(save):
    assert load(save("date,v\n29 Feb 2024,1\n")).times == [datetime(2024, 2, 29)]
    with pytest.raises(DataError, match="is not a time"):
        load(save("date,v\n30 Feb 2024,1\n"))


def test_day_and_month_in_a_ts_file(save):
    top = "@timestamps true\n@classLabel false\n@data\n"
    loaded = load(save(top + "(31/01/2024,1),(01/02/2024,2)\n", "a.ts"))
    assert loaded.times == [datetime(2024, 1, 31), datetime(2024, 2, 1)]
    with pytest.raises(DataError, match=r"line 5.*dayfirst"):
        load(save(top + "(01/01/2024,1)\n(01/02/2024,1),(02/01/2024,2)\n", "a.ts"))


@pytest.mark.parametrize(
    "given",
    [
        "2024-03-01T12:00Z",
        "2024-03-01 17:30:00.000+05:30",
        "2024-03-01T11:30-0030",
        "2024-03-01T14+02",
        datetime.fromisoformat("2024-03-01T13:00+01:00"),
        pd.Timestamp("2024-03-01T13:00+01:00"),
    ],
)
def test_a_zone_is_applied_without_touching_the_warning_filters(monkeypatch, given):
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        patch.delattr(warnings, "catch_warnings")
        assert moments_of(given, "times").tolist() == [datetime(2024, 3, 1, 12)]
