"""Values that name their channels go by name on every way in, or are refused."""

import collections
import types

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray

import dumpydb
from dumpydb.sklearn import KNeighborsClassifier

CHANNELS = ["z", "x", "y"]
HOURS = pd.date_range("2024-05-01", periods=16, freq="h")
NUMBERS = np.random.default_rng(5).integers(0, 99, (16, 3)) + np.array([100.0, 200, 300])
LOG = pd.DataFrame(NUMBERS, HOURS, ["x", "y", "z"])
OLD, NEW = LOG[:8], LOG[8:]


def expected(frame):
    return frame[CHANNELS].to_numpy().T


def labelled(frame):
    return xarray.DataArray(frame.to_numpy(), {"time": frame.index, "part": list(frame)})


def structs(frame):
    return pa.array(frame.to_dict("records"))


STEPS = {
    "row": lambda f: f.iloc[0],
    "row with text": lambda f: f.assign(site="a").iloc[0],
    "named tuple": lambda f: next(f.itertuples(index=False)),
    "named tuple with Index": lambda f: next(f.itertuples()),
    "dict": lambda f: f.iloc[0].to_dict(),
    "dict with time": lambda f: {"time": f.index[0], **f.iloc[0]},
    "mapping": lambda f: types.MappingProxyType(f.iloc[0].to_dict()),
    "record": lambda f: f.to_records(index=False)[0],
    "struct": lambda f: structs(f)[0],
    "DataArray": lambda f: labelled(f)[0],
    "Dataset": lambda f: labelled(f).to_dataset("part").isel(time=0),
}
SERIES = {
    "DataArray": labelled,
    "DataArray, channels first": lambda f: labelled(f).T,
    "Dataset": lambda f: labelled(f).drop_vars("time").to_dataset("part"),
    "Dataset of one variable": lambda f: labelled(f).to_dataset(name="reading"),
    "DataArray, bytes": lambda f: labelled(f).assign_coords(part=np.array(list(f), "S")),
    "transposed": lambda f: f.T,
    "transposed, numbered": lambda f: f.reset_index(drop=True).T,
    "list of columns": lambda f: [f[name] for name in f],
    "named tuple of columns": lambda f: collections.namedtuple("Log", list(f))(*f.to_numpy().T),
    "Series of columns": lambda f: pd.Series({name: f[name].to_numpy() for name in f}),
    "struct array": structs,
    "Polars structs": lambda f: pl.Series(f.to_dict("records")),
    **{
        f"list: {name}": lambda f, step=step: [step(f[at:]) for at in range(len(f))]
        for name, step in STEPS.items()
        if name != "dict with time"  # a list of those is a frame, and brings its times
    },
}
each_step = pytest.mark.parametrize("form", STEPS.values(), ids=STEPS)
each_series = pytest.mark.parametrize("form", SERIES.values(), ids=SERIES)
pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")


@pytest.fixture
def db():
    with dumpydb.connect() as connection:
        yield connection


@pytest.fixture
def table(db):
    return db.create_table("t", expected(OLD), channels=CHANNELS, columns={"site": "a"})


@each_step
def test_a_step_is_appended_by_name(db, table, form):
    table.append(0, form(NEW))
    table.append(0, form(NEW[1:]), missing="interpolate")
    db.execute("UPDATE t SET series = series || ?", [form(NEW[2:])])
    np.testing.assert_array_equal(table.get(0), expected(LOG[:11]))


@each_step
def test_a_step_is_appended_with_its_time(db, form):
    table = db.create_table("t", OLD, channels=CHANNELS)
    table.append(0, form(NEW), times=HOURS[8])
    np.testing.assert_array_equal(table.get(0), expected(LOG[:9]))


def test_a_row_brings_its_own_time_to_a_table_that_has_times(db):
    table = db.create_table("t", OLD, channels=CHANNELS)
    table.append(0, NEW.iloc[0])
    table.append(0, {"time": HOURS[9], **NEW.iloc[1]})
    table.append(0, labelled(NEW[2:]))
    np.testing.assert_array_equal(table.get(0), expected(LOG))
    np.testing.assert_array_equal(table.times(0), HOURS)


@each_series
def test_a_series_is_written_by_name(db, table, form):
    table.append(0, form(NEW))
    np.testing.assert_array_equal(table.get(0), expected(LOG))
    table.insert(form(NEW))
    table.insert([form(NEW), form(NEW)])
    db.execute("INSERT INTO t (series) VALUES (?)", [form(NEW)])
    db.executemany("INSERT INTO t (series) VALUES (?)", [[form(NEW)]])
    db.execute("UPDATE t SET series = ? WHERE id = 0", [form(NEW)])
    np.testing.assert_array_equal(table.get(range(6)), [expected(NEW)] * 6)
    created = db.create_table("u", form(NEW), channels=CHANNELS)
    np.testing.assert_array_equal(created.get(0), expected(NEW))


@each_series
def test_a_query_is_read_by_name(db, form):
    rows = np.array([expected(OLD), NEW.to_numpy().T, expected(NEW)])
    table = db.create_table("t", rows, channels=CHANNELS, normalize=False)
    assert table.within(form(NEW), 0)[0].tolist() == [2]
    assert table.within(form(NEW), 0, channels=["y", "z"])[0].tolist() == [2]
    assert table.knn([form(NEW), form(OLD)], 1)[0].tolist() == [[2], [0]]
    assert [each.tolist() for each in table.match(form(NEW[2:6]), 1)] == [[2], [2], [0]]
    for statement in (
        "SELECT KNN 1 id FROM t NEAR ?",
        "SELECT KNN 1 id FROM t MATCHING ?",
        "SELECT id FROM t WHERE euclidean(series, ?) = 0",
        "SELECT id FROM t WHERE euclidean(?, series) = 0",
    ):
        assert db.execute(statement, [form(NEW)]).fetchall() == [(2,)], statement


@pytest.mark.parametrize("form", ["DataArray", "transposed", "list: named tuple"])
def test_names_pass_through_an_expression(db, table, form):
    db.execute("INSERT INTO t (series) SELECT ?", [SERIES[form](NEW)])
    np.testing.assert_array_equal(table.get(1), expected(NEW))


@pytest.mark.parametrize("form", ["DataArray", "transposed", "list: row", "list: named tuple"])
def test_all_channels_keep_their_names(db, form):
    table = db.create_table("t", SERIES[form](NEW), channels="all")
    assert table.channels == ("x", "y", "z")
    np.testing.assert_array_equal(table.get(0), NEW.to_numpy().T)


@pytest.mark.parametrize("form", ["DataArray", "transposed", "list: named tuple"])
def test_series_in_the_cells_of_a_column(table, form):
    table.insert({"series": [SERIES[form](NEW), SERIES[form](OLD)]})
    np.testing.assert_array_equal(table.get([1, 2]), [expected(NEW), expected(OLD)])


def test_several_series_in_one_labelled_array(db):
    cube = xarray.concat([labelled(f).drop_vars("time") for f in (OLD, NEW)], "case")
    table = db.create_table("t", cube, channels=CHANNELS)
    np.testing.assert_array_equal(table.get([0, 1]), [expected(OLD), expected(NEW)])
    assert table.knn(cube[::-1, :, ::-1], 1)[0].tolist() == [[1], [0]]


@pytest.mark.parametrize("form", [*STEPS.values(), *SERIES.values()], ids=[*STEPS, *SERIES])
def test_a_missing_name_is_refused(table, form):
    with pytest.raises(dumpydb.DataError, match="z"):
        table.append(0, form(NEW.rename(columns={"z": "w"})))
    np.testing.assert_array_equal(table.get(0), expected(OLD))


def test_a_list_of_named_and_unnamed_steps_is_refused(table):
    with pytest.raises(dumpydb.DataError, match="Item 0 of the list"):
        table.append(0, [[1, 2, 3], NEW.iloc[0]])


def test_what_has_no_names_to_compare_goes_by_position(db, table):
    db.execute("UPDATE t SET series = series || ?", [pd.Series([1.0, 2, 3])])
    assert table.get(0)[:, -1].tolist() == [1, 2, 3]
    numbered = db.create_table("u", OLD.to_numpy().T, channels=3)
    numbered.append(0, next(NEW.itertuples(index=False)))
    np.testing.assert_array_equal(numbered.get(0), LOG[:9].to_numpy().T)


def test_channels_named_by_numbers(db):
    log = LOG.set_axis([7203, 6758, 9984], axis=1)
    table = db.create_table("t", log[:8].to_numpy().T[::-1], channels=3)
    db.execute('CREATE TABLE u (series SERIES CHANNELS ("9984", "6758", "7203"))')
    db.table("u").insert(table.get(0))
    db.table("u").append(0, log.iloc[8])
    np.testing.assert_array_equal(db.table("u").get(0), log[:9].to_numpy().T[::-1])


@pytest.mark.parametrize(
    "form", [lambda f: f.T, lambda f: labelled(f).T, lambda f: f], ids=["rows", "labels", "columns"]
)
def test_an_estimator_compares_channels_by_name(form):
    swapped = OLD.set_axis(CHANNELS, axis=1)
    model = KNeighborsClassifier(1, normalize=False).fit([form(OLD), form(swapped)], [0, 1])
    distances, ids = model.kneighbors([form(OLD[CHANNELS]), form(swapped)])
    assert ids.tolist() == [[0], [1]] and not distances.any()
    with pytest.raises(ValueError, match="no column z"):
        model.predict([form(OLD.rename(columns={"z": "w"}))])
