"""Starts a Python process for a library that may crash on a damaged file."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from typing import IO

from dumpydb.errors import OperationalError

CRASHES = signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL


def start_child(
    program: str, argument: str, stdin: IO[bytes] | int, stdout: IO[bytes] | int, where: str
) -> subprocess.Popen[bytes]:
    """Starts a Python process that runs the source text `program`.

    The program finds `argument` in `sys.argv[1]`, and this process's `sys.path` after it.
    """
    try:
        return subprocess.Popen(
            [sys.executable, "-c", program, argument, *sys.path],
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},  # it dies if a thread is refused
        )
    except OSError as error:
        raise OperationalError(
            f"Cannot start the process that reads {where}: {error.strerror}."
        ) from None
