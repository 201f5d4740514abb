"""Random nests of the functions of series, against NumPy on (samples, times) pairs."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb.common.model import values_of
from dumpydb.engine.stored_series import StoredSeries
from dumpydb.sql.expr import series_vectors

FIRST, HOUR = np.datetime64("2024-01-01", "us"), np.timedelta64(1, "h")


@pytest.fixture(params=[(), (2,)], ids=["plain", "channels"])
def rows(db, request):
    rng, rows = np.random.default_rng(0), []
    db.execute(f"CREATE TABLE t (s SERIES {'CHANNELS (a, b)' * len(request.param)})")
    for length in (30, 1, 17, 17, 6):
        samples = rng.normal(1, 2, (*request.param, length)).astype(np.float32).astype(float)
        samples[(rng.random(samples.shape) < 0.1) & (length != 17)] = np.nan
        hours = rng.integers(1, 4, length).cumsum()
        written = str(samples.tolist()).replace("nan", "NULL")
        db.execute(
            f"INSERT INTO t VALUES (with_times({written}, '2024-01-01', '1 hour', ?))", [hours]
        )
        rows.append((samples, FIRST + hours * HOUR))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy's, about the means of nothing
        yield rows


def cut(row, part):
    return row[0][..., part], row[1][part]


def smooth(row, n):
    if n > len(row[1]):
        return cut(row, slice(0))
    return sliding_window_view(row[0], n, axis=-1).mean(-1), row[1][n - 1 :]


def znorm(samples):
    deviation = np.nanstd(samples, axis=-1, keepdims=True)
    return (samples - np.nanmean(samples, axis=-1, keepdims=True)) / np.where(
        deviation, deviation, 1
    )


def random_function(rng):
    """Its text, with {} for the series, and the same of a row and its id."""
    a, n = rng.randrange(8), rng.randint(1, 12)
    low, high = FIRST + a * 2 * HOUR, FIRST + (a + n * 4) * HOUR
    return rng.choice(
        [
            (
                f"slice({{}}, {a} + id, {n * 2})",
                lambda r, id: cut(r, slice(a + id, a + id + n * 2)),
            ),
            (f"slice({{}}, '{low}', '{high}')", lambda r, _: cut(r, (r[1] >= low) & (r[1] < high))),
            (f"tail({{}}, {n * 2})", lambda r, _: cut(r, slice(-n * 2, None))),
            (f"tail({{}}, '{n * 3} h')", lambda r, _: cut(r, r[1] > r[1][-1:] - n * 3 * HOUR)),
            ("diff({})", lambda r, _: (np.diff(r[0]), r[1][1:])),
            (f"smooth({{}}, {a + 1})", lambda r, _: smooth(r, a + 1)),
            ("znorm({})", lambda r, _: (znorm(r[0]), r[1])),
            ("ln({} + 0.3)", lambda r, _: (np.log(r[0] + 0.3), r[1])),
            ("abs(-{})", lambda r, _: (np.abs(r[0]), r[1])),
            ("(id - 3 * {} / 2)", lambda r, id: (id - 3 * r[0] / 2, r[1])),
            ("({0} * {0})", lambda r, _: (r[0] * r[0], r[1])),
            (
                f"(slice({{0}}, 0, {a}) || slice({{0}}, {a + 2}, 99))",
                lambda r, _: cut(r, ~np.isin(np.arange(len(r[1])), [a, a + 1])),
            ),
        ]
    )


def test_nested_functions_and_their_timestamps(db, rows, monkeypatch):
    rng, compared = random.Random(0), 0
    for number in range(150):
        monkeypatch.setattr(series_vectors, "_CHUNK_SAMPLES", 40 if number % 2 else 10**6)
        text, expected = "s", rows
        for _ in range(rng.randint(1, 4)):
            form, function = random_function(rng)
            text, expected = form.format(text), [function(r, id) for id, r in enumerate(expected)]
        at, last = rng.randrange(-1, 9), f"channel({text}, 'b')" if rows[0][0].ndim == 2 else text
        items = f"{text}, length({text}), time_at({text}, {at}), {last}[{at}]"
        found = db.execute(
            f"SELECT {items}, mean({text}), std({text}), min({text}), max({text}) FROM t"
        )
        for (series, length, time, *numbers), (samples, times) in zip(found, expected, strict=True):
            assert series.shape == samples.shape and length == len(times), text
            np.testing.assert_allclose(series, samples, atol=1e-9, err_msg=text)
            is_inside = 0 <= at < length
            assert time == (times[at].item() if is_inside else None), text
            right = [np.atleast_2d(samples)[-1, at] if is_inside else np.nan]
            right += [
                f(samples) if length else np.nan
                for f in (np.nanmean, np.nanstd, np.nanmin, np.nanmax)
            ]
            np.testing.assert_allclose(np.array(numbers, float), right, atol=1e-9, err_msg=text)
            compared += length
        assert db.execute(f"SELECT {text} FROM t WHERE id < 0").arrow().num_rows == 0
    assert compared > 3000


def test_resample_sax_and_measures_of_pairs(db, rows):
    other = rows[2][0]
    select = "SELECT resample(s, 9), correlation(s, s * s), sax(s, 2, 1) FROM t"
    for (resampled, correlation, word), (samples, _) in zip(db.execute(select), rows, strict=True):
        channels, length = np.atleast_2d(samples), samples.shape[-1]
        right = [np.interp(np.linspace(0, length - 1, 9), range(length), c) for c in channels]
        np.testing.assert_allclose(np.atleast_2d(resampled), right, atol=1e-12)
        right = np.mean([pd.Series(c).corr(pd.Series(c * c)) for c in channels])
        np.testing.assert_allclose(np.array(correlation, float), right)
        halves = np.split(znorm(channels), [length // 2], axis=1)[length == 1 :]
        means = np.column_stack([half.mean(axis=1) for half in halves])
        np.testing.assert_array_equal(
            np.atleast_2d(word), np.where(np.isnan(means), np.nan, means >= 0)
        )
    costs = ((np.atleast_2d(rows[3][0])[:, :, None] - np.atleast_2d(other)[:, None]) ** 2).sum(0)
    paths = np.full((18, 18), np.inf)
    paths[0, 0] = 0
    for i, j in np.argwhere(np.abs(np.subtract(*np.indices((17, 17)))) <= 3):
        paths[i + 1, j + 1] = costs[i, j] + min(paths[i, j], paths[i, j + 1], paths[i + 1, j])
    select = "SELECT euclidean(s, :q), dtw(s, :q, 3), correlation(s, :q) FROM t WHERE id IN (2, 3)"
    itself, measured = db.execute(select, {"q": other.T}).fetchall()
    assert itself == pytest.approx((0, 0, 1))
    assert measured[:2] == pytest.approx(np.sqrt([np.trace(costs), paths[-1, -1]]))
    assert db.execute("SELECT dtw(s, s, 3), euclidean(s, s) FROM t").fetchone() == (None, None)


def test_deeply_nested_joins_keep_their_timestamps(db):
    text = "with_times([0], '2024-01-01')"
    for day in range(2, 31):
        text = f"abs({text} || with_times([{day}], '2024-01-{day:02}'))"
    series, time = db.execute(
        f"SELECT tail(s, '2 days'), time_at(s, 9) FROM (SELECT {text} AS s)"
    ).fetchone()
    assert (series.tolist(), time.day) == ([29, 30], 10)


def test_large_offsets_cost_no_accuracy(db):
    steps = np.random.default_rng(0).integers(-5, 6, 5000) / 8
    counter = 1e12 + steps.cumsum()
    db.create_table("t", counter)
    select = (
        "SELECT diff(series), series - 1e12, series[77], correlation(series, series - 1e12) FROM t"
    )
    differences, shifted, sample, correlation = db.execute(select).fetchone()
    np.testing.assert_array_equal(differences, steps[1:])
    np.testing.assert_array_equal(shifted, steps.cumsum())
    assert (sample, correlation) == (counter[77], pytest.approx(1, abs=1e-12))
    (after_a_spike,) = db.execute("SELECT smooth(?, 7)", [[1e17] + [20.3] * 999]).fetchone()
    assert set(after_a_spike[1:]) == {after_a_spike[1]} and after_a_spike[1] == pytest.approx(20.3)


def test_only_what_is_needed_is_read(db, monkeypatch):
    db.create_table("t", np.arange(1.0, 100_001))
    db.execute("UPDATE t SET series = with_times(series, '2024-01-01', '1 s')")
    sizes, read = [], StoredSeries.read
    monkeypatch.setattr(
        StoredSeries, "read", lambda self: sizes.append(values_of(r := read(self)).size) or r
    )
    for expression, expected in [
        ("series[99]", 100),
        ("tail(diff(series * series), 1)", [199_999]),
        ("smooth(series, 11)[0]", 6),
        ("slice(series, '2024-01-02', '2 s')", [86_401, 86_402]),
        ("tail((SELECT series FROM t) || [7], 2)", [100_000, 7]),
    ]:
        np.testing.assert_array_equal(
            db.execute(f"SELECT {expression} FROM t").fetchone()[0], expected
        )
    db.execute("UPDATE t SET series = series || with_times(tail(series, 3), '2025-01-01', '1 s')")
    assert 0 < sum(sizes) < 30
    with db._session.reading() as reader:
        assert reader.table("t").record.rows == 1  # a rewritten row would have been added anew
    assert db.table("t").get(0, start=-4).tolist() == [100_000, 99_998, 99_999, 100_000]


@pytest.mark.parametrize(
    "form", ["%H", "%M:%S", "%w %H", "%f", "%Y-%m-%d %H", "%j%%", "%s", "%T", "%W"]
)
def test_strftime_of_many_times(db, form):
    times = FIRST + np.random.default_rng(0).integers(-(10**15) * 2, 10**15, 200).astype("m8[us]")
    db.create_table("t", np.zeros((200, 2)), columns={"at": times})

    def written(time):
        own = form.replace("%f", f"%S.{time.microsecond // 1000:03}")
        return time.strftime(own.replace("%s", str(np.datetime64(time, "s").astype(int))))

    found = db.execute("SELECT strftime(?, at) FROM t", [form]).fetchall()
    assert found == [(written(time),) for time in times.tolist()]
