"""`map` on a few threads, or on the caller's alone where the system refuses them."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

from dumpydb.system.helper_thread import HelperThread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def parallel_map(
    work: Callable[[_Item], _Result], items: Iterable[_Item], most_threads: int
) -> Iterator[_Result]:
    """Yields `work(item)` for each item in order, computed on up to `most_threads` threads.

    Items are taken only a little ahead of the results. ThreadPoolExecutor queues an item before it
    asks for a thread, so after a refusal nobody can tell whether the item will run. Here an item is
    queued only once a thread is there to take it.
    """
    tasks: SimpleQueue[tuple[_Item, Future[_Result]] | None] = SimpleQueue()
    threads: list[HelperThread] = []
    waiting: deque[Future[_Result]] = deque()

    def serve() -> None:
        """Works on queued items until it takes a None."""
        while task := tasks.get():
            item, result = task
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(work(item))
                except BaseException as failure:
                    result.set_exception(failure)
            del task, item, result  # an idle thread must not keep a block alive

    try:
        for item in items:
            if len(threads) < most_threads:
                if (thread := HelperThread(serve)).start():
                    threads.append(thread)
                else:
                    most_threads = len(threads)
            if not threads:
                yield work(item)
                continue
            waiting.append(Future())
            tasks.put((item, waiting[-1]))
            if len(waiting) > len(threads):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for result in waiting:
            result.cancel()
        for _ in range(most_threads):  # Ctrl-C in `start` leaves a thread that is not listed
            tasks.put(None)
        for thread in threads:
            thread.join()


def has_room_for(count: int) -> bool:
    """Whether the system would allow `count` more threads at once."""
    release = threading.Event()
    started: list[HelperThread] = []
    try:
        for _ in range(count):
            if not (thread := HelperThread(release.wait)).start():
                return False
            started.append(thread)
    finally:
        release.set()
        for thread in started:
            thread.join()
    return True
