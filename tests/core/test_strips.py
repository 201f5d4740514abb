"""Long rows are scanned in strips, at several resolutions or by FFT. No answer shows it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dumpydb
from dumpydb.kernels import binding
from tests.core.signals import KINDS, signal
from tests.oracle import assert_matches, matches, metric, walks


def assert_same_distances(found, expected, scale):
    true = np.array([each[0] for each in expected])
    np.testing.assert_allclose(found[2], true, rtol=1e-7, atol=1e-7 * scale)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=2),
    length=st.sampled_from([16, 21, 65, 100, 256, 700]),
    normalize=st.booleans(),
    k=st.sampled_from([1, 4, 60]),
    exclude=st.sampled_from([0, 5, 16, 50, 400, 10**6]),
    as_rows=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_signal(kinds, length, normalize, k, exclude, as_rows, seed):
    rows = np.array([[signal(kind, 3000, seed + row) for kind in kinds] for row in range(2)])
    pattern = np.nan_to_num([signal(kind, 3000, seed + 7)[750 : 750 + length] for kind in kinds])
    as_rows &= not {"gaps", "counter"} & set(kinds)
    options = {} if as_rows else {"length": "any", "missing": "keep"}
    with dumpydb.connect() as db:
        table = db.create_table("t", rows, normalize=normalize, channels=len(kinds), **options)
        found = table.match(pattern, k, exclude=exclude)
    expected = matches(dict(enumerate(rows)), pattern, k, exclude, 0, normalize)
    assert_same_distances(found, expected, 1 if normalize else np.ptp(pattern))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_any_signal_under_dtw(db, kind, normalize):
    rows = np.array([[signal(kind, 2500, row), signal("walk", 2500, row + 2)] for row in range(2)])
    table = db.create_table("t", rows, normalize=normalize, length="any", missing="keep")
    pattern = np.array([signal(kind, 2500, 9), signal("walk", 2500, 8)])[:, 800:866]
    for listed in [0], [0, 1]:
        found = table.match(pattern[listed], 6, channels=listed, **metric(6))
        expected = matches(dict(enumerate(rows[:, listed])), pattern[listed], 6, 33, 6, normalize)
        assert_same_distances(found, expected, 1 if normalize else np.ptp(pattern[listed]))


@pytest.fixture(scope="module")
def long_rows():
    """Several strips each, with what brute force finds in them."""
    cases = {}
    for kind, length in ("walk", 300), ("noise", 600), ("beats", 90):
        recording, pattern = signal(kind, 70_000, 1), signal(kind, 2000, 2)[:length]
        cases[kind] = recording, pattern, matches({0: recording}, pattern, 12, length // 2)
    return cases


@pytest.mark.parametrize("threads", [1, 3])
def test_every_level_and_any_threads_agree(level, threads, long_rows):
    with dumpydb.connect(threads=threads) as db:
        for kind, (recording, pattern, expected) in long_rows.items():
            assert_matches(db.create_table(kind, recording).match(pattern, 12), expected)


def test_noise_takes_the_fft_and_its_failure_is_reported(db, long_rows, monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr(binding, "correlate", refuse)
    recording, pattern, _ = long_rows["noise"]
    with pytest.raises(dumpydb.OperationalError, match="memory"):
        db.create_table("t", recording).match(pattern)


def test_a_smooth_match_is_not_measured_at_every_shift(db):
    recording = signal("walk", 400_000, 1)
    db.create_table("t", recording)
    statement = "EXPLAIN ANALYZE SELECT KNN 5 FROM t MATCHING ?"
    facts = dict(row[-2:] for row in db.execute(statement, [walks(1, 3000, 2)[0]]).fetchall())
    assert int(facts["exact distances"]) < 500


@pytest.mark.parametrize("window", [0, 4])
def test_a_batch_gives_each_pattern_its_own_answer(db, window):
    kinds = "walk", "noise", "flat"
    table = db.create_table("t", [signal(kind, 40_000, 1) for kind in kinds], length="any")
    patterns = np.array([signal(kind, 1400, 2)[-400:] for kind in kinds] + [np.ones(400)])
    together = table.match(patterns, 5, **metric(window))
    for number, pattern in enumerate(patterns):
        alone = table.match(pattern, 5, **metric(window))
        np.testing.assert_array_equal([each[number] for each in together], alone)


def test_filters_and_a_radius(db, long_rows):
    recording, pattern, expected = long_rows["walk"]
    table, radius = db.create_table("t", recording), expected[7][0] + 1e-6
    assert_matches(table.match(pattern, None, radius=radius), expected[:8])
    found = table.match(pattern, 12, where="start % 7 = 3 AND start > 9000")
    allowed = matches(
        {0: recording},
        pattern,
        12,
        150,
        allows=lambda _, starts: (starts % 7 == 3) & (starts > 9000),
    )
    assert_matches(found, allowed)


@pytest.mark.parametrize("exclude", [0, 20, "row"])
def test_euclidean_seeds_change_no_dtw_answer(db, exclude):
    recordings = {row: signal("beats", 9000, row) for row in range(5)}
    table, pattern = db.create_table("t", list(recordings.values())), signal("beats", 99, 9)[30:54]
    span = 10**9 if exclude == "row" else exclude
    found = table.match(pattern, 3, exclude=exclude, **metric(2))
    assert_matches(found, matches(recordings, pattern, 3, span, 2))


def method(db, statement, pattern):
    return dict(row[-2:] for row in db.execute(statement, [pattern]).fetchall())["method"]


def test_an_index_is_used_only_where_it_costs_less(db):
    recording = signal("walk", 50_000, 1)
    table = db.create_table("t", recording)
    table.create_index("i", pattern_length=128)
    smooth, rough = signal("walk", 128, 2), signal("noise", 128, 2)
    search, scan = "SELECT KNN 2 FROM t MATCHING ?", "scan, which costs less than index i"
    for explain in "EXPLAIN", "EXPLAIN ANALYZE":
        assert method(db, f"{explain} {search}", smooth) == "index i"
        assert method(db, f"{explain} {search}", rough) == scan
        assert method(db, f"{explain} {search} USING DTW", smooth) == scan
        assert method(db, f"{explain} {search} APPROX (leaves = 1)", rough) == "index i"
    # So many matches that the index gives way once it has begun.
    assert method(db, "EXPLAIN ANALYZE SELECT KNN 300 FROM t MATCHING ?", smooth) == scan
    for pattern, k in (smooth, 2), (rough, 2), (smooth, 300):
        assert_matches(table.match(pattern, k), matches({0: recording}, pattern, k, 64))


@pytest.mark.parametrize(("offset", "deviation"), [(1e15, 1), (1.7e18, 2000), (1e9, 1e-5)])
def test_a_raw_copy_is_found_at_the_limit_of_float64(db, offset, deviation):
    recording = offset + deviation * signal("noise", 5000, 1)
    table = db.create_table("t", recording, normalize=False)
    for start in range(0, 4000, 400):
        assert table.match(recording[start : start + 100], None, radius=0)[1].tolist() == [start]
