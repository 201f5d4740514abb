"""MATCHING against a float64 sweep of every window."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dumpydb
from tests.oracle import SHARED, matches, metric, needs_shared, walks


def assert_matches(found, expected, tolerance=1e-9):
    ids, starts, distances = found
    np.testing.assert_allclose(
        distances, [each[0] for each in expected], rtol=tolerance, atol=tolerance
    )
    assert list(zip(ids.tolist(), starts.tolist(), strict=True)) == [each[1:] for each in expected]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    lengths=st.lists(st.sampled_from([1, 9, 30, 256, 257, 700, 1500]), min_size=1, max_size=4),
    length=st.sampled_from([5, 9, 30, 300]),
    k=st.sampled_from([1, 5, 60]),
    exclude=st.sampled_from([0, 1, 2, 7, 1000]),
    window=st.sampled_from([0, 0, 2]),
    normalize=st.booleans(),
    leaf_size=st.sampled_from([5, 10_000]),
    seed=st.integers(0, 99),
)
def test_matches_follow_the_greedy_rule(
    lengths, length, k, exclude, window, normalize, leaf_size, seed
):
    recordings = {10 - i: walks(1, size, seed + i)[0] for i, size in enumerate(lengths)}
    pattern = walks(1, length, 1000)[0]
    expected = matches(recordings, pattern, k, exclude, window, normalize)
    with dumpydb.connect() as db:
        table = db.create_table(
            "t", list(recordings.values()), ids=list(recordings), length="any", normalize=normalize
        )
        scanned = table.match(pattern, k, exclude=exclude, **metric(window))
        table.create_index(pattern_length=length, leaf_size=leaf_size)
        np.testing.assert_array_equal(
            table.match(pattern, k, exclude=exclude, **metric(window)), scanned
        )
    np.testing.assert_allclose(scanned[2], [each[0] for each in expected], rtol=1e-9, atol=1e-9)
    if window == 0:  # under DTW, neighbouring windows can tie
        assert_matches(scanned, expected)


@pytest.fixture(params=[False, True], ids=["scan", "index"])
def load(request, db):
    def load_recordings(recordings, length, **keywords):
        table = db.create_table("t", list(recordings.values()), length="any", **keywords)
        if request.param:
            table.create_index(pattern_length=length, leaf_size=200)
        return table

    return load_recordings


def test_statistics_survive_offsets_spikes_and_flat_stretches(level, load):
    walk = walks(1, 3000)[0]
    recording = np.concatenate(
        [walk, np.full(700, 5), walk[::-1] + 1e6, [1e12], walk * 1e-6, np.zeros(90)]
    ).astype(np.float32)
    table = load({0: recording}, 32)
    for pattern in (
        walks(1, 32, 1)[0],
        np.full(32, 3, np.float32),
        recording[2990:3022],
        recording[6690:6722],
    ):
        found, expected = table.match(pattern, 12), matches({0: recording}, pattern, 12, 16)
        np.testing.assert_allclose(found[2], [each[0] for each in expected], atol=1e-9)


def test_a_float64_meter_keeps_its_shape_as_it_climbs(load):
    recording = 1e9 + np.linspace(0, 1e3, 20_000) + walks(1, 20_000)[0] / 7
    pattern = walks(1, 40, 1)[0]
    table = load({0: recording}, 40)
    assert_matches(table.match(pattern, 5), matches({0: recording}, pattern, 5, 20), 1e-4)
    np.testing.assert_allclose(table.get([0])[0], recording, rtol=0, atol=1e-5)


def test_a_periodic_recording_ties_by_id_and_start(load):
    recordings = dict.fromkeys(range(2), np.tile(np.float32([0, 1, 5, 2]), 300))
    pattern = np.tile([0, 1, 5, 2], 3)
    assert_matches(load(recordings, 12).match(pattern, 200), matches(recordings, pattern, 200, 6))


def test_radius_filter_and_approximation(load, monkeypatch):
    # A small trial is enough here, since test_approximation.py checks what a calibration is worth.
    monkeypatch.setattr("dumpydb.index.calibration._MOST_QUERIES", 60)
    recordings = dict(enumerate(walks(3, 4000)))
    table, pattern = load(recordings, 24, columns={"good": [True, False, True]}), walks(1, 24, 1)[0]
    exact = matches(recordings, pattern, 30, 12)
    assert_matches(table.match(pattern, None, radius=exact[-1][0] + 1e-9), exact)
    passing = {i: recordings[i] for i in (0, 2)}
    assert_matches(table.match(pattern, 9, where="good"), matches(passing, pattern, 9, 12))
    assert (table.match(pattern, 30, epsilon=0.3)[2] <= [1.3 * each[0] for each in exact]).all()
    for mode in ({"leaves": 1}, {"recall": 0.8}):
        assert len(table.match(pattern, 30, **mode)[0]) == 30
    assert_matches(table.match(pattern[:20], 5), matches(recordings, pattern[:20], 5, 10))


def test_indexes_of_two_lengths_follow_inserts_and_deletes(db):
    recordings = dict(enumerate(walks(6, 900)))
    table = db.create_table("t", list(recordings.values()), length="any")
    names = [table.create_index(pattern_length=length, leaf_size=50) for length in (16, 33)]
    assert names == ["t_index_16", "t_index_33"]
    for step, size in enumerate([5, 40, 2000, 300]):
        recordings[6 + step] = walks(1, size, step + 1)[0]
        table.insert([recordings[6 + step]])
        table.delete([step])
        del recordings[step]
        for length in (16, 33):
            pattern = walks(1, length, 50)[0]
            assert_matches(
                table.match(pattern, 8), matches(recordings, pattern, 8, -(-length // 2))
            )


def test_an_index_takes_at_most_32_bytes_a_window(db):
    table = db.create_table("t", list(walks(2, 150_000)), length="any")
    table.create_index(pattern_length=64)
    assert table.index_stats()["bytes"] <= 32 * 2 * (150_000 - 63)


def test_a_long_recording_is_stored_piece_by_piece():
    recording = walks(1, 300_001)[0]
    with dumpydb.connect(memory_limit="1MB") as db:
        table = db.create_table("t", [recording[:5], recording, recording[:999]])
        table.delete([0])
        db.execute("VACUUM")
        np.testing.assert_array_equal(table.get([1])[0], recording)
        assert table.match(recording[-50:], 1)[1].tolist() == [299_951]
        recording[250_000] = np.nan
        with pytest.raises(dumpydb.DataError, match=r"row 1 .* position 250000"):
            table.insert([recording[:5], recording])
        assert db.execute("CHECK").fetchall() == [("ok",)]


def test_timestamps_survive_deletes_and_vacuum(db, tmp_path):
    values, start = walks(3, 200), np.datetime64("2024-01-01T00:00:00")
    times = start + (np.arange(600).reshape(3, 200) ** 2).astype("timedelta64[s]")
    lines = [f"s{i},{times[i, j]},{values[i, j]}" for i in range(3) for j in range(200)]
    (tmp_path / "long.csv").write_text("\n".join(["sensor,time,value", *lines]))
    db.create_table("t", tmp_path / "long.csv").delete([0])
    db.execute("VACUUM")
    found = db.execute(
        "SELECT KNN 1 id, start, time FROM t MATCHING ?", [values[2, 70:100]]
    ).fetchall()
    assert found == [(2, 70, times[2, 70].item())]


@needs_shared
@pytest.mark.parametrize("name", ["ecg", "dna", "vibration"])
def test_real_recordings(load, name):
    samples = np.load(SHARED / "data" / "recordings" / f"{name}.npz")["samples"].ravel()
    recordings = {i: samples[i * 700_000 :][:20_000] for i in range(3)}
    table, pattern = load(recordings, 256), samples[3_000_000:][:256]
    assert_matches(table.match(pattern, 10), matches(recordings, pattern, 10, 128))
