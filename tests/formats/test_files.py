"""Each binary, container and archive format, and the limits on what a file may claim."""

import gzip
import json
import pickle
import struct
import sys
import zipfile
from datetime import datetime

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.io

from dumpydb.common.model import Schema
from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats import inputs
from tests.formats.support import load

ROWS = np.random.default_rng(0).normal(size=(5, 8)).astype(np.float32)
SERIES = ROWS.tolist()


@pytest.mark.parametrize(
    "array", [ROWS, np.asfortranarray(ROWS), ROWS.astype(">f8"), ROWS[..., None]]
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert load((tmp_path / "a.npy").rename(tmp_path / "a.csv")).series == SERIES


def test_npy_shapes(tmp_path):
    path = tmp_path / "a.npy"
    for vector in ROWS[0], ROWS[0][:, None]:
        np.save(path, vector)
        assert (load(path).series, load(path).schema.series.fixed_length) == (SERIES[:1], None)
    np.save(path, ROWS.T)
    assert load(path, layout="columns").series == SERIES
    np.save(path, np.column_stack([range(5), ROWS]))
    assert load(path, label=0).columns == {"label": [0, 1, 2, 3, 4]}
    np.save(path, np.stack([-ROWS, ROWS], axis=1))
    assert load(path, channel=1).series == SERIES
    with pytest.raises(DataError, match=r"2 channels.*option channel"):
        load(path, channel=2)


def test_vector_formats(save):
    assert (
        load(save(b"".join(struct.pack("<i", 8) + r.tobytes() for r in ROWS), "a.fvecs")).series
        == SERIES
    )
    assert load(save(b"\2\0\0\0ab\2\0\0\0cd", "a.bvecs")).series == [[97, 98], [99, 100]]
    for name in "a.fbin", "a.bin":
        assert load(save(struct.pack("<II", 5, 8) + ROWS.tobytes(), name)).series == SERIES


def test_headerless_float32(save):
    path = save(ROWS.tobytes(), "a.bin")
    assert load(path, length=8).series == load(path, Schema.of_series(8)).series == SERIES
    assert load(path, length="any").series == [ROWS.ravel().tolist()]
    for options, message in ({}, "give length"), ({"length": 7}, "not a whole number of rows"):
        with pytest.raises(DataError, match=message):
            load(path, **options)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", np.savez_compressed),
        ("a.h5", write_hdf5),
        ("a.mat", lambda path, **arrays: scipy.io.savemat(path, arrays)),
    ],
)
def test_containers(tmp_path, name, write):
    path = tmp_path / name
    write(path, X=ROWS)
    assert load(path).series == SERIES
    write(path, X=ROWS, y=np.arange(5))
    with pytest.raises(DataError, match=r"'X', 'y'.*option dataset"):
        load(path)
    assert load(path, dataset="X").series == SERIES
    assert load(path, label="y").columns == {"label": [0, 1, 2, 3, 4]}


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "a.h5", x=ROWS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(NotSupportedError, match=r"dumpydb\[hdf5\]"):
        load(tmp_path / "a.h5")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Report"],
        [],
        [None, "date", "v"],
        *([None, datetime(2024, 1, d), d / 4] for d in (1, 2, 3)),
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    loaded = load(tmp_path / "a.xlsx")
    assert (loaded.series, loaded.times[0]) == ([[0.25, 0.5, 0.75]], datetime(2024, 1, 1))
    sheet["C5"] = "oops"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="sheet 'Data', line 5, column 3"):
        load(tmp_path / "a.xlsx")
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="expands"):
        load(tmp_path / "a.xlsx")


def test_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("set/a.csv", "1\n2\n")
    assert load(tmp_path / "a.zip").series == [[1, 2]]


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_parquet_and_arrow(tmp_path, write):
    path = str(tmp_path / "a")
    write(pa.table({"who": list("abcde"), "x": pa.array(SERIES, pa.list_(pa.float32(), 8))}), path)
    loaded = load(path)
    assert (loaded.series, loaded.columns) == (SERIES, {"who": list("abcde")})
    write(pa.table({"who": list("abab"), "t": [1, 1, 0, 0], "v": [1.0, 2, 3, 4]}), path)
    assert load(path).series == [[3, 1], [4, 2]]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(SERIES),
        json.dumps(SERIES, indent=2),
        "\n".join(map(json.dumps, SERIES)),
        json.dumps([{"values": row, "meta": {"n": 1}} for row in SERIES]),
        "\n".join(json.dumps({"target": row, "start": "2020-01-01"}) for row in SERIES),
        json.dumps({"version": 1, "data": SERIES}),
        json.dumps({"names": list("abcde"), "series": SERIES}),
        json.dumps(dict(zip("abcde", SERIES, strict=True))),
        json.dumps([[key, *row] for key, row in zip("abcde", SERIES, strict=True)]),
        json.dumps([{f"t{n}": v for n, v in enumerate(row)} for row in SERIES]),
        json.dumps(
            [{"key": f"k{k}", "t": t, "v": SERIES[k][t]} for t in range(8) for k in range(5)]
        ),
    ],
    ids=range(11),
)
def test_json(save, text):
    assert load(save(text, "a")).series == SERIES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[1, 2, 3],\n[4, 5 6]]", "line 2, column 7"),
        ("[[1, 2, 3], [4, 5, 6]", r"\] is missing"),
        ('[{"s": [1, 2]}, {"s": [1, "x"]}]', r"record 2, .*position 1: 'x' is not a number"),
        ("[[1, 2, 3], [4, null, 6]]", "record 2, .*position 1: the sample is missing"),
        ("[" * 100_000, "cannot be read as json"),
    ],
    ids=range(5),
)
def test_bad_json(save, text, message):
    with pytest.raises(DataError, match=message):
        load(save(text, "a.json"))


def test_ts(save):
    text = "# about\n@problemName x\n@classLabel true a b\n@data\n1,2,3:4,5,6:a\n7,8:9,?,11:b\n"
    path = save(text, "a.ts")
    loaded = load(path, channel=0)
    assert (loaded.series, loaded.columns) == ([[1, 2, 3], [7, 8]], {"label": ["a", "b"]})
    with pytest.raises(DataError, match="line 6, column 2, position 1: the sample is missing"):
        load(path, channel=1)
    with pytest.raises(DataError, match="line 7: the line does not have 3 fields"):
        load(save(text + "1,2:3,4\n", "a.ts"), channel=0)


def test_ts_with_timestamps(save):
    text = "@timeStamps true\n@classLabel true 1\n@data\n"
    text += "(2020-01-02 00:00:00,5),(2020-01-01 00:00:00,4):1\n"
    loaded = load(save(text, "a.ts"))
    assert (loaded.series, loaded.times) == ([[4, 5]], [datetime(2020, 1, 1), datetime(2020, 1, 2)])


def test_tsf(save):
    text = "@attribute who string\n@attribute start date\n@data\nT1:2020-01-01 00-30-00:1,2,3\n"
    loaded = load(save(text, "a.tsf"))
    assert loaded.series == [[1, 2, 3]]
    assert loaded.columns == {"who": ["T1"], "start": [datetime(2020, 1, 1, 0, 30)]}


def test_arff(save):
    numeric = "".join(f"@attribute att{n} numeric\n" for n in range(3))
    flat = (
        f"% about\n@relation r\n{numeric}@attribute kind {{a,'b c'}}\n@data\n1,2,3,a\n4,5,6,'b c'\n"
    )
    loaded = load(save(flat, "a.arff"))
    assert (loaded.series, loaded.columns) == ([[1, 2, 3], [4, 5, 6]], {"label": ["a", "b c"]})
    nested = f"@relation r\n@attribute r relational\n{numeric}@end r\n"
    nested += "@attribute k {a}\n@data\n'1,2,3\\n4,5,6',a\n"
    assert load(save(nested, "a.arff"), channel=1).series == [[4, 5, 6]]


def test_nothing_is_unpickled(save, tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1], [2, 3]], dtype=object))
    for path in tmp_path / "a.npy", save(pickle.dumps(SERIES), "a.dat"):
        with pytest.raises(DataError, match="never loaded"):
            load(path)


def test_headers_that_claim_too_much(save, tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 256)}
        np.lib.format.write_array_header_1_0(file, header)
    lies = (
        save(struct.pack("<II", 2**31, 256), "a.fbin"),
        save(struct.pack("<if", 2**30, 1), "a.fvecs"),
    )
    for path in tmp_path / "a.npy", *lies:
        with pytest.raises(DataError, match="damaged or cut short"):
            load(path)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9, 256), "f4", chunks=True)
    with pytest.raises(DataError, match="expands"):
        load(tmp_path / "a.h5")


def test_hdf5_does_not_reach_into_other_files(save, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (4,), "u1", external=[(str(save("abcd")), 0, 4)])
    with pytest.raises(DataError, match="other files"):
        load(tmp_path / "a.h5")


def test_compressed_input_may_expand_only_so_far(save, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "FREE_EXPANSION", 2**20)
    np.savez_compressed(tmp_path / "a.npz", np.zeros(2**20))
    for path in save(gzip.compress(b"0\n" * 2**21), "a.gz"), tmp_path / "a.npz":
        with pytest.raises(DataError, match="more than 250 times its size"):
            load(path)
