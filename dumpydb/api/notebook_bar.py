"""A progress bar in a notebook, for calls that turn out to be slow."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar

from dumpydb.api.guard import guarded
from dumpydb.api.time_left import PATIENCE_SECONDS, REFRESH_SECONDS, Pace
from dumpydb.common.control import Control
from dumpydb.common.wording import printable

P = ParamSpec("P")
T = TypeVar("T")


class _Bar:
    """The progress bar of one call in a notebook.

    The reports themselves draw it, since a thread for each call would slow a loop of searches.
    """

    def __init__(self) -> None:
        self._pace = Pace.at_start()
        self._next_drawing = self._pace.started + PATIENCE_SECONDS
        self._output: Any = None

    def report(self, task: str, share_done: float) -> None:
        """Records progress, and redraws the bar if it is time to."""
        pace = self._pace = self._pace.after(task, share_done)
        if pace.reported >= self._next_drawing:
            import html

            self._next_drawing = pace.reported + REFRESH_SECONDS
            self._show(
                f'<div class="tex2jax_ignore mathjax_ignore">{html.escape(printable(task))} '
                f'<progress value="{share_done:.3f}" style="vertical-align:middle"></progress> '
                f"{share_done:.0%} &ensp;{pace.time_left}</div>"
            )

    def remove(self) -> None:
        """Blanks the bar, if it was ever shown."""
        if self._output is not None:
            self._show("")

    def _show(self, markup: str) -> None:
        """Displays this HTML in the notebook, in place of what the bar showed before."""
        if self._output is None:
            self._output = importlib.import_module("IPython.display").DisplayHandle()
            self._output.display({"text/html": markup}, raw=True)
        else:
            self._output.update({"text/html": markup}, raw=True)


_current_bar: ContextVar[_Bar | None] = ContextVar("current_bar", default=None)


def listen_in_notebook(control: Control) -> None:
    """Sends `control`'s progress to the bar, if this process is a notebook's kernel.

    A kernel's client imports ipykernel too, but need not import IPython. A forked worker inherits
    the kernel, but must not draw on its page.
    """
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    if "ipykernel" in sys.modules and get_ipython is not None:
        import multiprocessing

        if hasattr(get_ipython(), "kernel") and multiprocessing.parent_process() is None:
            control.on_progress = _report


def _report(task: str, share_done: float) -> None:
    """Passes a report of progress to the current call's bar, if it has one."""
    if (bar := _current_bar.get()) is not None:
        bar.report(task, share_done)


def watched(function: Callable[P, T]) -> Callable[P, T]:
    """Decorates a public call as `guarded` does, and in a notebook also shows its progress."""
    call = guarded(function)

    def with_bar(*args: P.args, **kwargs: P.kwargs) -> T:
        _current_bar.set(bar := _Bar())
        try:
            return call(*args, **kwargs)
        finally:
            bar.remove()

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if "ipykernel" not in sys.modules or _current_bar.get() is not None:
            return call(*args, **kwargs)
        return copy_context().run(with_bar, *args, **kwargs)

    return wrapper
