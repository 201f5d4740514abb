"""Running tasks on a Dask cluster, and choosing the worker for each shard."""

from __future__ import annotations

import heapq
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from dumpydb.distributed.manifest import Shard
from dumpydb.errors import InterfaceError, OperationalError, ProgrammingError

T = TypeVar("T")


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

    def submit(
        self, task: Callable[..., T], *arguments: Any, worker: str | None = None
    ) -> Future[T]:
        """`worker` is only preferred: if it dies, Dask runs the task on another."""
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with _large_arguments_allowed():
            return self.client.submit(task, *arguments, pure=False, **place)

    def compute(self, delayed: Sequence[Any]) -> list[Future[Any]]:
        with _large_arguments_allowed():
            return self.client.compute(list(delayed))

    def gather(self, futures: Sequence[Future[Any]]) -> list[Any]:
        """Every result; or the first failure, with the other tasks called off."""
        try:
            return self.client.gather(list(futures))
        except BaseException as failure:
            with suppress(Exception):  # the scheduler may be what failed
                self.client.cancel(list(futures))
            if isinstance(failure, KilledWorker | CancelledError | OSError):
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
