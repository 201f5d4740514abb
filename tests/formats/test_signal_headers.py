"""Headers of signals that their libraries misread, or pass over, without an error."""

import datetime
import re
import struct
import warnings

import edfio
import nptdms
import numpy as np
import pymseed
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dumpydb
from dumpydb.common.control import Control
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import Job
from dumpydb.formats.file_options import Options
from dumpydb.formats.inputs import opened
from dumpydb.formats.recordings.edf import read_edf
from dumpydb.formats.scratch import Scratch
from tests.formats.recorders import (
    COUNTS,
    RATE,
    START,
    times_of,
    write_audio,
    write_edf,
    write_tdms,
)
from tests.formats.support import load

EPOCH = datetime.datetime(1970, 1, 1)


def samples(*counts):
    return np.array(counts, "<i2").tobytes()


@pytest.mark.parametrize(
    "gain",
    ["200/a.u.", "200/mmHg*s", "200/deg(C)", "2E2/\u00b0C", "+200", "200(1024.0)/mV", "0/mV"],
)
def test_wfdb_units_and_gains_in_any_spelling(save, gain):
    save(samples(1024, 1224, 824), "a.dat")
    header = save(f"a 1 250 3\na.dat 16 {gain} 12 1024 1024 0 0 lead 2\n", "a.hea")
    loaded = load(header, channels="all")
    assert (loaded.series, loaded.channels) == ([[[0, 1, -1]]], ("lead 2",))


def test_wfdb_rates_and_starts(save, summary):
    save(samples(200, 400, 600, 800), "a.dat")
    loaded = load(save("a 1 1e+03 3 12:30:05 01/03/2024\na.dat 16\n", "a.hea"))
    assert (loaded.series, loaded.times) == ([[1, 2, 3]], times_of(range(3), rate=1000))
    assert load(save("a 1 50 3 05-Feb-2020 11:39:16\na.dat 16\n", "a.hea")).times[0] == EPOCH
    assert "the start '05-Feb-2020 11:39:16' left out" in summary()


@pytest.mark.parametrize(
    ("header", "fault"),
    [
        ("a 1 2,5 3\na.dat 16", "line 1: '2,5' is not a rate"),
        ("a 1 250 3\n# note\na.dat 16 2,5/mV", "line 3: '2,5/mV' is not a gain"),
        ("a 1 250 3\na.dat 16 200/mm Hg 12 1024 0 0 0 ABP", "line 2: 'Hg' is not a whole number"),
    ],
)
def test_a_wfdb_field_that_makes_no_sense(save, header, fault):
    save(samples(1, 2, 3), "a.dat")
    with pytest.raises(DataError, match=fault):
        load(save(header, "a.hea"))


def test_wfdb_segments_in_different_units(save, summary):
    save(samples(200, 400), "s.dat")
    for name, gain in ("s1", "200/mV"), ("s2", "0.2/\u00b5V"), ("s3", "2/mmHg"):
        save(f"{name} 1 250 2\ns.dat 16 {gain} 12 0 0 0 0 II\n", f"{name}.hea")
    assert_allclose(load(save("a/2 1 250 4\ns1 2\ns2 2\n", "a.hea")).rows, [[1, 2, 1, 2]])
    assert load(save("a/2 1 250 4\ns1 2\ns3 2\n", "a.hea")).series == [[1, 2, 100, 200]]
    assert "'II' joins segments in 'mV' and 'mmHg'" in summary()


@pytest.mark.parametrize("length", ["", " 20"])
def test_wfdb_skew_with_several_samples_a_frame(save, monkeypatch, length):
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", 5)
    save(samples(*range(1, 41)), "a.dat")
    loaded = load(save(f"a 1 250{length}\na.dat 16x2:3 1/mV\n", "a.hea"))
    assert_array_equal(loaded.rows, [[*range(7, 41), *[np.nan] * 6]])


@pytest.mark.parametrize(
    "how", [{"format": "RF64"}, {"format": "W64"}, {"format": "WAVEX"}, {"endian": "BIG"}]
)
def test_every_kind_of_wav_that_is_cut_short(tmp_path, save, how):
    path = write_audio(tmp_path / "a.wav", **how)
    assert_array_equal(load(path).rows, [COUNTS / 2**15])
    with pytest.raises(DataError, match="claims 2,400 bytes of samples, but has 2,000"):
        load(save(path.read_bytes()[:-400], "a.wav"))


def test_what_a_wav_file_claims(tmp_path, save):
    def chunk(name, content):
        return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)

    def claiming(size, before=b""):
        return save(data[:36] + before + b"data" + struct.pack("<I", size) + data[44:], "a.wav")

    data = write_audio(tmp_path / "a.wav").read_bytes()
    tags = b"INFO" + chunk(b"ICMT", b"x" * 1000) + chunk(b"INAM", b"y" * 1000)
    for size, before in (2404, chunk(b"LIST", tags) + chunk(b"JUNK", b"odd")), (3 * 10**9, b""):
        with pytest.raises(DataError, match=f"claims {size:,} bytes"):
            load(claiming(size, before))
    for unknown in 0x7FFF0000, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF:
        assert_array_equal(load(claiming(unknown)).rows, [COUNTS / 2**15])


def test_flac_of_unknown_length(tmp_path, save, monkeypatch):
    monkeypatch.setattr("dumpydb.formats.scratch._MAX_CHUNK", 5000)
    counts = np.tile(COUNTS, 40)
    data = bytearray(write_audio(tmp_path / "a.flac", counts).read_bytes())
    data[22:26] = bytes(4)
    assert_array_equal(load(save(data, "a.flac")).rows, [counts / 2**15])
    data[len(data) // 2] ^= 0xFF
    with pytest.raises(DataError):
        load(save(data, "a.flac"))


@pytest.mark.parametrize(
    ("clock", "hours"), [(b"24.00.00", 24), (b"23.59.60", 24), (b" " * 8, 0), (b"25.00.00", 0)]
)
def test_edf_with_an_odd_start(tmp_path, save, summary, clock, hours):
    data = write_edf(tmp_path / "a.edf").read_bytes()
    loaded = load(save(data[:176] + clock + data[184:], "a.edf"))
    assert_allclose(loaded.rows, [COUNTS / 2 + 1000])
    assert loaded.times[0] == datetime.datetime(2024, 3, 1) + datetime.timedelta(hours=hours)
    assert ("not a time of day" in summary()) == (not hours)


def test_edf_dates_and_fractions_of_a_second(tmp_path, save):
    start = START.replace(microsecond=250_000)
    edf = edfio.read_edf(write_edf(tmp_path / "a.edf", annotations=[]))
    edf.starttime = start.time()
    edf.write(tmp_path / "b.edf")
    assert load(tmp_path / "b.edf").times[0] == start
    data = (tmp_path / "b.edf").read_bytes()
    assert load(save(data[:88] + b"ward 3".ljust(80) + data[168:], "b.edf")).times[0] == start


def test_edfio_is_given_nothing_to_warn_of(tmp_path, save):
    data = write_edf(tmp_path / "a.edf").read_bytes()
    job = Job(Options(), Scratch(Control()))
    path = save(data[:168] + b"01.01.99" + data[176:], "a.edf")  # at odds with the date of EDF+
    with warnings.catch_warnings(record=True) as caught, opened(str(path), job) as source:
        warnings.simplefilter("always")
        assert read_edf(source, job).times[:1].astype("M8[us]").tolist() == [START]
    assert [str(each.message) for each in caught] == []


def test_miniseed_with_a_drifting_clock(tmp_path):
    with open(tmp_path / "a.mseed", "wb") as file:
        for number in range(20):
            record = pymseed.MS3Record()
            record.sourceid, record.samprate, record.reclen = "FDSN:XX_S__H_H_Z", 100, 512
            record.encoding = pymseed.DataEncoding.STEIM2
            record.starttime = 10**18 + number * 1_004_000_000
            file.writelines(record.generate(data_samples=list(range(100)), sample_type="i"))
    with pytest.warns(dumpydb.DataWarning, match="drifts from its stated 100 Hz"):
        table = dumpydb.connect().create_table("t", tmp_path / "a.mseed")
    assert table.get(0).tolist() == list(range(100)) * 20
    assert table.times(0)[-1] == np.datetime64(10**15 + 19 * 1_004_000 + 990_000, "us")


def test_a_tdms_scale_that_cannot_be_applied(tmp_path):
    scale = {"NI_Scale[0]_Scale_Type": "Reciprocal"}
    channels = {"x": (COUNTS[0], scale), "y": (COUNTS[1], scale | {"NI_Scaling_Status": "scaled"})}
    path = write_tdms(tmp_path / "a.tdms", {"run": channels})
    with pytest.raises(DataError, match=r"'x' has a scale of the type 'Reciprocal'.*channels"):
        load(path)
    assert_array_equal(load(path, channels="y").rows, [COUNTS[1:]])
    with nptdms.TdmsWriter(str(path)) as writer:
        channel = nptdms.ChannelObject("run", "x", COUNTS[0])
        writer.write_segment([nptdms.GroupObject("run", scale), channel])
    with pytest.raises(DataError, match="'Reciprocal'"):
        load(path)


def test_a_tdms_table_is_applied_forwards_or_not_at_all(tmp_path):
    scale = {"NI_Scale[0]_Scale_Type": "Table"}
    for side, top in ("Pre_Scaled", 10.0), ("Scaled", 100.0):
        values = f"NI_Scale[0]_Table_{side}_Values"
        scale |= {f"{values}_Size": 2, f"{values}[0]": 0.0, f"{values}[1]": top}
    path = write_tdms(tmp_path / "a.tdms", {"run": {"x": (np.arange(4.0), scale)}})
    try:
        assert load(path).series == [[0, 10, 20, 30]]
    except NotSupportedError as error:
        assert "backwards" in str(error) and nptdms.__version_info__ < (1, 14)


@pytest.mark.parametrize(
    ("second", "doubt"),
    [
        ({"wf_start_time": np.datetime64(times_of([300])[0])}, None),
        ({"wf_start_offset": 6.0}, None),
        ({"wf_start_time": np.datetime64(times_of([400])[0])}, "position 300 that is +2 s off"),
        ({"wf_increment": 1.0}, "changes its rate"),
    ],
)
def test_tdms_segments_that_restate_their_timing(tmp_path, summary, second, doubt):
    first = {"wf_start_time": np.datetime64(START), "wf_increment": 1 / RATE, "wf_start_offset": 0}
    with nptdms.TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        for values, timing in zip(np.split(COUNTS[0], 2), (first, first | second), strict=True):
            writer.write_segment([nptdms.ChannelObject("run", "x", values, timing)])
    assert load(tmp_path / "a.tdms").times == times_of(range(600))
    assert doubt in summary() if doubt else "though" not in summary()


def test_tdms_units_of_time(tmp_path, summary):
    def stepping_in(unit):
        timing = {"wf_increment": 20.0, "wf_start_offset": 40.0, "wf_xunit_string": unit}
        return write_tdms(tmp_path / "a.tdms", {"run": {"x": (COUNTS[0], timing)}})

    assert load(stepping_in("ms")).times == times_of(range(2, 602), EPOCH)
    assert load(stepping_in("Hz")).times == []
    assert "'Hz' is not a known unit of time" in summary()


@pytest.mark.parametrize(
    "name", ["nptdms.TdmsFile._read_file", "nptdms.reader.TdmsReader._read_segment_metadata"]
)
def test_a_private_name_that_is_gone_blames_the_version(tmp_path, monkeypatch, name):
    path = write_tdms(tmp_path / "a.tdms")
    monkeypatch.delattr(name)
    with pytest.raises(NotSupportedError, match=re.escape(f"npTDMS {nptdms.__version__}, in")):
        load(path)
