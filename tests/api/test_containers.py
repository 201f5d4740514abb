"""The same numbers mean the same, whatever holds them and whichever way they come in."""

import json
import subprocess
import sys
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dumpydb import DataError, ProgrammingError

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning",  # np.matrix
    "ignore:Warning. converting a masked element",
)

ROWS = np.random.default_rng(0).integers(-400, 400, (6, 16)) / 8  # exact in float32
ONE = ROWS[2]
DAYS = pd.date_range("2024-01-01", periods=16)
HIDDEN = 999.0  # what lies under a mask


def masked(values):
    return np.ma.array(np.nan_to_num(values, nan=HIDDEN), mask=np.isnan(values))


def listed(values, missing=None):
    return [missing if np.isnan(value) else float(value) for value in values]


def objects(items):
    array = np.empty(len(items), object)
    for position, item in enumerate(items):
        array[position] = item
    return array


def saved(values):
    np.save("saved.npy", values)
    return "saved.npy"


def as_text(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


def cases(**makers):
    return [pytest.param(make, id=name) for name, make in makers.items()]


# Each makes a container from a vector in which NaN stands for a missing sample.
ONE_SERIES = cases(
    array=lambda v: v,
    column=lambda v: v[:, None],
    matrix=lambda v: np.matrix(v).T,
    masked=masked,
    masked_column=lambda v: masked(v[:, None]),
    masked_objects=lambda v: masked(v).astype(object),
    masked_scalars=lambda v: list(masked(v)),
    masked_cells=lambda v: [[sample] for sample in masked(v)],
    with_none=listed,
    with_na=lambda v: listed(v, pd.NA),
    decimals=lambda v: [sample and Decimal(sample) for sample in listed(v)],
    cells=lambda v: [[sample] for sample in listed(v)],
    objects=lambda v: objects(listed(v)),
    records=lambda v: masked(v).view([("level", "f8")]),
    pandas=lambda v: pd.Series(v, DAYS),
    pandas_nullable=lambda v: pd.Series(listed(v), dtype="Float64"),
    pandas_array=lambda v: pd.array(listed(v), dtype="Float64"),
    pandas_objects=lambda v: pd.Series(listed(v, pd.NA), dtype=object),
    pandas_frame=lambda v: pd.DataFrame(v),
    pandas_dated=lambda v: pd.DataFrame({"level": v}, DAYS),
    pandas_newest_first=lambda v: pd.DataFrame({"level": v}, DAYS)[::-1],
    pandas_with_time=lambda v: pd.DataFrame({"time": DAYS, "level": v}),
    polars=lambda v: pl.Series(listed(v)),
    polars_frame=lambda v: pl.DataFrame({"level": listed(v)}),
    polars_with_time=lambda v: pl.DataFrame({"time": DAYS.to_numpy(), "level": listed(v)}),
    arrow=lambda v: pa.array(listed(v)),
    arrow_chunks=lambda v: pa.chunked_array([listed(v[:5]), listed(v[5:])], pa.float64()),
    arrow_scalars=lambda v: list(pa.array(listed(v))),
    arrow_table=lambda v: pa.table({"level": listed(v)}),
)
# And these from a matrix with one series a row.
SEVERAL = cases(
    array=lambda m: m,
    matrix=np.matrix,
    channel_first=lambda m: m[:, None],
    channel_last=lambda m: m[:, :, None],
    columns=lambda m: list(m[:, :, None]),
    masked=masked,
    masked_rows=lambda m: list(masked(m)),
    masked_3d=lambda m: masked(m[:, :, None]),
    masked_columns=lambda m: list(masked(m[:, :, None])),
    masked_channels=lambda m: [[row] for row in masked(m)],
    masked_scalars=lambda m: [list(row) for row in masked(m)],
    masked_objects=lambda m: objects(list(masked(m))),
    masked_records=lambda m: np.ma.array(
        masked(m).data.view([("x", "f8", 16)])[:, 0], mask=np.isnan(m).view([("x", "?", 16)])[:, 0]
    ),
    masked_dict=lambda m: {"x": masked(m)},
    masked_dicts=lambda m: [{"x": row} for row in masked(m)],
    masked_pandas=lambda m: pd.Series(objects(list(masked(m)))),
    lists=lambda m: [listed(row) for row in m],
    objects=lambda m: np.array([listed(row, pd.NA) for row in m], object),
    pandas=pd.DataFrame,
    pandas_nullable=lambda m: pd.DataFrame(m).astype("Float64"),
    pandas_rows=lambda m: [pd.Series(listed(row), dtype="Float64") for row in m],
    pandas_frames=lambda m: [pd.DataFrame({"level": row}) for row in m],
    pandas_cells=lambda m: pd.DataFrame({"x": objects(list(m[:, :, None]))}),
    pandas_dated=lambda m: pd.DataFrame(m.T, DAYS, list("abcdef")),
    polars=lambda m: pl.DataFrame(m).fill_nan(None),
    polars_lists=lambda m: pl.Series([listed(row) for row in m]),
    arrow_lists=lambda m: pa.array([listed(row) for row in m]),
    arrow_table=lambda m: pa.table({"series": [listed(row) for row in m]}),
)
ONE_IN_A_FILE = cases(
    npy=lambda v: saved(v[:, None]),
    csv=lambda v: as_text("a.csv", "level\n" + "\n".join(map(str, v))),
    json=lambda v: as_text("a.json", json.dumps([[sample] for sample in listed(v)])),
)


def with_gap(values, *place):
    values = values.copy()
    values[place] = np.nan
    return values


def stored(table):
    return [row.tolist() for row in table.get(range(len(table)))]


@pytest.fixture
def rows(db):
    return db.create_table("rows", ROWS, normalize=False)


@pytest.mark.parametrize("make", ONE_SERIES + ONE_IN_A_FILE)
def test_one_series_is_one_row(db, rows, make):
    recordings = db.create_table("recordings", make(ONE))
    recordings.insert(make(ONE))
    assert stored(recordings) == [ONE.tolist()] * 2
    assert recordings.insert([1.0, 2.0]).tolist() == [2]  # so the column has no length
    assert rows.get(rows.insert(make(ONE))).tolist() == [ONE.tolist()]


@pytest.mark.parametrize("make", ONE_SERIES)
def test_one_series_is_one_query_or_value(db, rows, make):
    distances = np.linalg.norm(ROWS - ONE, axis=1)
    order = np.argsort(distances).tolist()
    assert rows.knn(make(ONE), k=6)[0].tolist() == order
    assert rows.within(make(ONE), 0.1)[0].tolist() == [2]
    recording = db.create_table("recording", ROWS.ravel())
    assert recording.match(make(ONE), k=1)[1].tolist() == [32]

    def run(statement):
        return db.execute(statement, [make(ONE)]).fetchall()

    assert run("SELECT KNN 1 id FROM rows NEAR ?") == [(2,)]
    assert run("SELECT KNN 1 start FROM recording MATCHING ?") == [(32,)]
    assert run("SELECT mean(?)") == [(pytest.approx(ONE.mean()),)]
    run("UPDATE rows SET series = ? WHERE id = 0")
    db.executemany("INSERT INTO rows (series) VALUES (?)", [[make(ONE)]] * 2)
    assert rows.get([0, 6, 7]).tolist() == [ONE.tolist()] * 3


@pytest.mark.parametrize("make", ONE_SERIES)
@pytest.mark.parametrize("position", [5, 15])
def test_a_query_or_value_with_a_gap_is_refused(db, rows, make, position):
    value = make(with_gap(ONE, position))
    for search in rows.knn, rows.match:
        with pytest.raises(DataError, match=f"NaN at position {position}"):
            search(value)
    for statement in (
        "SELECT KNN 1 FROM rows NEAR ?",
        "INSERT INTO rows (series) VALUES (?)",
        "UPDATE rows SET series = ?",
    ):
        with pytest.raises(DataError, match=f"NaN at position {position}"):
            db.execute(statement, [value]).fetchall()
    assert db.execute("SELECT mean(:s), euclidean(:s, :s)", {"s": value}).fetchone() == (None, None)
    assert stored(rows) == ROWS.tolist()


@pytest.mark.parametrize("make", ONE_SERIES + ONE_IN_A_FILE)
def test_a_gap_in_one_series_is_refused_with_an_option_that_works(db, make):
    data = make(with_gap(ONE, 5))
    with pytest.raises(DataError, match=r"the sample is missing.*missing = 'interpolate'"):
        db.create_table("t", data)
    filled = [*ONE[:5], (ONE[4] + ONE[6]) / 2, *ONE[6:]]
    assert stored(db.create_table("t", data, missing="interpolate")) == [filled]


@pytest.mark.parametrize("make", SEVERAL)
def test_several_series(db, rows, make):
    assert stored(db.create_table("t", make(ROWS))) == ROWS.tolist()
    assert rows.knn(make(ROWS), k=1)[0].tolist() == [[row] for row in range(6)]
    assert rows.match(make(ROWS), k=1)[0].tolist() == [[row] for row in range(6)]
    with pytest.raises(DataError, match="Query 3 has NaN at position 5"):
        rows.knn(make(with_gap(ROWS, 3, 5)))


@pytest.mark.parametrize("make", SEVERAL + cases(npy=saved))
def test_a_gap_among_several_is_refused_with_an_option_that_works(db, make):
    data = make(with_gap(ROWS, 3, 5))
    with pytest.raises(DataError, match=r"the sample is missing.*missing = 'skip'"):
        db.create_table("t", data)
    assert stored(db.create_table("t", data, missing="skip")) == np.delete(ROWS, 3, 0).tolist()


@pytest.mark.parametrize("make", SEVERAL + cases(npy=saved))
def test_padding(db, make):
    data = make(with_gap(ROWS, 3, slice(9, None)))
    right = [row[: 9 if number == 3 else 16] for number, row in enumerate(ROWS.tolist())]
    assert stored(db.create_table("any", data, length="any")) == right
    table = db.create_table("t", data)
    if not isinstance(data, str):
        with pytest.raises(DataError, match="Query 3 has NaN at position 9"):
            table.match(data, k=1)
    table.insert(data)
    assert stored(table) == right * 2
    with pytest.raises(DataError, match="the sample is missing"):
        db.create_table("fixed", length=16).insert(data)


@pytest.mark.parametrize(
    "make",
    cases(
        column=lambda v: v[:, None],
        cells=lambda v: [[sample] for sample in v],
        pandas=lambda v: pd.DataFrame({"level": v}),
        polars=lambda v: pl.DataFrame({"level": v}),
    )
    + ONE_IN_A_FILE,
)
def test_a_column_is_many_series_where_that_is_said(db, make):
    right = [[sample] for sample in ONE]
    assert stored(db.create_table("resized", make(ONE), length=1)) == right
    table = db.create_table("t", make(ONE), layout="rows", normalize=False)
    table.insert(make(ONE))
    assert stored(table) == right * 2
    if not isinstance(queries := make(ONE[:3]), str):
        assert table.knn(queries, k=1)[0].tolist() == [[0], [1], [2]]


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_unequal_series_with_one_channel(db, shape):
    parts = [ROWS[0, :9], ROWS[1], ROWS[2, :1]]
    table = db.create_table("t", [part.reshape(shape) for part in parts])
    assert stored(table) == [part.tolist() for part in parts]
    patterns = [part.reshape(shape) for part in parts[:2]]
    assert table.match(patterns, k=1)[0].tolist() == [[0], [1]]


@pytest.mark.parametrize("data", [[ROWS[:3], ROWS[3:]], [ROWS[:3], ROWS[3:, :2]]])
def test_a_list_of_series_with_channels_gives_all_or_one(db, data):
    assert stored(db.create_table("every", data)) == [part.tolist() for part in data]
    assert stored(db.create_table("t", data, channel=1)) == [part[1].tolist() for part in data]


def test_text_among_numbers_is_placed(rows):
    with pytest.raises(DataError, match="row 1 of the data; got text at position 2"):
        rows.insert([[1, 2, 3], [4, 5, "6"]])


def test_patterns_in_a_frame_have_no_label(db):
    walks = np.hstack([np.zeros((6, 1)), ROWS])
    table = db.create_table("t", walks)
    ids, starts, _ = table.match(pd.DataFrame(walks[:, :12]), k=1)
    assert (ids.ravel().tolist(), starts.ravel().tolist()) == ([*range(6)], [0] * 6)


def test_a_frame_as_wide_as_the_series_has_one_query_a_row(db):
    tall = np.random.default_rng(1).normal(size=(50, 4))
    table, frame = db.create_table("t", tall), pd.DataFrame(tall, columns=list("wxyz"))
    for search in table.knn, table.match:
        assert search(frame, k=1)[0].ravel().tolist() == list(range(50))


def second_masked(values):
    return np.ma.array(values, mask=[False, True, False])


@pytest.mark.parametrize(
    "values",
    [[1, 2, 3], [0.5, 1.5, 2.5], ["a", "b", "c"], [True, True, False], [datetime(2024, 1, 2)] * 3],
)
@pytest.mark.parametrize(
    "make",
    cases(
        masked=second_masked,
        masked_scalars=lambda v: list(second_masked(v)),
        masked_column=lambda v: second_masked(v)[:, None],
        pandas=lambda v: pd.DataFrame({"c": pd.array([v[0], None, v[2]])}),
        polars=lambda v: pl.DataFrame({"c": [v[0], None, v[2]]}),
        arrow=lambda v: pa.table({"c": [v[0], None, v[2]]}),
    ),
)
def test_a_missing_scalar_is_null(db, make, values):
    db.create_table("t", ROWS[:3], columns={"c": make(values)})
    assert db.execute("SELECT c FROM t").fetchall() == [(values[0],), (None,), (values[2],)]
    db.create_table("u", ROWS[:3], columns={"c": values})
    found = db.execute("SELECT c FROM u WHERE c IN ?", [make(values)]).fetchall()
    assert found == [(value,) for value in values if value in values[::2]]


@pytest.mark.parametrize("make", [np.array, pd.Series, pl.Series, pa.array])
def test_nan_in_a_scalar_column_is_null(db, make):
    db.create_table("t", ROWS[:2], columns={"c": make([0.5, np.nan])})
    assert db.execute("SELECT count(c) FROM t").fetchall() == [(1,)]


@pytest.mark.parametrize(
    "value", [np.ma.masked, np.ma.array(5, mask=True), pd.NA, pa.scalar(None, pa.int64())]
)
def test_a_missing_parameter_is_null(db, value):
    assert db.execute("SELECT ?", [value]).fetchall() == [(None,)]


@pytest.mark.parametrize(
    "ids",
    [
        second_masked([0, 1, 2]),
        list(second_masked([0, 1, 2])),
        [0, None, 2],
        pd.Series([0, None, 2], dtype="Int64"),
        pl.Series([0, None, 2]),
        pa.array([0, None, 2]),
    ],
)
def test_a_missing_id_is_refused(rows, ids):
    for call in rows.get, rows.delete, lambda ids: rows.insert(ROWS[:3], ids=ids, replace=True):
        with pytest.raises(DataError, match="id at position 1 is missing"):
            call(ids)


@pytest.mark.parametrize(
    "ids",
    [np.array([[4], [1]]), objects([4, 1]), pd.DataFrame({"id": [4, 1]}), np.ma.array([4, 1])],
)
def test_ids_in_a_column(rows, ids):
    assert rows.get(ids).tolist() == ROWS[[4, 1]].tolist()


def test_in_takes_one_column(db, rows):
    with pytest.raises(ProgrammingError, match="one column"):
        db.execute("SELECT id FROM rows WHERE id IN ?", [pd.DataFrame([[4, 5]])])


def test_plain_input_imports_neither_pyarrow_nor_masks():
    program = (
        "import sys, dumpydb, numpy\n"
        "table = dumpydb.connect().create_table('t', numpy.eye(4))\n"
        "table.insert([1, 2, 3, 5]); table.insert(numpy.eye(4)[:, :1]); table.knn([1, 2, 3, 4])\n"
        "print(len(table), 'pyarrow' in sys.modules, 'numpy.ma' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"6", b"False", b"False"]
