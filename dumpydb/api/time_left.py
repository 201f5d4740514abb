"""How far long work has come, for the progress bars of the shell and of notebooks."""

from __future__ import annotations

import time
from datetime import timedelta
from typing import NamedTuple

PATIENCE_SECONDS = 1.0  # work that ends sooner shows no bar
REFRESH_SECONDS = 0.1


class Pace(NamedTuple):
    """A statement's latest report of progress, with the times from which its end is estimated."""

    task: str
    share_done: float
    started: float
    reported: float

    @classmethod
    def at_start(cls) -> Pace:
        """Returns the state of work that starts now, with nothing done."""
        now = time.monotonic()
        return cls("Running", 0.0, now, now)

    def after(self, task: str, share_done: float) -> Pace:
        """Returns the state after a new report.

        A new task, or a step back, restarts the estimate.
        """
        goes_on = task == self.task and share_done >= self.share_done
        return Pace(task, share_done, self.started if goes_on else self.reported, time.monotonic())

    @property
    def time_left(self) -> str:
        """The estimated time to go, as in "0:01:30 left", or "" while nothing is done."""
        if not self.share_done:
            return ""
        seconds = (self.reported - self.started) * max(1 / self.share_done - 1, 0)
        return f"{timedelta(seconds=round(min(seconds, 1e9)))} left"
