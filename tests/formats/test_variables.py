"""NetCDF, Zarr and xarray. Each load of a file starts a process, so most cases use objects."""

import datetime
import gzip
import json
import os
import shutil
import signal
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dumpydb
from dumpydb.common.control import Control
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.recordings import reading_process
from tests.formats.recorders import COUNTS, times_of, write_netcdf
from tests.formats.support import SHARED, load, needs_shared

DAYS = np.datetime64("2024-02-27", "ns") + np.arange(5) * np.timedelta64(1, "D")
CUBE = np.arange(30.0).reshape(2, 5, 3) ** 1.5
ROWS = [CUBE[lat, :, lon] for lat in range(2) for lon in range(3)]
DIMENSIONS = "lat", "time", "lon"


def grid():
    return xr.Dataset(
        {"t2m": (DIMENSIONS, CUBE), "land": (("lat", "lon"), np.ones((2, 3)))},
        {"time": DAYS, "lat": [10.5, 20.5], "lon": [1, 2, 3]},
    )


def test_netcdf_of_every_kind_is_unpacked_and_masked(tmp_path):
    forms = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"
    paths = [write_netcdf(tmp_path / form, form) for form in forms]
    (tmp_path / "NETCDF4.gz").write_bytes(gzip.compress(paths[-1].read_bytes()))
    expected = COUNTS / 2 + 1000
    expected[0, 3] = expected[1, 599] = np.nan
    loaded = load(tmp_path / "NETCDF*")
    assert_array_equal(loaded.rows, np.tile(expected, (5, 1)))
    assert loaded.columns == {"station": [7, 9] * 5}
    assert loaded.times == times_of(range(0, 600 * 3600, 3600), rate=1) * 10


def test_netcdf_groups_text_and_samples_never_written(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in ("obs", 3), ("site", 2), ("letters", 4):
            file.createDimension(name, size)
        time = file.createVariable("time", "i4", ("obs",))
        time.units, time[:] = "hours since 2024-01-01 00:00:00 +01:00", [1, 2, 3]
        name = file.createVariable("name", "S1", ("site", "letters"))
        name.cf_role, name[:] = (
            "timeseries_id",
            np.array([b"Oslo", b"Rio"]).view("S1").reshape(2, 4),
        )
        file.createVariable("level", "f4", ("obs", "site"))[:2] = [[1, 2], [3, 4]]
        file.createGroup("more").createVariable("level", "f4", ("obs",))[:] = [5, 6, 7]
    loaded = load(tmp_path / "a.nc", dataset="level")
    assert_array_equal(loaded.rows, [[1, 3, np.nan], [2, 4, np.nan]])
    assert loaded.columns == {"name": ["Oslo", "Rio"]}
    assert loaded.times[0] == datetime.datetime(2024, 1, 1)
    assert load(tmp_path / "a.nc", dataset="/more/level").series == [[5, 6, 7]]


def test_a_row_for_each_point(monkeypatch):
    for chunk in 4, 11, 100:
        monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", chunk)
        for data in grid(), grid().t2m, grid().isel(time=[3, 0, 4, 1, 2]):
            loaded = load(data)
            assert_array_equal(loaded.rows, ROWS)
            assert loaded.columns == {"lat": [10.5] * 3 + [20.5] * 3, "lon": [1, 2, 3] * 2}
            assert loaded.times == DAYS.astype("M8[us]").tolist() * 6


def test_several_variables():
    data = grid().assign(wind=-grid().t2m.transpose(), mean=("time", np.ones(5)))
    with pytest.raises(DataError, match=r"'t2m', 'wind', 'mean'.*option dataset"):
        load(data)
    assert load(data, dataset="mean").series == [[1] * 5]
    with pytest.raises(DataError, match="as in channels = 't2m,wind'"):
        load(data, channels="all")
    assert_array_equal(load(data, channels="t2m,wind").rows, [[row, -row] for row in ROWS])


def test_without_a_time_coordinate():
    loaded = load(xr.DataArray(CUBE, dims=DIMENSIONS))
    assert_array_equal(loaded.rows, ROWS)
    assert (loaded.times, loaded.columns["lon"]) == ([], [0, 1, 2] * 2)
    profiles = xr.DataArray(CUBE[0], dims=("depth", "cast"))
    assert_array_equal(load(profiles).rows, CUBE[0])
    assert_array_equal(load(profiles, time="depth").rows, CUBE[0].T)
    for mere_array in load(xr.DataArray(CUBE)), load(grid().t2m, channels="all"):
        assert_array_equal(mere_array.rows, load(CUBE).rows)


def test_calendars(summary):
    def series(calendar, days):
        time = "time", days, {"units": "days since 2024-02-28", "calendar": calendar}
        return xr.Dataset({"x": ("time", [1.0, 2, 3])}, {"time": time})

    for data in series("noleap", [0, 1, 2]), xr.decode_cf(series("noleap", [0, 1, 2])):
        assert [(time.month, time.day) for time in load(data).times] == [(2, 28), (3, 1), (3, 2)]
    assert load(series("360_day", [0, 1, 2])).times == []
    assert "without timestamps" in summary()
    with pytest.raises(DataError, match=r"no time at position 1\. Give time = 'none'"):
        load(series("standard", [0, np.nan, 2]))
    assert load(series("standard", [0, np.nan, 2]), time="none").series == [[1, 2, 3]]


def test_an_append_finds_rows_by_their_coordinates():
    table = dumpydb.connect().create_table("t", grid().isel(time=slice(3)), length="any")
    table.insert(grid().isel(time=slice(3, None), lat=[1, 0]).assign_coords(z=2), append=True)
    assert_allclose(table.get(list(range(6))), ROWS, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_zarr_as_a_directory_an_array_and_a_zip(tmp_path):
    grid().to_zarr(tmp_path / "a.zarr")
    shutil.make_archive(tmp_path / "inside", "zip", tmp_path / "a.zarr")
    shutil.make_archive(tmp_path / "around", "gztar", tmp_path, "a.zarr")
    loaded = load([tmp_path / name for name in ("*.zarr", "a.zarr/t2m", "*.zip", "*.tar.gz")])
    assert_array_equal(loaded.rows, ROWS * 4)
    assert loaded.columns["lon"] == [1, 2, 3] * 8


def test_zarr_without_named_dimensions_is_an_array(tmp_path):
    zarr.save_array(str(tmp_path / "a.zarr"), CUBE[0])
    zarr.save_group(str(tmp_path / "b.zarr"), x=CUBE[1])
    assert_array_equal(load(tmp_path / "*.zarr").rows, CUBE.reshape(10, 3))


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_zarr_chunk_that_is_cut_short(tmp_path):
    noise = np.random.default_rng(0).integers(0, 2**63, 500)
    xr.Dataset({"x": ("time", noise)}).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    chunk = tmp_path / "a.zarr" / "x" / "0"
    chunk.write_bytes(chunk.read_bytes()[:-100])
    with pytest.raises(DataError, match="cut short"):
        load(tmp_path / "a.zarr")


def test_a_pickle_in_a_zarr_store_is_not_run(tmp_path, save):
    fields = {"zarr_format": 2, "shape": [2], "chunks": [2], "dtype": "<f8", "order": "C"}
    rest = {"compressor": {"id": "pickle"}, "filters": None, "fill_value": None}
    save(json.dumps(fields | rest), ".zarray")
    save(f"cos\nmkdir\n(V{tmp_path / 'ran'}\ntR.", "0")
    with pytest.raises(DataError, match="pickle"):
        load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_netcdf_does_not_reach_into_other_files(tmp_path, save):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("x", (4,), "u1", external=[(str(save("1234", "other")), 0, 4)])
    with pytest.raises(DataError, match="points into other files"):
        load(tmp_path / "a.nc")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_that_is_cut_short(tmp_path, save, form):
    data = write_netcdf(tmp_path / "a.nc", form).read_bytes()
    with pytest.raises(DataError):
        load(save(data[:-8], "a.nc"))


def crash(path, where):
    os.kill(os.getpid(), signal.SIGSEGV)


def spin(path, where):
    while True:
        pass


@pytest.mark.parametrize(("opener", "outcome"), [(crash, "crashes"), (spin, "never finishes")])
def test_a_library_that_fails_takes_only_its_own_process(monkeypatch, opener, outcome):
    monkeypatch.setattr(reading_process, "PATIENCE_SECONDS", 0.1 if opener is spin else 60)
    process = reading_process.ReadingProcess(Control())
    with pytest.raises(DataError, match=f"a.nc is damaged.*{outcome}"):
        process.open(opener, "a.nc", 0, "a.nc", "NetCDF")
    process.close()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    zarr.save_array(str(tmp_path / "a.zarr"), CUBE[0])
    write_netcdf(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "xarray", None)
    for name, extra in ("a.nc", "netcdf"), ("a.zarr", "zarr"):
        with pytest.raises(NotSupportedError, match=rf"dumpydb\[{extra}\]"):
            load(tmp_path / name)


@needs_shared
@pytest.mark.parametrize("name", ["sgpmet.cdf", "ahccd.nc", "q_sim.nc"])
def test_real_netcdf(name):
    path = SHARED / "native" / "netcdf" / name
    facts = json.loads((SHARED / "native" / "facts.json").read_text())[f"netcdf/{name}"]
    rows = np.array(load(path, dataset=facts["variable"]).rows)
    assert rows.shape[1] == facts["dims"]["time"]
    assert (np.isnan(rows).sum(), np.nanmax(rows)) == (facts["masked"], facts["max"])
    assert_allclose(rows[0, :3], np.array(facts["first3"], float), rtol=1e-6)
