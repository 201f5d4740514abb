"""A thread for optional work, whose start may fail without harm."""

from __future__ import annotations

import _thread
import threading
from collections.abc import Callable

_SECONDS_TO_BEGIN = 2.0


class HelperThread:
    """Runs an action on a new thread, if the system grants one.

    It is not a `threading.Thread`, whose start waits for ever if the new thread runs out of memory.
    """

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action
        self._claim = threading.Lock()  # by the thread, or by a starter that has given up on it
        self._not_begun, self._not_ended = threading.Lock(), threading.Lock()
        self._not_begun.acquire()
        self._identity: int | None = None  # while it runs

    def start(self) -> bool:
        """Starts the thread, and returns False if the action has not begun and never will."""
        try:
            _thread.start_new_thread(self._run, ())
        except (RuntimeError, MemoryError):
            return False
        if self._not_begun.acquire(timeout=_SECONDS_TO_BEGIN):
            return True
        return not self._claim.acquire(blocking=False)

    def _run(self) -> None:
        """Runs the action on the new thread, unless `start` has given up waiting for it."""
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
        """Whether the action is running."""
        return self._identity is not None

    @property
    def is_current(self) -> bool:
        """Whether the caller is on this thread."""
        return self._identity == threading.get_ident()

    def join(self, seconds: float = -1) -> None:
        """Waits up to `seconds`, by default without limit, for a running action to end."""
        if self.is_alive and not self.is_current and self._not_ended.acquire(timeout=seconds):
            self._not_ended.release()
