"""A sharded table reads its input as an ordinary one does."""

import dask.array as dask_array
import numpy as np
import pandas as pd
import pytest

from dumpydb import DataError
from dumpydb.distributed import ShardedTable

ROWS = np.random.default_rng(0).normal(size=(20, 16)).astype(np.float32)


@pytest.mark.parametrize("make", [np.asarray, dask_array.from_array])
def test_a_column_is_one_series(client, tmp_path, make):
    column = make(ROWS[7, :, None])
    assert ShardedTable.create(client, tmp_path / "one", column).get(0).tolist() == ROWS[7].tolist()
    assert len(ShardedTable.create(client, tmp_path / "a", column, layout="rows")) == 16
    table = ShardedTable.create(client, tmp_path / "b", make(ROWS[:, :, None]))
    assert table.knn(ROWS[7, :, None], k=1)[0].tolist() == [7]
    assert table.get(table.insert(column)).tolist() == [ROWS[7].tolist()]


def test_masks_are_kept(client, tmp_path):
    rows = np.ma.array(ROWS)
    rows[13, 4] = np.ma.masked
    with pytest.raises(DataError, match=r"row 13, position 4.*missing = 'skip'"):
        ShardedTable.create(client, tmp_path, list(rows))
    with pytest.raises(DataError, match="row 13 has NaN at position 4"):
        ShardedTable.create(client, tmp_path, dask_array.from_array(rows, (5, 16), asarray=False))
    assert len(ShardedTable.create(client, tmp_path, list(rows), missing="skip")) == 19


def test_queries_are_read_by_the_length_of_the_table(client, tmp_path):
    points = ROWS[:, :1]
    table = ShardedTable.create(client, tmp_path, points, layout="rows", normalize=False)
    assert table.knn(points[:3], k=1)[0].tolist() == [[0], [1], [2]]


def test_values_that_name_their_channels_go_by_name(client, tmp_path):
    rows = np.random.default_rng(0).integers(0, 99, (4, 2, 9)).astype(float)
    frames = [pd.DataFrame(row, ["flow", "heat"]) for row in rows]
    table = ShardedTable.create(client, tmp_path / "t", frames[:2], 2, channels="heat,flow")
    table.insert(frames[2:])
    np.testing.assert_array_equal(table.get(range(4)), rows[:, ::-1])
    assert table.knn(frames, 1)[0].ravel().tolist() == [0, 1, 2, 3]
