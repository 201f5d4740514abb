"""A hang ends the run, and says where it was."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.reliability.processes import exit_code, fork
from tests.waiting import PATIENCE

ROOT = Path(__file__).resolve().parents[1]
MODULE = """
import ctypes, threading, pytest

def hang():
    threading.Event().wait()

def hang_in_c():
    ctypes.PyDLL(None).sleep(100_000)  # with the GIL

@pytest.fixture
def hangs_afterwards():
    yield
    hang()
"""
HANGS = {
    "in C": "def test(): hang_in_c()",
    "after a failure": "def test(hangs_afterwards): assert False",
    "at exit": "def test(): threading.Thread(target=hang).start()",
}


@pytest.mark.parametrize("where", HANGS)
def test_a_hang_ends_the_run(tmp_path, where):
    (tmp_path / "test_hang.py").write_text(MODULE + HANGS[where])
    options = "-c", ROOT / "pyproject.toml", "--rootdir", tmp_path, "-p", "pytest_timeout"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "--timeout=3", tmp_path],
        cwd=tmp_path,
        env={**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},  # others are slow to load
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 1
    assert "Timeout" in done.stderr
    assert " in hang" in done.stderr


def test_a_child_that_its_alarm_cannot_end_is_killed():
    def hang():
        signal.alarm(0)
        signal.pause()

    child = fork(hang, patience=1)
    with pytest.raises(TimeoutError):
        exit_code(child)
    assert exit_code(child) == -signal.SIGKILL
