"""How many samples a duration stands for, and where the pieces of a cut by time start."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dumpydb import DataWarning

pytestmark = pytest.mark.filterwarnings("error::dumpydb.DataWarning")


def log(times):
    return pd.DataFrame({"time": times, "value": np.random.default_rng(0).normal(size=len(times))})


def lengths(db, data, duration, **options):
    """By each way in which a duration stands for a length."""
    table = db.create_table("t", data, replace=True, **options)
    (windows,) = db.execute("SELECT length(profile(series, ?)) FROM t", [duration]).fetchone()
    pieces = db.create_table("u", data, replace=True, cut=duration, **options)
    steps = len(table.get(0)) + 1
    return {steps - windows, steps - len(table.profile(0, duration)[0]), len(pieces.get(0))}


@pytest.mark.parametrize("rate", [44_100, 600_000, 750_000, 950_000, 2_400_000, 10_000_000])
def test_at_any_rate(db, rate):
    duration, samples = ("10 ms", 441) if rate < 10**5 else ("200 us", rate // 5000)
    values = np.random.default_rng(0).normal(size=5003)
    assert lengths(db, values, duration, rate=rate) == {samples}
    select = "SELECT length(slice(series, 7, :d)), length(tail(series, :d)) FROM t"
    assert db.execute(select, {"d": duration}).fetchone() == (samples, samples)


def test_where_timestamps_are_coarser_than_the_rate(db):
    times = pd.date_range("2024-03-01", periods=2000, freq="100ms").floor("s")
    assert lengths(db, log(times), "5 s") == {50}


@pytest.mark.parametrize(("duration", "samples"), [("4 weeks", 20), ("1 week", 5)])
def test_trading_days(db, duration, samples):
    assert lengths(db, log(pd.bdate_range("2020-01-06", periods=800)), duration) == {samples}


def test_a_week_with_a_holiday_is_warned_of(db):
    with pytest.warns(DataWarning, match="1 piece filled up from the next period"):
        db.create_table("t", log(pd.bdate_range("2024-01-01", periods=30).delete(10)), cut="1 week")


def test_trading_hours(db):
    times = pd.date_range("2024-03-04", periods=28 * 48, freq="30min")
    times = times[(times.dayofweek < 5) & (times.hour >= 9) & (times.hour < 16)]
    days = db.create_table("days", log(times), cut="1 day", align="day")
    assert_array_equal(days.get(range(len(days))), np.float32(log(times).value).reshape(20, 14))


def test_a_few_lost_samples_do_not_shorten_a_day(db):
    times = pd.date_range("2024-03-01", periods=3000, freq="5min")
    data = log(times[np.random.default_rng(0).random(3000) > 0.02])
    with pytest.warns(DataWarning, match="10 pieces filled up"):
        assert db.create_table("days", data, cut="1 day").get(range(10)).shape == (10, 288)
    table = db.create_table("t", data)
    assert len(table.get(0)) + 1 - len(table.profile(0, "1 day")[0]) == 288


OUTAGE = pd.date_range("2024-03-01", periods=24 * 20, freq="h").delete(range(125, 245))


def test_a_window_that_spans_an_outage_is_warned_of(db):
    table = db.create_table("t", log(OUTAGE))
    for search in table.anomalies, table.motifs:
        with pytest.warns(DataWarning, match="24 samples.*span a hole.*every = '1 hour'"):
            search(1, length="1 day")
    with pytest.warns(DataWarning, match="span a hole"):
        db.execute("SELECT profile(series, '1 day') FROM t")
    assert len(table.anomalies(1, length=24).ids) == 1


@pytest.mark.parametrize("cut", [{"cut": "1 day"}, {"cut": 24, "align": "day"}])
def test_no_piece_spans_an_outage_and_later_ones_keep_their_hour(db, cut):
    with pytest.warns(DataWarning, match="2 pieces left out"):
        db.create_table("t", log(OUTAGE), **cut)
    starts = db.execute("SELECT source_time, source_start FROM t").df()
    days = pd.date_range("2024-03-01", periods=20).delete(range(5, 11))
    assert starts["source_time"].tolist() == list(days) == list(OUTAGE[starts["source_start"]])


@pytest.mark.parametrize("first", ["2024-03-25 00:00", "2024-03-24 07:00"])
@pytest.mark.parametrize("every", [None, "1 hour"])
def test_pieces_start_at_local_midnight(db, first, every):
    times = pd.date_range(first, "2024-04-04 23:00", freq="h", tz="Europe/Berlin")
    options = {"cut": "1 day", "align": "day", "zone": "Europe/Berlin", "every": every}
    db.create_table("t", log(times.tz_localize(None)), **options)
    starts = [start for (start,) in db.execute("SELECT source_start FROM t")]
    assert starts == np.flatnonzero(times.hour == 0).tolist()


def test_jitter_does_not_move_the_start_of_a_piece(db):
    wobble = pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, 2880), "s")
    times = pd.date_range("2024-03-01 12:00", periods=2880, freq="5min") + wobble
    db.create_table("t", log(times), cut="1 day", align="day")
    starts = [start for (start,) in db.execute("SELECT source_start FROM t")]
    assert starts == list(range(144, 2880 - 287, 288))


def test_series_with_other_calendars_are_warned_of(db):
    parts = pd.bdate_range("2024-01-01", periods=100), pd.date_range("2024-01-01", periods=100)
    data = pd.concat(
        log(times).assign(ticker=name) for name, times in zip("ab", parts, strict=True)
    )
    table = db.create_table("t", data.reset_index(drop=True), length="any")
    with pytest.warns(DataWarning, match="from 20 to 28"):
        table.match([1, 2, 4], exclude="4 weeks")
