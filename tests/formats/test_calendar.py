"""Times that Arrow does not parse for us, against Python's own calendar."""

from datetime import datetime, timedelta, timezone

import pytest

from tests.formats.support import load, table


@pytest.fixture
def times_of(save):
    """Loads a log with these times, which must be in order, and returns them as they were read."""

    def times_of(spellings):
        lines = [(f'"{spelling}"', number + 0.5) for number, spelling in enumerate(spellings)]
        return load(save(table(("date", "v"), *lines))).times

    return times_of


@pytest.mark.parametrize("zone", ["+0530", "-0330", "+05:45", "-0100"])
def test_the_hours_and_minutes_of_a_zone(times_of, zone):
    spellings = [f"25/Mar/2024:14:30:{second:02} {zone}" for second in range(3)]
    zoned = [datetime.strptime(each, "%d/%b/%Y:%H:%M:%S %z") for each in spellings]
    expected = [each.astimezone(timezone.utc).replace(tzinfo=None) for each in zoned]
    assert times_of(spellings) == expected


@pytest.mark.parametrize("year", [2018, 2019, 2020, 2015, 2021, 2022, 2023])  # Monday to Sunday
def test_iso_weeks_whichever_day_a_year_begins_on(times_of, year):
    mondays = [datetime.fromisocalendar(year, 1, 1) + timedelta(weeks=n) for n in range(-2, 14)]
    assert times_of([f"{monday:%G-W%V}" for monday in mondays]) == mondays


@pytest.mark.parametrize("year", ["00", "50", "68", "69", "99"])
def test_a_year_of_two_digits_has_the_century_that_posix_gives_it(times_of, year):
    spellings = [f"{day}-Mar-{year}" for day in (25, 26, 27)]
    assert times_of(spellings) == [datetime.strptime(each, "%d-%b-%y") for each in spellings]
