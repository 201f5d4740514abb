"""Other processes for a test to work beside."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import textwrap
import time
import traceback
import warnings

from tests.reliability.soak import ROOT
from tests.waiting import PATIENCE

_patience_for = {}  # by the child's id; 0 is no limit, as it is for an alarm


def fork(function, patience=PATIENCE):
    """Runs `function` in a child process, and returns the child's id."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # that there are other threads
        child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)  # a handler cannot end a hang in C
            signal.alarm(patience)
            function()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os._exit(0)
    _patience_for[child] = patience
    return child


def exit_code(child):
    """A child's alarm is not enough: it may hang in a fork handler, before the alarm is set."""
    patience, start = _patience_for.pop(child, PATIENCE), time.monotonic()
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        waited = time.monotonic() - start
        if patience and waited > patience:
            os.kill(child, signal.SIGKILL)
            raise TimeoutError(f"The child {child} did not end in {patience} s.")
        time.sleep(min(0.001 + waited / 10, 0.05))
    return os.waitstatus_to_exitcode(ended[1])


def read_byte(descriptor):
    """Empty if the pipe has been closed."""
    waiting = select.poll()
    waiting.register(descriptor, select.POLLIN)
    if not waiting.poll(PATIENCE * 1000):
        raise TimeoutError(f"Nothing came through the pipe in {PATIENCE} s.")
    return os.read(descriptor, 1)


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
            read_byte(told)

    def resume():
        os.write(tell, b".")
        assert read_byte(heard) == b".", "The child failed."

    child = fork(run)
    os.close(report)
    try:
        assert read_byte(heard) == b".", "The child failed."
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
