"""Each recipe, as its page gives it, finds what was planted in the made-up files."""

import json
import re
import runpy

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
    days = sorted(row["time"][:10] for row in follow(SECTIONS[0]))
    assert days == list(planted["ODD_DAYS"])
    stored = run_command("jobs.dumpy", "--json", "SELECT series FROM boiler")
    times = np.loadtxt("boiler.csv", "M8[s]", skiprows=1, delimiter=",", usecols=0)
    steps = set((times - times[0]) // np.timedelta64(10, "m"))
    gaps = [step for step, value in enumerate(json.loads(stored)[0]["series"]) if value is None]
    assert gaps == sorted(set(range(max(steps))) - steps) != []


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
