"""Progress reports for work that takes many calls into C."""

from __future__ import annotations

from collections.abc import Callable

from dumpydb.common.control import Control
from dumpydb.kernels.binding import KernelCall


class ProgressMeter:
    """Turns the progress of single calls into that of a task, which never goes backwards.

    A task is divided into parts, and a part into calls. Each is given as two fractions of what
    holds it: how much comes `before` it, and its own `share`.
    """

    def __init__(self, control: Control, subject: str, task: str) -> None:
        self.control = control
        self._subject = subject  # the table's name, for errors
        self.begin_task(task)

    def begin_task(self, task: str) -> None:
        """Starts reporting from zero, under the label `task`."""
        self._task, self._done = task, 0.0
        self.begin_part(0, 1)

    def begin_part(self, before: float, share: float) -> None:
        """Says which part of the task the following calls do."""
        self._before, self._share = before, share
        self._report(0)

    def silent_call(self) -> KernelCall:
        """Returns a call into C that can be interrupted, but reports no progress."""
        self.control.poll()
        return KernelCall(self.control, self._subject)

    def call(
        self, before: float = 0, share: float = 1, load_run: Callable[[int], None] | None = None
    ) -> KernelCall:
        """Returns a call into C that reports its progress as a `share` of the current part."""
        self._report(before)
        return KernelCall(
            self.control, self._subject, lambda done: self._report(before + share * done), load_run
        )

    def _report(self, share_of_part: float) -> None:
        """Reports the task's progress, given how much of the current part is done."""
        self._done = max(self._done, self._before + self._share * share_of_part)
        self.control.report(self._task, self._done)
