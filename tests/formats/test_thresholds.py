"""Files just to either side of the thresholds by which a layout is inferred."""

import warnings

import numpy as np
import pytest

import dumpydb
from tests.formats.support import load, table


def load_with_warnings(path):
    """Returns the series of a file, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dumpydb.DataWarning)
        return load(path).series, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("step_across", "is_doubted"), [(4.75, False), (5.25, True)])
def test_rows_are_doubted_once_columns_are_five_times_smoother(save, step_across, is_doubted):
    cells = 0.125 + np.arange(30)[:, None] % 2 + step_across * (np.arange(6) % 2)
    series, warned = load_with_warnings(save(table(*cells)))
    assert series == cells.tolist()
    assert ("layout = 'columns'" in warned) == is_doubted


def readings(days, count):
    return np.random.default_rng(0).integers(0, 400, (days, count)) / 4 + 0.125


@pytest.mark.parametrize("minutes", [60, 30, 15, 10, 5])
def test_a_date_in_three_columns_and_a_day_of_readings_make_a_row(save, minutes):
    count = 24 * 60 // minutes
    cells = readings(1, count) + readings(20, count) // 10  # days that resemble each other
    path = save(table(*([2024, 3, day, *row] for day, row in enumerate(cells, 1))))
    assert load(path).series == cells.tolist()


@pytest.mark.parametrize("count", [24, 48, 96, 144, 288, 25, 100])
def test_numbered_columns_after_a_date_are_ambiguous_only_if_they_fill_a_day(save, count):
    cells = readings(20, count)
    lines = [[f"2024-03-{day:02}", *row] for day, row in enumerate(cells, 1)]
    path = save(table(["date", *range(1, count + 1)], *lines))
    if 24 * 60 % count:
        assert load(path).series == cells.T.tolist()
    else:
        with pytest.raises(dumpydb.DataError, match=f"a time and then {count} columns"):
            load(path)


@pytest.mark.parametrize(("error", "is_total"), [(1 / 128, True), (1 / 64, False)])
def test_a_total_is_within_a_hundredth_of_the_sum(save, error, is_total):
    parts = readings(3, 48)
    last = parts.sum(axis=0) * (1 + error)
    lines = [[name, *row] for name, row in zip([*"abc", "Total"], [*parts, last], strict=True)]
    series, warned = load_with_warnings(save(table(["shop", *range(1970, 2018)], *lines)))
    assert series == parts.tolist() + ([] if is_total else [last.tolist()])
    assert ("left out as a total" in warned) == is_total


@pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")
@pytest.mark.parametrize(("first", "is_header"), [(4.5, False), (5.5, True)])
def test_a_zero_more_than_five_steps_from_the_next_line_is_a_header(save, first, is_header):
    values = [first - step for step in range(5)]
    loaded = load(save(table([0], *zip(values))))
    assert loaded.series == [values if is_header else [0, *values]]
