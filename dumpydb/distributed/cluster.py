"""Running tasks on a Dask cluster, and choosing the worker for each shard."""

from __future__ import annotations

import asyncio
import heapq
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.scheduler import NoValidWorkerError, NoWorkerError

from dumpydb.distributed.manifest import Shard
from dumpydb.errors import InterfaceError, OperationalError, ProgrammingError

T = TypeVar("T")

WATCH_SECONDS = 1.0  # between looks for stranded tasks; a call that is quicker pays for none
REPLY_SECONDS = 30.0  # for the scheduler to answer one look

_CLUSTER_FAILURES = KilledWorker, NoWorkerError, NoValidWorkerError, CancelledError, OSError


class WorkerCall(NamedTuple):
    arguments: tuple[Any, ...]
    worker: str | None  # only preferred: if it dies, another does the work


class Cluster:
    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise ProgrammingError(
                f"A sharded table needs a synchronous dask.distributed Client, not {client!r}."
            )
        self.client = client

    def workers(self) -> list[str]:
        if self.client.status != "running":
            raise InterfaceError(f"The Dask client is {self.client.status}.")
        return sorted(self.client.nthreads())

    def submit(self, task: Callable[..., T], *arguments: Any) -> Future[T]:
        """To any worker."""
        return self._submit(task, WorkerCall(arguments, None))

    def compute(self, delayed: Sequence[Any]) -> list[Future[Any]]:
        with _large_arguments_allowed():
            return self.client.compute(list(delayed))

    def gather(self, futures: Sequence[Future[Any]]) -> list[Any]:
        """Every result; or the first failure, with the other tasks called off."""
        with self._called_off_on_failure(futures):
            return self.client.gather(list(futures))

    def run(self, task: Callable[..., T], calls: Sequence[WorkerCall]) -> list[T]:
        """Make each call, on its preferred worker if it can be, and gather the results.

        Once Dask has found no running worker at all for a task, it wakes the task only for the
        preferred one, which comes back from a restart under another address. A task that is
        stranded like this is sent again with no preference.
        """
        futures = [self._submit(task, call) for call in calls]
        placed = {number for number, call in enumerate(calls) if call.worker}
        loop: Any = self.client.loop
        with self._called_off_on_failure(futures):
            while placed:
                # The transfer is watched too: a result lost with its worker is computed again.
                results = self.client.gather(list(futures), asynchronous=True)
                gathering = asyncio.run_coroutine_threadsafe(results, loop.asyncio_loop)
                stranded: set[int] = set()
                while not stranded:
                    if wait([gathering], WATCH_SECONDS).done:
                        return gathering.result()
                    stranded = placed & self._without_a_worker(futures)
                self.client.cancel([futures[number] for number in stranded])  # ends `gathering`
                for number in stranded:
                    futures[number] = self.submit(task, *calls[number].arguments)
                placed -= stranded
        return self.gather(futures)

    def _submit(self, task: Callable[..., T], call: WorkerCall) -> Future[T]:
        place = {"workers": [call.worker], "allow_other_workers": True} if call.worker else {}
        with _large_arguments_allowed():
            return self.client.submit(task, *call.arguments, pure=False, **place)

    def _without_a_worker(self, futures: Sequence[Future[Any]]) -> set[int]:
        """The positions of the tasks for which the scheduler has found no worker."""
        scheduler, keys = self.client.scheduler, [future.key for future in futures]
        if scheduler is None or self.client.status != "running":
            raise CancelledError(f"the Dask client is {self.client.status}.")
        try:
            states = self.client.sync(
                scheduler.get_task_status, keys=keys, callback_timeout=REPLY_SECONDS
            )
        except (OSError, asyncio.TimeoutError):
            return set()  # it may only be busy; if it has gone, Dask cancels the tasks
        return {number for number, key in enumerate(keys) if states[key] == "no-worker"}

    @contextmanager
    def _called_off_on_failure(self, futures: Sequence[Future[Any]]) -> Iterator[None]:
        try:
            yield
        except BaseException as failure:
            if self.client.status == "running":  # one that is closing may never answer
                with suppress(Exception):  # the scheduler may be what failed
                    self.client.cancel(list(futures))
            if isinstance(failure, _CLUSTER_FAILURES):
                raise OperationalError(f"The cluster could not finish: {failure}") from failure
            raise


def placement(shards: Sequence[Shard], workers: Sequence[str]) -> dict[Shard, str | None]:
    """Each shard in turn goes to the worker with the fewest rows so far.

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
    """Dask advises scattering instead, but cannot recover scattered data when a worker dies."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
