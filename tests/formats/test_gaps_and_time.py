"""Missing samples, regular grids, durations and the order of time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dumpydb
from dumpydb.common.model import Schema
from dumpydb.errors import DataError, ProgrammingError
from tests.formats.support import load

NAN = np.nan
SMALL = 2**20  # a memory limit under which a few thousand samples take several chunks


def holed(shape, seed=0):
    generator = np.random.default_rng(seed)
    return np.where(generator.random(shape) < 0.02, NAN, generator.normal(size=shape))


def timed(values, step="h"):
    return pd.Series(values, pd.date_range("2024-03-01", periods=len(values), freq=step))


def assert_rows(loaded, rows):
    assert len(loaded.rows) == len(rows)
    for got, expected in zip(loaded.rows, rows, strict=True):
        assert_array_equal(got, np.array(expected), strict=False)


@pytest.mark.parametrize(
    ("data", "rows"),
    [
        (np.array([1, NAN, 2, NAN]), [[1, NAN, 2, NAN]]),
        (timed([NAN, 2, NAN]), [[NAN, 2, NAN]]),
        (timed([NAN]), [[NAN]]),
        ([[1, NAN], [2, 3]], [[1, NAN], [2, 3]]),
        ({"series": [[1, None], [2]]}, [[1, NAN], [2]]),
        (pd.DataFrame({"a": timed([1, 2]), "b": timed([3, NAN])}), [[1, 2], [3, NAN]]),
        (np.array([[1, NAN, 2], [3, NAN, NAN]]), [[1, NAN, 2], [3]]),
        (
            np.array([[[1, 2, NAN], [3, NAN, NAN]], [[1, 2, 3]] * 2]),
            [[[1, 2], [3, NAN]], [[1, 2, 3]] * 2],
        ),
    ],
)
def test_only_a_rectangle_has_padding_where_gaps_are_kept(data, rows):
    loaded = load(data, missing="keep")
    assert_rows(loaded, rows)
    assert loaded.schema.series.holds_recordings


def test_a_gap_in_series_of_fixed_length():
    assert load([[1, 2, 3]], Schema.of_series(3), missing="keep").series == [[1, 2, 3]]
    with pytest.raises(DataError, match=r"row 0, position 2.*SERIES\(3\).*TYPE SERIES.*'any'"):
        load([[1, 2, NAN]], Schema.of_series(3), missing="keep")


def test_each_policy_with_channels():
    cube = holed((5, 3, 4000))
    cube[:, :, -1], cube[2] = 0, 1
    assert_rows(load(cube, missing="keep", memory_limit=SMALL), cube)
    assert_rows(load(cube, missing="skip", memory_limit=SMALL), cube[2:3])
    filled = [pd.DataFrame(row.T).interpolate(limit_direction="both").to_numpy().T for row in cube]
    assert_allclose(load(cube, missing="interpolate", memory_limit=SMALL).rows, filled, atol=1e-12)
    step, channel = np.argwhere(np.isnan(cube[0].T))[0]
    with pytest.raises(DataError, match=f"row 0, position {step}, channel '{channel}'.*'keep'"):
        load(cube)


@pytest.mark.parametrize("shape", [(2, 5000), (2, 3, 5000)])
def test_a_cut_skips_only_pieces_with_a_gap(shape):
    rows = holed(shape)
    places = [(row, at) for row in (0, 1) for at in range(0, 4991, 7)]
    whole = [(row, at) for row, at in places if not np.isnan(rows[row, ..., at : at + 10]).any()]
    loaded = load(rows, cut=10, step=7, missing="skip", memory_limit=SMALL)
    assert list(zip(*loaded.columns.values(), strict=True)) == whole
    assert_rows(loaded, [rows[row, ..., at : at + 10] for row, at in whole])


@pytest.mark.parametrize("options", [{}, {"cut": 2}])
def test_skipping_everything_is_refused(options):
    with pytest.raises(DataError, match="leaves no series"):
        load([[1, NAN, 2], [3, NAN, 4]], missing="skip", **options)


def test_resampling_spreads_no_gap_needlessly():
    assert_rows(load([1, NAN, 3, 5], missing="keep", length=7), [[1, NAN, NAN, NAN, 3, 4, 5]])


@pytest.mark.parametrize("marks", ["-200,-999.9", [-200, -999.9], np.array([-999.9, -200])])
def test_marks_in_the_input_s_own_precision(save, marks):
    values, expected = [1, -200, -999.9, 2], [1, NAN, NAN, 2]
    path = save("\n".join(map(str, values)))
    for data in values, np.float32(values), path, {"series": [np.float32(values)]}:
        assert_rows(load(data, missing="keep", missing_values=marks), [expected])
    mixed = pd.DataFrame({"a": np.float32(values), "b": values})
    assert_rows(load(mixed, missing="keep", missing_values=marks, channels="all"), [[expected] * 2])
    assert load(np.int16([1, -200, 3]), missing="interpolate", missing_values=-200).series == [
        [1, 2, 3]
    ]


def test_words_as_marks(save):
    path = save("date,rain\n2024-01-01,ERR\n2024-01-02,ERR\n2024-01-03,2\n2024-01-04,-1\n")
    for data in path, pd.read_csv(path):
        assert_rows(load(data, missing="keep", missing_values="ERR,-1"), [[NAN, NAN, 2, NAN]])


def test_a_grid_agrees_with_pandas():
    generator, parts = np.random.default_rng(1), []
    for number in range(3):
        seconds = np.sort(generator.integers(0, 10**6, 6000))
        times = pd.Timestamp("2024-03-01") + pd.to_timedelta(seconds, "s")
        a, b = holed((2, 6000), number)
        parts.append(pd.DataFrame({"sensor": f"s{number}", "time": times, "a": a, "b": b}))
    data = pd.concat(parts, ignore_index=True)
    loaded = load(data, channels="a,b", every="7 minutes", missing="keep", memory_limit=SMALL)
    means = [p.set_index("time")[["a", "b"]].resample("7min", origin="start").mean() for p in parts]
    for row, expected in zip(loaded.rows, means, strict=True):
        assert_allclose(row, expected.to_numpy().T, atol=1e-12)
    assert loaded.times == [time for each in means for time in each.index]


def test_a_grid_keeps_a_steady_value_steady():
    data = timed([0.1] * 70).drop(timed([0] * 70).index[::9])
    assert set(load(data, every="5 hours").series[0]) == {0.1}


def test_holes_are_counted_or_become_missing(summary):
    data = timed(np.arange(20.0)).iloc[[*range(5), *range(7, 15), *range(16, 20)]]
    assert len(load(data).rows[0]) == 17
    assert "2 holes in time" in summary()
    assert "every = '1 hour'" in summary()
    assert load(data, every="1 hour", missing="interpolate").series == [list(range(20))]
    with pytest.raises(DataError, match="the step at 2024-03-01 05:00:00: the sample is missing"):
        load(data, every="1 hour")
    load(pd.DataFrame({"a": timed(range(30), "MS"), "b": timed(range(30), "MS")}))
    assert "hole" not in summary()


def test_grids_that_are_refused():
    with pytest.raises(DataError, match="would make 3,600,000,001 steps"):
        load(timed([1, 2]), every="1 us", missing="keep")
    with pytest.raises(DataError, match="every needs timestamps"):
        load([1, 2, 3], every="1 day")
    for every in 30, "1 month", "-1 day":
        with pytest.raises(ProgrammingError, match="every must be a duration"):
            load(timed([1, 2]), every=every)


def test_a_duration_counts_by_the_true_rate_of_rounded_timestamps():
    data = timed(np.arange(1000.0), "15625us")
    data.index = data.index.floor("ms")
    assert len(load(data, cut="2 s").rows[0]) == 128


def test_cut_by_duration():
    data = timed(np.arange(100.0))
    loaded = load(data, cut="1 day", step=pd.Timedelta(hours=12))
    assert loaded.series == [list(range(at, at + 24)) for at in range(0, 77, 12)]
    assert loaded.columns["source_time"] == list(data.index[:77:12])
    assert "source_time" not in load(data, Schema.of_series(24), cut=24).columns
    with pytest.raises(DataError, match="needs series with timestamps"):
        load(data.to_numpy(), cut="1 day")
    steps = {"a": timed(range(50)), "b": timed(range(50), "2h")}
    with pytest.raises(DataError, match="from 1 hour to 2 hours"):
        load(pd.concat(steps, names=["sensor", "time"]), cut="1 day")


@pytest.mark.parametrize(
    "form", ["frame", "dict", "records", "parquet", "csv", "clock", "epoch", "seconds", "span"]
)
def test_samples_nanoseconds_apart_are_put_in_order(tmp_path, summary, form):
    order = np.random.default_rng(0).permutation(40)
    nanos = 1_700_000_000 * 10**9 + 125 * order
    data = frame = pd.DataFrame({"time": nanos.astype("datetime64[ns]"), "value": order * 1.5})
    if form == "dict":
        data = {name: column.to_numpy() for name, column in frame.items()}
    elif form == "records":
        data = frame.to_dict("records")
    elif form == "span":
        frame["time"] -= frame["time"].min()
    elif form == "parquet":
        frame.to_parquet(data := tmp_path / "a.parquet")
    elif form != "frame":
        if form == "clock":
            frame.insert(0, "date", "2023-11-14")
        frame["time"] = {
            "csv": frame["time"],
            "clock": [f"22:13:20.{n % 10**9:09}" for n in nanos],
            "epoch": nanos,
            "seconds": [f"{n // 10**9}.{n % 10**9:09}" for n in nanos],
        }[form]
        frame.to_csv(data := tmp_path / "a.csv", index=False)
    assert load(data).series == [[n * 1.5 for n in range(40)]]
    assert "repeated" not in summary()


def minutes(*stamps):
    return {"time": np.datetime64("2024-01-01T00:00") + np.array(stamps, "m8[m]"), "v": stamps}


def test_a_file_that_begins_in_the_last_stored_step_goes_on_after_it():
    with dumpydb.connect() as db:
        table = db.create_table("t", minutes(3, 8, 13), every="10 minutes")
        with pytest.warns(dumpydb.DataWarning, match="1 sample left out"):
            table.insert(minutes(18, 23, 28, 33), every="10 minutes", append=True)
        for again in minutes(18, 23, 28, 33), minutes(38):
            with pytest.raises(dumpydb.DataError, match="already has its steps"):
                table.insert(again, every="10 minutes", append=True)
        assert table.get(0).tolist() == [5.5, 13, 25.5, 33]
        assert table.times(0).tolist() == minutes(3, 13, 23, 33)["time"].tolist()


def test_a_hole_at_the_seam_of_an_append_is_counted(caplog):
    with dumpydb.connect() as db, caplog.at_level("INFO", "dumpydb"):
        table = db.create_table("t", minutes(0, 1, 2))
        table.insert(minutes(3, 4, 5), append=True)
        assert "hole" not in caplog.text
        table.insert(minutes(60, 61, 62), append=True)
        assert "1 hole in time" in caplog.text
