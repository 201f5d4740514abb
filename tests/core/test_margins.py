"""A near tie, or a worst case of rounding, for each margin in csrc/margins.h.

Each test is named after its margin, and fails if that margin alone is taken away, which
without_margins.py checks. The exception is COSINE_ERROR, whose test says why.

Most tests search with a radius a hair above a distance from float64 brute force, so a bound that
rounding has raised loses a series. A sketch's margins hide behind the far larger rounding of its
codes, so their tests check that a summary's stored error is at least its error in float64.

An ULP is the gap between neighbouring floats, and rounding moves a value by up to half of one.
"""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from dumpydb.common.control import Control
from dumpydb.kernels.entries import RowEntries, WindowEntries
from dumpydb.kernels.summaries import STAGE, SYMBOLS, Model
from dumpydb.storage.tables.series import records_of
from tests.core.all_pairs import AllPairs
from tests.core.without_margins import MARGINS
from tests.oracle import distances, metric, walks

pytestmark = pytest.mark.usefixtures("level")

HAIR = 1 + 1e-9  # more than float64's rounding of a distance, and far less than float32's
ULP = 2.0**-23  # the gap between float32 values from 1 to 2


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def assert_finds_rows(db, rows, query, *, window=0, normalize=False, indexed=False):
    """Asserts that a search finds each row when the radius is a hair above its distance."""
    table = db.create_table("t", rows, normalize=normalize, length=rows.shape[1])
    if indexed:
        table.create_index()
    true = distances(rows, query, window, normalize)
    for radius in np.unique(true) * HAIR:
        ids, _ = table.within(query, radius, **metric(window))
        assert sorted(ids) == np.flatnonzero(true <= radius).tolist()


def assert_finds_windows(db, recording, pattern, *, nearest=20, window=0, normalize=True):
    """Asserts the same of the windows of a recording that are nearest to a pattern."""
    table = db.create_table("t", [recording], normalize=normalize, length="any")
    true = distances(sliding_window_view(recording, len(pattern)), pattern, window, normalize)
    for radius in np.unique(np.sort(true)[:nearest]) * HAIR:
        _, starts, _ = table.match(pattern, None, radius=radius, exclude=0, **metric(window))
        assert sorted(starts) == np.flatnonzero(true <= radius).tolist()


def assert_finds_neighbours(db, recording, length, *, normalize):
    """Asserts that a recording's matrix profile has the distances that brute force gives."""
    table = db.create_table("t", [recording], normalize=normalize, length="any")
    true, _ = AllPairs({0: recording}, length, length, normalize=normalize).neighbours()
    np.testing.assert_allclose(table.profile(0, length)[0], true, rtol=1e-5)


def test_every_margin_has_a_test():
    tests = [name for name in globals() if name.startswith("test_")]
    for margin in MARGINS:
        assert any(name.startswith(f"test_{margin.lower()}_") for name in tests), margin


# Limits


def test_sum_error_a_sample_covers_a_long_sum_that_always_rounds_up(db):
    """After the first 1, each square is just over half an ULP of the sum and adds a whole one."""
    row = np.zeros(2**17, np.float32)
    row[::16] = np.sqrt(0.51 * ULP)  # 16 apart, so that they share a lane at every vector width
    row[0] = 1
    assert_finds_rows(db, row[None], np.zeros_like(row))


def test_relative_error_covers_a_pattern_far_above_a_raw_recording(db):
    """The difference of the levels is all of the bound, and no other margin grows with it."""
    assert_finds_windows(db, noise(400), noise(64, seed=1) + np.float32(1e5), normalize=False)


def test_value_error_covers_rows_that_differ_from_the_query_in_their_last_bits(db):
    query = walks(1, 32)[0]
    rows = query + np.float32(1e-6) * noise(30, 32)
    assert_finds_rows(db, rows, query, normalize=True)


def test_center_error_covers_segment_means_that_float64_rounds(db):
    """The rows are flat and one ULP of float64 apart, and their means round by as much.

    The margin's other job, the two floats that hold a raw query's centre, is covered already: no
    float32 sample is nearer to the centre than the first of those floats is.
    """
    rows = np.repeat(2.0**52 + np.arange(40.0)[:, None], 16 * 7, axis=1)
    assert_finds_rows(db, rows, rows[20], window=1, indexed=True)


def test_largest_distance_keeps_rows_whose_bound_overflows(db):
    rows = noise(20, 16) * np.float32(1e25)
    assert_finds_rows(db, rows[1:], rows[0], window=1, indexed=True)


def rows_whose_squares_round_up():
    """Returns flat rows whose squared samples are just over half of the least float32."""
    levels = np.sqrt(np.linspace(0.55, 0.7, 10) * 2.0**-149).astype(np.float32)
    return levels[:, None].repeat(16, axis=1)


def test_least_distance_covers_a_sax_bound_that_underflows(db):
    rows = rows_whose_squares_round_up()
    assert_finds_rows(db, rows, np.zeros(16), window=1, indexed=True)


def test_least_square_covers_squares_that_underflow(db):
    assert_finds_rows(db, rows_whose_squares_round_up(), np.zeros(16))


# Tiles and strips. A pattern of under 16 steps is sought in tiles, and a longer one in strips.


def test_worst_condition_keeps_faint_windows_beside_a_spike(db):
    recording = noise(300)
    recording[0] = 1e7
    assert_finds_windows(db, recording, noise(8, seed=1))


@pytest.mark.parametrize(("length", "window"), [(8, 0), (16, 1)], ids=["tile", "strip"])
def test_sample_error_covers_the_faintest_windows_that_are_filtered(db, length, window):
    """Near copies of the pattern lie some 800 of their deviations from the first sample."""
    pattern = noise(length)
    recording = (pattern + np.float32(1e-4) * noise(30, length, seed=1)).ravel()
    recording[0] = 800 * pattern.std()
    assert_finds_windows(db, recording, pattern, window=window)


def test_centered_sample_error_covers_quiet_windows_in_a_tile_with_a_loud_sample(db):
    """The loud sample sets the tile's centre, from which float32 rounds the others coarsely."""
    pattern = noise(6)
    recording = (pattern + np.float32(1e-3) * noise(30, 6, seed=1)).ravel()
    recording[0] = 1e5
    table = db.create_table("t", [recording], length="any")
    windows = sliding_window_view(recording.astype(float), 6)
    centered = windows - windows.mean(axis=1, keepdims=True)
    true = distances(centered, pattern - pattern.mean(dtype=float), 0, False)
    for radius in np.sort(true)[:20] * HAIR:
        _, starts, _ = table.match(pattern, None, radius=radius, exclude=0, compare="centered")
        assert sorted(starts) == np.flatnonzero(true <= radius).tolist()


def test_strip_roundings_send_a_raw_strip_too_coarse_for_dtw_to_the_tiles(db):
    """Three roundings of nearly half an ULP agree, in a strip that has room for 1.42 ULPs.

    The strip is centred on its first sample, -1, which puts the match just above 1. Its samples
    round up, the means of their pairs round up again, and the pattern's centre rounds down. Without
    the margin, the pattern's one peak is just high enough for its slack to accept this strip.
    """
    length, peak = 512, 2 * 1260 * ULP
    pattern = np.full(length, -8.504 * ULP, np.float32)
    pattern[0] += peak
    match = np.resize(np.float32([0.504 * ULP, 1.504 * ULP]), length)
    match[:2] = pattern[0]
    recording = np.concatenate([np.resize(np.float32([-1, -0.5]), 300), match])
    assert_finds_windows(db, recording, pattern, nearest=1, window=1, normalize=False)


def test_strip_roundings_cover_the_means_of_a_strip_that_is_correlated_in_float64(db):
    """A long sine goes to the float64 FFT, the one dot product that adds no roundings of its own.

    The windows lie far from the first sample, so float32 rounds their means coarsely.
    """
    sine = np.resize(np.float32([0, 1, 0, -1]), 8500)
    recording = sine + np.linspace(0.1, 0.3, len(sine), dtype=np.float32)
    recording[0] = -1030
    assert_finds_windows(db, recording, sine[:8200], nearest=10, normalize=False)


def values_whose_variance_rounds_up():
    """Returns 0 and 63 values near 1.25, whose float32 sum falls short and sum of squares over.

    Each value is the best of many at rounding both sums the wrong way, with or without an FMA.
    """
    chance, values = np.random.default_rng(0), [0.0]
    total = squares = 0.0
    for _ in range(63):
        tried = chance.uniform(1.22, 1.28, 4000).astype(np.float32).astype(float)
        sums = (total + tried).astype(np.float32)
        fused = (squares + tried**2).astype(np.float32)
        unfused = np.float32(squares) + tried.astype(np.float32) ** 2
        gain = fused - (squares + tried**2) + 2.5 * (total + tried - sums)
        best = np.where(fused == unfused, gain, -np.inf).argmax()
        values.append(tried[best])
        total, squares = float(sums[best]), float(fused[best])
    return np.array(values)


def test_squares_error_covers_a_variance_whose_roundings_all_agree(db):
    """Each value fills a block of 4 steps. Too large a variance lowers a copy's cosine."""
    pattern = np.pad(values_whose_variance_rounds_up().repeat(4), (0, 3), "edge")
    recording = np.concatenate([np.full(400, 0.625), pattern])  # the middle, for the least error
    recording[1:400:2] = 0.75
    assert_finds_windows(db, recording, pattern, nearest=1)


def test_cosine_error_covers_a_raw_pattern_far_larger_than_the_recording(db):
    """This fails only if RELATIVE_ERROR is taken away as well, and passes with either margin.

    COSINE_ERROR has no case of its own, since STRIP_ROUNDINGS first raises every dot product by a
    share of the strip's amplitude that also covers the few roundings after it. That leaves a raw
    pattern far larger than the strip, and there the rounding is a share of the distance, which
    RELATIVE_ERROR covers.
    """
    half = np.round(noise(32, seed=1) * 1e5)
    assert_finds_windows(db, noise(400), np.concatenate([half, -half]), normalize=False)


@pytest.mark.parametrize("scale", [1e-22, 1e25])
def test_least_amplitude_keeps_strips_whose_variances_leave_float32(db, scale):
    assert_finds_windows(db, noise(400) * np.float32(scale), noise(16, seed=1))


# All pairs


@pytest.mark.parametrize("normalize", [True, False])
def test_pair_roundings_cover_repeats_that_the_recurrence_cannot_tell_apart(db, normalize):
    """A counter repeats to within 1e-8 of its size, so squared distances are lost in rounding."""
    recording = np.round(1e9 * np.tile(noise(8), 12).astype(float) + 10 * noise(96, seed=1))
    assert_finds_neighbours(db, recording, 8, normalize=normalize)


def test_pair_relative_error_covers_raw_means_far_from_the_first_sample(db):
    """Means are measured from the first sample, so those near 2^52 round to whole numbers."""
    recording = 2.0**52 + np.round(3 * noise(100).astype(float))
    recording[0] = 0
    assert_finds_neighbours(db, recording, 8, normalize=False)


def test_least_variance_leaves_windows_whose_products_underflow_to_the_exact_kernel(db):
    assert_finds_neighbours(db, noise(100).astype(float) * 1e-161, 8, normalize=True)


# Summaries


def model_along(direction, origin, step):
    """Returns a model whose sketch projects onto `direction` alone, with 16 SAX segments."""
    basis, origins = np.zeros((len(direction), STAGE), np.float32), np.zeros(STAGE, np.float32)
    basis[:, 0], origins[0] = direction / np.linalg.norm(direction), origin
    edges = np.full((16, SYMBOLS + 1), np.inf)
    edges[:, 0] = -np.inf
    return Model(2, 1.0, edges, np.zeros(len(direction)), basis, origins, np.float32([step]))


def summaries_of(db, row, model, entries_in=RowEntries):
    """Returns the summaries that an index with this model would store for one raw row."""
    db.create_table("t", row[None], normalize=False, length=len(row))
    with db._session.reading() as reader:
        entries = entries_in(records_of(reader.table("t")))
        return entries.summaries(Control(), model, np.arange(entries.count))


def widened(half):
    """Returns the value of a summary's field, which holds the upper 16 bits of a float32."""
    return float(np.uint32(int(half) << 16).view(np.float32))


def assert_stored_error_covers_sketch(db, row, model):
    """Asserts that a row's stored sketch is within its stored error of its sketch in float64."""
    row = row.astype(np.float32).astype(float)
    [summary] = summaries_of(db, row, model)
    direction = model.basis[:, 0].astype(float)
    origin, step = float(model.origin[0]), float(model.steps[0])
    along = row @ direction
    residual = np.linalg.norm(row - along * direction / (direction @ direction))
    true = np.hypot(
        (along - origin).clip(0, 255 * step) - summary["codes"][0] * step,
        residual - widened(summary["residual"]),
    )
    assert true <= widened(summary["error"])


def spike(length, square):
    """Returns a 1 and then equal samples, each of which adds `square` to the squared norm."""
    return np.r_[1, np.full(length - 1, np.sqrt(square))]


def test_projection_error_covers_a_projection_that_rounds_up_at_every_step(db):
    """The projection then seems to hold all the energy, so ENERGY_ERROR adds nothing."""
    direction = spike(512, 0.51 * ULP)
    model = model_along(direction, origin=1.001 - 2.0**-13, step=2.0**-20)
    assert_stored_error_covers_sketch(db, 1.001 * direction, model)


def test_energy_error_covers_a_projection_that_rounds_down_at_every_step(db):
    """The energy that it loses looks like a residual. The margin is strict up to 330 steps."""
    direction = spike(330, 0.49 * ULP)
    model = model_along(direction, origin=1.001 - 2.0**-13, step=2.0**-20)
    assert_stored_error_covers_sketch(db, 1.001 * direction, model)


def test_code_error_covers_a_code_that_rounds_to_a_whole_number(db):
    """The row is the model's mean, so the margins that are shares of its norm add nothing."""
    model = model_along(np.ones(16), origin=-20, step=0.1)
    assert_stored_error_covers_sketch(db, np.zeros(16), model)


def test_error_of_an_error_covers_an_error_that_float32_rounds_down(db):
    """An entry's two windows are a little over 1 from their middle, and 1 needs no rounding up."""
    row = np.float32([2] + [0] * 15 + [2.0**-13])
    model = model_along(np.ones(16), origin=0, step=1)
    [summary] = summaries_of(db, row, model, lambda records: WindowEntries(records, 16, 2))
    assert np.linalg.norm(np.diff(row.astype(float))) / 2 <= widened(summary["word_error"])


def test_center_error_covers_the_segment_means_in_the_sketch_of_a_long_row(db):
    """A row of over 512 samples is averaged before it is projected, and float64 rounds that."""
    query = 2.0**52 + np.round(noise(1536).astype(float))
    assert_finds_rows(db, query + np.trunc(noise(20, 1536, seed=1) / 2.3), query, indexed=True)


def test_center_error_covers_the_mean_of_a_long_segment(db):
    levels = 1e9 + 0.1 + 1e4 * np.spacing(1e9) * np.arange(5, 8)
    rows = levels[:, None].repeat(2**16, axis=1)
    table = db.create_table("t", rows, normalize=False)
    table.create_index(segments=1)
    radius = distances(rows, rows[1], 0, False).max() * HAIR  # flat rows gain nothing by warping
    assert len(table.within(rows[1], radius, **metric(1))[0]) == 3
