"""The examples in the README, the docs and examples/ run, and the docs' links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from tests.oracle import SHARED, needs_shared
from tests.waiting import PATIENCE

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"  # which has tests of its own


def examples_in(page):
    return re.findall(r"(?ms)^```(sql|python|console)\n(.*?)^```", page.read_text())


def run_command(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "dumpydb", *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples_in(page) and page != RECIPES],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with dumpydb.connect("page.dumpy") as db:
        for language, code in examples_in(page):
            if language == "sql":
                db.executescript(code)
            elif language == "python":
                exec(compile(code, page.name, "exec"), names)
            else:
                for command, shown in re.findall(r"(?m)^\$ dumpydb (.*)\n((?:[^$].*\n)*)", code):
                    assert shown in run_command(*shlex.split(command))
        assert db.execute("CHECK").fetchall() == [("ok",)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def output_of(example, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    names = runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    return names, capsys.readouterr().out


def test_the_tour():
    assert "pruning ratio" in run_command("-f", ROOT / "examples" / "tour.sql")


def test_the_classifier_does_better_with_dtw(capsys, monkeypatch):
    _, printed = output_of("classify.py", capsys, monkeypatch)
    euclidean, dtw = map(float, re.findall(r"([\d.]+)% of", printed))
    assert euclidean < dtw > 90


def test_the_planted_pattern_is_found_first(capsys, monkeypatch):
    names, printed = output_of("find_pattern.py", capsys, monkeypatch)
    assert sorted(map(int, re.findall(r"(\d+):", printed)[:3])) == names["PLACES"]


def test_each_outage_is_in_an_unusual_day(capsys, monkeypatch):
    names, printed = output_of("anomalies.py", capsys, monkeypatch)
    begins = np.sort(np.array(re.findall(r"from (\S+ \S+) are", printed), "M8[s]"))
    noons = np.datetime64("2025-01-01T12") + np.array(names["OUTAGES"], "m8[D]")
    assert (abs(begins + np.timedelta64(12, "h") - noons) < np.timedelta64(20, "h")).all()


@needs_shared
def test_the_taxis_most_unusual_day_is_the_snowstorm(capsys, monkeypatch):
    taxi = str(SHARED / "data/formats/nyc_taxi.csv")
    assert re.match(r".* 2015-01-2[67] ", output_of("anomalies.py", capsys, monkeypatch, taxi)[1])
