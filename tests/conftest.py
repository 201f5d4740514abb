"""Settings for the whole suite: its order, its threads, and what coverage sees."""

import _thread
import gc
import os
import sys
import threading

import pytest

# Each core has a worker already, so the idle threads of BLAS and OpenMP would spin at its expense.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")

# These hold the longest files. If one began last, the other workers would stand idle.
RUN_FIRST = "tests/test_", "tests/reliability/", "tests/core/", "tests/distributed/"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Under xdist, moves the slow folders to the front, each whole for its fixtures' sake."""

    def place(item):
        places = (n for n, start in enumerate(RUN_FIRST) if item.nodeid.startswith(start))
        return next(places, len(RUN_FIRST))

    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(key=place)


def pytest_collection_finish():
    """Spares the garbage collector from walking every imported module again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def traced_helper_threads():
    """Lets coverage follow the threads that DumpyDB starts without the `threading` module."""
    start = _thread.start_new_thread

    def run_traced(function, arguments):
        sys.settrace(threading.gettrace())
        function(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        if threading.gettrace():
            patch.setattr(_thread, "start_new_thread", lambda *call: start(run_traced, call))
        yield
