"""A progress bar for statements that turn out to be slow."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta

from dumpydb.control import Control
from dumpydb.wording import printable

PATIENCE_SECONDS = 1.0
REFRESH_SECONDS = 0.1


@dataclass(frozen=True)
class _Step:
    """The latest report of a statement."""

    task: str
    share_done: float | None
    started: float
    reported: float

    @property
    def time_left(self) -> str:
        if not self.share_done:
            return ""
        seconds = (self.reported - self.started) * max(1 / self.share_done - 1, 0)
        return f"{timedelta(seconds=round(min(seconds, 1e9)))} left"


class _Bar(threading.Thread):
    """Draws on a thread of its own, so it appears on time however seldom the statement reports."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        now = time.monotonic()
        self.step = _Step("Running", None, now, now)
        self.finished = threading.Event()

    def report(self, task: str, share_done: float) -> None:
        last = self.step
        goes_on = task == last.task and share_done >= (last.share_done or 0)
        started = last.started if goes_on else last.reported
        self.step = _Step(task, share_done, started, time.monotonic())

    def run(self) -> None:
        if self.finished.wait(PATIENCE_SECONDS):
            return
        with suppress(OSError, ImportError):  # rich is loaded now, which takes a descriptor
            self._draw()

    def _draw(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        with Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[time_left]}"),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        ) as progress:
            bar = progress.add_task("", total=None, time_left="", visible=False)
            while not self.finished.is_set():
                step = self.step
                progress.update(
                    bar,
                    description=printable(step.task),
                    total=None if step.share_done is None else 1,
                    completed=step.share_done,
                    time_left=step.time_left,
                    visible=True,
                    refresh=True,
                )
                self.finished.wait(REFRESH_SECONDS)


@contextmanager
def progress_bar(control: Control) -> Iterator[None]:
    """Show what `control` reports once the block has run for a second, on a terminal only."""
    if not sys.stderr.isatty():
        yield
        return
    bar = _Bar()
    try:
        control.on_progress = bar.report
        with suppress(RuntimeError):  # with no thread to spare, the statement runs without a bar
            bar.start()
        yield
    finally:
        control.on_progress = None
        bar.finished.set()
        if bar.is_alive():
            bar.join()
