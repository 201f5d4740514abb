"""Motifs, anomalies, profiles and the neighbour graph, against all pairs in float64."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dumpydb
from dumpydb.engine.discovery import join_costs, screening
from tests.core.all_pairs import AllPairs, assert_pairs
from tests.core.signals import KINDS, signal
from tests.oracle import SHARED, distances, metric, needs_shared, walks


def awkward(kind, length, seed):
    """Those with many ties, as well."""
    chance, steps = np.random.default_rng(seed), np.arange(length)
    if kind in KINDS:
        return signal(kind, 4000, seed)[chance.integers(4000 - length + 1) :][:length]
    return {
        "periodic": chance.integers(0, 9, 7)[steps % 7].astype(float),
        "sine": np.sin(steps * np.pi / 6).astype(np.float32).astype(float),
        "ramp": steps * 1.0,
        "bits": (chance.random(length) < 0.1) * 1.0,
        "constant": np.full(length, 2.5),
    }[kind]


def with_our_roundings(pairs, table, **keywords):
    """Rounding decides near ties. So take MATCHING's distances, once they are seen to be right."""
    numbers = np.full((10, 400), -1)  # of the eligible windows, by id and start
    numbers[pairs.ids, pairs.starts] = range(len(pairs.ids))
    ours = np.empty_like(pairs.matrix)
    for number, window in enumerate(pairs.windows):
        pattern = window if table.channels else window[0]
        ids, starts, found = table.match(pattern, 10**6, exclude=0, **keywords)
        others = numbers[ids, starts]
        ours[number, others[others >= 0]] = found[others >= 0]
    scale = min(pairs.matrix.max(initial=0), 1) or 1
    np.testing.assert_allclose(ours, pairs.matrix, rtol=1e-7, atol=1e-7 * scale)
    pairs.matrix = ours
    return pairs


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    kinds=st.lists(
        st.sampled_from([*KINDS, "periodic", "sine", "ramp", "bits", "constant"]),
        min_size=1,
        max_size=3,
    ),
    length=st.sampled_from([2, 5, 16, 33, 64]),
    exclude=st.sampled_from([0, 3, "100%", "150%", "row"]),
    normalize=st.booleans(),
    channels=st.sampled_from([0, 0, 2]),
    window=st.sampled_from([0, 0, 0, 2]),
    is_filtered=st.booleans(),
    k=st.sampled_from([1, 3, 40]),
    seed=st.integers(0, 999),
)
def test_every_answer_is_that_of_all_pairs(
    kinds, length, exclude, normalize, channels, window, is_filtered, k, seed
):
    steps = length + (110 if window else 330) // len(kinds)
    rows = [
        np.array([awkward(kind, steps + n, seed + n + 7 * c) for c in range(channels or 1)])
        for n, kind in enumerate(kinds)
    ]
    rows = [*rows, walks(channels or 1, length, seed)]
    ids = np.random.default_rng(seed).permutation(len(rows)) * 3
    span = {"100%": length, "150%": -(-3 * length // 2), "row": 10**9}.get(exclude, exclude)
    where = {"where": "start % 50 < 41 AND id <> 6"} if is_filtered else {}
    allows = (lambda id, starts: (starts % 50 < 41) & (id != 6)) if is_filtered else None
    with dumpydb.connect() as db, pytest.MonkeyPatch.context() as patch:
        # So that these few windows take every path that many would.
        patch.setattr(screening, "_FEWEST_WINDOWS", 1)
        patch.setattr(screening, "_SMALLEST_BLOCK", 2)
        patch.setattr(screening, "_PAIRS_PER_HIT_SAMPLE", 1 + seed % 9)
        patch.setattr(join_costs, "_FIRST_BUDGET_IN_LENGTHS", 1)
        listed = "CHANNELS 2" * bool(channels)
        db.execute(f"CREATE TABLE t (series SERIES {listed} {'' if normalize else 'RAW'})")
        table = db.table("t")
        table.insert([row if channels else row[0] for row in rows], ids=ids, missing="keep")
        stored = dict(zip(ids.tolist(), table.get(ids), strict=True))
        keywords = {"exclude": exclude, **metric(window)}

        def all_pairs(recordings, allows=None):
            pairs = AllPairs(recordings, length, span, window, normalize, allows)
            return with_our_roundings(pairs, table, **metric(window))

        pairs = all_pairs(stored, allows)
        assert_pairs(table.anomalies(k, length, **keywords, **where), pairs.anomalies(k), 0)
        assert_pairs(table.motifs(k, length, **keywords, **where), pairs.motifs(k), 0)
        first = int(ids[0])
        expected = all_pairs({first: stored[first]}).profile(steps - length + 1)
        np.testing.assert_array_equal(table.profile(first, length, **keywords), expected)


@functools.cache
def long_recordings(kind, normalize):
    """Returns two recordings with their true anomalies and motifs, and the first one's profile."""
    rows = [signal(kind, 2700, 1), signal(kind, 600, 2)]
    pairs = AllPairs(dict(enumerate(rows)), 70, 70, normalize=normalize)
    profile = AllPairs({0: rows[0]}, 70, 70, normalize=normalize).profile(2631)
    return rows, pairs.anomalies(4), pairs.motifs(4), profile


@pytest.mark.parametrize("kind", ["walk", "noise", "beats", "gaps"])
@pytest.mark.parametrize("normalize", [True, False])
def test_long_recordings_at_every_level(db, level, kind, normalize, monkeypatch):
    monkeypatch.setattr(screening, "_FEWEST_WINDOWS", 1000)
    rows, anomalies, motifs, profile = long_recordings(kind, normalize)
    table = db.create_table("t", rows, missing="keep", normalize=normalize)
    assert_pairs(table.anomalies(4, 70), anomalies, 1e-6)
    assert_pairs(table.motifs(4, 70), motifs, 1e-6)
    np.testing.assert_allclose(table.profile(0, 70), profile, atol=1e-6)


@pytest.mark.parametrize("kind", ["beats", "spikes", "offset", "counter"])
def test_the_top_few_follow_from_the_profile_with_any_number_of_threads(db, kind):
    table = db.create_table("t", [signal(kind, 30_000, 3)], length="any")
    answers = []
    for threads in (1, 3):
        db.execute(f"SET threads = {threads}")
        answers.append((table.profile(0, 128), table.anomalies(1, 128), table.motifs(1, 128)))
    np.testing.assert_equal(*answers)
    (profile, starts), anomaly, motif = answers[0]
    for found, at in ((anomaly, np.nanargmax(profile)), (motif, np.nanargmin(profile))):
        assert np.ravel(found).tolist() == [0, at, profile[at], 0, starts[at]]
    series = table.get(0)
    for at in np.flatnonzero(starts >= 0)[::1999]:
        pattern = series[at : at + 128]
        where = f"abs(start - {at}) >= 128"
        assert np.ravel(table.match(pattern, 1, where=where)).tolist() == [
            0,
            starts[at],
            profile[at],
        ]


def test_equal_windows_cost_no_more_than_others(db):
    table = db.create_table("t", [np.arange(60_000.0)], length="any")
    profile, starts = table.profile(0, 50)
    assert not profile.any()
    assert starts.tolist() == [*range(50, 100), *[0] * (len(starts) - 50)]
    assert table.motifs(2, 50).starts.tolist() == [0, 100]
    assert table.anomalies(2, 50).starts.tolist() == [0, 50]


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("where", [None, "id % 3 <> 1"])
def test_whole_rows(make, window, where):
    rows = walks(700, 24, 5)
    rows[[10, 20, 650]], rows[[3, 5]] = rows[40], 1
    ids = np.random.default_rng(0).permutation(700)
    table = make(rows, ids=ids)
    table.delete(ids[[0, 99]])
    kept = {i: row for i, row in zip(ids.tolist(), rows, strict=True) if i not in ids[[0, 99]]}
    kept = {i: row for i, row in kept.items() if not where or i % 3 != 1}
    pairs, keywords = AllPairs(kept, 24, 1, window), {"where": where, **metric(window)}
    assert_pairs(table.anomalies(7, **keywords), pairs.anomalies(7))
    assert_pairs(table.motifs(30, **keywords), pairs.motifs(30))

    queries, neighbours, found = table.knn_graph(4, **keywords)
    assert queries.tolist() == sorted(kept)
    series = np.array([kept[i] for i in queries.tolist()])
    for number in [*range(0, len(queries), 23), *np.flatnonzero(found[:, 0] == 0)]:
        true = distances(series, series[number], window)
        true[number] = np.inf
        np.testing.assert_allclose(found[number], np.sort(true)[:4], atol=1e-9)
        np.testing.assert_allclose(
            true[queries.searchsorted(neighbours[number])], found[number], atol=1e-9
        )


def test_some_of_the_channels(db):
    series = walks(3, 400, 8)
    series[1, 100] = np.nan
    table = db.create_table("t", series[np.newaxis], missing="keep")
    pairs = AllPairs({0: series[[0, 2]]}, 30, 30)
    assert_pairs(table.motifs(3, 30, channels=[2, 0]), pairs.motifs(3))
    assert_pairs(table.anomalies(3, 30, channels=[2, 0]), pairs.anomalies(3))


def test_a_graph_of_few_rows(db):
    table = db.create_table("t", walks(3, 8))
    assert table.knn_graph(5)[1].shape == (3, 2)
    assert table.knn_graph(5, where="id = 1")[1].shape == (1, 0)
    assert table.knn_graph(5, where="id = 7")[2].shape == (0, 0)


@pytest.mark.parametrize(
    "ask",
    [
        lambda t: t.profile(0, 200),
        lambda t: t.profile(0, 200, metric="dtw"),
        lambda t: t.motifs(3, 200),
        lambda t: t.anomalies(3, 200, metric="dtw"),
    ],
)
def test_a_long_run_reports_its_progress_and_can_be_stopped(db, ask):
    table = db.create_table("t", np.random.default_rng(0).standard_normal(10**6, np.float32))
    reports = []

    def watch(task, share):
        reports.append((task, share))
        if 0 < share < 1 and task != "Reading":
            db.interrupt()

    db._session.control.on_progress = watch
    with pytest.raises(dumpydb.OperationalError, match="interrupted"):
        ask(table)
    db._session.control.on_progress = None
    shares = [share for task, share in reports if task == reports[-1][0]]
    assert shares == sorted(shares) and 0 < shares[-1] < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.anomalies(1, beyond=2), "BEYOND needs a LENGTH"),
        (lambda t: t.motifs(1, 1), "one sample has no shape"),
        (lambda t: t.motifs(1, 0), "The length must be a whole number from 1"),
        (lambda t: t.motifs(1, 2.5), "The length must be a whole number"),
        (lambda t: t.motifs(1, "10%"), "a duration such as '1 day'"),
        (lambda t: t.motifs(1, "1 day"), "have no timestamps"),
        (lambda t: t.motifs(0, 10), "k must be a whole number"),
        (lambda t: t.anomalies(1, 101), "no window of 101: its longest series has 100 steps"),
        (lambda t: t.anomalies(1, 51), "no two of them are far enough apart in its 100 steps"),
        (lambda t: t.profile(0, 101), "The length is 101, but the series has 100 steps"),
        (lambda t: t.profile(1, 10), "no row with id 1"),
        (lambda t: t.knn_graph(1), "cannot be compared whole"),
    ],
)
def test_questions_that_make_no_sense(db, call, message):
    with pytest.raises(dumpydb.Error, match=message):
        call(db.create_table("t", walks(1, 100), length="any"))


@needs_shared
def test_the_profile_is_that_of_stumpy(db):
    stumpy = pytest.importorskip("stumpy")
    series = np.load(SHARED / "data/recordings/vibration.npz")["samples"].ravel()[:6000]
    table = db.create_table("t", [series], length="any")
    expected = stumpy.stump(table.get(0).astype(float), 101)
    profile, starts = table.profile(0, 101, exclude=-(-101 // 4) + 1)
    np.testing.assert_allclose(profile, expected[:, 0].astype(float), atol=1e-7)
    assert starts.tolist() == expected[:, 1].tolist()
