"""Waits that end."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

PATIENCE = 300  # seconds; only a hang takes so long


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"It did not happen in {PATIENCE} s.")
        time.sleep(0.002)


@contextlib.contextmanager
def thread_pool(size):
    """Unlike the pool's own `with`, this does not wait for a task that a test has given up on."""
    pool = ThreadPoolExecutor(size)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
