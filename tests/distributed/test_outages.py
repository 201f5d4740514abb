"""Calls that meet a moment with no running worker."""

import asyncio
import threading

import dask
import numpy as np
import pytest
from distributed import Client
from distributed.core import Status

import dumpydb
from dumpydb.distributed import ShardedTable, serving
from dumpydb.distributed.cluster import Cluster
from tests.distributed.clusters import local_client
from tests.distributed.reference import assert_exact, contents
from tests.waiting import PATIENCE, thread_pool, wait_until


class Stage:
    """A cluster in this process, whose one worker the test can take away and replace."""

    def __init__(self, client, threads):
        self.client, self.start = client, threads.submit
        self.scheduler = client.cluster.scheduler

    def states(self):
        return {task.state for task in list(self.scheduler.tasks.values())}

    def held(self):
        return [key for keys in self.client.has_what().values() for key in keys]

    def scale(self, workers):
        self.client.cluster.scale(workers)
        wait_until(lambda: len(self.scheduler.workers) == workers)

    def pause(self):
        """As a worker does when it is short of memory."""
        self.client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        wait_until(lambda: not self.scheduler.running)

    def finish_on_a_new_worker(self, call):
        wait_until(lambda: self.states() & {"no-worker", "queued"} or call.done())
        assert not call.done(), call.result()
        self.scale(len(self.scheduler.workers) + 1)
        return call.result(PATIENCE)


@pytest.fixture
def settings():
    return {}


@pytest.fixture
def stage(settings, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("dumpydb.distributed.cluster.WATCH_SECONDS", 0.05)
    scratch = tmp_path_factory.mktemp("scratch")
    with (
        thread_pool(1) as threads,
        dask.config.set(settings),
        local_client(scratch, n_workers=1, processes=False, memory_limit=0) as client,
    ):
        yield Stage(client, threads)


@pytest.fixture
def table(stage, walks, tmp_path):
    return ShardedTable.create(stage.client, tmp_path, walks[:500], shards=2)


@pytest.fixture
def outage(stage, monkeypatch):
    """Once called, the worker leaves after it has been chosen for a task, and before it gets it."""
    run = Cluster.run

    def run_without_workers(cluster, task, calls):
        if any(call.worker for call in calls):
            monkeypatch.setattr(Cluster, "run", run)
            stage.scale(0)
        return run(cluster, task, calls)

    return lambda: monkeypatch.setattr(Cluster, "run", run_without_workers)


@pytest.mark.parametrize("shared", [False, True])
def test_a_search_goes_on_with_the_next_worker(stage, table, walks, outage, monkeypatch, shared):
    expected = table.knn(walks[495:505])
    if shared:
        monkeypatch.setattr("dumpydb.distributed.asking.INLINE_QUERY_BYTES", 0)
    outage()
    found = stage.finish_on_a_new_worker(stage.start(table.knn, walks[495:505]))
    np.testing.assert_array_equal(found, expected)


def test_a_get_goes_on_with_the_next_worker(stage, table, walks, outage):
    outage()
    found = stage.finish_on_a_new_worker(stage.start(table.get, [499, 0]))
    np.testing.assert_array_equal(found, walks[[499, 0]])


def test_an_insert_goes_on_with_the_next_worker(stage, table, walks, outage):
    outage()
    ids = stage.finish_on_a_new_worker(stage.start(table.insert, walks[500:]))
    assert ids.tolist() == list(range(500, 600))
    assert_exact(table, walks)


def test_a_delete_goes_on_with_the_next_worker(stage, table, walks, outage, tmp_path):
    outage()
    assert stage.finish_on_a_new_worker(stage.start(table.delete, [0, 499])) == 2
    assert_exact(table, walks[1:499], np.arange(1, 499))
    assert len(contents(tmp_path)) == 3


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_create_waits_for_the_first_worker(stage, walks, tmp_path, from_a_file):
    np.save(tmp_path / "walks.npy", walks)
    data = tmp_path / "walks.npy" if from_a_file else walks
    stage.scale(0)
    call = stage.start(ShardedTable.create, stage.client, tmp_path / "table", data, 3)
    assert_exact(stage.finish_on_a_new_worker(call), walks)


def test_a_result_that_is_lost_with_the_last_worker_is_computed_again(
    stage, table, walks, monkeypatch
):
    gather = stage.scheduler.handlers["gather"]
    computed, lost = threading.Event(), threading.Event()

    async def gather_too_late(keys):
        computed.set()
        await stage.scheduler.loop.run_in_executor(None, lost.wait, PATIENCE)
        return await gather(keys)

    monkeypatch.setitem(stage.scheduler.handlers, "gather", gather_too_late)
    call = stage.start(table.get, 7)
    assert computed.wait(PATIENCE)
    stage.scale(0)
    lost.set()
    np.testing.assert_array_equal(stage.finish_on_a_new_worker(call), walks[7])


def test_a_call_does_not_wait_for_a_worker_that_stays_paused(stage, table, walks):
    stage.pause()
    np.testing.assert_array_equal(stage.finish_on_a_new_worker(stage.start(table.get, 7)), walks[7])


def test_shared_queries_outlive_the_tasks_that_are_sent_again(stage, table, walks, monkeypatch):
    expected, run = table.knn(walks[495:505]), Cluster.run

    def run_once_paused(*arguments):
        wait_until(lambda: any("on_a_worker" in key for key in stage.held()))
        stage.pause()
        return run(*arguments)

    monkeypatch.setattr("dumpydb.distributed.asking.INLINE_QUERY_BYTES", 0)
    monkeypatch.setattr(Cluster, "run", run_once_paused)
    found = stage.finish_on_a_new_worker(stage.start(table.knn, walks[495:505]))
    np.testing.assert_array_equal(found, expected)


def test_a_slow_task_is_not_sent_again(stage, table, walks, monkeypatch):
    looks, reads = [], []
    look, present_ids = Cluster._without_a_worker, serving.present_ids

    def slow(*arguments):
        reads.append(arguments)
        wait_until(lambda: len(looks) >= 3)
        return present_ids(*arguments)

    monkeypatch.setattr(Cluster, "_without_a_worker", lambda *a: looks.append(a) or look(*a))
    monkeypatch.setattr(serving, "present_ids", slow)
    np.testing.assert_array_equal(stage.start(table.get, 7).result(PATIENCE), walks[7])
    assert len(reads) == 1


@pytest.mark.parametrize("settings", [{"distributed.scheduler.no-workers-timeout": "500ms"}])
def test_the_wait_can_be_limited(stage, table, walks, outage):
    outage()
    with pytest.raises(dumpydb.OperationalError, match="timed out"):
        stage.start(table.knn, walks[0]).result(PATIENCE)


@pytest.mark.parametrize("closed", ["client", "connection"])
def test_closing_ends_the_wait(stage, table, walks, outage, tmp_path, closed):
    with Client(stage.scheduler.address, set_as_default=False) as client:
        outage()
        call = stage.start(ShardedTable.open(client, tmp_path).knn, walks[0])
        wait_until(lambda: "no-worker" in stage.states())
        if closed == "client":
            client.close()
        else:
            stage.scheduler.loop.add_callback(stage.scheduler.client_comms[client.id].abort)
        with pytest.raises(dumpydb.OperationalError, match="could not finish"):
            call.result(PATIENCE)


def test_a_worker_that_stays_paused_is_an_error(stage, table, walks, tmp_path, monkeypatch):
    monkeypatch.setattr("dumpydb.distributed.cluster.PAUSED_SECONDS", 0.2)
    stage.pause()
    for call in (
        lambda: table.knn(walks[0]),
        lambda: ShardedTable.create(stage.client, tmp_path / "other", walks),
    ):
        with pytest.raises(dumpydb.OperationalError, match=r"has been paused.*memory_limit"):
            stage.start(call).result(PATIENCE)


def test_a_task_that_runs_on_a_paused_worker_is_waited_for(stage, table, walks, monkeypatch):
    looks, look, present_ids = [], Cluster._without_a_worker, serving.present_ids
    running = threading.Event()

    def slow(*arguments):
        running.set()
        wait_until(lambda: len(looks) >= 5)
        return present_ids(*arguments)

    monkeypatch.setattr(serving, "present_ids", slow)
    call = stage.start(table.get, 7)
    (worker,) = stage.scheduler.workers.values()
    wait_until(lambda: running.is_set() and worker.metrics["task_counts"].get("executing"))
    monkeypatch.setattr("dumpydb.distributed.cluster.PAUSED_SECONDS", 0)
    stage.pause()
    monkeypatch.setattr(Cluster, "_without_a_worker", lambda *a: looks.append(a) or look(*a))
    np.testing.assert_array_equal(call.result(PATIENCE), walks[7])


@pytest.mark.parametrize("question", ["ncores", "identity"])
def test_no_wait_for_an_answer_is_endless(stage, table, walks, monkeypatch, question):
    async def silence(*_, **__):
        await asyncio.sleep(PATIENCE)

    monkeypatch.setattr("dumpydb.distributed.cluster.REPLY_SECONDS", 0.2)
    monkeypatch.setattr("dumpydb.distributed.cluster.CANCEL_SECONDS", 0.2)
    stage.pause()
    with monkeypatch.context() as silent:
        silent.setitem(stage.scheduler.handlers, question, silence)
        silent.setattr(stage.client, "_cancel", silence)
        with pytest.raises(dumpydb.OperationalError, match="scheduler did not answer"):
            stage.start(table.knn, walks[0]).result(PATIENCE / 2)
