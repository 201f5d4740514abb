"""Inputs whose plainest reading is wrong."""

import json
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest

from dumpydb import DataError, DataWarning
from tests.formats.support import load, table

pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")

STEPS = 48
WALKS = np.random.default_rng(0).normal(size=(24, STEPS)).cumsum(axis=1).round(3)
SENSORS = (WALKS + 100 * np.arange(24)[:, np.newaxis] % 700).round(3).tolist()
WALKS = WALKS.tolist()
TIMES = [datetime(2021, 12, 31, 4, 50) + timedelta(hours=n) for n in range(STEPS)]


def lines(header, *columns, delimiter=","):
    return table(header, *zip(*columns, strict=True), delimiter=delimiter)


@pytest.mark.parametrize("sensors", [2, 5, 24])
@pytest.mark.parametrize("order", ["by unit", "by cycle"])
@pytest.mark.parametrize("units", [[1, 2, 3], ["a", "b", "c"]])
def test_a_log_of_units_and_cycles(save, units, order, sensors):
    rows = [[units[n // 16], n % 16 + 1, *(s[n] for s in SENSORS[:sensors])] for n in range(STEPS)]
    rows.sort(key=lambda row: row[order == "by cycle"])
    path = save(table(*rows, delimiter=" "))
    with pytest.raises(DataError, match=r"long layout.*option value"):
        load(path)
    loaded = load(path, value=3)
    assert loaded.series == np.reshape(SENSORS[1], (3, 16)).tolist()
    assert loaded.columns == {"name": units}


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y %m %d %H %M",
        "%y %m %d %H %M",
        "%Y %j %H",
        "725 %Y %m %d %H",
        "%Y%m%d %H%M",
        "%d %m %Y %H",
    ],
)
@pytest.mark.parametrize("sensors", [1, 3])
def test_a_log_with_its_date_in_parts(save, spelling, sensors):
    stamps = [time.strftime(spelling) for time in TIMES]
    loaded = load(save(lines(None, stamps, *SENSORS[:sensors], delimiter=" ")))
    assert loaded.series == SENSORS[:sensors]
    if spelling == "%Y %m %d %H %M":
        assert loaded.times == TIMES * sensors


def test_a_daily_log_of_whole_numbers(save):
    days = [(datetime(2020, 1, 1) + timedelta(n)).timetuple()[:3] for n in range(STEPS)]
    counts = np.rint(SENSORS[:3]).astype(int).tolist()
    assert load(save(lines(None, *zip(*days, strict=True), *counts))).series == counts


def test_subject_and_trial_before_one_signal_are_still_a_row(save):
    rows = [[n // 8, n % 8, *walk] for n, walk in enumerate(WALKS)]
    assert load(save(table(*rows))).series == WALKS


def test_a_date_in_parts_before_its_hours_is_still_a_row(save):
    days = [[30 * (hour % 5) + walk[day] for hour, walk in enumerate(WALKS)] for day in range(20)]
    assert load(save(table(*([2024, 3, n + 1, *day] for n, day in enumerate(days))))).series == days


@pytest.mark.parametrize(
    "titles", [[7203, 6758, 9984], [2001, 2002, 2003], [7203], [*range(600000, 600024)]]
)
@pytest.mark.parametrize("index", [None, "Date"])
@pytest.mark.parametrize("form", ["frame", "csv", "json"])
def test_codes_as_the_names_of_columns(save, form, index, titles):
    pd = pytest.importorskip("pandas")
    walks = WALKS[: len(titles)]
    frame = pd.DataFrame(np.transpose(walks), pd.DatetimeIndex(TIMES, name=index), titles)
    if form != "frame":
        frame = save(frame.to_csv() if form == "csv" else frame.to_json(date_format="iso"))
    loaded = load(frame)
    assert (loaded.series, loaded.times) == (walks, TIMES * len(walks))


@pytest.mark.parametrize("minutes", [1, 10, 30])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("meters", [1, 2])
def test_the_repeated_hour_keeps_its_order(save, minutes, direction, meters):
    elapsed = [timedelta(minutes=n) for n in range(0, 300, minutes)]
    hour = timedelta(hours=1)
    times = [datetime(2023, 10, 29) + t - hour * (t >= 3 * hour) for t in elapsed]
    values = [n * 7 % 31 + 0.5 for n in range(len(times))]
    rows = [[m, t, v] for t, v in zip(times, values, strict=True) for m in "ab"[:meters]]
    with pytest.warns(DataWarning, match="clock goes back"):
        loaded = load(save(table(["meter", "time", "kw"], *rows[::direction])))
    assert loaded.series == [values] * meters
    assert loaded.times == np.maximum.accumulate(times).tolist() * meters


def test_lines_that_are_swapped_are_no_repeated_hour(save):
    times = [datetime(2023, 10, 29) + timedelta(minutes=30 * n) for n in (0, 1, 3, 2, 4, 5)]
    assert load(save(lines(["time", "v"], times, [5, 3, 9, 7, 1, 2]))).series == [
        [5, 3, 7, 9, 1, 2]
    ]


@pytest.mark.parametrize("title", ["T", "T (degC)", "step", "period", "Ts", "response_time"])
@pytest.mark.parametrize(
    "clock",
    [
        {"date": TIMES},
        {"time": [n / 10 for n in range(STEPS)]},
        {"sample": range(STEPS)},
        {"year": [2000 + n // 12 for n in range(STEPS)], "month": [*range(1, 13)] * 4},
    ],
    ids=lambda clock: "-".join(clock),
)
def test_a_reading_with_a_name_for_time(save, clock, title):
    path = save(lines([*clock, title, "p"], *clock.values(), *WALKS[:2]))
    assert load(path).series == WALKS[:2]
    assert load(path, channel=title).series == WALKS[:1]


def test_a_temperature_that_only_rises(save):
    rising = [14.2, 15.1, 16.4, 16.9, 18.6, 18.8]
    assert load(save(lines(["date", "T"], TIMES[:6], rising))).series == [rising]


@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("step", range(STEPS)),
        ("period", [n % 24 + 1 for n in range(STEPS)]),
        ("t", [n / 4 for n in range(STEPS)]),
        ("RECORD", [n % 20 for n in range(STEPS)]),
        ("RecNum", [n + n // 10 for n in range(STEPS)]),
        ("packet_counter", [(250 + n) % 256 for n in range(STEPS)]),
        ("LATITUDE", [52.31] * STEPS),
        ("Elevation (m)", [-3.4] * STEPS),
        ("firmware", [2.1] * STEPS),
    ],
)
def test_bookkeeping_is_no_series(save, title, values):
    path = save(lines(["date", title, "a", "b"], TIMES, values, *WALKS[:2]))
    with pytest.warns(DataWarning, match="left out"):
        assert load(path).series == WALKS[:2]
    assert load(path, channels="all").channels == ("a", "b")
    assert load(path, value=title).series == [list(values)]


def test_a_sensor_at_rest_and_a_moving_position_are_series(save):
    columns = [[0] * STEPS, *WALKS[:2]]
    assert load(save(lines(["date", "rain", "lat", "lon"], TIMES, *columns))).series == columns


@pytest.mark.parametrize(
    "top",
    [
        "stamp,Druck,Fluss\n-,mbar,sccm\n",
        "stamp,Druck,Fluss\nUTC,degree_C,furlongs\n",
        ",Druck,Fluss\ns,Torr,kPa\n",
        "Elapsed,Druck,Fluss\nseconds,newtons,millimeters\n",
        "#stamp,Druck,Fluss\n#yr,degT,m/s\n",
        "Logger 7\nstamp,Druck,Fluss\nTS,W/m^2,\n,Avg,Smp\n",
    ],
)
def test_units_are_not_names(save, top):
    loaded = load(save(top + lines(None, TIMES, *WALKS[:2])))
    assert (loaded.series, loaded.columns) == (WALKS[:2], {"name": ["Druck", "Fluss"]})


@pytest.mark.parametrize(
    "top",
    [
        "Price,Close,Close,Open,Open\nTicker,A1,B2,A1,B2\nDate,,,,\n",
        ",Close,Close,Open,Open\n,A1,B2,A1,B2\n",
        ",Close,,Open,\nDate,A1,B2,A1,B2\n",
    ],
)
def test_names_on_two_lines(save, top):
    loaded = load(save(top + lines(None, TIMES, *WALKS[:4])))
    assert loaded.series == WALKS[:4]
    assert loaded.columns == {"name": ["Close_A1", "Close_B2", "Open_A1", "Open_B2"]}


@pytest.mark.parametrize(
    "codes",
    [
        ["X"] * 8 + [""] * 8 + ["Z"] * 8,
        [""] * 16 + ["Z"] * 8,
        ["X"] * 7 + [""] + ["Y"] * 8 + ["Z"] * 8,
        ["X"] * 7 + ["x"] + ["Y"] * 8 + ["Z"] * 8,
    ],
)
def test_the_sounder_of_two_keys(save, codes):
    entities, years = np.repeat(["ash", "elm", "oak"], 8), [*range(2000, 2008)] * 3
    loaded = load(save(lines(["Tree", "Code", "Year", "v"], entities, codes, years, WALKS[0][:24])))
    assert loaded.series == np.reshape(WALKS[0][:24], (3, 8)).tolist()
    assert loaded.columns["Tree"] == ["ash", "elm", "oak"]


@pytest.mark.parametrize(
    "text",
    [
        "record,age,sex\n100,69,M\n101,75,F\n102,84,F\n103,51,M\n",
        "record,age,sex\n100,69,0\n101,75,1\n105,84,1\n203,51,0\n",
        "record,age,sex\na01,69,M\na02,75,F\nb01,84,F\n",
        "id,age,sex\n0,69,M\n1,75,F\n2,84,F\n",
        "patient,age,height,weight\np1,69,170,80\np2,75,160,61\n",
        "station,lat,lon,elevation\nAMS,52.3,4.8,-3\nZRH,47.5,8.5,432\n",
        "ticker,sector,employees\nAAA,tech,120\nBBB,oil,4000\n",
        "ticker,sector\nAAA,tech\nBBB,oil\n",
    ],
)
def test_metadata_is_no_recording(save, text):
    with pytest.raises(DataError, match="layout = 'table'"):
        load(save(text))


@pytest.mark.parametrize("header", [["id", "temp", "status"], ["record", "volts"]])
def test_numbered_lines_are_still_a_recording(save, header):
    columns = [range(STEPS), WALKS[0], ["ok", "bad"] * 24][: len(header)]
    assert load(save(lines(header, *columns))).series == WALKS[:1]


@pytest.mark.parametrize("orient", ["index", "columns"])
@pytest.mark.parametrize("count", [3, 24])
def test_json_with_both_axes_numbered(save, orient, count):
    outer = WALKS[:count] if orient == "index" else np.transpose(WALKS[:count]).tolist()
    text = json.dumps({n: dict(enumerate(inner)) for n, inner in enumerate(outer)})
    assert load(save(text, "a.json")).series == WALKS[:count]


def test_a_lone_zero_above_short_decimals(save):
    values = [round(value, 2) + 0.001 for value in WALKS[0]]
    values = [round(value, 3) for value in values]
    with pytest.warns(DataWarning, match="taken as a header.*header = false"):
        assert load(save(lines([0], values))).series == [values]
    curve = [0, *(round(np.sin(n / 9), 2) + 0.001 for n in range(1, 20))]
    curve = [round(float(value), 3) for value in curve]
    with pytest.warns(DataWarning, match="taken as a sample.*header = true"):
        assert load(save(lines(None, [0, *curve[1:]]))).series == [curve]


@pytest.mark.parametrize(("title", "how"), [("Total", np.sum), ("All", np.sum), ("Mean", np.mean)])
@pytest.mark.parametrize("at", [0, 3])
def test_a_total_among_wide_rows(save, title, how, at):
    rows = [[name, *row] for name, row in zip("abc", SENSORS, strict=False)]
    total = how(SENSORS[:3], axis=0).round(1).tolist()
    path = save(table(["shop", *range(1970, 2018)], *rows[:at], [title, *total], *rows[at:]))
    with pytest.warns(DataWarning, match="left out as a total"):
        loaded = load(path)
    assert (loaded.series, loaded.columns) == (SENSORS[:3], {"shop": ["a", "b", "c"]})
    assert load(path, key=0).series[at] == total


def test_a_company_called_total_is_a_series(save):
    rows = [[name, *row] for name, row in zip(["BP", "Eni", "Total"], SENSORS, strict=False)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert load(save(table(["firm", *range(1970, 2018)], *rows))).series == SENSORS[:3]


@pytest.mark.parametrize("titles", [range(2010, 2022), [f"2020M{n:02}" for n in range(1, 13)]])
def test_periods_with_the_newest_first(save, titles):
    rows = [[name, *walk[11::-1]] for name, walk in zip("abc", WALKS, strict=False)]
    assert load(save(table(["geo", *titles[::-1]], *rows))).series == [w[:12] for w in WALKS[:3]]
