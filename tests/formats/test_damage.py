"""Whatever the bytes, a load gives finite series or a dumpydb.Error."""

import gzip
import io
import random

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.io

from dumpydb.errors import DataError, Error
from tests.formats.support import load

ROWS = np.arange(24.0).reshape(4, 6) ** 1.5
TABLE = pa.table({"who": list("abcd"), "series": ROWS.tolist()})


def write_hdf5(file):
    with h5py.File(file, "w") as container:
        container["x"] = ROWS


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


SAMPLES = {
    "wide.csv": b'name,t1,t2,t3\n"a",1.5,2,3\nb,4,5,6\n',
    "long.csv": b"k;date;v\na;02.01.2024;1,5\nb;02.01.2024;2\na;01.01.2024;3\nb;01.01.2024;4\n",
    "a.ts": b"@classLabel true a\n@data\n1,2,3:a\n4,5:a\n",
    "a.json": b'[{"k": "a", "s": [1, 2]}, {"k": "b", "s": [3]}]',
    "a.gz": gzip.compress(b"1\n2\n", mtime=0),
    "a.npy": written(lambda file: np.save(file, ROWS)),
    "a.npz": written(lambda file: np.savez_compressed(file, ROWS)),
    "a.parquet": written(lambda file: pq.write_table(TABLE, file)),
    "a.arrow": written(lambda file: pyarrow.feather.write_feather(TABLE, file)),
    "a.h5": written(write_hdf5),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_changed_bytes(save, name):
    chance, refused = random.Random(0), 0
    for _ in range(20):
        data = bytearray(SAMPLES[name])
        for _ in range(2):
            data[chance.randrange(len(data))] = chance.choice(b'\0\xff\n",x[')
        try:
            loaded = load(save(bytes(data[: chance.choice([len(data), len(data) // 2])]), name))
        except Error:
            refused += 1
        else:
            assert all(np.isfinite(row).all() for row in loaded.rows)
    assert refused


def test_a_mat_file_that_crashes_scipy(save):
    data = bytearray(written(lambda file: scipy.io.savemat(file, {"x": ROWS})))
    data[-ROWS.nbytes - 8] = 0  # the type of the values
    with pytest.raises(DataError, match="damaged"):
        load(save(bytes(data), "a.mat"))
