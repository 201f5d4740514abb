"""Every kernel against float64 NumPy, at every SIMD level that this processor runs."""

from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dumpydb
from dumpydb.common.control import Control
from dumpydb.common.model import Ragged
from dumpydb.kernels import functions
from dumpydb.kernels.binding import checksum, simd_levels
from tests.core import insides
from tests.core.without_margins import MARGINS
from tests.oracle import assert_nearest, distances, metric, walks, znorm

LENGTHS = [1, 2, 7, 16, 17, 33, 100, 256]


def segment_means(rows, segments):
    cuts = np.arange(segments + 1) * rows.shape[1] // segments
    return np.add.reduceat(rows, cuts[:-1], axis=1) / np.diff(cuts)


@pytest.mark.parametrize("length", LENGTHS)
def test_normalisation_paa_and_envelopes(level, length):
    rows = walks(5, length).astype(float) * 3 + 1000
    normalized, moments = functions.normalize(Ragged.view(rows))
    np.testing.assert_allclose(normalized.values, znorm(rows).ravel(), atol=1e-12)
    np.testing.assert_allclose(moments, np.c_[rows.mean(axis=1), rows.std(axis=1)], atol=1e-10)
    for segments in {1, min(length, 5), min(length, 16), length}:
        found = functions.paa(Ragged.view(rows), segments)
        np.testing.assert_allclose(found, segment_means(rows, segments), rtol=1e-13)
    for radius in (0, 1, 5, length):
        around = [rows[0, max(i - radius, 0) : i + radius + 1] for i in range(length)]
        lower, upper = insides.envelope(rows[0], radius)
        assert lower.tolist() == [min(values) for values in around]
        assert upper.tolist() == [max(values) for values in around]


@pytest.mark.parametrize("length", LENGTHS[:-1])
def test_distances(level, length):
    rows = walks(5, length).astype(float)
    for radius in {0, 1, 2, 9, 20, length}:
        found = functions.distances(
            Control(), Ragged.view(rows), Ragged.view(rows[:1]), np.full(5, radius)
        )
        np.testing.assert_allclose(found, distances(rows, rows[0], radius, False), rtol=1e-13)


@pytest.mark.parametrize("size", [0, 1, 3, 4, 63, 64, 65, 1001])
def test_the_checksum_is_the_documented_one(level, size):
    data = np.random.default_rng(size).bytes(size)
    words = np.frombuffer(data + bytes(-size % 4), "<u4")
    words = words + np.arange(1, len(words) + 1, dtype=np.uint32) * np.uint32(0x9E3779B1)
    words = (words ^ words >> 15) * np.uint32(0x85EBCA6B)
    assert checksum(data) == (size + int((words ^ words >> 13).sum())) % 2**32


@pytest.mark.parametrize(("length", "segments", "bits"), [(64, 16, 8), (50, 7, 3), (5, 5, 1)])
def test_sax_words(level, db, length, segments, bits):
    rows = walks(200, length)
    db.create_table("t", rows).create_index(segments=segments, bits=bits)
    cuts = [NormalDist().inv_cdf(i / 2**bits) for i in range(1, 2**bits)]
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        words = index.source.words(Control(), index.model, np.arange(200))
    assert (words == np.searchsorted(cuts, segment_means(znorm(rows), segments), "right")).all()


@pytest.mark.parametrize("length", [10, 100, 700])
def test_sketches_are_rounded_projections_on_an_orthonormal_basis(level, db, length):
    rows = walks(300, length)
    db.create_table("t", rows).create_index()
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        model = index.model
        codes = index.source.summaries(Control(), model, np.arange(300))["codes"]
    used = min(length, len(model.origin))
    basis = model.basis.astype(float)
    np.testing.assert_allclose(basis[:, :used].T @ basis[:, :used], np.eye(used), atol=1e-6)
    coarse = len(model.mean)
    sizes = np.diff(np.arange(coarse + 1) * length // coarse)
    centred = (segment_means(znorm(rows), coarse) - model.mean) * np.sqrt(sizes) * model.unit
    exact = ((centred @ basis - model.origin) / model.steps.repeat(16)).clip(0, 255)
    assert np.abs(codes - exact).max() < 0.51


def awkward_rows(kind, count, length, seed):
    rng = np.random.default_rng(seed)
    rows = walks(count, length, seed)
    return {
        "walks": rows,
        "noise": rng.standard_normal((count, length)).astype(np.float32),
        "negative": -np.abs(rows) - 5,
        "far from zero": rows + np.float32(1e6),
        "every scale": rows * 10 ** rng.uniform(-6, 6, (count, 1)).astype(np.float32),
        "steps": rng.integers(0, 2, (count, length)).astype(np.float32),
        "near twins": rows[:1] + np.float32(1e-4) * rows,
    }[kind]


awkward = {
    "kind": st.sampled_from(
        ["walks", "noise", "negative", "far from zero", "every scale", "steps", "near twins"]
    ),
    "length": st.sampled_from([1, 3, 8, 17, 40, 70]),
    "normalize": st.booleans(),
    "window": st.sampled_from([0, 0, 1, 3, 20]),
    "seed": st.integers(0, 1000),
}
quick = settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def limit_for(distance, query, normalize):
    """Returns the largest bound that a search accepts for this distance, sketches apart."""
    values = znorm(query) if normalize else query.astype(float)
    center = 0 if normalize else (values.min() + values.max()) / 2
    amplitude = np.abs(values - center).max()
    center_error = MARGINS["CENTER_ERROR"] * (1 + len(query) / 512) * abs(center)
    error = MARGINS["VALUE_ERROR"] * amplitude + center_error
    stretch = 1 + MARGINS["RELATIVE_ERROR"] + MARGINS["SUM_ERROR_A_SAMPLE"] * len(query)
    return distance * stretch + error * np.sqrt(2 * len(query))


@quick
@given(**awkward, pattern=st.booleans())
def test_no_lower_bound_exceeds_the_true_distance(
    level, kind, length, normalize, window, seed, pattern
):
    rows = awkward_rows(kind, 40, length + pattern, seed)
    query, window = rows[-1, :length], min(window, length - 1)
    with dumpydb.connect() as db:
        table = db.create_table("t", rows[:-1], normalize=normalize, length=rows.shape[1])
        table.create_index(pattern_length=length if pattern else None)
        with db._session.reading() as reader:
            index = reader.table("t").index(None)
            bounds = np.array([insides.bounds(index, query, window, i) for i in range(39)])
    sketch, word, keogh, improved, with_corners, _ = bounds.T
    for start in range(1 + pattern):  # an entry of a pattern index bounds two windows
        series = rows[:-1, start : start + length]
        euclidean = distances(series, query, 0, normalize)
        limit = limit_for(distances(series, query, window, normalize), query, normalize)
        assert (sketch <= euclidean * (1 + MARGINS["RELATIVE_ERROR"])).all()
        assert (word <= limit).all()
        assert start or ((keogh <= improved) & (improved <= limit) & (with_corners <= limit)).all()
    # The corners only add to the bound, but its terms are summed in another order.
    assert (improved <= with_corners * (1 + MARGINS["SUM_ERROR_A_SAMPLE"] * length)).all()


@pytest.mark.parametrize(("length", "window"), [(40, 0), (40, 1), (50, 4), (100, 26), (33, 32)])
def test_keogh_and_improved_equal_their_definitions(level, db, length, window):
    def envelope(values):
        around = [values[max(i - window, 0) : i + window + 1] for i in range(length)]
        return np.array([each.min() for each in around]), np.array([each.max() for each in around])

    rows = walks(11, length)
    db.create_table("t", rows[1:]).create_index()
    query = znorm(rows[0])
    with db._session.reading() as reader:
        index = reader.table("t").index(None)
        for row, series in enumerate(znorm(rows[1:])):
            projection = series.clip(*envelope(query))
            keogh = ((series - projection) ** 2).sum()
            improved = keogh + ((query - query.clip(*envelope(projection))) ** 2).sum()
            found = insides.bounds(index, rows[0], window, row)
            np.testing.assert_allclose(found[2:4], np.sqrt([keogh, improved]), rtol=1e-4, atol=1e-5)


@quick
@given(**awkward, leaf_size=st.sampled_from([3, 40, 10_000]), k=st.sampled_from([1, 7, 500]))
def test_indexed_answers_equal_brute_force(
    level, kind, length, normalize, window, seed, leaf_size, k
):
    rows = awkward_rows(kind, 403, length, seed)
    rows, queries = rows[:400], rows[399:]
    with dumpydb.connect() as db:
        table = db.create_table("t", rows, normalize=normalize, length=length)
        scanned = table.knn(queries, k, **metric(window))
        table.create_index(leaf_size=leaf_size)
        indexed = table.knn(queries, k, **metric(window))
        alone = table.knn(queries[1], k, **metric(window))
    np.testing.assert_array_equal(indexed, scanned)
    np.testing.assert_array_equal(alone, [indexed[0][1], indexed[1][1]])
    assert_nearest(alone, range(400), distances(rows, queries[1], window, normalize), k, 1e-7)


@pytest.mark.parametrize("window", [0, 6])
def test_an_index_built_at_one_level_gives_the_same_bits_at_every_other(
    tmp_path, monkeypatch, window
):
    rows, answers = walks(3000, 100), []
    for name in reversed(simd_levels()):
        monkeypatch.setenv("DUMPYDB_SIMD", name)
        with dumpydb.connect(tmp_path / "db") as db:
            if not answers:
                db.create_table("t", rows).create_index(leaf_size=300)
            answers.append(db.table("t").knn(walks(20, 100, 1), 10, **metric(window)))
            assert db.execute("CHECK").fetchall() == [("ok",)]
    for answer in answers[1:]:
        np.testing.assert_array_equal(answer, answers[0])


def test_an_unknown_level_is_refused(monkeypatch):
    monkeypatch.setenv("DUMPYDB_SIMD", "mmx")
    with pytest.raises(dumpydb.OperationalError, match=r"DUMPYDB_SIMD.*baseline"):
        dumpydb.connect()


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="needs Linux")
def test_the_levels_are_those_that_the_system_lists():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx2", "fma"} <= flags
    avx512 = avx2 and {"avx512f", "avx512bw", "avx512dq", "avx512vl"} <= flags
    assert ("avx2" in simd_levels(), "avx512" in simd_levels()) == (avx2, avx512)
