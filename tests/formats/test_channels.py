"""Series with channels, from every kind of input."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dumpydb.common.model import Ragged, Schema, rows_of
from dumpydb.convert.arrow import series_from_arrow, series_to_arrow
from dumpydb.errors import DataError, ProgrammingError
from tests.formats.support import load, table

CUBE = np.random.default_rng(0).normal(size=(4, 3, 10)).round(3)
UNEQUAL = [row[:, :length] for row, length in zip(CUBE, (10, 2, 7, 5), strict=True)]
XYZ = Schema.of_series(None, channels=("x", "y", "z"))
TIMES = pd.date_range("2024-03-01", periods=10, freq="h")


def as_lists(rows):
    return [row.tolist() for row in rows]


def joined(row, between):
    return between.join(",".join(map(str, channel)) for channel in row)


def saved(form, rows, tmp_path):
    path, cells = tmp_path / f"a.{form.partition(' ')[0]}", as_lists(rows)
    records = [{"label": "a", "trace": cell} for cell in cells]
    if form == "ts":
        lines = "".join(f"{joined(row, ':')}:a\n" for row in rows)
        path.write_text(f"@classLabel true a\n@data\n{lines}")
    elif form == "arff":
        lines = "".join("'" + joined(row, "\\n") + "',a\n" for row in rows)
        path.write_text(
            f"@relation r\n@attribute s relational\n@end s\n@attribute c {{a}}\n@data\n{lines}"
        )
    elif form == "json":
        path.write_text(json.dumps(cells))
    elif form == "jsonl":
        path.write_text("\n".join(map(json.dumps, records)))
    elif form == "csv":
        pd.DataFrame(records).to_csv(path, index=False)
    elif form == "parquet":
        pq.write_table(pa.Table.from_pylist(records), path)
    elif form == "frame":
        return pd.DataFrame({"label": "a", "trace": pd.Series(list(rows), dtype=object)})
    elif form == "list":
        return list(rows)
    elif form == "transposed":
        return [row.T for row in rows]
    elif form == "dict":
        return {"label": ["a"] * len(rows), "trace": rows}
    elif form == "npy":
        np.save(path, rows)
    elif form == "npz":
        np.savez(path, x=rows.swapaxes(1, 2))
    elif form == "h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file["x"] = rows
    elif form == "mat":
        pytest.importorskip("scipy.io").savemat(path, {"x": rows})
    return path


ANY_LENGTH = ["ts", "arff", "json", "jsonl", "csv", "parquet", "frame", "list", "transposed"]


@pytest.mark.parametrize(
    ("form", "rows"),
    [(form, CUBE) for form in [*ANY_LENGTH, "dict", "npy", "npz", "h5", "mat"]]
    + [(form, UNEQUAL) for form in ANY_LENGTH],
)
def test_all_some_one_or_named(tmp_path, form, rows):
    data = saved(form, rows, tmp_path)
    loaded = load(data)
    assert (loaded.channels, loaded.series) == (("0", "1", "2"), as_lists(rows))
    assert loaded.schema.series.fixed_length == (10 if rows is CUBE else None)
    some = load(data, channels="2,0")
    assert (some.channels, some.series) == (("2", "0"), [row[[2, 0]].tolist() for row in rows])
    assert load(data, channels=["x", "y", "z"]).channels == ("x", "y", "z")
    assert load(data, XYZ).series == as_lists(rows)
    if form != "json":
        assert load(data, channel=1).series == [row[1].tolist() for row in rows]
    with pytest.raises(DataError, match="3 channels, but the table has none"):
        load(data, Schema.of_series(None))


@pytest.mark.parametrize("rows", [CUBE, Ragged.of(UNEQUAL), CUBE[:1], CUBE[:, :1]])
def test_arrow_both_ways(rows):
    cells = series_to_arrow(rows)
    assert cells.to_pylist() == as_lists(rows_of(rows))
    assert as_lists(rows_of(series_from_arrow(cells[1:]))) == cells.to_pylist()[1:]


def test_a_matrix_with_channels_is_one_recording():
    for matrix in CUBE[0], CUBE[0].T, CUBE[0].tolist():
        for loaded in (
            load(matrix, channels="x,y,z"),
            load(matrix, channels="all"),
            load(matrix, XYZ),
        ):
            assert (loaded.series, loaded.schema.series.fixed_length) == ([CUBE[0].tolist()], None)
    short = CUBE[:, :, :2]  # fewer steps than channels
    assert load(short, channels=3).series == load(short, XYZ).series == short.tolist()
    assert load(CUBE[0, :, :3], XYZ).series == [CUBE[0, :, :3].tolist()]


def test_one_channel_is_plain_unless_asked_for():
    assert load(CUBE[:, :1]).channels == ()
    for data in CUBE[:, :1], CUBE[:, 0]:
        loaded = load(data, channels=["x"])
        assert (loaded.channels, loaded.series) == (("x",), CUBE[:, :1].tolist())


def frame(row, **scalars):
    return pd.DataFrame({**scalars, "time": TIMES, **dict(zip("xyz", row, strict=True))})


@pytest.mark.parametrize("as_file", [False, True])
def test_columns_as_channels(save, as_file):
    data = frame(CUBE[0])[["z", "time", "x", "y"]].sample(frac=1, random_state=0)
    data = save(data.to_csv(index=False)) if as_file else data
    assert load(data).columns == {"name": ["z", "x", "y"]}
    for options, order in [({"channels": "all"}, [2, 0, 1]), ({"channels": "Y, x"}, [1, 0])]:
        loaded = load(data, **options)
        assert loaded.channels == tuple("xyz"[n] for n in order)
        assert (loaded.series, loaded.times) == ([CUBE[0][order].tolist()], list(TIMES))
    assert load(data, channels=[1, 2]).channels == ("x", "y")
    assert load(data, XYZ).series == [CUBE[0].tolist()]


@pytest.mark.parametrize("as_file", [False, True])
def test_long_with_channels(save, as_file):
    parts = [frame(row, sensor=f"s{n}", height=n * 1.5) for n, row in enumerate(CUBE)]
    data = pd.concat(parts).sort_values("time", kind="stable").reset_index(drop=True)
    data = save(data.to_csv(index=False)) if as_file else data
    with pytest.raises(DataError, match="channels = 'all'"):
        load(data)
    loaded = load(data, channels="all")
    assert (loaded.channels, loaded.series) == (("x", "y", "z"), CUBE.tolist())
    assert loaded.columns == {"sensor": ["s0", "s1", "s2", "s3"], "height": [0, 1.5, 3, 4.5]}
    assert load(data, loaded.schema).series == CUBE.tolist()
    assert load(data, channels="z,x").series == CUBE[:, [2, 0]].tolist()


def test_columns_that_count_samples_are_not_channels():
    rows = CUBE.reshape(4, 30)
    loaded = load(pd.DataFrame(rows).add_prefix("t"), channels="all")
    assert (loaded.channels, loaded.series) == (("0",), rows[:, np.newaxis].tolist())


def test_no_header(save):
    path = save(table(*CUBE[0].T))
    for loaded in load(path, channels="all"), load(path, channels="x,y,z"), load(path, XYZ):
        assert loaded.series == [CUBE[0].tolist()]


def test_several_inputs_are_matched_by_name(save, tmp_path):
    frames = [frame(CUBE[0]), frame(CUBE[1])[["time", "z", "x", "y"]]]
    for number, each in enumerate(frames):
        save(each.to_csv(index=False), f"part{number}.csv")
    for loaded in load(frames), load(frames, XYZ), load(tmp_path / "part*.csv", channels="all"):
        assert (loaded.channels, loaded.series) == (("x", "y", "z"), CUBE[:2].tolist())
    with pytest.raises(DataError, match="those before were 'x', 'y', 'z'"):
        load([frames[0], frames[1].rename(columns={"x": "w"})])


def test_a_column_of_lists_for_each_channel():
    data = {name: [row[n].tolist() for row in UNEQUAL] for n, name in enumerate("xyz")}
    assert load(data, channels="all").series == load(data, XYZ).series == as_lists(UNEQUAL)
    assert load(data, channels="z,y").series == [row[[2, 1]].tolist() for row in UNEQUAL]
    data["y"][1] = [1.0]
    with pytest.raises(DataError, match=r"row 1, column 2 \('y'\): the channel has 1 sample"):
        load(data, channels="all")


def test_timestamps_in_a_ts_file(save):
    text = "@timestamps true\n@data\n(2024-01-02,2),(2024-01-01,1):(2024-01-01,3),(2024-01-0{},4)\n"
    loaded = load(save(text.format(2), "a.ts"))
    assert (loaded.series, [time.day for time in loaded.times]) == ([[[1, 2], [3, 4]]], [1, 2])
    with pytest.raises(DataError, match="the times of channel 1"):
        load(save(text.format(3), "a.ts"))


@pytest.mark.parametrize("rows", [CUBE, UNEQUAL])
def test_length_and_cut(rows):
    expected = [
        [np.interp(np.linspace(0, len(each) - 1, 6), range(len(each)), each) for each in row]
        for row in rows
    ]
    np.testing.assert_allclose(load(rows, length=6).rows, expected)
    pieces = [row[:, at : at + 4] for row in rows for at in range(0, row.shape[1] - 3, 3)]
    assert load(rows, cut=4, step=3).series == as_lists(pieces)


@pytest.mark.parametrize(
    ("data", "target", "options", "message"),
    [
        (CUBE, None, {"channels": "a,b"}, "3 channels without names"),
        (CUBE, None, {"channels": [0, 3]}, "no '3' for the option channels"),
        (CUBE, None, {"channels": [0, 0]}, "two channels called '0'"),
        (CUBE, None, {"channels": 4}, "3 channels, not 4"),
        (CUBE[:, :2], XYZ, {}, "2 channels, but the table has 3"),
        ([CUBE[0], CUBE[1, :2, :5]], None, {}, "row 1 has 2 channels"),
        (frame(CUBE[0]), None, {"channels": "x,zz"}, "no 'zz' for the option channels"),
        (frame(CUBE[0]).drop(columns="y"), XYZ, {}, "the table's channel 'y'"),
        ({"series": [[[1, 2], [3]]]}, None, {}, "row 0.*differ in length"),
        (np.zeros((1, 1025, 1026)), None, {}, "the limit is 1,024"),
    ],
)
def test_refusals(data, target, options, message):
    with pytest.raises(DataError, match=message):
        load(data, target, **options)


@pytest.mark.parametrize("channels", ["", [], 0, 1.5, True, [None], "a,,b"])
def test_bad_values_of_the_option(channels):
    with pytest.raises(ProgrammingError, match="channels must be"):
        load(CUBE, channels=channels)
