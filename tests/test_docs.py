"""The examples in the README, the docs and examples/ run, and the docs' links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dumpydb
from tests.waiting import PATIENCE

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    "page", [page for page in PAGES if examples_in(page)], ids=lambda page: page.name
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


def output_of(example, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [example])
    names = runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    return names, capsys.readouterr().out


def test_the_tour():
    assert "pruning ratio" in run_command("-f", ROOT / "examples" / "tour.sql")


def test_the_classifier_does_better_with_dtw(capsys, monkeypatch):
    _, printed = output_of("classify.py", capsys, monkeypatch)
    euclidean, dtw = map(float, re.findall(r"([\d.]+)% of", printed))
    assert euclidean < dtw > 90


@pytest.mark.parametrize(
    ("example", "planted"), [("anomalies.py", "OUTAGES"), ("find_pattern.py", "PLACES")]
)
def test_what_was_planted_is_found_first(example, planted, capsys, monkeypatch):
    names, printed = output_of(example, capsys, monkeypatch)
    assert sorted(map(int, re.findall(r"(\d+):", printed)[:3])) == names[planted]
