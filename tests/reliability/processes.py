"""Other processes for a test to work beside."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import traceback
import warnings

from tests.reliability.soak import ROOT

PATIENCE = 300  # seconds; only a hang takes so long


def fork(function, patience=PATIENCE):
    """Runs `function` in a child process, and returns the child's id."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # that there are other threads
        child = os.fork()
    if child == 0:
        try:
            signal.alarm(patience)
            function()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os._exit(0)
    return child


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def in_child(function):
    assert exit_code(fork(function)) == 0


@contextlib.contextmanager
def paused_child(steps):
    """Runs a generator in a child, up to its first `yield`; gives a function to run it further.

    The child is killed wherever it then stands.
    """
    (told, tell), (heard, report) = os.pipe(), os.pipe()

    def run():
        for _ in steps():
            os.write(report, b".")
            os.read(told, 1)

    def resume():
        os.write(tell, b".")
        assert os.read(heard, 1) == b".", "The child failed."

    child = fork(run)
    os.close(report)
    try:
        assert os.read(heard, 1) == b".", "The child failed."
        yield resume
    finally:
        os.kill(child, signal.SIGKILL)
        exit_code(child)
        for descriptor in told, tell, heard:
            os.close(descriptor)


def run_python(program, *arguments, **environment):
    """In a fresh interpreter. Returns what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)],
        cwd=ROOT,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout
