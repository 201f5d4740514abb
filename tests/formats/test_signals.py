"""WFDB, EDF, audio, miniSEED and TDMS."""

import datetime
import gzip
import io
import json
import random
import re
import subprocess
import sys

import edfio
import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

import dumpydb
from dumpydb.errors import DataError, NotSupportedError
from tests.formats.recorders import (
    COUNTS,
    RATE,
    START,
    WRITERS,
    times_of,
    write_audio,
    write_edf,
    write_miniseed,
    write_tdms,
    write_wfdb,
)
from tests.formats.support import SHARED, load, needs_shared

EPOCH = datetime.datetime(1970, 1, 1)
ECG = (COUNTS - 10) / 200
EXPECTED = {
    "a.hea": (ECG, ("I", "II"), EPOCH),
    "a.edf": (COUNTS / 2 + 1000, ("I", "II"), START),
    "a.bdf": (COUNTS / 2 + 1000, ("I", "II"), START),
    "a.wav": (COUNTS / 2**15, ("0", "1"), EPOCH),
    "a.flac": (COUNTS / 2**15, ("0", "1"), EPOCH),
    "a.mseed": (COUNTS, ("FDSN:XX_STA__H_H_E", "FDSN:XX_STA__H_H_N"), START),
    "a.tdms": (COUNTS, ("I", "II"), START),
}


def gaps(count):
    return np.full(count, np.nan)


def as_advised(path, refusal):
    """Loads with the option that `refusal` gives as its example."""
    with pytest.raises(DataError, match=refusal) as caught:
        load(path)
    option, value = re.search(r"as in (\w+) = '(.*?)'", str(caught.value)).groups()
    return load(path, **{option: value})


@pytest.mark.parametrize("name", WRITERS)
def test_values_names_and_times(tmp_path, monkeypatch, name):
    path, (values, channels, start) = WRITERS[name](tmp_path / name), EXPECTED[name]
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", 146)  # so that reads begin anywhere
    loaded = load(path)
    assert_allclose(loaded.rows, [values])
    assert (loaded.channels, loaded.times) == (channels, times_of(range(600), start))
    assert_allclose(load(path, channels=channels[::-1]).rows, [values[::-1]])
    assert_allclose(load(path, channel=1, cut="4 seconds").rows, values[1].reshape(3, 200))
    means = load(path, every="1 second").rows
    assert_allclose(means, [values.reshape(2, 12, RATE).mean(axis=2)], atol=1e-7)
    assert load(path, time="none").times == []


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_the_bytes_tell_the_format(tmp_path, monkeypatch, name):
    packed = gzip.compress(WRITERS[name](tmp_path / name).read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert_allclose(load("-", length="any").rows, [EXPECTED[name][0]])
    with pytest.raises(DataError, match="not headerless float32"):
        load(tmp_path / name, format="float32", length="any")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.hea", "wfdb", "wfdb"),
        ("a.edf", "edfio", "edf"),
        ("a.wav", "soundfile", "audio"),
        ("a.mseed", "pymseed", "mseed"),
        ("a.tdms", "nptdms", "tdms"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    path = WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(NotSupportedError, match=rf"dumpydb\[{extra}\]"):
        load(path)


def test_other_loads_import_none_of_the_libraries(save):
    program = (
        "import sys, dumpydb; dumpydb.connect().create_table('t', sys.argv[1]); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program, save("1\n2\n")], text=True)
    libraries = {"wfdb", "edfio", "soundfile", "pymseed", "nptdms", "xarray", "zarr", "netCDF4"}
    assert libraries & set(modules.split()) == set()


@pytest.mark.parametrize("name", WRITERS)
def test_damage_is_a_data_error(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    victim = path.with_suffix(".dat") if name == "a.hea" else path
    sound = victim.read_bytes()
    for size in 30, len(sound) // 3, len(sound) - 7:
        victim.write_bytes(sound[:size])
        with pytest.raises(DataError):
            load(path)
    victim.write_bytes(sound)
    chance, sound, refused = random.Random(0), path.read_bytes(), 0
    for _ in range(30):
        data = bytearray(sound)
        data[chance.randrange(min(len(data), 300))] = chance.choice(b"\0\xff9 ")
        path.write_bytes(data[: chance.choice([len(data), len(data), 10])])
        try:
            load(path)
        except DataError:
            refused += 1
    assert refused


def test_wfdb_keeps_its_gaps_unless_told_otherwise(tmp_path, summary):
    counts, expected = COUNTS.copy(), ECG.copy()
    counts[0, 5] = counts[:, -1] = -2048
    expected[0, 5] = expected[:, -1] = np.nan
    path = write_wfdb(tmp_path / "a.hea", counts, form="212", base_datetime=START)
    table = dumpydb.connect().create_table("t", path)
    assert_allclose(table.get(0), expected, rtol=1e-6)
    assert load(path).times[0] == START
    assert len(load(path, cut=100).rows) == 6 and "missing = 'skip'" in summary()
    assert load(path, cut=100, missing="skip").schema.series.fixed_length == 100
    assert load(path, missing="interpolate").rows[0][0, 5] == pytest.approx(ECG[0, [4, 6]].mean())
    with pytest.raises(DataError, match="position 5, channel 'I': the sample is missing"):
        load(path, missing="error")


@pytest.mark.parametrize("folder", ["plain", "a[1]::http"])
def test_any_file_of_a_record_names_it(tmp_path, folder):
    (tmp_path / "made").mkdir()
    write_wfdb(tmp_path / "made" / "a.hea")
    (tmp_path / "made").rename(tmp_path / folder)
    for name in "a.hea", "a.dat", "a":
        assert_allclose(load(tmp_path / folder / name).rows, [ECG])
    (tmp_path / folder / "a.dat").unlink()
    with pytest.raises(DataError, match=r"needs the file 'a\.dat'"):
        load(tmp_path / folder / "a.hea")


def test_wfdb_without_a_length_and_as_differences(save, monkeypatch):
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", 2)
    save(bytes([0, 1, 2, 255, 3]), "a.dat")
    for length in "", " 5":
        header = save(f"a 1 10{length}\na.dat 8 1 8 0 100\n", "a.hea")
        assert load(header).series == [[100, 101, 103, 102, 105]]


def test_wfdb_with_several_samples_a_frame(tmp_path):
    wfdb.wrsamp(
        "a",
        RATE,
        ["mV"] * 2,
        ["fast", "slow"],
        e_d_signal=[COUNTS[0], COUNTS[1, :200]],
        samps_per_frame=[3, 1],
        fmt=["16"] * 2,
        adc_gain=[1.0] * 2,
        baseline=[0] * 2,
        write_dir=str(tmp_path),
    )
    loaded = as_advised(tmp_path / "a.hea", "150 Hz: 'fast'; 50 Hz: 'slow'")
    assert_array_equal(loaded.rows, [COUNTS[:1]])
    assert loaded.times[3] == times_of([1], EPOCH)[0]


def test_wfdb_segments(tmp_path, save):
    write_wfdb(tmp_path / "s1.hea")
    write_wfdb(tmp_path / "s2.hea", COUNTS[:1, :100], ["II"])
    save(f"lay 2 {RATE} 0\n~ 0 200/mV 16 0 0 0 0 I\n~ 0 200/mV 16 0 0 0 0 II\n", "lay.hea")
    save(f"a/4 2 {RATE} 720\nlay 0\ns1 600\n~ 20\ns2 100\n", "a.hea")
    expected = [np.r_[ECG[0], gaps(120)], np.r_[ECG[1], gaps(20), ECG[0, :100]]]
    assert_allclose(load(tmp_path / "a.hea").rows, [expected])
    assert load(tmp_path / "*").columns == {"name": ["a"]}
    fixed = save(f"b/3 2 {RATE} 1205\ns1 600\n~ 5\ns1 600\n", "b.hea")
    assert_allclose(load(fixed, channel="I").rows, [np.r_[ECG[0], gaps(5), ECG[0]]])
    with pytest.raises(DataError, match="has segments itself"):
        load(save(f"c/1 2 {RATE} 600\nc 600\n", "c.hea"))


def test_edf_rates_and_repeated_names(tmp_path):
    path = write_edf(tmp_path / "a.edf", (RATE, 10), ("a,b", "slow"))
    assert as_advised(path, "50 Hz: 'a,b'; 10 Hz: 'slow'").channels == ("a,b",)
    assert_allclose(load(path, channel="slow").rows, [COUNTS[1, :120] / 2 + 1000])
    path = write_edf(path, names=("EEG", "EEG"), recording=edfio.Recording())
    loaded = load(path)
    assert loaded.channels == ("EEG", "EEG_2")
    assert loaded.times[0] == datetime.datetime.combine(EPOCH, START.time())


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_edf_with_annotations_and_a_pause(tmp_path, name):
    path = write_edf(tmp_path / name, annotations=[edfio.EdfAnnotation(1, None, "lights off")])
    values = COUNTS[0] / 2 + 1000
    assert load(path).channels == ("I", "II")
    data = path.read_bytes().replace(b"DF+C", b"DF+D")
    path.write_bytes(data.replace(b"+11\x14", b"+14\x14").replace(b"+10\x14", b"+13\x14"))
    loaded = load(path, channel=0)
    assert_allclose(loaded.rows, [np.r_[values[:500], gaps(150), values[500:]]])
    assert loaded.times == times_of(range(750))


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_gaps_and_overlaps(tmp_path, summary, version):
    east, north = COUNTS
    traces = [
        ("E", 0, RATE, east[:100]),
        ("E", 130.25, RATE, east[100:200]),
        ("N", 10, RATE, north[:50]),
        ("N", 40, RATE, north[30:90]),
    ]
    loaded = load(write_miniseed(tmp_path / "a", traces, version))
    expected = [np.r_[east[:100], gaps(30), east[100:200]], np.r_[gaps(10), north[:90], gaps(130)]]
    assert_array_equal(loaded.rows, [expected])
    assert loaded.times == times_of([*range(130), *(130.25 + np.arange(100))])
    assert "20 samples left out" in summary()


def test_miniseed_rates_and_a_pause_of_years(tmp_path):
    traces = [("E", 0, RATE, COUNTS[0]), ("E", 10**10, RATE, COUNTS[1]), ("Z", 0, 1, COUNTS[0])]
    loaded = as_advised(write_miniseed(tmp_path / "a", traces), "50 Hz.*1 Hz")
    assert_array_equal(loaded.rows, [[np.r_[COUNTS[0], gaps(1), COUNTS[1]]]])
    assert loaded.times[601] == times_of([10**10])[0]


def test_tdms_groups(tmp_path):
    fast, slow = {"wf_increment": 0.001}, {"wf_increment": 0.5, "wf_start_offset": 2.0}
    groups = {
        "fast": {"x": (COUNTS[0], fast), "y": (COUNTS[1, :500], fast)},
        "slow": {"x": (COUNTS[1], slow), "remark": (np.array(["a", "b"]), {})},
    }
    path = write_tdms(tmp_path / "a.tdms", groups)
    loaded = as_advised(path, "1000 Hz: 'fast/x', 'fast/y'; 2 Hz: 'slow/x'")
    assert_array_equal(loaded.rows, [[COUNTS[0], np.r_[COUNTS[1, :500], gaps(100)]]])
    loaded = load(path, dataset="slow")
    assert_array_equal(loaded.rows, COUNTS[1:])
    assert loaded.times == times_of(range(4, 604), EPOCH, 2)


def test_tdms_scales(tmp_path):
    scale = {"Scale_Type": "Linear", "Linear_Slope": 0.5, "Linear_Y_Intercept": 3.0}
    properties = {f"NI_Scale[0]_{name}": value for name, value in scale.items()}
    path = write_tdms(tmp_path / "a.tdms", {"run": {"x": (COUNTS[0], properties)}})
    assert_array_equal(load(path).rows, COUNTS[:1] / 2 + 3)
    write_tdms(path, {"run": {"x": (COUNTS[0], {"NI_Number_Of_Scales": 10**6})}})
    with pytest.raises(DataError, match="scales"):
        load(path)


def test_tdms_without_a_rate(tmp_path):
    times = times_of(np.arange(600) ** 2, rate=1)
    logged = {"when": (np.array(times, "M8[us]"), {}), "x": (COUNTS[0], {})}
    path = write_tdms(tmp_path / "a.tdms", {"one": logged, "two": logged})
    assert as_advised(path, "timestamps of their own").times == times
    assert load(path, time="none").channels == ("one/x", "two/x")
    loaded = load(write_tdms(path, {"one": {"x": (COUNTS[0], {})}}))
    assert (loaded.series, loaded.times) == ([COUNTS[0].tolist()], [])


def test_an_existing_table_takes_its_channels_by_name(tmp_path):
    db, path = dumpydb.connect(), write_edf(tmp_path / "a.edf", (10, RATE))
    db.execute("CREATE TABLE t (series SERIES CHANNELS (ii))")
    db.execute("COPY t FROM ?", [str(path)])
    assert_allclose(db.table("t").get(0), COUNTS[1:] / 2 + 1000)
    plain = db.create_table("plain", path, channel="II")
    assert_allclose(plain.get(plain.insert(path)[0]), COUNTS[1] / 2 + 1000)


def test_an_append_without_a_date_goes_on_from_the_end(tmp_path):
    db, path = dumpydb.connect(), write_audio(tmp_path / "a.wav")
    table = db.create_table("t", path)
    table.insert(path, append=True)
    assert_array_equal(table.get(0), np.tile(COUNTS, 2) / 2**15)
    db.execute("COPY t TO ? WITH (layout = 'long')", [str(tmp_path / "out.parquet")])
    assert load(tmp_path / "out.parquet", channels="all").times == times_of(range(1200), EPOCH)


def test_a_glob_without_dates_is_appended_file_after_file(tmp_path):
    for number in 1, 2:
        write_audio(tmp_path / f"a{number}.wav", COUNTS * number)
    db, both = dumpydb.connect(), np.c_[COUNTS, COUNTS * 2]
    table = db.create_table("t", tmp_path / "a1.wav")
    for _ in range(2):
        table.insert(tmp_path / "a?.wav", append=True)
    assert_array_equal(table.get(0), np.c_[COUNTS, both, both] / 2**15)
    assert table.times(0).tolist() == times_of(range(3000), EPOCH)
    named = db.create_table("named", tmp_path / "a?.wav", length="any")
    named.insert(tmp_path / "a?.wav", append=True)
    assert named.times(0).tolist() == named.times(1).tolist() == times_of(range(1200), EPOCH)


@needs_shared
def test_real_recordings():
    for name, facts in json.loads((SHARED / "native" / "facts.json").read_text()).items():
        for position, channel in enumerate(facts.get("channels", ())):
            loaded = load(SHARED / "native" / name, channel=position, time="none")
            (row,) = loaded.rows
            assert (len(row), np.isnan(row).sum()) == (channel["length"], channel.get("missing", 0))
            assert_allclose(row[:3], channel["first3"], rtol=1e-6, err_msg=name)
