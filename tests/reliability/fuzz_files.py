"""Fuzzes the readers of files that are our own."""

import gzip
import io

import atheris
import numpy as np

with atheris.instrument_imports(include=["dumpydb.formats"]):
    import dumpydb.formats.load  # noqa: F401
    from dumpydb.api.guard import guarded

from tests.formats.support import load
from tests.reliability.fuzzing import fuzz


def _npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


_FILES = [
    (".csv", b'name,label,t1,t2,t3\n"a",x,1.5,2,3\nb,y,4,5,\n'),
    (".csv", b"k;date;v\na;02.01.2024;1,5\nb;02.01.2024;2\na;01.01.2024;3\nb;01.01.2024;4\n"),
    (".csv", b"time,a,b\n2024-01-01T00:00:00Z,1,2\n2024-01-01T00:00:01+01:00,3,4\n"),
    (".csv", b'id,series\n3,"[1, 2, 3]"\n4,"[4, 5]"\n'),
    (".tsv", b"1\t0.5\t0.25\t1e3\n2\t1\t2\tNaN\n"),
    (".txt", "# note\n 1 2  3\n4 5 6\n".encode("utf-16")),
    (".ts", b"@problemName p\n@classLabel true a b\n@data\n1,2,3:4,5,6:a\n4,?:5,6:b\n"),
    (".tsf", b"@attribute name string\n@attribute start date\n@data\nT1:2020-01-01 00-00-00:1,2\n"),
    (".arff", b"@relation r\n@attribute a numeric\n@attribute b real\n@data\n1,2\n3,4\n"),
    (".json", b'[{"k": "a", "s": [1, 2]}, {"k": null, "s": [3]}]'),
    (".jsonl", b"[1, 2, 3]\n[4, 5, 6]\n"),
    (".npy", _npy(np.arange(6.0).reshape(2, 3))),
    (".fvecs", b"\2\0\0\0" + np.float32([1, 2]).tobytes()),
    (".csv.gz", gzip.compress(b"1,2\n3,4\n", mtime=0)),
]


def fuzz_files(trials):
    suffixes = sorted({suffix for suffix, _ in _FILES})

    def attempt(data):
        path = trials.folder / f"input{suffixes[sum(data[:1]) % len(suffixes)]}"
        path.write_bytes(data[1:])
        assert all(np.isfinite(row).all() for row in guarded(load)(path).rows)

    seeds = [bytes([suffixes.index(suffix)]) + data for suffix, data in _FILES]
    fuzz(trials, "files", seeds, ["NaN", "inf", "1e39", "null", "2024-02-30", "id", "@"], attempt)
