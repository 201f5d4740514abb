"""Running tasks on a Dask cluster, and choosing the worker for each shard."""

from __future__ import annotations

import asyncio
import heapq
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias, TypeVar

from dask.utils import format_bytes
from distributed import Client, Future, KilledWorker
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from dumpydb.distributed.manifest import Shard
from dumpydb.errors import InterfaceError, OperationalError, ProgrammingError

T = TypeVar("T")
Workers: TypeAlias = Mapping[str, Mapping[str, Any]]  # by address, as the scheduler describes them

WATCH_SECONDS = 1.0  # between looks for stranded tasks; a call that is quicker pays for none
REPLY_SECONDS = 60.0  # for the scheduler to answer one question
CANCEL_SECONDS = 5.0  # for the client's event loop to cancel tasks
PAUSED_SECONDS = 20.0  # for a paused worker to resume, while nothing else happens

_CLUSTER_FAILURES = KilledWorker, NoWorkerError, NoValidWorkerError, CancelledError, OSError


class WorkerCall(NamedTuple):
    """The arguments of one task, and the worker that should run it."""

    arguments: tuple[Any, ...]
    worker: str | None  # only preferred: if it dies, another does the work


def _is_paused(worker: Mapping[str, Any]) -> bool:
    return worker["status"] == "paused"


def _is_idle(worker: Mapping[str, Any]) -> bool:
    """Returns whether a worker is running no task."""
    counts = worker["metrics"].get("task_counts", {})
    return not (counts.get("executing") or counts.get("long-running"))


class _PauseWatch:
    """Ends a call that waits for a paused worker, which Dask would let wait for ever."""

    def __init__(self) -> None:
        self._last_progress = time.monotonic()
        self._unfinished = 0

    def check(self, workers: Workers, unfinished: int) -> None:
        """Raises once a worker has been paused for long, with no task running or finishing."""
        paused = [address for address, each in workers.items() if _is_paused(each)]
        is_stalled = paused and unfinished and all(map(_is_idle, workers.values()))
        if not is_stalled or unfinished != self._unfinished:
            self._last_progress, self._unfinished = time.monotonic(), unfinished
        elif time.monotonic() - self._last_progress >= PAUSED_SECONDS:
            worker = workers[paused[0]]
            used, limit = worker["metrics"].get("memory", 0), worker["memory_limit"] or 0
            raise OperationalError(
                f"The cluster could not finish: worker {paused[0]} has been paused for "
                f"{PAUSED_SECONDS:g} s, using {format_bytes(used)} of its memory limit of "
                f"{format_bytes(limit)}. Free or restart it, or raise the workers' memory_limit."
            )


class Cluster:
    """A Dask client, whose failures and stalls are raised as DumpyDB's errors."""

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise ProgrammingError(
                f"A sharded table needs a synchronous dask.distributed Client, not {client!r}."
            )
        self.client = client

    def workers(self) -> list[str]:
        """Returns the addresses of the cluster's workers, sorted."""
        if self.client.status != "running":
            raise InterfaceError(f"The Dask client is {self.client.status}.")
        with self._cancelling_on_failure([]):
            return sorted(self._ask("ncores"))

    def submit(self, task: Callable[..., T], *arguments: Any) -> Future[T]:
        """Starts `task(*arguments)` on any worker, and returns its future."""
        return self._submit(task, WorkerCall(arguments, None))

    def compute(self, delayed: Sequence[Any]) -> list[Future[Any]]:
        """Starts computing Dask collections or delayed calls, and returns their futures."""
        with _large_arguments_allowed():
            return self.client.compute(list(delayed))

    def gather(self, futures: Sequence[Future[Any]]) -> list[Any]:
        """Returns the futures' results, or raises the first failure and cancels the other tasks."""
        return self._results(list(futures), {})

    def run(self, task: Callable[..., T], calls: Sequence[WorkerCall]) -> list[T]:
        """Runs `task` for each call, on its preferred worker if possible; returns the results."""
        anywhere: dict[int, Callable[[], Future[T]]] = {
            number: partial(self.submit, task, *call.arguments)
            for number, call in enumerate(calls)
            if call.worker
        }
        return self._results([self._submit(task, call) for call in calls], anywhere)

    def _submit(self, task: Callable[..., T], call: WorkerCall) -> Future[T]:
        """Starts one call of `task`, on its preferred worker if possible; returns its future."""
        place = {"workers": [call.worker], "allow_other_workers": True} if call.worker else {}
        with _large_arguments_allowed():
            return self.client.submit(task, *call.arguments, pure=False, **place)

    def _results(
        self, futures: list[Future[T]], anywhere: dict[int, Callable[[], Future[T]]]
    ) -> list[T]:
        """Waits for the results, and meanwhile makes sure that they can still come.

        Once Dask has found no running worker at all for a task, it wakes the task only for the
        preferred one, which comes back from a restart under another address. A task that is
        stranded like this is sent again with no preference, by its position's entry in `anywhere`.
        """
        loop: Any = self.client.loop
        pauses = _PauseWatch()
        with self._cancelling_on_failure(futures):
            while True:
                # The transfer is watched too: a result lost with its worker is computed again.
                results = self.client.gather(list(futures), asynchronous=True)
                gathering = asyncio.run_coroutine_threadsafe(results, loop.asyncio_loop)
                stranded: set[int] = set()
                while not stranded:
                    if wait([gathering], WATCH_SECONDS).done:
                        return gathering.result()
                    workers = self._ask("identity")["workers"]
                    pauses.check(workers, sum(not future.done() for future in futures))
                    stranded = anywhere.keys() & self._without_a_worker(futures, workers)
                self._cancel([futures[number] for number in stranded])  # ends `gathering`
                for number in stranded:
                    futures[number] = anywhere.pop(number)()

    def _without_a_worker(self, futures: Sequence[Future[Any]], workers: Workers) -> set[int]:
        """Returns the positions of the tasks that have no worker, or wait on a paused one."""
        keys = [future.key for future in futures]
        states = self._ask("get_task_status", keys=keys)
        stalled = [name for name, each in workers.items() if _is_paused(each) and _is_idle(each)]
        held = set()
        if stalled:
            with suppress(KeyError):  # one has just left
                held = set(chain(*self._ask("processing", workers=stalled).values()))
        return {n for n, key in enumerate(keys) if states[key] == "no-worker" or key in held}

    def _ask(self, question: str, **arguments: Any) -> Any:
        """Returns the scheduler's reply to one remote call, or raises if none comes in time."""
        scheduler = self.client.scheduler
        if scheduler is None or self.client.status != "running":
            raise CancelledError(f"the Dask client is {self.client.status}.")
        try:
            call = getattr(scheduler, question)
            return self.client.sync(call, callback_timeout=REPLY_SECONDS, **arguments)
        except (TimeoutError, asyncio.TimeoutError):
            raise TimeoutError(f"the scheduler did not answer in {REPLY_SECONDS:g} s.") from None

    def _cancel(self, futures: Sequence[Future[Any]]) -> None:
        """Cancels these tasks, and waits up to `CANCEL_SECONDS` for the client to do so."""
        cancel = partial(self.client.cancel, list(futures), asynchronous=True)
        self.client.sync(cancel, callback_timeout=CANCEL_SECONDS)

    @contextmanager
    def _cancelling_on_failure(self, futures: Sequence[Future[Any]]) -> Iterator[None]:
        """Cancels `futures` if the block fails; raises a cluster's failure as OperationalError."""
        try:
            yield
        except BaseException as failure:
            if futures and self.client.status == "running":  # one that is closing may never answer
                with suppress(Exception):  # the scheduler may be what failed
                    self._cancel(futures)
            if isinstance(failure, _CLUSTER_FAILURES):
                raise OperationalError(f"The cluster could not finish: {failure}") from failure
            raise


def placement(shards: Sequence[Shard], workers: Sequence[str]) -> dict[Shard, str | None]:
    """Returns each shard's preferred worker: in turn, the one with the fewest rows so far.

    Every client of a cluster comes to the same answer, and adding a shard moves no other.
    """
    loads: list[tuple[int, Any]] = [(0, worker) for worker in workers] or [(0, None)]
    chosen = {}
    for shard in shards:
        rows, chosen[shard] = loads[0]
        heapq.heapreplace(loads, (rows + shard.rows, chosen[shard]))
    return chosen


@contextmanager
def _large_arguments_allowed() -> Iterator[None]:
    """Silences Dask's warning about large task arguments within the block.

    Dask advises scattering them instead, but cannot recover scattered data when a worker dies.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
