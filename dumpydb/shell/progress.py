"""A progress bar for statements that turn out to be slow."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dumpydb.api.time_left import PATIENCE_SECONDS, REFRESH_SECONDS, Pace
from dumpydb.common.control import Control
from dumpydb.common.wording import printable


class _Bar(threading.Thread):
    """A thread that draws a progress bar, so that it appears on time however few reports come."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.pace = Pace.at_start()
        self.finished = threading.Event()

    def report(self, task: str, share_done: float) -> None:
        """Records the statement's progress, for the next drawing."""
        self.pace = self.pace.after(task, share_done)

    def run(self) -> None:
        """Waits PATIENCE_SECONDS and then, if the statement is still running, draws the bar."""
        if self.finished.wait(PATIENCE_SECONDS):
            return
        with suppress(OSError, ImportError):  # rich is loaded now, which takes a descriptor
            self._draw()

    def _draw(self) -> None:
        """Redraws the bar on standard error until the statement ends, and then removes it."""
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
                pace = self.pace
                progress.update(
                    bar,
                    description=printable(pace.task),
                    total=1 if pace.share_done else None,
                    completed=pace.share_done,
                    time_left=pace.time_left,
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
