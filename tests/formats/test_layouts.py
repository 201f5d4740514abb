"""Which column becomes what, with no options and with them."""

from datetime import datetime

import numpy as np
import pytest

from dumpydb.common.model import Column, ColumnType, Schema
from dumpydb.errors import DataError, ProgrammingError
from tests.formats.support import load, table

WALKS = np.random.default_rng(0).normal(size=(12, 16)).cumsum(axis=1).round(4).tolist()
COUNTS = np.random.default_rng(1).integers(0, 40, (12, 16)).tolist()
CLASSES = [1, 2, 2, 1, 1, 2, 1, 2, 2, 1, 1, 2]
KEYS = [f"s{n}" for n in range(12)]
STEPS = [f"t{n}" for n in range(16)]
DAYS = [f"2024-03-{day:02}" for day in range(1, 17)]


def beside(*parts):
    return [
        [cell for p in row for cell in (p if isinstance(p, list) else [p])]
        for row in zip(*parts, strict=True)
    ]


@pytest.mark.parametrize("samples", [WALKS, COUNTS], ids=["reals", "integers"])
@pytest.mark.parametrize(
    ("header", "before", "after", "columns"),
    [
        (None, [], [], {}),
        (None, [CLASSES], [], {"label": CLASSES}),
        (None, [], [CLASSES], {"label": CLASSES}),
        (None, [KEYS], [], {"name": KEYS}),
        (None, [KEYS], [CLASSES], {"name": KEYS, "label": CLASSES}),
        (None, [KEYS, CLASSES], [], {"name": KEYS, "label": CLASSES}),
        (None, [], [["a", "b"] * 6], {"label": ["a", "b"] * 6}),
        (None, [range(12)], [], {"name": list(range(12))}),
        (STEPS, [], [], {}),
        (list(range(16)), [], [], {}),
        (["", *range(16)], [range(12)], [], {}),
        (["", *range(16)], [KEYS], [], {"name": KEYS}),
        (["", *range(17)], [range(12), CLASSES], [], {"label": CLASSES}),
        (["Unnamed: 0", *STEPS], [range(20, 8, -1)], [], {}),
        (["label", *range(16)], [CLASSES], [], {"label": CLASSES}),
        ([*range(16), "target"], [], [CLASSES], {"label": CLASSES}),
        ([f"V{n}" for n in range(1, 18)], [CLASSES], [], {"label": CLASSES}),
        (["Class", *STEPS], [CLASSES], [], {"label": CLASSES}),
        (["id", *STEPS], [KEYS], [], {"name": KEYS}),
        (["Country", *range(1990, 2006)], [KEYS], [], {"Country": KEYS}),
        (["shop", *DAYS], [KEYS], [], {"shop": KEYS}),
        (["who", "age", *STEPS], [KEYS, CLASSES], [], {"who": KEYS, "age": CLASSES}),
        ([*STEPS, "weight"], [], [[0.5] * 12], {"weight": [0.5] * 12}),
        (["code", *STEPS], [["007"] * 12], [], {"code": ["007"] * 12}),
    ],
)
def test_wide_rows(save, samples, header, before, after, columns):
    loaded = load(save(table(header, *beside(*before, samples, *after))))
    assert (loaded.series, loaded.columns, loaded.schema.series.fixed_length) == (
        samples,
        columns,
        16,
    )


@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2, 3, 4], [4, 3, 2, 1]],
        [[0, 1, 2, 3], [3, 2, 1, 0], [1, 1, 2, 2]],
        np.arange(200).reshape(20, 10).tolist(),
        [[0, *row] for row in WALKS],
        [[100, *(100 + v for v in row)] for row in WALKS],
        np.random.default_rng(2).choice([-1, 1], (50, 20)).cumsum(axis=1).tolist(),
        np.random.default_rng(3).poisson(0.6, (50, 20)).tolist(),
        np.random.default_rng(4).integers(0, 2, (50, 20)).tolist(),
        (1e9 + np.array(WALKS)).tolist(),
    ],
)
def test_whole_numbers_at_the_edge_may_be_samples(save, rows):
    assert load(save(table(*rows))).series == rows


def test_an_integer_id_column_gives_the_ids(save):
    loaded = load(save(table(["id", *STEPS], *beside(range(5, 17), WALKS))))
    assert (loaded.ids, loaded.series, loaded.columns) == (list(range(5, 17)), WALKS, {})


def test_numbered_columns_sorted_as_text_are_put_back(save):
    order = sorted(range(16), key=str)
    rows = [[row[n] for n in order] for row in [STEPS, *WALKS]]
    assert load(save(table(*rows))).series == WALKS


def test_a_date_beside_hours_is_one_series_a_day(save):
    loaded = load(save(table(["date", *(f"h{n}" for n in range(16))], *beside(DAYS[:12], WALKS))))
    assert (loaded.series, loaded.types) == (WALKS, {"date": "TIMESTAMP"})


def test_a_constant_that_may_be_a_class_is_refused(save):
    noise = np.random.default_rng(0).normal(size=(12, 16)).tolist()
    path = save(table(*beside([1] * 12, noise)))
    with pytest.raises(DataError, match="label = 0 or label = 'none'"):
        load(path)
    assert load(path, label=0).series == noise
    assert load(path, label="none").schema.series.fixed_length == 17


@pytest.mark.parametrize(
    ("title", "times"),
    [
        ("date", DAYS),
        ("when", DAYS),
        ("", DAYS),
        ("", range(16)),
        ("n", range(1, 17)),
        ("Year", range(1990, 2006)),
        ("Time (s)", [n / 100 for n in range(16)]),
        ("x", [n / 4 for n in range(16)]),
        ("period", [f"{2000 + n // 4}Q{n % 4 + 1}" for n in range(16)]),
        ("stamp", [1_700_000_000 + n * n for n in range(16)]),
        ("month", ["Jan", "Feb", "Mar", "Apr"] * 4),
        ("at", [f"{(20 + n) % 24}:00" for n in range(16)]),
    ],
)
def test_a_time_beside_a_few_columns(save, title, times):
    one = load(save(table([title, "load"], *beside(times, WALKS[0]))))
    assert (one.series, one.schema.series.fixed_length, one.columns) == (WALKS[:1], None, {})
    three = load(save(table([title, "a", "b", "c"], *beside(times, *WALKS[:3]))))
    assert (three.series, three.columns) == (WALKS[:3], {"name": ["a", "b", "c"]})


@pytest.mark.parametrize(
    "rows",
    [
        beside(WALKS[0]),
        [["value"], *beside(WALKS[0])],
        [["", "0"], *beside(range(16), WALKS[0])],
        [["date", "0"], *beside(DAYS, WALKS[0])],
        beside(DAYS, WALKS[0]),
        beside(range(16), WALKS[0]),
        [["value", "date"], *beside(WALKS[0], DAYS)],
        [["", "date", "v"], *beside(range(16), DAYS, WALKS[0])],
        [["id", "date", "v"], *beside(range(16), DAYS, WALKS[0])],
        [["date", "v", "label"], *beside(DAYS, WALKS[0], [0, 1] * 8)],
        [["date", "v", "status"], *beside(DAYS, WALKS[0], ["ok", "bad"] * 8)],
        [
            ["year", "month", "v"],
            *beside([2000] * 12 + [2001] * 4, [*range(1, 13), 1, 2, 3, 4], WALKS[0]),
        ],
        [
            ["Date", "Time", "v"],
            *beside(["2024-01-01"] * 16, [f"{h}:00" for h in range(16)], WALKS[0]),
        ],
    ],
)
def test_one_recording(save, rows):
    loaded = load(save(table(*rows)))
    assert (loaded.series, loaded.schema.series.fixed_length) == (WALKS[:1], None)


def test_the_header_that_pandas_gives_a_lone_column(save):
    values = np.random.default_rng(0).normal(size=9).tolist()
    assert load(save(table([0], *beside(values)))).series == [values]
    assert load(save("0\n0.25\n0.5\n0.25\n0.1\n")).series == [[0, 0.25, 0.5, 0.25, 0.1]]


def test_named_channels_without_a_time(save):
    for header in ["x", "y", "z"], ["ch1", "ch2", "ch3"]:
        loaded = load(save(table(header, *beside(*WALKS[:3]))))
        assert (loaded.series, loaded.columns) == (WALKS[:3], {"name": header})


def test_samples_are_put_in_time_order_and_keep_their_times(save, summary):
    loaded = load(save("t,v\n2024-01-03,3\n2024-01-01,1\n2024-01-02,2\n2024-01-02,2.5\n"))
    assert loaded.series == [[1, 2, 2.5, 3]]
    assert loaded.times == [datetime(2024, 1, day) for day in (1, 2, 2, 3)]
    assert "4 samples reordered by time; 1 repeated time kept" in summary()


def test_a_count_beside_unnamed_columns_is_refused(save):
    path = save(table(*beside(range(16), *WALKS[:3])))
    with pytest.raises(DataError, match="layout = 'rows'"):
        load(path)
    assert load(path, layout="columns").series == WALKS[:3]


def long_rows(keys, times, shuffle):
    rows = [
        [key, time, v]
        for key, walk in zip(keys, WALKS, strict=False)
        for time, v in zip(times, walk, strict=True)
    ]
    return sorted(rows, key=lambda row: times.index(row[1])) if shuffle else rows


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("times", [DAYS, list(range(16))], ids=["dates", "counts"])
@pytest.mark.parametrize("keys", [["b", "a", "c"], [7, 3, 5]], ids=["text", "numbers"])
@pytest.mark.parametrize(
    ("header", "name"),
    [(["unique_id", "ds", "y"], "unique_id"), (["shop", "when", "sold"], "shop"), (None, "name")],
)
def test_long(save, header, name, keys, times, interleaved):
    loaded = load(save(table(header, *long_rows(keys, times, interleaved))))
    assert (loaded.series, loaded.columns, loaded.schema.series.fixed_length) == (
        WALKS[:3],
        {name: keys},
        16,
    )


def test_long_shuffled_with_other_columns(save):
    rows = [[t, k.upper(), v, k, t[-1]] for k, t, v in long_rows("abc", DAYS, False)]
    np.random.default_rng(0).shuffle(rows)
    loaded = load(save(table(["date", "area", "value", "sensor", "noise"], *rows)))
    assert dict(zip(loaded.columns["sensor"], loaded.series, strict=True)) == dict(
        zip("abc", WALKS, strict=False)
    )
    assert loaded.columns["area"] == [key.upper() for key in loaded.columns["sensor"]]
    assert loaded.times == [datetime.fromisoformat(day) for day in DAYS] * 3


def test_long_with_two_keys(save):
    pairs = [(1, 1), (1, 2), (2, 1), (2, 2)]
    rows = [[t, *k, v] for k, t, v in long_rows(pairs, DAYS, False)]
    loaded = load(save(table(["date", "store", "item", "sales"], *rows)))
    assert (loaded.series, loaded.columns) == (
        WALKS[:4],
        {"store": [1, 1, 2, 2], "item": [1, 2, 1, 2]},
    )


def test_long_with_two_readings_asks_which(save):
    rows = [[k, t, v, -v] for k, t, v in long_rows("ab", DAYS, False)]
    path = save(table(["ticker", "date", "open", "close"], *rows))
    with pytest.raises(DataError, match=r"'open', 'close'.*option value"):
        load(path)
    assert load(path, value="open").series == WALKS[:2]


def test_options_name_the_parts(save):
    path = save(table(["a", "b", "c"], *long_rows("xy", list(range(16)), True)))
    assert load(path, key="a", time="b", value="c").series == WALKS[:2]
    with pytest.raises(DataError, match="no 'd' for the option value"):
        load(path, value="d")
    with pytest.raises(ProgrammingError, match="Did you mean layout"):
        load(path, layuot="rows")


def test_the_target_settles_the_width_and_names_the_column(save):
    target = Schema.of_series(16, columns=(Column("kind", ColumnType.TEXT),))
    loaded = load(save(table([3, *WALKS[0]])), target)
    assert (loaded.series, loaded.columns) == (WALKS[:1], {"kind": ["3"]})
    assert (
        load(save(table(*beside(CLASSES, WALKS))), Schema.of_series(17)).schema.series.fixed_length
        == 17
    )


@pytest.mark.parametrize(
    ("header", "times"),
    [
        (["timestamp", "T1", "T2", "T3"], [DAYS]),
        (["date", "value1", "value2", "value3"], [DAYS]),
        (["x", "y1", "y2", "y3"], [[n / 10 for n in range(16)]]),
        (["date", "symbol", "open", "high", "low"], [DAYS, ["ABC"] * 16]),
        (["'sample #'", "'I'", "'II'", "'V5'"], [range(16)]),
        (None, [DAYS]),
        (None, [[1990 + n // 4 for n in range(16)], [1, 2, 3, 4] * 4]),
    ],
)
def test_a_few_channels_beside_a_time(save, header, times):
    assert load(save(table(header, *beside(*times, *WALKS[:3])))).series == WALKS[:3]


def test_years_that_run_backwards(save):
    assert load(save(table(*beside(range(2020, 2004, -1), WALKS[0])))).series == [WALKS[0][::-1]]


def test_a_profile_for_each_meter_and_day(save):
    rows = beside(["a"] * 6 + ["b"] * 6, DAYS[:6] * 2, WALKS)
    assert load(save(table(["meter", "date", *range(16)], *rows))).series == WALKS


@pytest.mark.parametrize(
    "cell", ['"[1, 2, 3.5]"', "[1.  2.  3.5]", '"1,2,3.5"', "1 2 3.5", '"{1,2,3.5}"']
)
def test_a_series_in_each_cell(save, cell):
    loaded = load(save(table(["who", "beat"], ["a", cell], ["b", cell])))
    assert (loaded.series, loaded.columns) == ([[1, 2, 3.5]] * 2, {"who": ["a", "b"]})
