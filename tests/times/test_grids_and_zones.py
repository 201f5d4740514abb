"""The options every, align, zone, rate, start, max_gap and missing = 'previous'."""

import datetime
import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dumpydb import DataError, DataWarning, ProgrammingError

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::dumpydb.DataWarning")


def log(times, values=None):
    values = np.arange(len(times)) * 1.5 if values is None else values
    return pd.DataFrame({"time": times, "value": np.array(values, float)})


def at_minutes(minutes, values):
    return log(pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, "min"), values)


def utc(times):
    return times.tz_convert(None).to_numpy("M8[us]")


@pytest.mark.parametrize("start", ["2023-01-01", "2023-07-01"])
@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "America/Santiago"])
@pytest.mark.parametrize("form", ["zoned", "local", "text"])
def test_days_are_those_of_the_calendar(db, start, zone, form):
    hours = pd.date_range(pd.Timestamp(start, tz=zone), periods=17_000, freq="30min")
    data, options = log(hours), {"zone": zone} if form == "local" else {}
    expected = data.groupby(hours.date).agg({"time": "min", "value": "mean"})
    given = hours.tz_localize(None) if form == "local" else hours
    given = given.astype(str) if form == "text" else given
    table = db.create_table("t", data.assign(time=given), every="1 day", **options)
    assert_array_equal(table.get(0), expected["value"])
    assert_array_equal(table.times(0), utc(expected["time"].dt))


def test_zoned_days_go_on_one_at_a_time(db):
    days = pd.date_range("2023-03-08", periods=9, freq="D", tz="America/New_York")
    table = db.create_table("t", log(days)[:2], every="1 day")
    for at in range(2, 9):
        table.insert(log(days)[at : at + 1], append=True, every="1 day")
    assert_array_equal(table.times(0), utc(days))
    assert_array_equal(table.get(0), log(days)["value"])


@pytest.mark.parametrize("step", ["10min", "h"])
@pytest.mark.parametrize("is_newest_first", [False, True])
def test_a_local_log_is_split_anywhere_around_the_autumn_change(db, step, is_newest_first):
    times = pd.date_range("2024-10-26 21:00", "2024-10-27 06:00", freq=step, tz="UTC")
    data = log(times.tz_convert("Europe/Berlin").tz_localize(None))
    if is_newest_first:
        with pytest.warns(DataWarning, match="reordered"):
            table = db.create_table("t", data[::-1].reset_index(drop=True), zone="Europe/Berlin")
        return assert_array_equal(table.get(0), data["value"])
    for split in range(2, len(data)):
        table = db.create_table("t", data[:split], zone="Europe/Berlin", replace=True)
        with warnings.catch_warnings():  # alone, an hourly log's second 02:00 may be a repeat
            warnings.filterwarnings("ignore" if step == "h" else "error", ".*came twice")
            table.append(0, data[split : split + 1], zone="Europe/Berlin")
        table.append(0, data[split + 1 :], zone="Europe/Berlin")
        assert_array_equal(table.times(0), utc(times))


@pytest.mark.parametrize("split", [12, 15])
def test_without_a_zone_such_a_log_is_appended_as_it_is_loaded(db, split):
    times = pd.date_range("2024-10-26 23:00", periods=24, freq="10min", tz="UTC")
    data = log(times.tz_convert("Europe/Berlin").tz_localize(None))
    with pytest.warns(DataWarning, match="the clock goes back an hour"):
        whole, parts = db.create_table("whole", data), db.create_table("parts", data[:split])
    with pytest.warns(DataWarning, match="the clock goes back an hour"):
        parts.append(0, data[split:])
    assert_array_equal(parts.get(0), data["value"])
    assert_array_equal(parts.times(0), whole.times(0))


AUTUMN = log(
    pd.date_range("2024-10-26 23:00", periods=16, freq="15min", tz="UTC")
    .tz_convert("Europe/Berlin")
    .tz_localize(None)
)  # rows 4 to 7 are the first pass, and 8 to 11 the second


@pytest.mark.parametrize("overlap", ["skip", "replace", "error"])
@pytest.mark.parametrize("split", [6, 8, 9])
def test_a_piece_within_the_repeated_hour_follows_its_row(db, overlap, split):
    table = db.create_table("t", AUTUMN[:split], zone="Europe/Berlin")
    table.append(0, AUTUMN[split : split + 2], zone="Europe/Berlin", overlap=overlap)
    assert_array_equal(table.get(0), AUTUMN["value"][: split + 2])


@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_a_piece_sent_again_in_the_repeated_hour_is_refused(db, zone):
    table = db.create_table("t", AUTUMN[:7], zone=zone)
    with pytest.raises(DataError, match="cannot follow"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*came twice.*first time")
        table.append(0, AUTUMN[5:7], zone=zone)


@pytest.mark.parametrize("start", ["2024-10-22", "2024-03-26"])
def test_days_with_offsets_are_split_at_the_change(db, start):
    days = pd.date_range(start, periods=12, freq="D", tz="Europe/Berlin")
    table = db.create_table("t", log(days.astype(str))[:6], every="1 day")
    table.append(0, log(days.astype(str))[6:], every="1 day")
    assert_array_equal(table.times(0), utc(days))


def test_a_short_append_goes_by_its_distance_from_the_grid(db):
    options = {"every": "1 min", "missing": "keep", "overlap": "skip"}
    table = db.create_table("t", at_minutes([0, 1], [0, 1]))
    table.append(0, at_minutes([1.92, 4.08], [2, 4]), **options)
    with pytest.warns(DataWarning, match="1 sample moved on to a later step"):
        table.append(0, at_minutes([4.8], [5]), **options)
    assert_array_equal(table.get(0), [0, 1, 2, NAN, 4, 5])


def test_start_is_that_of_the_first_of_several_files(db, tmp_path):
    for number in 1, 2:
        (tmp_path / f"{number}.txt").write_text(f"{number}.5\n7.25\n3.5\n")
    table = db.create_table("t", [9.0], rate=1)
    for _ in range(2):
        table.insert(tmp_path / "*.txt", append=True, rate=1, start="2024-01-02", overlap="skip")
    assert table.get(0).tolist() == [9, 1.5, 7.25, 3.5, 2.5, 7.25, 3.5]
    assert table.times(0, 6) == np.datetime64("2024-01-02 00:00:05")


def test_samples_sent_again_from_a_rounded_start_are_stored_once(db):
    table = db.create_table("t", np.arange(100.0), rate=360)
    for end in range(107, 300, 7):
        start = table.times(0, end - 12)
        table.append(0, np.arange(end - 12.0, end), rate=360, start=start, overlap="skip")
        assert table.get(0).tolist() == list(range(end))


def test_a_zone_is_applied_once(db):
    times = pd.date_range("2024-07-01", periods=6, freq="h", tz="Asia/Tokyo")
    data = pd.DataFrame({"a": np.arange(6.0), "b": 7.5}, index=times)
    table = db.create_table("t", data[:2], channels="a,b", zone="Europe/Berlin")
    table.append(0, data.iloc[2], zone="Europe/Berlin")
    table.append(0, next(data[3:].itertuples()), zone="Europe/Berlin")
    table.append(0, [4, 7.5], times=str(times[4]), zone="Europe/Berlin")
    table.append(0, [5, 7.5], times="2024-06-30 22:00", zone="Europe/Berlin")
    assert_array_equal(table.times(0), utc(times))
    assert_array_equal(table.get(0), data.T)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2024-03-31 01:30", "2024-03-31 02:30"], {}, "row 1.*there was no 2024-03-31 02:30"),
        (["2024-03-01 01:00", "2024-03-01 02:00+01:00"], {}, "row 1.*some times have a zone"),
        (["2024-03-01", "2024-03-02"], {"rate": 2}, "rate is for samples without timestamps"),
        (["2024-03-01", "2024-03-02"], {"start": "2024-03-01"}, "start is for samples without"),
    ],
)
def test_times_that_cannot_be_as_the_options_say(db, times, options, message):
    with pytest.raises(DataError, match=message):
        db.create_table("t", log(times), zone="Europe/Berlin", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zone": "Europe/Berlim"}, "such as 'Europe/Berlin'"),
        ({"zone": "../x"}, "zone must be"),
        ({"rate": 0}, "rate must be"),
        ({"rate": NAN}, "rate must be"),
        ({"rate": 1, "start": "soon"}, "start must be"),
        ({"align": "day"}, "needs every or cut"),
        ({"align": "month", "cut": 2}, "align must be"),
        ({"max_gap": 2}, "needs missing = 'previous'"),
    ],
)
def test_bad_options(db, options, message):
    with pytest.raises(ProgrammingError, match=message):
        db.create_table("t", [1.0, 2, 3], **options)


def test_align(db):
    data, options = at_minutes([73, 78, 83, 88], [1, 2, 3, 5]), {"every": "10 min", "align": "hour"}
    table = db.create_table("t", data, **options)
    assert table.get(0).tolist() == [1.5, 4] and table.times(0, 0) == at_minutes([70], [0]).time[0]
    assert_array_equal(db.create_table("u", data, missing="keep", **options).get(0), [NAN, 1.5, 4])
    weeks = db.create_table("w", data, every="1 week", align="week", zone="Asia/Kolkata")
    assert weeks.times(0, 0) == np.datetime64("2024-02-25 18:30")


def test_a_logger_that_restarts_half_a_step_off_leaves_no_gaps(db):
    wobble = np.random.default_rng(0).uniform(-0.3, 0.3, 600)
    minutes = 10 * np.r_[0:300, 310.5:610.5] + wobble * (np.arange(600) > 0)
    table = db.create_table("t", at_minutes(minutes, range(600)), every="10 min", missing="keep")
    assert_array_equal(table.get(0), [*range(300), *[NAN] * 10, *range(300, 600)])


def test_a_drifting_clock_is_warned_of(db):
    for step, message in (10.02, "clock drifts"), (9.98, "averaged with another"):
        data = at_minutes(step * np.arange(1000), range(1000))
        with pytest.warns(DataWarning, match=message):
            db.create_table("t", data, every="10 minutes", missing="keep", replace=True)


@pytest.mark.parametrize(
    ("microseconds", "jitter", "advice"),
    [(3e8, 2e7, "5 minutes"), (1e6 / 256, 0, "1/256 s"), (1e6 / 11025, 0, "1/11025 s")],
)
def test_the_summary_advises_the_step_that_was_meant(db, caplog, microseconds, jitter, advice):
    steps, random = np.r_[0:3000, 3100:6000], np.random.default_rng(0)
    elapsed = (steps * microseconds + random.uniform(0, jitter, len(steps))).astype("m8[us]")
    data = log(np.datetime64("2024-03-01") + elapsed)
    with caplog.at_level(logging.INFO, "dumpydb"):
        db.create_table("t", data)
    assert f"every = '{advice}'" in caplog.text
    stored = db.create_table("u", data, every=advice, missing="keep").get(0)
    assert_array_equal(np.flatnonzero(~np.isnan(stored)), steps)


@pytest.mark.parametrize("rate", [256, 44_100, 1 / 60, 2_400_000])
def test_a_rate_is_not_rounded_however_many_appends_there_are(db, rate):
    table = db.create_table("t", [1.0], rate=rate, start="2024-03-01 10:00", zone="+01:00")
    for count in np.random.default_rng(0).integers(1, 500, 30):
        table.append(0, np.ones(count), rate=rate)
    elapsed = (table.times(0) - np.datetime64("2024-03-01 09:00")).astype(int)
    assert np.abs(elapsed - np.arange(len(elapsed)) * 1e6 / rate).max() <= 0.501


def test_audio_keeps_time_across_files_and_pauses(db, tmp_path):
    soundfile = pytest.importorskip("soundfile")
    for number in range(7):
        soundfile.write(tmp_path / f"{number}.wav", np.zeros(6301), 44_100)
    table = db.create_table("t", tmp_path / "0.wav")
    table.insert(tmp_path / "0.wav", append=True, start="2024-03-01")
    for _ in range(3):
        table.insert(tmp_path / "*.wav", append=True)
    assert table.times(0, 6301 + 3 * 44_100) == np.datetime64("2024-03-01 00:00:03")


@pytest.mark.parametrize(
    ("step", "rate"),
    [
        ("'3.90625 ms'", 256),
        ("INTERVAL '3.90625 ms'", 256),
        ("'1/360 s'", 360),
        ("INTERVAL '1 second' / 44100", 44_100),
        ("INTERVAL '1 second' * (1.0 / 5120)", 5120),
        ("'500 ns'", 2_000_000),
    ],
)
def test_a_step_in_a_statement_is_not_rounded(db, step, rate):
    select = f"SELECT time_at(with_times(?, '2024-03-01', {step}), ?)"
    (time,) = db.execute(select, [np.zeros(rate + 1, np.float32), rate]).fetchone()
    assert time == datetime.datetime(2024, 3, 1, 0, 0, 1)


HOLED = [NAN, 1, NAN, 3, NAN, NAN, NAN, 7, NAN]


@pytest.mark.parametrize(
    ("missing", "max_gap", "expected"),
    [
        ("previous", None, [NAN, 1, 1, 3, 3, 3, 3, 7, 7]),
        ("previous", 2, [NAN, 1, 1, 3, NAN, NAN, NAN, 7, 7]),
        ("previous", "3 min", [NAN, 1, 1, 3, 3, 3, 3, 7, 7]),
        ("previous", "179 s", [NAN, 1, 1, 3, NAN, NAN, NAN, 7, 7]),
        ("interpolate", "2 min", [1, 1, 2, 3, NAN, NAN, NAN, 7]),
        ("interpolate", 3, [1, 1, 2, 3, 4, 5, 6, 7]),
    ],
)
def test_filling(db, missing, max_gap, expected):
    table = db.create_table("t", at_minutes(range(9), HOLED), missing=missing, max_gap=max_gap)
    assert_array_equal(table.get(0), expected)


def test_a_log_of_changes_keeps_its_last_state_and_not_a_mean(db):
    options = {"every": "10 min", "missing": "previous"}
    table = db.create_table("t", at_minutes([0, 1, 33], [0, 1, 4]), **options)
    table.append(0, at_minutes([61], [9]), **options)
    assert table.get(0).tolist() == [0.5, 1, 1, 4, 4, 4, 9]


@pytest.mark.parametrize(
    ("missing", "max_gap", "expected"),
    [
        ("previous", None, 2),
        ("previous", 2, NAN),
        ("interpolate", "3 min", 8),
        ("interpolate", 2, NAN),
    ],
)
def test_an_append_fills_from_what_is_stored(db, missing, max_gap, expected):
    data = pd.concat(
        at_minutes(range(4), [1, v, NAN, NAN]).assign(k=k)
        for k, v in zip("ab", (5, 2), strict=True)
    )
    table = db.create_table("t", data.reset_index(drop=True), missing="keep")
    new, options = at_minutes([4, 5], [NAN, 10]), {"missing": missing, "max_gap": max_gap}
    table.insert(new, columns={"k": "b"}, append=True, **options)
    assert_array_equal(table.get(1), [1, 2, NAN, NAN, expected, 10])


def test_a_gap_that_stays_is_refused_by_a_fixed_length(db):
    table = db.create_table("t", [[1, NAN, 3], [4, 5, 6]], missing="previous")
    assert table.get([0, 1]).tolist() == [[1, 1, 3], [4, 5, 6]]
    with pytest.raises(DataError, match=r"position 0.*Only recordings have gaps"):
        table.insert([NAN, 2, 3], missing="previous")
