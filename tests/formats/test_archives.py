"""Globs and archives of recordings, and bytes that must not pass for float32."""

import shutil
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dumpydb.errors import DataError
from tests.formats.recorders import COUNTS, RATE, write_audio, write_miniseed, write_wfdb
from tests.formats.support import load

WAVE = np.sin(np.arange(4000) / 17) + np.random.default_rng(0).normal(0, 0.05, 4000)


@pytest.mark.parametrize("form", ["glob", "zip", "gztar"])
def test_each_record_is_loaded_once(tmp_path, form):
    folder = tmp_path / "set"
    folder.mkdir()
    write_wfdb(folder / "r10.hea", COUNTS[:, :100]), write_wfdb(folder / "r2.hea")
    (folder / "r2.atr").write_bytes(b"\0\xfc\3\4")
    (folder / "RECORDS").write_text("r2\nr10\n")
    path = folder / "r*"
    if form != "glob":
        path = shutil.make_archive(tmp_path / "set", form, tmp_path, "set")
        assert_allclose(load(path, dataset="set/r2.dat").rows, [(COUNTS - 10) / 200])
    loaded = load(path)
    assert (loaded.columns, loaded.channels) == ({"name": ["r2", "r10"]}, ("I", "II"))
    assert_allclose(loaded.rows[1], (COUNTS[:, :100] - 10) / 200)


def test_a_pattern_picks_members(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in ("b.txt", "3\n4\n"), ("a.txt", "1\n2\n"), ("notes.md", "Read me"):
            archive.writestr(name, text)
    with pytest.raises(DataError, match=r"as in dataset = '\*\.txt'"):
        load(path)
    loaded = load(path, dataset="*.txt")
    assert (loaded.series, loaded.columns) == ([[1, 2], [3, 4]], {"name": ["a", "b"]})
    with pytest.raises(DataError, match="Nothing in"):
        load(path, dataset="*.csv")


def test_a_member_cannot_leave_its_store(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(".zgroup", '{"zarr_format": 2}')
        archive.writestr("x/../../outside", "")
    with pytest.raises(DataError, match="leads out of it"):
        load(tmp_path / "a.zip")


def test_a_tar_that_is_cut_between_members(tmp_path, save):
    (tmp_path / "set").mkdir()
    write_audio(tmp_path / "set" / "a.wav"), write_audio(tmp_path / "set" / "b.wav")
    shutil.make_archive(tmp_path / "set", "tar", tmp_path / "set")
    data = (tmp_path / "set.tar").read_bytes()
    with pytest.raises(DataError):
        load(save(data[: data.index(b"./b.wav")], "short.tar"))


def test_channels_of_other_names_join_by_position(tmp_path):
    for day, codes in ("061", "EN"), ("062", "12"):
        traces = [(code, 0, RATE, row) for code, row in zip(codes, COUNTS, strict=True)]
        write_miniseed(tmp_path / f"STA.{day}", traces)
    with pytest.raises(DataError, match="option channels, by name or by position"):
        load(tmp_path / "STA.*")
    loaded = load(tmp_path / "STA.*", channels="0,1")
    assert_array_equal(loaded.rows, [COUNTS] * 2)
    assert loaded.columns == {"name": ["STA.061", "STA.062"]}


@pytest.mark.parametrize("head", [b"\x89PNG", b"OggS", b"GRIB", b"\x28\xb5\x2f\xfd"])
def test_a_known_signature_is_not_float32(save, head):
    path = save(head + WAVE.astype("<f4").tobytes(), "a.bin")
    for options in {}, {"length": "any"}, {"length": "any", "format": "float32"}:
        with pytest.raises(DataError, match="convert it"):
            load(path, **options)


@pytest.mark.parametrize(
    "values",
    [
        WAVE,
        WAVE.astype("f4").astype("f8"),
        WAVE.astype(">f4"),
        (WAVE * 100).astype("i2"),
        (WAVE * 20000).astype("i2"),
        (WAVE * 20000 + 30000).astype("i4"),
        np.random.default_rng(0).integers(0, 256, 4000, np.uint8),
    ],
)
def test_other_numbers_are_not_float32(save, values):
    with pytest.raises(DataError, match="no sense as float32"):
        load(save(values.tobytes(), "a.bin"), length="any")


def test_unusual_float32_still_loads(save):
    bell, marked = np.exp(-(np.linspace(-12, 12, 4000) ** 2)), np.where(WAVE > 0, 9.97e36, WAVE)
    for values in WAVE * 1e-21, WAVE * 1e30, bell, marked, np.zeros(8), np.full(8, 1.5):
        values = values.astype("<f4")
        assert_array_equal(load(save(values.tobytes(), "a.f32"), length="any").rows, [values])
    tiny = (WAVE * 1e-40).astype("<f4")
    path = save(tiny.tobytes(), "a.bin")
    with pytest.raises(DataError, match="give format = 'float32'"):
        load(path, length="any")
    assert_array_equal(load(path, length="any", format="float32").rows, [tiny])
