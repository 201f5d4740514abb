"""Loading channels, gaps and timestamps into tables, and appending to them by key."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dumpydb
from dumpydb import DataError, ProgrammingError

SECTORS = {"AAA": "tech", "BBB": "tech", "CCC": "oil", "DDD": "oil"}
CUBE = np.arange(60.0).reshape(4, 3, 5)


def prices(days, sectors=SECTORS):
    lines = [
        (
            pd.Timestamp(2024, 1, day),
            ticker,
            sector,
            day + ord(ticker[0]),
            day + 0.5 + ord(ticker[0]),
        )
        for day in days
        for ticker, sector in sectors.items()
    ]
    return pd.DataFrame(lines, columns=["date", "ticker", "sector", "open", "close"])


def closes(days, sectors=SECTORS):
    return prices(days, sectors).drop(columns="open")


@pytest.fixture(params=["frame", "csv", "parquet"])
def given(request, tmp_path):
    def given(frame):
        if request.param == "frame":
            return frame
        path = tmp_path / f"a.{request.param}"
        getattr(frame, f"to_{request.param}")(path, index=False)
        return path

    return given


def contents(db, table, key="ticker"):
    rows = db.execute(f"SELECT {key}, id FROM {table.name}").fetchall()
    return {row[0] if len(row) == 2 else row[:-1]: table.get(row[-1]).tolist() for row in rows}


def by_ticker(frame, columns="close"):
    return {key: part[columns].to_numpy().T.tolist() for key, part in frame.groupby("ticker")}


def test_an_empty_table_with_channels(db):
    assert db.create_table("a", length="any", channels=2).channels == ("0", "1")
    table = db.create_table("b", length=5, channels="x,y,z")
    assert table.channels == ("x", "y", "z")
    for data in CUBE[0], CUBE[1].T, list(CUBE[2:]), [], np.empty((0, 3, 5)):
        table.insert(data)
    assert_array_equal(table.get(range(len(table))), CUBE)
    with pytest.raises(ProgrammingError, match="their names or their number"):
        db.create_table("c", length=5, channels="all")


def test_gaps_are_stored(db):
    values = np.array([[1, np.nan, 3, 4], [5, 6, 7, np.nan]])
    table = db.create_table("t", values, channels="a,b", missing="keep")
    assert_array_equal(table.get(0), values)


@pytest.mark.parametrize("options", [{}, {"key": "ticker"}])
def test_a_day_s_prices_are_a_series_a_ticker(db, given, options):
    table = db.create_table("px", given(closes(range(1, 9))), length="any")
    ids = table.insert(given(closes([9])), **options)
    rows = db.execute("SELECT ticker, sector FROM px WHERE id >= 4").fetchall()
    assert rows == list(SECTORS.items())
    assert [table.get(id).tolist() for id in ids] == list(by_ticker(closes([9])).values())
    assert table.times(ids[0]).tolist() == [pd.Timestamp(2024, 1, 9)]


@pytest.mark.parametrize("channels", [None, ["open", "close"]])
def test_appending_by_key(db, given, channels):
    make = prices if channels else closes
    days = [
        make(range(1, 9)),
        make([9]),
        make([10], {"BBB": "tech"}),
        make([11], {"DDD": "green", "EEE": "oil"}),  # a changed attribute, and a new key
        make([12, 13]).drop(columns="sector").iloc[::-1, ::-1],
        make([14]).assign(note="extra"),
    ]
    table = db.create_table("px", given(days[0]), length="any", channels=channels)
    for day in days[1:]:
        table.insert(given(day.reset_index(drop=True)), append=True)
    whole = pd.concat(days).sort_values("date")
    assert contents(db, table) == by_ticker(whole, channels or "close")
    assert table.times(1).tolist() == list(whole[whole.ticker == "BBB"].date)


@pytest.mark.parametrize("names", [("store", "item"), ("building", "sensor"), ("plant", "line")])
def test_a_key_of_two_columns_where_the_input_varies_in_one(db, given, names):
    def lines(days, keys):
        rows = [(*key, pd.Timestamp(2024, 1, day), day + 0.5) for key in keys for day in days]
        return given(pd.DataFrame(rows, columns=[*names, "date", "sold"]))

    keys = [("a", "p"), ("a", "q"), ("b", "p"), ("b", "q")]
    table = db.create_table("t", lines([1, 2, 3], keys), length="any")
    table.insert(lines([4], keys[2:]), append=True)
    table.insert(lines([4], [("c", "p")]), append=True)
    lengths = {key: len(values) for key, values in contents(db, table, ", ".join(names)).items()}
    assert lengths == dict(zip([*keys, ("c", "p")], [3, 3, 4, 4, 1], strict=True))


def test_an_attribute_beside_a_key_with_an_unusual_name(db, given):
    names = {"ticker": "stock"}
    table = db.create_table("t", given(closes([1, 2, 3]).rename(columns=names)), length="any")
    assert table.insert(given(closes([4], {"CCC": "x"}).rename(columns=names)), append=True) == [2]


def test_a_key_under_another_name_is_refused(db, given):
    table = db.create_table("t", given(closes([1, 2, 3])), length="any")
    day = closes([4]).drop(columns="sector").rename(columns={"ticker": "symbol"})
    for append in False, True:
        with pytest.raises(ProgrammingError, match="no scalar column symbol"):
            table.insert(given(day), append=append)


def test_appending_a_column_for_each_row(db, given):
    wide = closes(range(1, 9)).pivot(index="date", columns="ticker", values="close").reset_index()
    table = db.create_table("t", given(wide[:6]), length="any")
    table.insert(given(wide[6:7]), append=True)
    table.insert(given(wide[7:][["date", "CCC"]]), append=True)
    expected = by_ticker(closes(range(1, 8))) | {"CCC": wide["CCC"].tolist()}
    assert contents(db, table, "name") == expected


def test_appending_by_id_and_by_columns_beside_the_data(db, given):
    columns = {"sensor": ["a", "b"], "label": ["ok", "ok"]}
    table = db.create_table("t", [[1, 2], [3]], columns=columns)
    table.insert([[4], [5, 6]], columns={"sensor": ["b", "a"], "label": "hot"}, append=True)
    table.insert([7], ids=[1], append=True)
    table.insert(given(pd.DataFrame({"id": [1, 0], "value": [8.5, 9.5]})), append=True)
    assert contents(db, table, "sensor") == {"a": [1, 2, 5, 6, 9.5], "b": [3, 4, 7, 8.5]}


def test_nothing_appended_is_padding(db):
    table = db.create_table("t", [1, 2])
    with pytest.raises(DataError, match="position 1: the sample is missing"):
        table.insert([3, np.nan], append=True)
    table.insert([3, np.nan], append=True, missing="keep")
    table.append(0, [4, np.nan], missing="interpolate")
    with pytest.raises(DataError, match="leaves no series"):
        table.append(0, [5, np.nan], missing="skip")
    assert_array_equal(table.get(0), [1, 2, 3, np.nan, 4, 4])


def test_ragged_positions_are_the_callers_mistake(db):
    db.execute("CREATE TABLE t AS SELECT with_times([1, 2, 3], '2024-01-01', '1 day') AS s")
    for method in (db.table("t").get, db.table("t").times):
        with pytest.raises(dumpydb.ProgrammingError, match="whole number"):
            method(0, [[1], [1, 2]])


def test_a_frame_without_the_key_continues_one_row(db):
    table = db.create_table("px", prices([1, 2, 3]), channels="open,close", length="any")
    table.append(2, prices([4]).set_index("date").iloc[2:3][["close", "open"]])
    assert table.get(2).tolist() == by_ticker(prices([1, 2, 3, 4]), ["open", "close"])["CCC"]


def test_an_append_goes_on_with_the_stored_grid(db):
    minutes = [3, 20, 40, 50, 70, 170, 175, 200]
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, "min")
    data = pd.DataFrame({"sensor": "a", "time": times, "value": np.arange(8.0)})
    other = data[:5].assign(sensor="b", time=times[:5] + pd.Timedelta("7min"))
    options = {"every": "30 minutes", "missing": "keep"}
    table = db.create_table("t", pd.concat([other, data[:5]], ignore_index=True), **options)
    table.insert(data[5:], append=True, **options)
    expected = data.set_index("time")["value"].resample("30min", origin="start").mean()
    assert_array_equal(table.get(1), expected)
    assert table.times(1).tolist() == list(expected.index)
    with pytest.raises(DataError, match="Append only the samples from 2024-03-01 03:33:00 on"):
        table.insert(data[7:], append=True, **options)


def test_what_does_not_fit_says_how_to_free_the_length(db):
    table = db.create_table("px", closes([1, 2, 3]))
    advice = "ALTER TABLE px ALTER COLUMN series TYPE SERIES.*length = 'any'"
    for data, options in [
        (closes([4]), {}),
        (closes([4]), {"append": True}),
        ([1, np.nan, 3], {"missing": "keep"}),
        ([1, np.nan, 3, 4], {}),
    ]:
        with pytest.raises(DataError, match=advice):
            table.insert(data, **options)


def test_append_needs_a_table(db):
    with pytest.raises(ProgrammingError, match="a table that exists"):
        db.create_table("t", [1, 2, 3], append=True)


@pytest.mark.parametrize("option", ["value", "channel"])
def test_the_next_day_gives_the_column_that_the_table_was_made_from(db, tmp_path, option):
    def prices(*days):
        lines = [f"2024-01-0{d},{t},{d},{10 * d + n}" for d in days for n, t in enumerate("AB")]
        (tmp_path / "px.csv").write_text("\n".join(["date,ticker,open,close", *lines]))
        return tmp_path / "px.csv"

    table = db.create_table("px", prices(1, 2), length="any", **{option: "close"})
    db.execute("COPY px FROM ? WITH (append = true)", [prices(3)])
    assert_array_equal(table.get([0, 1]), [[10, 20, 30], [11, 21, 31]])
