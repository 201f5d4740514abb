"""Recordings as instruments, servers and pandas write them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.formats.support import load, table

TIMES = [datetime(2024, 3, 9, 20) + timedelta(hours=n) for n in range(16)]
CHANNELS = np.random.default_rng(0).normal(size=(3, 16)).cumsum(axis=1).round(3).tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S UTC %Y",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d_%H%M%S",
        "%Y%m%d:%H%M",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y-%m-%d %H:%M:%S +0000 GMT",
        "%Y-%m-%dT%H:%M:%S+00:00[Europe/London]",
    ],
)
def test_times_under_a_name_that_does_not_tell(save, spelling):
    rows = list(zip((time.strftime(spelling) for time in TIMES), *CHANNELS, strict=True))
    loaded = load(save(table(["when", "a", "b", "c"], *rows[::-1])))
    assert loaded.series == CHANNELS
    assert loaded.times == TIMES * 3


@pytest.mark.parametrize(
    "spelling", ["0 days {:02}:00:00", "[2024-03-09 {}:00 CET]", "P0DT{}H0M0S"]
)
def test_a_time_that_is_not_understood_is_still_no_key(save, summary, spelling):
    rows = zip(map(spelling.format, range(16)), *CHANNELS, strict=True)
    assert load(save(table(["", "a", "b", "c"], *rows))).series == CHANNELS
    assert "the file's order is kept" in summary()


def test_a_record_number_and_units_in_words(save):
    top = ["TOA5", "site"], ["TIMESTAMP", "RECORD", "Battery", "Air"], ["TS", "RN", "Volts", "C"]
    rows = zip(TIMES, range(16), *CHANNELS[:2], strict=True)
    loaded = load(save(table(*top, ["", "", "Min", "Avg"], *rows)))
    assert loaded.series == CHANNELS[:2]
    assert loaded.columns == {"name": ["Battery", "Air"]}


@pytest.mark.parametrize(("cell", "delimiter"), [("{}.5%", ","), ("{},5 %", ";")])
def test_percentages_are_hundredths(save, cell, delimiter):
    rows = zip(TIMES, map(cell.format, range(16)), strict=True)
    (series,) = load(save(table(["date", "share"], *rows, delimiter=delimiter))).series
    assert series == pytest.approx((np.arange(16) + 0.5) / 100)


def test_lists_of_numpy_scalars(save):
    cells = (f'"[{", ".join(f"np.float64({value})" for value in row)}]"' for row in CHANNELS)
    assert load(save(table(["k", "trace"], *enumerate(cells)))).series == CHANNELS


def test_a_bare_zero_above_padded_numbers_is_the_header_of_pandas(save):
    assert load(save("0\n0.5\n-1.0\n0.25\n1.5\n")).series == [[0.5, -1, 0.25, 1.5]]
    assert load(save("0\n0.5\n-1.1\n0.25\n1.5\n")).series == [[0, 0.5, -1.1, 0.25, 1.5]]


@pytest.mark.parametrize("titles", ["YEAR MO DY HR", "YY MM DD hh"])
def test_a_calendar_in_short_names(save, titles):
    rows = [[*time.timetuple()[:4], value] for time, value in zip(TIMES, CHANNELS[0], strict=True)]
    loaded = load(save(table([*titles.split(), "wind"], *rows[::-1])))
    assert (loaded.series, loaded.times) == (CHANNELS[:1], TIMES)


@pytest.mark.parametrize("title", ["uptime", "millis_since_boot", "MJD"])
def test_an_uneven_count_is_no_channel(save, title):
    rows = zip((1000 + 20 * n + n % 3 for n in range(16)), *CHANNELS, strict=True)
    assert load(save(table([title, "mm", "hr", "c"], *rows))).series == CHANNELS


def test_several_lines_below_the_data(save, summary):
    footer = ["Min", 0], ["Max", 9], [], ["Source: ONS"], ["All figures are provisional", ""]
    rows = zip(TIMES, CHANNELS[0], strict=True)
    assert load(save(table(["date", "x"], *rows, *footer))).series == CHANNELS[:1]
    assert "4 lines of totals or remarks" in summary()
