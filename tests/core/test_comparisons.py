"""A search may compare raw, centred or normalised series, whatever its column is stored for."""

import contextlib
import itertools

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb.common.model import Comparison
from dumpydb.kernels.binding import KernelCall, chosen_simd_level, simd_levels, use_simd_level
from dumpydb.kernels.entries import RowEntries, WindowEntries
from dumpydb.kernels.search import Direction, MetricKind, Origins, Scope, Settings, TableChannels
from dumpydb.storage.tables.series import records_of
from tests.core.signals import KINDS, signal
from tests.oracle import assert_matches, distances, metric, walks, znorm

# Each comparison that is not the column's own, and whether that column is normalised.
OVERRIDES = [("centered", True), ("centered", False), ("raw", True), ("normalized", False)]
COMPARISONS = ["centered", "raw", "normalized"]
# Every kind of signal is centred on a normalised column, and has one of the other overrides too.
SIGNALS = [
    (kind, *override)
    for number, kind in enumerate(KINDS)
    for override in (OVERRIDES[0], OVERRIDES[1 + number % 3])
]


def as_compared(series, compare):
    series = np.asarray(series, np.float64)
    if compare == "centered":
        shifted = series - series[..., :1]
        return shifted - shifted.mean(axis=-1, keepdims=True)
    return znorm(series) if compare == "normalized" else series


def true_distances(rows, query, compare, band):
    return distances(as_compared(rows, compare), as_compared(query, compare), band, False)


def every_window(recordings, pattern, compare, band):
    """Returns (distance, id, start) of each window without a gap, the nearest first."""
    found = []
    for row_id, series in recordings.items():
        windows = sliding_window_view(np.atleast_2d(series), np.shape(pattern)[-1], axis=1)
        starts = np.flatnonzero(~np.isnan(windows).any(axis=(0, 2)))
        own = true_distances(windows.swapaxes(0, 1)[starts], pattern, compare, band)
        found += zip(own.tolist(), [row_id] * len(starts), starts.tolist(), strict=True)
    return sorted(found)


def greedy(windows, k, span):
    taken = []
    for distance, row_id, start in windows:
        if all(row_id != other or abs(start - at) >= span for _, other, at in taken):
            taken.append((distance, row_id, start))
        if len(taken) == k:
            break
    return taken


def assert_same_distances(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * max(expected))


def assert_matches_at_each_level(table, recordings, pattern, compare, band, k=6, **keywords):
    span = np.shape(pattern)[-1] // 2
    expected = greedy(every_window(recordings, pattern, compare, band), k, span)
    for _ in each_simd_level():
        found = table.match(pattern, k, exclude=span, compare=compare, **metric(band), **keywords)
        assert_same_distances(found[2], [each[0] for each in expected])


def each_simd_level():
    try:
        for name in simd_levels():
            yield use_simd_level(name)
    finally:
        use_simd_level(chosen_simd_level())


@pytest.mark.parametrize(("kind", "compare", "normalize"), SIGNALS)
def test_windows_of_any_signal(db, kind, compare, normalize):
    rows = np.array([[signal(kind, 2000, row), signal("walk", 2000, row + 2)] for row in range(2)])
    table = db.create_table("t", rows, normalize=normalize, length="any", missing="keep")
    source = np.array([signal(kind, 2000, 9), signal("walk", 2000, 8)])
    # The shortest pattern is scanned in tiles, and the others in strips.
    for listed, length, band in [
        ([0], 9, 0),
        ([0], 200, 0),
        ([0, 1], 70, 0),
        ([0, 1], 9, 1),
        ([0], 64 if compare == "raw" else 24, 2),
    ]:
        recordings, pattern = dict(enumerate(rows[:, listed])), source[listed, 800 : 800 + length]
        assert_matches_at_each_level(table, recordings, pattern, compare, band, channels=listed)


@pytest.mark.parametrize(
    ("kind", "compare", "normalize"), [case for case in SIGNALS if case[0] != "gaps"]
)
def test_whole_rows_of_any_signal(db, kind, compare, normalize):
    rows = signal(kind, 150 * 2 * 40, 1).reshape(150, 2, 40)
    rows[100:130] = rows[7]
    table = db.create_table("t", rows, normalize=normalize, channels=2)
    for listed, band in ([0, 1], 0), ([1], 0), ([0, 1], 3):
        query = signal(kind, 2000, 2)[800:880].reshape(2, 40)[listed]
        expected = np.sort(true_distances(rows[:, listed], query, compare, band))[:8]
        for _ in each_simd_level():
            found = table.knn(query, 8, compare=compare, channels=listed, **metric(band))
            assert_same_distances(found[1], expected)


@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize(
    ("amplitude", "levels"),
    [(1, 0), (1, 300), (1, 3e4), (1e-25, 1e-23), (1e-42, 0), (1e15, 1e18), (1e30, 1e32)],
)
def test_near_ties_on_different_levels(db, amplitude, levels, band):
    """Copies of one shape differ only by float32's rounding, which the bounds must allow for."""
    chance, shape = np.random.default_rng(3), walks(1, 40, 1)[0].astype(float) * amplitude
    rows = (shape + levels * chance.uniform(-1, 1, (60, 1))) * chance.normal(1, 1e-7, (60, 40))
    rows, query = rows.astype(np.float32), shape.astype(np.float32)
    table = db.create_table("whole", rows)
    expected = np.sort(true_distances(rows, query, "centered", band))[:5]
    for _ in each_simd_level():
        assert_same_distances(table.knn(query, 5, compare="centered", **metric(band))[1], expected)
    for name, recordings in ("strips", rows.reshape(1, -1)), ("tiles", rows.reshape(12, -1)):
        table = db.create_table(name, recordings, length="any")
        assert_matches_at_each_level(table, dict(enumerate(recordings)), query, "centered", band)


@pytest.mark.parametrize("kind", ["noise", "walk", "beats"])
def test_a_long_centred_scan_measures_few_windows(db, kind):
    """Noise goes through the FFT, and the others through coarse resolutions."""
    recording, pattern = signal(kind, 20_000, 1), signal(kind, 2000, 2)[:600]
    table = db.create_table("t", recording)
    assert_matches_at_each_level(table, {0: recording}, pattern, "centered", 0)
    with reading(table) as view:
        scope = Scope(WindowEntries(records_of(view), 600, 1), None, None)
        settings = Settings(k=6, comparison=Comparison.CENTERED, exclusion=300)
        answer = scope.search(KernelCall(view.control), settings, pattern[np.newaxis])
        assert 6 <= answer.counts.exact < 400


@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize("compare", COMPARISONS)
def test_flat_series_and_duplicates(db, compare, band):
    rows = np.repeat(np.arange(300.0) % 50, 32).reshape(300, 32)
    rows[::3] += walks(1, 32)[0].round()
    table, ids = db.create_table("t", rows), np.arange(300)
    for query in np.full(32, 7.0), rows[3], walks(1, 32, 5)[0]:
        true = true_distances(rows, query, compare, band)
        found = table.knn(query, 40, compare=compare, **metric(band))
        order = np.lexsort((ids, true))[:40]
        np.testing.assert_array_equal(found[0], order)
        assert_same_distances(found[1], true[order])
    recording = rows[:60].reshape(1, -1)
    table = db.create_table("recording", recording, length="any")
    for pattern in np.full(20, 7.0), walks(1, 20, 5)[0]:
        assert_matches_at_each_level(table, {0: recording}, pattern, compare, band, k=20)


@pytest.mark.parametrize(("compare", "normalize"), OVERRIDES)
@pytest.mark.parametrize(("level", "amplitude"), [(0, 1), (0, 1e6), (1e9, 1), (0, 1e-35)])
def test_a_copy_of_a_stored_series_is_at_distance_zero(db, compare, normalize, level, amplitude):
    rows = level + amplitude * np.random.default_rng(1).standard_normal((20, 400))
    whole = db.create_table("whole", rows, normalize=normalize)
    recordings = db.create_table("recordings", rows, normalize=normalize, length="any")
    for band in 0, 3:
        keywords = {"compare": compare, **metric(band)}
        assert [each.tolist() for each in whole.knn(rows[11], 1, **keywords)] == [[11], [0]]
        for table in whole, recordings:
            found = table.match(rows[11, 90:170], 1, **keywords)
            assert [each.tolist() for each in found] == [[11], [90], [0]]


@pytest.mark.parametrize("band", [0, 3])
@pytest.mark.parametrize(("compare", "normalize"), OVERRIDES)
def test_a_neighbour_graph_passes_over_the_index(db, compare, normalize, band):
    rows = walks(120, 32) * np.linspace(0.1, 9, 120, dtype=np.float32)[:, np.newaxis]
    table = db.create_table("t", rows, normalize=normalize)
    table.create_index(leaf_size=10)
    found = table.knn_graph(3, compare=compare, **metric(band))[-1]
    expected = [np.sort(true_distances(rows, row, compare, band))[1:4] for row in rows[::10]]
    np.testing.assert_allclose(found[::10], expected, rtol=1e-9)


@contextlib.contextmanager
def reading(table):
    with table._session.reading() as reader:
        yield reader.table(table.name)


def search_from(view, source, origins, compare, band, **settings):
    """Returns the ids, starts and distances that each stored query finds by a scan."""
    settings = Settings(
        metric=MetricKind.DTW if band else MetricKind.EUCLIDEAN,
        comparison=Comparison[compare.upper()],
        band=band,
        **settings,
    )
    answer = Scope(source, None, None).search_from(KernelCall(view.control), settings, origins)
    columns = answer.ids, answer.starts, answer.distances
    return list(zip(*(np.split(each, answer.offsets[1:-1]) for each in columns), strict=True))


def is_allowed(direction, zone, origin, window):
    if window[0] == origin[0] and abs(window[1] - origin[1]) < zone:
        return False
    return direction is Direction.ANY_OTHER or (window < origin) == (
        direction is Direction.EARLIER_ONLY
    )


@pytest.mark.parametrize("compare", COMPARISONS)
@pytest.mark.parametrize(("length", "band"), [(10, 0), (80, 0), (10, 1), (20, 2)])
def test_stored_windows_as_queries(db, compare, length, band):
    ids = [30, 10, 20]
    rows = [signal("walk", 1500, 1), signal("beats", 1300, 2), signal("gaps", 2100, 3)]
    table = db.create_table("t", rows, ids=ids, length="any", missing="keep")
    recordings = dict(zip(ids, rows, strict=True))
    places = np.array([(0, 700), (1, 0), (1, 130), (1, 1100), (2, 900), (0, 1500 - length)])
    windows = [
        every_window(recordings, rows[row][start : start + length], compare, band)
        for row, start in places
    ]
    radii = np.array([np.inf] * 4 + [(windows[4][200][0] + windows[4][201][0]) / 2, np.inf])
    directions = Direction.ANY_OTHER, Direction.EARLIER_ONLY, Direction.LATER_ONLY
    # k, the exclusion span, the exclusion zone, and room that is too small for one pass or not.
    cases = (1, 0, 5, 2**19), (4, 40, 40, 2**19), (7, 5, 90, 16), (3, 2**60, 20, 2**19)
    with reading(table) as view:
        source = WindowEntries(records_of(view), length, 1)
        for direction, (k, span, zone, room) in itertools.product(directions, cases):
            origins = Origins(*places.T, radii, zone, direction)
            settings = {"k": k, "exclusion": span, "kept_windows": room}
            answers = search_from(view, source, origins, compare, band, **settings)
            for (row, start), radius, every, found in zip(
                places.tolist(), radii, windows, answers, strict=True
            ):
                allowed = (
                    each
                    for each in every
                    if each[0] <= radius
                    and is_allowed(direction, zone, (ids[row], start), each[1:])
                )
                assert_matches(found, greedy(allowed, k, span))


@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize("compare", COMPARISONS)
def test_stored_queries_from_another_table(db, compare, band):
    """Every window may match, even in the row of the same number, whatever the direction."""
    rows = walks(2, 1200).astype(float)
    other = np.array([[signal("noise", 900, row), rows[row, :900] + 0.5] for row in range(2)])
    other = other.astype(np.float32).astype(float)
    other[1, 1, 505] = np.nan
    table = db.create_table("t", rows, length="any")
    db.create_table("other", other, length="any", missing="keep", normalize=False)
    places = np.array([(0, 300), (1, 40), (1, 500)])
    windows = [
        every_window(dict(enumerate(rows)), other[row, 1, start : start + 64], compare, band)
        for row, start in places[:2]
    ]
    with table._session.reading() as reader:
        view, channels = reader.table("t"), TableChannels(records_of(reader.table("other")), (1,))
        source = WindowEntries(records_of(view), 64, 1)
        for direction in Direction.ANY_OTHER, Direction.EARLIER_ONLY, Direction.LATER_ONLY:
            origins = Origins(*places.T, np.full(3, np.inf), 64, direction, channels)
            *found, of_gap = search_from(view, source, origins, compare, band, k=5, exclusion=32)
            for own, every in zip(found, windows, strict=True):
                assert_matches(own, greedy(every, 5, 32))
            assert_matches(of_gap, [])


@pytest.mark.parametrize("band", [0, 2])
@pytest.mark.parametrize("compare", COMPARISONS)
def test_stored_rows_as_queries(db, compare, band):
    rows, ids = walks(200, 24), np.random.default_rng(1).permutation(200)
    rows[150:180] = rows[3]
    table, queries = db.create_table("t", rows, ids=ids), np.array([3, 50, 160, ids.argmin()])
    db.create_table("other", rows[::-1])
    with table._session.reading() as reader:
        view, other = reader.table("t"), TableChannels(records_of(reader.table("other")), (0,))
        earlier = Origins(queries, queries * 0, np.full(4, np.inf), 1, Direction.EARLIER_ONLY)
        for origins in earlier, earlier._replace(rows=199 - queries, table=other):
            answers = search_from(view, RowEntries(records_of(view)), origins, compare, band, k=9)
            for row, found in zip(queries, answers, strict=True):
                true = true_distances(rows, rows[row], compare, band)
                every = sorted(zip(true.tolist(), ids.tolist(), [0] * 200, strict=True))
                allowed = [each for each in every if origins.table or each[1] < ids[row]]
                assert_matches(found, allowed[:9])
