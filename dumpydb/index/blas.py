"""Keeps NumPy's linear algebra on the calling thread.

Its threads spin while they wait, so on a busy machine a small decomposition takes seconds.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_limiting = threading.Lock()


@functools.cache
def _controller() -> Any:
    """Returns threadpoolctl's handle on the loaded BLAS libraries, made on first use."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread within the block, unless another thread is doing so already."""
    # The limit is the whole process's, so a second thread must not save and restore the first's.
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
