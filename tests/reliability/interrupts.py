"""Ctrl-C at every point where Python can deliver it."""

import _thread
import collections
import contextlib
import itertools
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.reliability import workload
from tests.reliability.workload import QUERY, connect, matching, write_once_more

_BOOKKEEPING = "statement", "connection_state", "session", "changed_tables", "guard"
_BOOKKEEPING += "transaction", "locks", "store", "store_locks"


class _Key:
    # An operator, since after a call Python would deliver the signal at once, inside our hook.
    __neg__ = staticmethod(_thread.interrupt_main)


def _run_interrupted(run, point):
    """Returns the KeyboardInterrupt, if one came, and the module of each point that was passed."""
    modules, key = [], _Key()

    def hook(frame, event, argument):
        if event in ("call", "c_return") and frame.f_globals is not globals():
            modules.append(frame.f_globals.get("__name__", "").rpartition(".")[2])
            if len(modules) - 1 == point:
                sys.setprofile(None)
                return -key

    try:
        sys.setprofile(hook)
        run()
        sys.setprofile(None)
    except KeyboardInterrupt as interruption:
        return interruption, modules
    return None, modules


def _interrupt(trials, step, point, in_transaction, thread):
    """The traceback is kept alive throughout, as an interactive prompt keeps it."""
    trials.reset()
    with connect(trials.path) as db, connect(trials.path, timeout=0) as other:
        if in_transaction:
            db.execute("BEGIN")
            # The same rows again, so that the transaction has blobs of its own to lose.
            db.execute("UPDATE t SET tag = tag")
            db.execute("REINDEX t")
        interruption, modules = _run_interrupted(lambda: step.run(db), point)
        # From another thread, which would wait for ever for a mutex that was left held.
        thread.submit(db.commit if in_transaction else db.rollback).result(60)
        thread.submit(db._session.wait_for_rebuilds).result(60)
        allowed = [step.after, trials.model] if interruption else [step.after]
        model = write_once_more(other, matching(other, *allowed), trials.path)
        insert = workload.plan("insert", model, None)
        thread.submit(insert.run, db).result(60)
        matching(other, insert.after)
    return modules


def interrupts(trials):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.unraisablehook = lambda unraisable: None  # Python drops a Ctrl-C that strikes a finalizer
    reads = {
        "search": lambda db: db.table("t").knn(QUERY, where="tag <> 'x'"),
        "check": lambda db: db.execute("CHECK"),
    }
    steps = [*trials.steps(), *((k, workload.Step(run, trials.model)) for k, run in reads.items())]
    cases = [
        (kind, step, in_transaction)
        for (kind, step), in_transaction in itertools.product(steps, (False, True))
        if not (in_transaction and kind in ("vacuum", "commit", "rebuild"))
    ]
    with contextlib.ExitStack() as stack:
        thread = ThreadPoolExecutor(1)
        stack.callback(thread.shutdown, wait=False)
        _interrupt(trials, dict(steps)["commit"], None, False, thread)  # which imports what is lazy
        for kind, step, in_transaction in cases:
            modules = _interrupt(trials, step, None, in_transaction, thread)
            sizes = collections.Counter(modules)
            weights = [(10 if each in _BOOKKEEPING else 1) / sizes[each] for each in modules]
            count = -(-trials.count // len(cases))
            points = trials.chance.choices(range(len(modules)), weights, k=count)
            for point in set(points):
                with trials.trying("interrupts", kind, in_transaction, point, modules[point]):
                    _interrupt(trials, step, point, in_transaction, thread)
