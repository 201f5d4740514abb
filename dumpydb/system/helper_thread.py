"""A thread that the program can do without."""

from __future__ import annotations

import _thread
import threading
from collections.abc import Callable

_SECONDS_TO_BEGIN = 2.0


class HelperThread:
    """Not `threading.Thread`, whose start waits for ever if the new thread runs out of memory."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action
        self._claim = threading.Lock()  # by the thread, or by a starter that has given up on it
        self._not_begun, self._not_ended = threading.Lock(), threading.Lock()
        self._not_begun.acquire()
        self._identity: int | None = None  # while it runs

    def start(self) -> bool:
        """False if the action is not running, and never will."""
        try:
            _thread.start_new_thread(self._run, ())
        except (RuntimeError, MemoryError):
            return False
        if self._not_begun.acquire(timeout=_SECONDS_TO_BEGIN):
            return True
        return not self._claim.acquire(blocking=False)

    def _run(self) -> None:
        identity = threading.get_ident()
        with self._not_ended:
            if self._claim.acquire(blocking=False):
                self._identity = identity
                try:
                    self._not_begun.release()
                    self._action()
                finally:
                    self._identity = None

    @property
    def is_alive(self) -> bool:
        return self._identity is not None

    @property
    def is_current(self) -> bool:
        return self._identity == threading.get_ident()

    def join(self, seconds: float = -1) -> None:
        if self.is_alive and not self.is_current and self._not_ended.acquire(timeout=seconds):
            self._not_ended.release()
