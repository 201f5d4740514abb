import io
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from dumpydb.shell.runner import Shell
from tests.waiting import PATIENCE

COMMAND = [sys.executable, "-m", "dumpydb"]
SAMPLE = """
    CREATE TABLE beats (patient TEXT, signal SERIES(4));
    INSERT INTO beats (patient, signal) VALUES
        ('p1', [0, 1, 2, 3]), ('p2', [3, 2, 1, 0]), (NULL, [0, 1, 2, 4]);
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty working folder and home, so that no test sees the user's history or pager."""
    root = str(Path(__file__).parents[2])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([root, *sys.path]))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TERM", "xterm")
    for name in ("PAGER", "LESS", "NO_COLOR", "DUMPYDB_HISTORY", "COLUMNS", "LINES"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def shell():
    with closing(Shell("sample.dumpy")) as shell:
        shell.connection.executescript(SAMPLE)
        yield shell


@pytest.fixture
def run(shell, capsys):
    """Runs a script in this process, on the sample, and gives its standard output."""

    def run(script):
        shell.run(io.StringIO(script))
        return capsys.readouterr().out

    return run


def dumpydb_command(*arguments, input=""):
    return subprocess.run(
        [*COMMAND, *arguments], input=input, capture_output=True, encoding="utf-8", timeout=PATIENCE
    )
