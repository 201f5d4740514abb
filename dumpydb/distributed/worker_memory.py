"""Keeps mapped shards from counting against a Dask worker's memory limit.

Dask compares a worker's resident set with its limit ten times a second, and by default pauses the
worker at 80% and kills it at 95%. The resident set includes each page of a mapped file that has
been read, although the kernel can reclaim those. So while a task runs, a thread watches the same
figure, and releases the mapped pages before it gets that far. Shards that fit are never released.

Scattered reads of cached huge pages can map a gigabyte between two of the thread's looks. A pause
then passes by itself, but a kill would not, so the worker's nanny is told to overlook shared pages.
"""

from __future__ import annotations

import functools
import logging
import pickle
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import psutil
from distributed import Nanny, Worker, get_worker
from distributed.utils import sync

from dumpydb.common.control import DEFAULT_MEMORY_LIMIT
from dumpydb.storage.registry import release_mapped_pages
from dumpydb.system.helper_thread import HelperThread

P = ParamSpec("P")
T = TypeVar("T")

_DEFAULT_PAUSE_FRACTION = 0.8
_RELEASE_FRACTION = 0.8  # of the size at which the worker pauses
_LEAST_GAIN = 0.05  # of that size; a worker that is full of other data is not worth releasing
_FASTEST_GROWTH = 2e11  # bytes a second, as cached pages are mapped many to a fault
_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.001, 0.05
_NANNY_REPLY_SECONDS = 30.0


def task_memory_limit() -> int:
    """Returns the `memory_limit` for a task on this worker that loads data.

    Half of the task's share is left for the data it was handed.
    """
    worker = get_worker()
    share = (worker.memory_manager.memory_limit or float("inf")) / worker.state.nthreads / 2
    return int(min(share, DEFAULT_MEMORY_LIMIT))


def _pause_size(worker: Worker) -> float:
    """Returns the resident size at which Dask pauses the worker, or by default would."""
    manager = worker.memory_manager
    fraction = manager.memory_pause_fraction or _DEFAULT_PAUSE_FRACTION
    return (manager.memory_limit or float("inf")) * min(fraction, _DEFAULT_PAUSE_FRACTION)


class _Watcher:
    """Watches the worker's resident size while tasks run, and releases mapped pages if need be.

    One thread serves all of this process's tasks, and ends soon after the last of them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()  # guards the next two
        self._tasks = 0
        self._is_watching = False
        self._unreleasable = 0  # the least resident size since the last release
        self.is_short_of_memory = False  # even without the mapped pages

    def add_task(self, worker: Worker) -> None:
        """Counts a task that starts, and starts the watching thread if none is running."""
        with self._lock:
            self._tasks += 1
            if not self._is_watching:
                self._is_watching = HelperThread(functools.partial(self._watch, worker)).start()

    def remove_task(self, worker: Worker) -> None:
        """Counts a task that ends, and releases mapped pages if the worker is near its limit."""
        with self._lock:
            self._tasks -= 1
        self._release_if_full(worker)

    def _watch(self, worker: Worker) -> None:
        """Checks the worker's memory until no task is left, the more often the fuller it is."""
        try:
            while self._is_needed():
                room = _pause_size(worker) - self._release_if_full(worker)
                time.sleep(min(max(room / _FASTEST_GROWTH, _SHORTEST_SLEEP), _LONGEST_SLEEP))
        except BaseException:
            self._is_watching = False  # so that the next task starts another
            raise

    def _is_needed(self) -> bool:
        """Returns whether a task is running, and if none is, notes that the thread is ending."""
        with self._lock:
            self._is_watching = self._tasks > 0
            return self._is_watching

    def _release_if_full(self, worker: Worker) -> int:
        """Releases the mapped pages if the worker is near its limit; returns its resident size."""
        resident, most = worker.monitor.get_process_memory(), _pause_size(worker)
        self._unreleasable = min(self._unreleasable, resident)
        worthwhile = min(self._unreleasable + _LEAST_GAIN * most, most)
        if resident > max(_RELEASE_FRACTION * most, worthwhile):
            release_mapped_pages()
            resident = self._unreleasable = worker.monitor.get_process_memory()
        self.is_short_of_memory = self._unreleasable > _RELEASE_FRACTION * most
        return resident


class _PrivateMemoryCheck:
    """Runs a nanny's check of memory only if the worker is too large without its shared pages."""

    def __init__(self, nanny: Nanny, check: Callable[[], Any]) -> None:
        self._nanny = nanny
        self._check = check

    def __call__(self) -> Any:
        manager: Any = self._nanny.memory_manager
        try:
            memory = psutil.Process(self._nanny.pid).memory_info()
        except psutil.Error:
            return None  # it has gone
        private = memory.rss - getattr(memory, "shared", 0)  # only Linux tells them apart
        is_too_large = private > manager.memory_limit * manager.memory_terminate_fraction
        return self._check() if is_too_large else None


def _overlook_shared_pages(dask_worker: Nanny) -> None:
    """Makes a nanny's check of its worker's memory leave out shared pages.

    It runs on the nanny, which Dask passes as `dask_worker`.
    """
    timer = dask_worker.periodic_callbacks.get("memory_monitor")
    if timer is not None and not isinstance(timer.callback, _PrivateMemoryCheck):
        timer.callback = _PrivateMemoryCheck(dask_worker, timer.callback)


def _tell_nanny(worker: Worker) -> None:
    """Has the worker's nanny overlook shared pages. Without that, tasks still mostly succeed."""
    with _nannies_lock:
        address: Any = worker.nanny  # which Dask annotates as the Nanny itself
        if address is None or worker in _told_nanny:
            return
        _told_nanny.add(worker)
        run, function = worker.rpc(address).run, pickle.dumps(_overlook_shared_pages)
        try:
            reply = sync(worker.loop, run, function=function, callback_timeout=_NANNY_REPLY_SECONDS)
            failure = None if reply["status"] == "OK" else reply.get("exception_text")
        except Exception as error:
            failure = repr(error)
    if failure is not None:
        logging.getLogger("dumpydb").warning(
            "The nanny of %s may restart it for its mapped shards: %s", worker.address, failure
        )


_watcher = _Watcher()
_told_nanny: weakref.WeakSet[Worker] = weakref.WeakSet()
_nannies_lock = threading.Lock()


def is_short_of_memory() -> bool:
    """Returns whether the worker is near its limit although its mapped pages were released."""
    return _watcher.is_short_of_memory


def within_memory_limit(task: Callable[P, T]) -> Callable[P, T]:
    """Makes a task release mapped pages whenever its worker nears the memory limit."""

    @functools.wraps(task)
    def watched(*args: P.args, **kwargs: P.kwargs) -> T:
        """Runs the task while the watcher checks the worker's memory."""
        worker = get_worker()
        if not worker.memory_manager.memory_limit:
            return task(*args, **kwargs)
        _tell_nanny(worker)
        _watcher.add_task(worker)
        try:
            return task(*args, **kwargs)
        finally:
            _watcher.remove_task(worker)

    return watched
