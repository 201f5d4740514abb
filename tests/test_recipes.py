"""Each recipe, as its page gives it, finds what was planted in the made-up files."""

import json
import re
import runpy
import warnings

import numpy as np
import pytest

from tests.test_docs import RECIPES, ROOT, run_command

pytest.importorskip("matplotlib", reason="needs the plot extra")
SECTIONS = RECIPES.read_text().split("\n## ")[1:]


@pytest.fixture
def planted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(ROOT / "examples" / "sample_files.py"), run_name="__main__")


def follow(section):
    """Returns the rows of its one query."""
    from matplotlib.image import imread

    script = "".join(re.findall(r"(?ms)^```sql\n(.*?)^```", section))
    rows = json.loads(run_command("jobs.dumpy", "--json", "-c", script))
    (picture,) = re.findall(r"(?m)^\.plot (.*)", script)
    assert imread(picture).std() > 0
    return rows


def test_the_unusual_days(planted):
    section = SECTIONS[0].partition("To judge only")[0]
    answer = follow(section)
    days = sorted(row["time"][:10] for row in answer)
    assert days == list(planted["ODD_DAYS"])
    select = "jobs.dumpy", "--json", "SELECT series FROM boiler"
    (stored,) = json.loads(run_command(*select))
    lines = [
        np.loadtxt(name, str, skiprows=1, delimiter=",") for name in ("boiler.csv", "today.csv")
    ]
    times, values = np.concatenate(lines).T
    steps = (times.astype("M8[s]") - np.datetime64(times[0][:10])) // np.timedelta64(5, "m")
    expected = np.full(steps[-1] + 1, np.nan)
    expected[steps] = values
    np.testing.assert_allclose(np.array(stored["series"], float), expected, rtol=1e-6)
    daily = section[section.index("Each day") :]
    assert follow(daily) == answer and json.loads(run_command(*select)) == [stored]
    newest = re.findall(r"(?ms)^```sql\n(.*?)^```", SECTIONS[0])[-1]
    (row,) = json.loads(run_command("jobs.dumpy", "--json", "-c", newest))
    since = np.datetime64(planted["ODD_DAYS"][-1] + "T18") - np.datetime64(row["time"])
    assert np.timedelta64(0, "h") < since < np.timedelta64(3, "h")


def test_the_beat_and_its_patients(planted, tmp_path):
    pytest.importorskip("wfdb", reason="needs the wfdb extra")
    rows = follow(SECTIONS[1])
    assert {row["name"]: row["second"] for row in rows} == planted["ODD_BEATS"]
    patients = (tmp_path / "patients.csv").read_text().split()
    assert all("{name},{age},{sex}".format(**row) in patients for row in rows)


def test_what_followed(planted):
    rows = follow(SECTIONS[2])
    days, tickers, closes = np.loadtxt("prices.csv", str, skiprows=1, delimiter=",").T[:3]
    closes = closes.astype(float)
    for row in rows:
        start = days[tickers == row["ticker"]].tolist().index(row["time"][:10])
        path = closes[tickers == row["ticker"]][start : start + 70]
        correlation = np.corrcoef(path[:60], closes[tickers == "ACME"][-60:])[0, 1]
        expected = correlation, path[69] / path[59] - 1
        assert (row["correlation"], row["next_10_days"]) == pytest.approx(expected, abs=1e-5)
    ticker, day = planted["ECHO"]
    assert (rows[0]["ticker"], rows[0]["time"][:10]) == (ticker, days[tickers == ticker][day])
    assert len(rows) == 5


def test_each_piece_reports_exactly_its_faults(planted):
    (script,) = re.findall(r"(?ms)^```python\n(.*?)^```", SECTIONS[3])
    reports = {}
    names = {"print": lambda piece, *report: reports.update({piece: report})}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exec(script, names)
    names["db"].close()
    assert list(reports) == list(planted["PUMP_FAULTS"])
    for piece, (unusual, known) in reports.items():
        faults = planted["PUMP_FAULTS"][piece]
        named = [(time.isoformat(timespec="minutes"), fault) for time, fault in known]
        assert named == [each for each in faults.items() if each[1] != "surge"]
        starts = np.array(sorted(time for time, _ in unusual), "M8[s]")
        assert len(starts) == len(faults)
        assert (abs(starts - np.array(list(faults), "M8[s]")) < np.timedelta64(1, "m")).all()
