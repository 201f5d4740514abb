"""A known signal goes through what befalls a real log, and must come back, or bring a warning."""

import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dumpydb

STEPS = {  # in microseconds
    "1/44100 s": Fraction(10**6, 44100),
    "3.90625 ms": Fraction(10**6, 256),
    "1/360 s": Fraction(10**6, 360),
    "1 s": Fraction(10**6),
    "5 minutes": Fraction(300 * 10**6),
    "15 minutes": Fraction(900 * 10**6),
    "1 hour": Fraction(3600 * 10**6),
}
CLOCK_CHANGES = [  # in UTC
    ("Europe/Berlin", "2024-10-27 01:00"),
    ("Europe/Berlin", "2024-03-31 01:00"),
    ("America/New_York", "2023-11-05 06:00"),
    ("Australia/Sydney", "2024-04-06 16:00"),
    ("Asia/Kolkata", "2024-06-01 00:00"),  # which has none
]


class Log(NamedTuple):
    lines: pd.DataFrame
    signal: np.ndarray  # NaN in an outage
    times: np.ndarray  # of each step of the signal, in UTC
    options: dict
    pieces: list  # of lines, as they are sent


def made_up(seed, jitter):
    random = np.random.default_rng(seed)
    every = random.choice(list(STEPS))
    zone, change = CLOCK_CHANGES[random.integers(len(CLOCK_CHANGES))]
    step, count = STEPS[every], int(random.integers(200, 900))
    start = np.datetime64(change, "us") - int(step * int(random.integers(20, count - 20)))
    times = start + np.array([round(step * n) for n in range(count)])
    signal = random.integers(-1000, 1000, count) / 8
    for first in random.integers(30, count - 60, random.integers(3)):
        signal[first : first + random.integers(1, 30)] = np.nan
    wobble = np.rint(random.uniform(-jitter, jitter, count) * float(step)).astype(int)
    wobble[0] = 0
    is_logged = ~np.isnan(signal)
    stamps = pd.DatetimeIndex(times + wobble, tz="UTC").tz_convert(zone)[is_logged]
    options = {"every": every, "missing": "keep"}
    form = random.choice(["zoned", "local", "offsets"])
    if form == "local":
        stamps, options["zone"] = stamps.tz_localize(None), zone
    elif form == "offsets":
        stamps = [each.isoformat(timespec="microseconds") for each in stamps]
    lines = pd.DataFrame({"time": stamps, "value": signal[is_logged]})
    ends = [*np.unique(random.integers(20, len(lines), 5)), len(lines)]
    return Log(lines, signal, times, options, list(zip([0, *ends], ends, strict=False)))


def sent_again(pieces, random):
    """Each piece starts a little early, and some come twice."""
    for first, end in pieces[1:]:
        piece = max(first - int(random.integers(4)), 0), end
        yield from [piece] * int(random.integers(1, 3))


def stored(db, log, overlap, random):
    table = db.create_table("log", log.lines[: log.pieces[0][1]], replace=True, **log.options)
    for first, end in sent_again(log.pieces, random) if overlap else log.pieces[1:]:
        lines, options = log.lines[first:end], {**log.options, "overlap": overlap}
        if random.integers(2):
            table.insert(lines, append=True, **options)
        else:
            table.append(0, lines["value"].to_numpy(), times=lines["time"], **options)
    return table


@pytest.mark.parametrize("overlap", [None, "skip", "replace"])
@pytest.mark.parametrize(("jitter", "may_warn"), [(0, 3), (0.1, 3), (0.3, 12)])
def test_the_signal_comes_back_or_a_warning_does(db, overlap, jitter, may_warn):
    """`may_warn` of the logs can be in doubt, as a piece within a repeated hour is."""
    warned = 0
    for seed in range(24):
        log = made_up(seed, jitter)
        with warnings.catch_warnings():
            warnings.simplefilter("error", dumpydb.DataWarning)
            try:
                table = stored(db, log, overlap, np.random.default_rng(seed))
            except (dumpydb.DataWarning, dumpydb.DataError):
                warned += 1
                continue
        assert_array_equal(table.get(0), log.signal, err_msg=f"seed {seed}")
        assert_array_equal(table.times(0), log.times, err_msg=f"seed {seed}")
    assert warned <= may_warn


@pytest.mark.parametrize("overlap", ["skip", "replace"])
def test_without_a_grid_every_line_is_stored_once(db, overlap):
    for seed in range(20):
        log = made_up(seed, 0.1)
        log = log._replace(options={"zone": log.options.get("zone")})
        with warnings.catch_warnings():
            warnings.simplefilter("error", dumpydb.DataWarning)
            warnings.filterwarnings("ignore", ".*came twice")
            table = stored(db, log, overlap, np.random.default_rng(seed))
        is_logged = ~np.isnan(log.signal)
        assert_array_equal(table.get(0), log.signal[is_logged])
        off = np.abs(table.times(0) - log.times[is_logged]).max()
        assert off <= (log.times[1] - log.times[0]) * 0.11 + np.timedelta64(1, "us")
