"""Automatic lengths find what was planted, and each row is exact by brute force."""

import pickle

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb.engine.discovery.automatic import _votes
from dumpydb.engine.discovery.periods import NO_PERIOD, periods_of
from tests.core.judged_pairs import as_compared
from tests.oracle import SHARED, needs_shared

STEPS = np.arange(5000)


def noisy_sine(seed=0):
    return np.sin(STEPS * np.pi / 25) + np.random.default_rng(seed).normal(0, 0.03, len(STEPS))


def assert_exact(found, series, allows=lambda start, others: others >= 0):
    """Each row has the neighbour and distance that its own length and comparison give."""
    rows = zip(*found[1:3], found.other_starts, found.lengths, found.compared, strict=True)
    for start, distance, other, length, compared in rows:
        windows = as_compared(sliding_window_view(series, length), compared)
        distances = np.sqrt(((windows - windows[start]) ** 2).sum(axis=1))
        others = np.arange(len(windows))
        distances[(abs(others - start) < length) | ~allows(start, others)] = np.inf
        assert distance == pytest.approx(np.nanmin(distances), rel=1e-9)
        assert other == np.nanargmin(distances)


def covered(found, first, end):
    return (found.starts < end) & (found.starts + found.lengths > first)


def with_spike(series):
    series[3210] += 0.8


def with_level(series):
    series[3000:3400] += 0.6 * np.hanning(400)


def with_lost_beat(series):
    series[3200:3250] *= 0.2


@pytest.mark.parametrize("plant", [with_spike, with_level, with_lost_beat])
def test_each_kind_of_anomaly_comes_first(db, plant):
    series = noisy_sine()
    plant(series)
    series[700] = np.nan
    table = db.create_table("t", [series], length="any", missing="keep")
    found = table.anomalies(3)
    assert covered(found, 3000, 3400)[0] and found.scores[0] > 2 * found.scores[2]
    assert (np.diff(found.scores) <= 0).all()
    order = found.starts.argsort()
    assert (np.diff(found.starts[order]) >= found.lengths[order][:-1]).all()
    assert_exact(found, table.get(0))


def test_a_place_beside_an_anomaly_borrows_none_of_its_votes(db):
    series = np.sin(STEPS[:600] * np.pi / 12) + np.random.default_rng(0).normal(0, 0.05, 600)
    series[500:510] += 2
    found = db.create_table("t", [series], length="any").anomalies(3)
    assert covered(found, 500, 510)[0] and found.scores[0] > 3 * found.scores[1]


def test_three_anomalies_of_different_kinds_are_the_top_three(db):
    series = noisy_sine(1)
    series[900] += 1
    series[2500:2550] *= 0.2
    series[4000:4100] = series[4000:4200:2]
    found = db.create_table("t", [series], length="any").anomalies(3, "auto")
    for first, end in ((900, 901), (2500, 2550), (4000, 4100)):
        assert covered(found, first, end).sum() == 1


@pytest.mark.parametrize("against", ["past", "training"])
def test_against_a_reference_with_a_fixed_comparison(db, against):
    series = noisy_sine(2)
    series[[3210, 4510]] += 1  # each would be the other's neighbour
    table = db.create_table("t", [series], length="any")
    reference = {"against": table, "against_where": "start < 2000"}
    keywords = {"against": "past"} if against == "past" else reference
    found = table.anomalies(2, "auto", compare="raw", where="start >= 2000", **keywords)
    assert covered(found, 3210, 3211).any() and set(found.compared) == {"raw"}
    assert covered(found, 4510, 4511).any() == (against == "training")
    ends = {"past": lambda start: start, "training": lambda start: 2000}[against]
    assert_exact(found, table.get(0), lambda start, others: others < ends(start))


def test_the_answer_is_the_same_on_any_number_of_threads_and_survives_pickling(db):
    table = db.create_table("t", [noisy_sine(3).cumsum(), noisy_sine(4)], length="any")
    answers = []
    for threads in (1, 3):
        db.execute(f"SET threads = {threads}")
        found = pickle.loads(pickle.dumps(table.anomalies(4)))
        answers.append([*found, found.lengths, found.compared, found.scores])
    assert len(answers[0]) == 8 and len(answers[0][0]) == 4
    np.testing.assert_equal(*answers)


def test_a_planted_motif_comes_first(db):
    random = np.random.default_rng(5)
    steps = random.normal(size=4000)
    steps[2900:3050] = steps[600:750] + random.normal(0, 0.05, 150)
    table = db.create_table("t", [steps.cumsum()], length="any")
    found = table.motifs(3, "auto")
    assert found.other_starts[0] - found.starts[0] == 2300 and covered(found, 600, 750)[0]
    assert (np.diff(found.scores) <= 0).all() and len(found.ids) == 3
    series = table.get(0)
    for a, distance, b, length in zip(*found[1:3], found.other_starts, found.lengths, strict=True):
        one, other = as_compared([series[a : a + length], series[b : b + length]], "normalized")
        assert distance == pytest.approx(np.linalg.norm(one - other))


def test_a_drop_is_shared_by_the_places_above_it():
    share = np.log(4) / 3
    assert _votes(np.array([8.0, 4, 4, 1])) == pytest.approx([np.log(2) + share, share, share, 0])


@pytest.mark.parametrize("period", [2, 7.4, 24, 100, 365.25])
def test_the_period_through_noise_trend_gaps_and_harmonics(period):
    random, wave = np.random.default_rng(0), np.cos(2 * np.pi * STEPS / period)
    series = [
        wave + random.normal(0, 0.3, len(STEPS)),
        wave + STEPS / 100 + 1e6,
        np.where(random.random(len(STEPS)) < 0.3, np.nan, wave),
        wave + np.cos(4 * np.pi * STEPS / period),
    ]
    assert periods_of(np.array(series)[:, np.newaxis]) == pytest.approx([period] * 4, 0.01, 0.5)


def test_noise_walks_and_lines_have_no_period():
    noise = np.random.default_rng(1).normal(size=(20, 1, len(STEPS)))
    lines = np.array([0 * STEPS + 3.3, (0.1 * STEPS).astype(np.float32), STEPS**2, np.nan * STEPS])
    series = np.concatenate([noise, noise.cumsum(axis=2), lines[:, np.newaxis]])
    assert (periods_of(series) == NO_PERIOD).all()


@needs_shared
def test_the_places_that_stand_out_among_new_york_taxis_are_days_that_made_the_news(db):
    db.execute(f"CREATE TABLE taxi FROM '{SHARED / 'data' / 'formats' / 'nyc_taxi.csv'}'")
    events = ["2014-07-04", "2014-11-02", "2014-11-27", "2014-12-25", "2015-01-01", "2015-01-27"]
    noons = np.array(events, "M8[m]") + np.timedelta64(12, "h")
    rows = db.execute("SELECT ANOMALIES 5 time, length FROM taxi HAVING score > 0.2").fetchall()
    assert len(rows) >= 4
    for time, length in rows:
        half = np.timedelta64(15 * length, "m")
        assert (abs(np.datetime64(time) + half - noons) < half + np.timedelta64(1, "D")).any()
    assert db.execute("SELECT period(series) FROM taxi").fetchall() == [(48,)]
