"""Work in a process of its own: for peers that may crash, and for what a process sets at start."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any
from unittest import mock

_served: list[Callable[..., Any]] = []


@contextmanager
def new_process(environment: Mapping[str, str] | None = None) -> Iterator[ProcessPoolExecutor]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        with mock.patch.dict(os.environ, environment or {}):
            process.submit(_silence).result()  # the first task starts it
        yield process


@contextmanager
def served(
    make: Callable[[], Callable[..., Any]], environment: Mapping[str, str] | None = None
) -> Iterator[Callable[..., Any]]:
    """Calls `make` in a new process, and gives a stand-in for the function that it returns."""
    with new_process(environment) as process:
        process.submit(_serve, make).result()
        yield lambda *arguments: process.submit(_call, *arguments).result()


def _silence() -> None:
    """A peer's chatter would land in the middle of a table. Exceptions still reach the parent."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


def _serve(make: Callable[[], Callable[..., Any]]) -> None:
    _served.append(make())


def _call(*arguments: Any) -> Any:
    return _served[0](*arguments)
