"""A search needs memory like its answer's, and running out of room changes no answer."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

import dumpydb
from dumpydb.engine.search import run as engine
from dumpydb.engine.search.run import settings_for
from dumpydb.kernels import search as kernel
from tests.oracle import matches, metric, walks


def room_for(windows):
    def narrowed(*arguments):
        return settings_for(*arguments)._replace(kept_windows=windows)

    return mock.patch.object(engine, "settings_for", narrowed)


def recordings_of(shape):
    rows = walks(3, 400)
    if shape == "flat":
        rows[:, 50:350] = 2
    if shape == "periodic":
        rows = np.tile(rows[0, :8], (3, 50))
    return dict(zip([7, 3, 5], rows, strict=True))


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    shape=st.sampled_from(["walk", "flat", "periodic"]),
    k=st.sampled_from([1, 8, 50, 10**9]),
    exclude=st.sampled_from([2, 9, 10**6]),
    radius=st.sampled_from([None, 4.5]),
    window=st.sampled_from([0, 2]),
    indexed=st.booleans(),
    room=st.sampled_from([16, 100, 5000]),
)
def test_little_room_changes_no_match(shape, k, exclude, radius, window, indexed, room):
    recordings, patterns = recordings_of(shape), walks(5, 16, 1)
    options = {"exclude": exclude, "radius": radius, **metric(window)}
    with dumpydb.connect() as db:
        table = db.create_table("t", list(recordings.values()), ids=list(recordings), length="any")
        if indexed:
            table.create_index(pattern_length=16, leaf_size=40)
        roomy = table.match(patterns, k, **options)
        with room_for(room):
            cramped = table.match(patterns, k, **options)
    for found, expected in zip(cramped, roomy, strict=True):
        assert [each.tolist() for each in found] == [each.tolist() for each in expected]
    true = matches(recordings, patterns[0], k, exclude, window, radius=radius or np.inf)
    np.testing.assert_allclose(cramped[2][0], [each[0] for each in true], atol=1e-9)


@pytest.mark.parametrize("mode", [{"leaves": 1}, {"epsilon": 2}])
def test_an_approximate_search_that_runs_out_of_room_becomes_exact(db, mode):
    table, patterns = db.create_table("t", list(walks(2, 2000)), length="any"), walks(3, 16, 1)
    table.create_index(pattern_length=16, leaf_size=40)
    exact = table.match(patterns, 40, exclude=50)
    with room_for(16):
        np.testing.assert_array_equal(table.match(patterns, 40, exclude=50, **mode), exact)


def test_queries_converted_in_parts_keep_their_answers_and_numbers(db, monkeypatch):
    recording = walks(1, 500)[0]
    table, patterns = db.create_table("t", recording), sliding_window_view(recording, 20)
    whole = table.match(patterns, 3)
    monkeypatch.setattr(kernel, "_CONVERTED_AT_A_TIME", 1000)
    np.testing.assert_array_equal(table.match(patterns, 3), whole)
    recording[300] = np.nan
    with pytest.raises(dumpydb.DataError, match=r"Query 281 .* 19"):
        table.match(patterns, 3)


# In a process of its own, whose peak no other test has raised.
GROWTH = """
import numpy as np, dumpydb
from numpy.lib.stride_tricks import sliding_window_view as windows
from tests.oracle import walks

def kilobytes(name):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(name))

walk = walks(1, {samples})[0]
with dumpydb.connect(threads=2) as db:
    table = db.create_table("t", {data})
    table.match(walk[:16], 1)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = kilobytes("VmRSS")
    table.match({arguments})
    print((kilobytes("VmHWM") - before) // 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of memory")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer holds on to freed memory")
@pytest.mark.parametrize(
    ("samples", "data", "arguments"),
    [
        (20_000, "walk", "walks(200, 32, 1), 5000"),
        (20_000, "walk", "walks(200, 32, 1), None, radius=99, exclude=500"),
        (20_000, "0 * walk", "walks(200, 32, 1), 5000, exclude=500, metric='dtw'"),
        (3_000_000, "walk", "walk[:16], 2, exclude=10**9"),
        (20, "walk", "windows(walks(1, 400_000)[0], 8), 1"),
        (600, "walk", "windows(walks(1, 50_000)[0], 600), 1"),
    ],
    ids=["large k", "radius", "ties", "one pattern", "many patterns", "overlapping views"],
)
def test_memory_stays_bounded(samples, data, arguments):
    script = GROWTH.format(samples=samples, data=data, arguments=arguments)
    root = Path(__file__).resolve().parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 64
