"""A few seeded trials of each part of the soak, which checks its own outcomes."""

import sys

import pytest

from tests.reliability.processes import PATIENCE
from tests.reliability.soak import run_part

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD and /proc")


@pytest.mark.parametrize(
    ("part", "count"),
    [
        ("named_kills", 13),
        ("random_kills", 10),
        ("power_losses", 13),
        ("disk_faults", 13),
        ("interrupts", 27),
    ],
)
def test_every_write_is_all_or_nothing(part, count):
    assert run_part(part, 0, count, PATIENCE)[part.replace("_", " ")] >= count


def test_readers_see_whole_snapshots_in_a_crowd():
    assert run_part("crowd", 0, 3, PATIENCE) == {"transactions beside readers": 9}


def test_a_refused_thread_descriptor_or_allocation_loses_nothing():
    tally = run_part("refusals", 0, 90, PATIENCE)
    assert all(tally[f"refused {what}s"] for what in ("thread", "descriptor", "allocation"))


def test_ordinary_use_at_real_size():
    tally = run_part("ordinary_use", 0, 400, PATIENCE)
    assert tally["commits"] >= 400 and tally["rewrites"] and tally["checks"]
