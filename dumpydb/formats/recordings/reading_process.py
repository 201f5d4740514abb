"""A child process for NetCDF and Zarr, whose C libraries crash or spin on some damaged files.

One child serves all the files of a load, since importing xarray takes longer than most reads.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import resource
import selectors
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.errors import DataError, Error, OperationalError
from dumpydb.formats.file_options import ColumnRef
from dumpydb.formats.inputs import claims_reported, damage_reported
from dumpydb.formats.readers.child_process import CRASHES, start_child
from dumpydb.formats.recordings.labelled_arrays import Axes, Index, LabelledArrays, Variable
from dumpydb.formats.recordings.memory_cap import OVER_THE_CAP, cap_memory

# Of processor time for one request, so that a busy machine is not taken for a damaged file.
PATIENCE_SECONDS = 10.0
_SLOWEST_BYTES_A_SECOND = 2**20
_LEAST_MEMORY = 2**32  # what the child may allocate, whatever the limit
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"


class ReadingProcess:
    """A proxy for the LabelledArrays of the file that a child process opened last."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._child: subprocess.Popen[bytes] | None = None
        self._where, self._form, self._seconds = "", "", PATIENCE_SECONDS

    def open(
        self,
        opener: Callable[[str, str], LabelledArrays],
        path: str,
        size: int,
        where: str,
        form: str,
    ) -> None:
        """Has the child open `path` with `opener`. `size` sets each request's time limit."""
        self._where, self._form = where, form
        self._seconds = PATIENCE_SECONDS + size / _SLOWEST_BYTES_A_SECOND
        self._ask(opener, os.path.abspath(path), where)

    def variables(self) -> list[Variable]:
        """Returns the child's `LabelledArrays.variables`."""
        return self._ask("variables")

    def axes(self, name: str, time: tuple[ColumnRef, ...] | None) -> Axes:
        """Returns the child's `LabelledArrays.axes` for a variable."""
        return self._ask("axes", name, time)

    def block(self, name: str, tile: Index, part: Index) -> Array:
        """Returns the child's `LabelledArrays.block`: physical values of part of a variable."""
        return self._ask("block", name, tile, part)

    def close(self) -> None:
        """Kills the child process, if one was started."""
        if self._child is not None:
            with contextlib.suppress(BrokenPipeError), self._child:
                self._child.kill()

    def _started(self) -> subprocess.Popen[bytes]:
        """Starts the child process, with its limit of memory, and returns it."""
        memory = max(self._control.memory_limit, _LEAST_MEMORY)
        return start_child(_PROGRAM, str(memory), subprocess.PIPE, subprocess.PIPE, self._where)

    def _ask(self, *request: object) -> Any:
        """Sends a request to the child, starting it if need be; returns or raises its answer."""
        child = self._child = self._child or self._started()
        assert child.stdin is not None and child.stdout is not None
        try:
            pickle.dump((self._where, self._form, self._seconds, *request), child.stdin)
            child.stdin.flush()
            with selectors.DefaultSelector() as selector:
                selector.register(child.stdout, selectors.EVENT_READ)
                while not selector.select(0.05):
                    self._control.poll()
            answer = pickle.load(child.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise self._death(child.wait()) from None
        if isinstance(answer, Error):
            raise answer
        return answer

    def _death(self, status: int) -> Error:
        """Returns the error that explains why the child ended with this exit status."""
        if -status in (*CRASHES, signal.SIGPROF):
            outcome = "never finishes" if -status == signal.SIGPROF else "crashes"
            return DataError(f"{self._where} is damaged: the {self._form} library {outcome} on it.")
        if status == OVER_THE_CAP:
            return DataError(
                f"{self._where} cannot be read as {self._form}: "
                "it claims more memory than there is."
            )
        return OperationalError(
            f"The process that reads {self._where} ended with status {status}. "
            "The system may be short of memory or file descriptors."
        )


def serve() -> None:
    """Runs in the child, and answers the parent's requests until it is killed.

    A request is a function that opens a file, or the name of a method of what that gave.
    """
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library may print
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    cap_memory(int(sys.argv[1]))
    import xarray  # noqa: F401  # before the clock starts

    arrays = None
    while True:  # until the parent kills this process, or dies and so ends the input
        where, form, seconds, action, *arguments = pickle.load(sys.stdin.buffer)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            with damage_reported(where, form), claims_reported():
                if isinstance(action, str):
                    answer = getattr(arrays, action)(*arguments)
                else:
                    arrays, answer = action(*arguments), None
        except Error as error:
            answer = error
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
