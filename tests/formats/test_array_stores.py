"""How NetCDF and Zarr are decoded and read. Most cases do without the child, to save its start."""

import base64
import struct
import subprocess
import sys

import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy import nan
from numpy.testing import assert_array_equal

import dumpydb
from dumpydb.common.control import Control
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.recordings import array_stores, reading_process
from dumpydb.formats.recordings.memory_cap import OVER_THE_CAP
from tests.formats.support import load

IS_ZARR_2 = zarr.__version__.startswith("2.")


class SameProcess:
    def __init__(self, control):
        self.arrays = None

    def open(self, opener, path, size, where, form):
        self.arrays = opener(path, where)

    def close(self):
        pass

    def __getattr__(self, name):
        return getattr(self.arrays, name)


@pytest.fixture
def no_child(monkeypatch):
    monkeypatch.setattr(reading_process, "ReadingProcess", SameProcess)
    monkeypatch.setattr(array_stores, "_guard_codecs", lambda: None)


def write_array(path, values, dimensions=("time",), in_group=True, fill=0, chunks=None, **marks):
    """With zarr itself, in format 2."""
    how, values = {} if IS_ZARR_2 else {"zarr_format": 2}, np.array(values)
    if in_group:
        zarr.open_group(str(path.parent), mode="a", **how)
    layout = {"shape": values.shape, "chunks": chunks or values.shape, "dtype": values.dtype}
    array = zarr.open_array(str(path), mode="w", fill_value=fill, **layout, **how)
    array[...] = values
    array.attrs.update(marks | ({"_ARRAY_DIMENSIONS": list(dimensions)} if dimensions else {}))
    return path


def test_zeros_in_zarr_2_are_samples(tmp_path):
    write_array(tmp_path / "rain", [[0, 0, 1.5], [0, 2, 0]], ("site", "time"))
    write_array(tmp_path / "site", [0, 1], ("site",))
    write_array(tmp_path / "time", [0, 1, 2], units="days since 2024-01-01")
    db = dumpydb.connect()
    with pytest.warns(dumpydb.DataWarning, match="4 samples of 'rain'.*missing_values = '0'"):
        table = db.create_table("t", tmp_path)
    assert_array_equal(table.get([0, 1]), [[0, 0, 1.5], [0, 2, 0]])
    assert db.execute("SELECT site FROM t").fetchall() == [(0,), (1,)]
    assert table.times(0)[0] == np.datetime64("2024-01-01")


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("way", ["group", "member", "alone"])
def test_zarr_2_has_the_same_gaps_however_it_is_named(tmp_path, no_child, summary, way):
    def loaded(options=None, **how):
        path = write_array(tmp_path / "x", [0, -9, 3], in_group=way != "alone", **how)
        return load(tmp_path if way == "group" else path, **options or {}).rows[0]

    assert_array_equal(loaded(fill=-9), [0, nan, 3])
    assert_array_equal(loaded(_FillValue=-9), [0, nan, 3])
    assert_array_equal(loaded(_FillValue=0), [nan, -9, 3])
    assert_array_equal(loaded(fill=3, _FillValue=-9), [0, nan, nan])
    assert "fill value" not in summary()
    assert_array_equal(loaded(add_offset=273.15), np.array([0, -9, 3]) + 273.15)
    assert "missing_values = '273.15'" in summary()
    assert np.isnan(loaded({"missing_values": "273.15"}, add_offset=273.15)[0])
    assert "fill value" not in summary()


def test_zarr_without_named_dimensions_is_unpacked(tmp_path, no_child):
    packing = {"scale_factor": 0.5, "_FillValue": -9999}
    path = write_array(tmp_path / "x", [10, -9999, 0, 40], (), **packing)
    for named in path, tmp_path:
        assert_array_equal(load(named).rows, [[5, nan, 0, 20]])
    as_bytes = base64.b64encode(struct.pack("<d", -9)).decode()
    write_array(path, [1.0, -9, 3], (), _FillValue=as_bytes)
    assert_array_equal(load(path).rows, [[1, nan, 3]])


@pytest.mark.parametrize("chunks", [(12, 1, 2), (12, 5, 7), (1, 5, 7), (5, 2, 3), (4, 5, 1)])
@pytest.mark.parametrize("room", [7, 64])
def test_each_chunk_is_unpacked_once(tmp_path, no_child, monkeypatch, chunks, room):
    cube = np.arange(1, 421).reshape(12, 5, 7)
    write_array(tmp_path / "x", cube, ("time", "lat", "lon"), chunks=chunks)
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", room)
    decoded = []
    for codec in numcodecs.Blosc, numcodecs.Zstd:

        def decode(*arguments, plain=codec.decode, **options):
            decoded.append(1)
            return plain(*arguments, **options)

        monkeypatch.setattr(codec, "decode", decode)
    assert_array_equal(load(tmp_path).rows, cube.reshape(12, 35).T)
    assert len(decoded) == np.ceil(np.divide(cube.shape, chunks)).prod()


def test_a_gap_in_a_late_chunk_of_integers(tmp_path, no_child, monkeypatch):
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", 6)
    expected = np.arange(36.0).reshape(6, 6)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("site", 6), file.createDimension("time", 6)
        flow = file.createVariable("flow", "i2", ("site", "time"), chunksizes=(2, 3))
        flow.valid_max, flow[:] = np.int16(34), expected
    expected[5, 5] = nan
    assert_array_equal(load(tmp_path / "a.nc").rows, expected)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (np.array([0, -1], "i1"), [10, 100, 200, nan, 254]),
        (np.array([20, -6], "i1"), [nan, 100, 200, nan, nan]),
        (np.array([0, 255], "i2"), [10, 100, 200, nan, 254]),
        (np.array([100, 10], "i1"), [10, 100, -56, nan, -2]),
        (np.array([-60, -1], "i1"), [nan, nan, -56, nan, -2]),
    ],
)
def test_the_valid_range_of_bytes(tmp_path, no_child, limits, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 5)
        level = file.createVariable("level", "i1", ("time",), fill_value=-36)
        level.set_auto_maskandscale(False)
        level[:] = np.array([10, 100, 200, 220, 254], "u1").view("i1")
        level.setncattr("valid_range", limits)
    assert_array_equal(load(tmp_path / "a.nc").rows, [expected])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("kind", "calendar"), [("f8", "standard"), ("i4", "noleap")])
def test_a_time_that_was_never_written(tmp_path, no_child, kind, calendar):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", None)
        time = file.createVariable("time", kind, ("time",))
        time.units, time.calendar, time[:3] = "seconds since 2020-01-01", calendar, [0, 1, 2]
        file.createVariable("level", "f4", ("time",))[:] = [1, 2, 3, 4]
    with pytest.raises(DataError, match="no time at position 3"):
        load(tmp_path / "a.nc")
    assert load(tmp_path / "a.nc", time="none").series == [[1, 2, 3, 4]]


def test_the_option_value_takes_one_variable():
    data = xr.Dataset({"a": ("time", [1.0, 2]), "b": ("time", [3.0, 4])})
    assert load(data, value="b").series == [[3, 4]]
    with pytest.raises(DataError, match="channels = 'a,b' instead"):
        load(data, value=["a", "b"])
    assert load(data, channels="a,b").series == [[[1, 2], [3, 4]]]
    with pytest.raises(DataError, match="value and dataset"):
        load(data, value="a", dataset="b")


def test_a_codec_that_cannot_be_guarded_blames_the_version(monkeypatch):
    monkeypatch.delattr("numcodecs.registry.codec_registry")
    with pytest.raises(NotSupportedError, match=f"numcodecs {numcodecs.__version__}, in"):
        array_stores._guard_codecs.__wrapped__()


def test_memory_is_capped_where_the_system_ignores_the_limit():
    program = (
        "import resource, time; from dumpydb.formats.recordings.memory_cap import _peak, cap_memory"
        "\nresource.setrlimit = lambda *_: None; cap_memory(_peak() + 2**25)"
        "\ntime.sleep(0.1); print('within', flush=True); held = b'x' * 2**27; time.sleep(60)"
    )
    # Through a shell, as a child of this process would count its peak.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, program]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("within\n", OVER_THE_CAP)
    death = reading_process.ReadingProcess(Control())._death(OVER_THE_CAP)
    assert isinstance(death, DataError) and "more memory" in str(death)
