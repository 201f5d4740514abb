"""AGAINST, BEYOND, NEIGHBOR and each comparison, against all pairs in float64."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dumpydb
from dumpydb.engine.discovery import join_costs, screening, windows_against
from tests.core.all_pairs import assert_pairs
from tests.core.judged_pairs import JudgedPairs, Windows
from tests.core.signals import KINDS, signal
from tests.core.test_discovery import awkward
from tests.oracle import metric, walks

pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")
COMPARISONS = ["normalized", "centered", "raw"]


def with_our_roundings(pairs, table, channels=None, **keywords):
    """Rounding decides near ties. So take MATCHING's distances, once they are seen to be right."""
    if not pairs.matrix.size:
        return pairs
    reference, patterns = pairs.reference, pairs.judged.samples
    stride = reference.starts.max() + 10**4
    places, ours = reference.ids * stride + reference.starts, np.empty_like(pairs.matrix)
    patterns = patterns if table.channels else patterns[:, 0]
    found = table.match(patterns, 10**6, exclude=0, channels=channels, **keywords)
    for number, (ids, starts, distances) in enumerate(zip(*found, strict=True)):
        order = (ids * stride + starts).argsort()
        ours[number] = distances[order[(ids * stride + starts)[order].searchsorted(places)]]
    scale = min(pairs.matrix.max(), 1) or 1
    np.testing.assert_allclose(ours, pairs.matrix, rtol=1e-7, atol=1e-7 * scale)
    pairs.matrix = ours
    return pairs


def table_of(db, name, rows, ids, channels, is_raw):
    listed = f"CHANNELS ({', '.join(channels)})" if channels else ""
    db.execute(f"CREATE TABLE {name} (series SERIES {listed} {'RAW' * is_raw})")
    db.table(name).insert([row if channels else row[0] for row in rows], ids=ids, missing="keep")
    return db.table(name), dict(zip(ids.tolist(), rows, strict=True))


@settings(max_examples=80, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_windows_against_any_reference_are_those_of_all_pairs(seed):
    chance = np.random.default_rng(seed)

    def pick(*choices):
        return choices[chance.integers(len(choices))]

    length, window, compare = pick(2, 5, 16, 33), pick(0, 0, 0, 2), pick(*COMPARISONS)
    relation = pick("each other", "same", "past", "past", "other", "other")
    exclude, k, rank = pick(0, 3, "100%", "100%", "150%"), pick(1, 3, 40), pick(1, 1, 2, 3)
    span = {"100%": length, "150%": -(-3 * length // 2)}.get(exclude, exclude)
    channels, kinds = pick((), (), ("a", "b")), [*KINDS, "periodic", "sine", "bits", "constant"]

    def some_rows():
        count = pick(1, 1, 3)
        steps = length + (90 if window else 240) // count
        shapes = [(pick(*kinds), steps + n) for n in range(count)]
        rows = [[awkward(*each, chance.integers(999)) for _ in channels or "1"] for each in shapes]
        rows = [np.array(row).clip(-1e30, 1e30).astype(np.float32) for row in rows]
        return [*rows, walks(len(channels) or 1, length, seed).astype(np.float32)]

    with dumpydb.connect() as db, pytest.MonkeyPatch.context() as patch:
        # So that these few windows take every path that many would.
        patch.setattr(join_costs, "_FIRST_BUDGET_IN_LENGTHS", 1)
        patch.setattr(windows_against, "SEARCH_COST", pick(1, 60, 10**4))
        patch.setattr(windows_against, "POSITIONS_AT_A_TIME", pick(50, 10**6))
        patch.setattr(windows_against, "_SHORTEST_BLOCK", 1)
        patch.setattr(screening, "_FEWEST_WINDOWS", 1)
        patch.setattr(screening, "_SMALLEST_BLOCK", 2)
        rows = some_rows()
        ids = chance.permutation(len(rows)) * 3
        table, stored = table_of(db, "t", rows, ids, channels, pick(False, True))
        how = {"compare": compare, **metric(window)}
        keywords, allows, allows_partner = {"exclude": exclude, **how}, None, None
        if pick(False, True):
            keywords["where"] = "start % 50 < 31 AND id <> 6"
            allows = lambda id, starts: (starts % 50 < 31) & (id != 6)  # noqa: E731
        other, others = table, stored
        if relation == "other":  # whose channels are in the opposite order
            rows = some_rows()
            flipped, ids = [row[::-1] for row in rows], chance.permutation(len(rows)) * 3
            other, _ = table_of(db, "u", flipped, ids, channels[::-1], pick(False, True))
            others = dict(zip(ids.tolist(), rows, strict=True))
        if relation == "each other":
            allows_partner = allows
        else:
            keywords["against"] = "past" if relation == "past" else other
        if relation in ("same", "other") and pick(False, True):
            keywords |= {"against_where": "start % 70 >= ?", "against_params": [25]}
            allows_partner = lambda id, starts: starts % 70 >= 25  # noqa: E731
        if pick(False, False, True) and length > 8:
            other.create_index("i", pattern_length=length, leaf_size=20)

        judged = Windows(stored, length, compare, allows)
        reference = Windows(others, length, compare, allows_partner)
        pairs = JudgedPairs(judged, reference, span, relation, window)
        pairs = with_our_roundings(pairs, other, list(channels) or None, **how)
        expected = pairs.anomalies(k, rank)
        assert_pairs(table.anomalies(k, length, neighbor=rank, **keywords), expected, 0)
        if len(expected[2]):
            beyond = pick(*expected[2])
            found = table.anomalies(None, length, neighbor=rank, beyond=beyond, **keywords)
            assert_pairs(found, pairs.anomalies(10**6, rank, beyond), 0)
        assert_pairs(table.motifs(k, length, **keywords), pairs.motifs(k), 0)


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("compare", COMPARISONS)
def test_profiles_against_the_past_and_another_series(db, compare, window):
    own, other = signal("gaps", 700, 1), signal("gaps", 500, 2)
    table = db.create_table("t", [own], length="any", missing="keep")
    judged, how = Windows({0: table.get(0)}, 20, compare), {"compare": compare, **metric(window)}
    for against, relation in (("past", "past"), (other, "other")):
        reference = judged if relation == "past" else Windows({0: other}, 20, compare)
        expected = JudgedPairs(judged, reference, 20, relation, window).profile(681)
        found = table.profile(0, 20, against=against, **how)
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("is_indexed", [False, True])
@pytest.mark.parametrize("relation", ["each other", "same", "lower ids", "other"])
@pytest.mark.parametrize(("compare", "window"), [*((c, 0) for c in COMPARISONS), ("normalized", 2)])
def test_whole_rows_against_any_reference(db, compare, window, relation, is_indexed):
    tables = []
    for name, count in (("t", 90 if relation == "other" else 560), ("u", 560)):
        rows = np.random.default_rng(count + len(tables)).normal(size=(count, 16))
        rows[7], ids = 1.5, np.random.default_rng(count).permutation(count) * 2
        table = db.create_table(name, rows.astype(np.float32), ids=ids)
        table.delete(ids[3:5])
        if is_indexed:
            table.create_index(f"of_{name}", leaf_size=20)
        kept = np.delete(ids, [3, 4])
        tables.append((table, dict(zip(kept.tolist(), table.get(kept), strict=True))))
    (table, stored), (other, others) = tables[0], tables[relation == "other"]
    keywords = {"compare": compare, "where": "id % 6 = 0", **metric(window)}
    judged = reference = Windows(stored, 16, compare, lambda id, _: id % 6 == 0)
    if relation == "lower ids":
        keywords["against"], reference = "past", Windows(stored, 16, compare)
    elif relation != "each other":
        keywords |= {"against": other, "against_where": "id % 10 <> 4"}
        reference = Windows(others, 16, compare, lambda id, _: id % 10 != 4)
    pairs = JudgedPairs(judged, reference, 1, relation, window)
    for rank in (1, 3):
        expected = pairs.anomalies(5, rank)
        assert_pairs(table.anomalies(5, neighbor=rank, **keywords), expected)
        beyond = expected[2][2:4].mean()
        found = table.anomalies(5, neighbor=rank, beyond=beyond, **keywords)
        assert_pairs(found, pairs.anomalies(5, rank, beyond))
    assert_pairs(table.motifs(6, **keywords), pairs.motifs(6))


@pytest.mark.parametrize("compare", COMPARISONS)
@pytest.mark.parametrize("relation", ["each other", "same", "past"])
def test_a_longer_recording_at_every_level(db, level, compare, relation):
    series = signal("beats", 1500, 4)
    table = db.create_table("t", [series], length="any")
    late = lambda _, starts: starts >= 1100  # noqa: E731
    judged = Windows({0: table.get(0)}, 24, compare, None if relation == "each other" else late)
    reference = Windows({0: table.get(0)}, 24, compare)
    keywords = {"compare": compare}
    if relation != "each other":
        keywords |= {"where": "start >= 1100", "against": "past" if relation == "past" else table}
    pairs = JudgedPairs(judged, reference, 24, relation)
    for rank in (1, 2):
        assert_pairs(table.anomalies(3, 24, neighbor=rank, **keywords), pairs.anomalies(3, rank))
