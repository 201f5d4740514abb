"""Kills, power losses and failing disks, at each call that changes the disk."""

import contextlib
import errno
import functools
import itertools
import os
import shutil
import signal
import threading
import time

import dumpydb
from tests.reliability import workload
from tests.reliability.disk import Platter, watching, write_tree
from tests.reliability.processes import exit_code, fork, read_byte
from tests.reliability.workload import connect, matching, verify, write_once_more


def _rehearse(trials, kind, step, watched):
    """The step's calls, numbered."""
    calls, threads = [], set()

    def note(call):
        calls.append(call)
        threads.add(threading.get_ident())

    trials.reset()
    with connect(trials.path) as db, watching(watched, note):
        step.run(db)
    assert kind != "rebuild" or len(threads) > 1, "No rebuild ran in the background."
    return list(enumerate(calls))


def _die_at(path, point, run):
    numbers = itertools.count()

    def listen(call):
        if next(numbers) == point:
            os.kill(os.getpid(), signal.SIGKILL)

    with connect(path) as db, watching(path, listen):
        run(db)


def kill_at(trials, step, point, has_bystander):
    """With a bystander, LMDB's shared memory outlives the writer, and is not made afresh."""
    trials.reset()
    bystander = connect(trials.path) if has_bystander else None
    if bystander:
        bystander.execute("DELETE FROM u WHERE id < 0")
    code = exit_code(fork(lambda: _die_at(trials.path, point, step.run)))
    assert code == -signal.SIGKILL or (code == 0 and bystander)  # beside whom VACUUM does less
    trials.tally["named kills"] -= code == 0
    with bystander or connect(trials.path) as db:
        db.execute("DELETE FROM u WHERE id < 0")
        write_once_more(db, matching(db, trials.model, step.after), trials.path)


def named_kills(trials):
    steps = trials.steps()
    for kind, step in steps:
        calls = _rehearse(trials, kind, step, trials.path)
        commits = [(n, c) for n, c in calls if c.path.name == "data.mdb" and 0 < c.size < 512]
        chosen = trials.sample(itertools.product(calls, (False, True)), len(steps))
        for (point, call), has_bystander in {*chosen, (commits[-1], True)}:
            with trials.trying("named kills", kind, call, point, has_bystander):
                kill_at(trials, step, point, has_bystander)


def _steps_from(model, seed, scratch):
    for number in itertools.count(seed):
        rows = len(model["t"].rows)
        kinds = ["copy_from"] if rows < 20 else ["compact"] if rows > 900 else list(workload.KINDS)
        step = workload.plan(kinds[hash((number, 1)) % len(kinds)], model, scratch, number)
        yield step
        model = step.after


def _write_until_killed(trials, steps, pipe):
    with connect(trials.path) as db:
        for step in steps:
            os.write(pipe, b".")  # each but the first acknowledges a step
            step.run(db)


def random_kills(trials):
    """One database, written to and killed again and again."""
    trials.reset()
    model = trials.model
    for _ in range(trials.count):
        seed, (reading, writing) = trials.chance.getrandbits(40), os.pipe()
        steps = _steps_from(model, seed, trials.folder)
        bystander = connect(trials.path) if seed % 2 else None
        with trials.trying("random kills", seed), open(reading, "rb", buffering=0) as pipe:
            child = fork(functools.partial(_write_until_killed, trials, steps, writing))
            os.close(writing)
            begun = [read_byte(reading) for _ in range(trials.chance.randint(1, 2))]
            time.sleep(trials.chance.expovariate(1 / 0.015))
            os.kill(child, signal.SIGKILL)
            assert exit_code(child) == -signal.SIGKILL
            acknowledged = len(b"".join(begun) + pipe.readall()) - 1
            trials.tally["commits acknowledged before a kill"] += acknowledged
            states = [model, *(step.after for step in itertools.islice(steps, acknowledged + 1))]
            with bystander or connect(trials.path) as db:
                db.execute("DELETE FROM u WHERE id < 0")
                model = write_once_more(db, matching(db, *states[-2:]), trials.path)


def _restored(trials, tree):
    path = trials.folder / "after power loss"
    shutil.rmtree(path, ignore_errors=True)
    write_tree(path, tree)
    return path


def _verify_remains(trials, tree, *allowed):
    path = _restored(trials, tree) / "db"
    with connect(path) as db:
        write_once_more(db, matching(db, *allowed), path)


def _power_losses(trials, run):
    """What could remain at each of `run`'s calls, and what must remain once it has returned."""
    moments = []
    luck = [lambda: False, lambda: trials.chance.random() < 0.5, lambda: True]

    def listen(call):
        platter.note(call)
        if call.made:
            moments.extend((call, platter.remains(survives)) for survives in luck)

    with contextlib.closing(Platter(trials.path.parent)) as platter:
        with watching(trials.path.parent, listen):
            run()
        return moments, [platter.remains(survives) for survives in luck[:2]]


def power_losses(trials):
    steps = trials.steps()
    for kind, step in steps:
        trials.reset()
        with connect(trials.path) as db:
            moments, endings = _power_losses(trials, functools.partial(step.run, db))
        for call, tree in trials.sample(moments, len(steps)):
            with trials.trying("power losses", kind, call):
                _verify_remains(trials, tree, trials.model, step.after)
        for tree in endings:
            with trials.trying("power losses", "after", kind):
                _verify_remains(trials, tree, step.after)
    _power_losses_while_making(trials, lambda path: connect(path).close(), {})
    with connect(trials.original) as db:
        back_up = functools.partial(db.execute, "BACKUP TO ?")
        _power_losses_while_making(trials, lambda path: back_up([path]), trials.model)


def _power_losses_while_making(trials, make, model):
    """A new database, or a backup, is whole or absent."""
    shutil.rmtree(trials.path)
    moments, endings = _power_losses(trials, lambda: make(trials.path))
    assert all("data.mdb" in tree["db"] for tree in endings)
    for call, tree in [*trials.sample(moments, 10), *(("after", tree) for tree in endings)]:
        with (
            trials.trying("power losses", "making a database", call),
            connect(_restored(trials, tree) / "db") as db,
        ):
            verify(db, model if "db" in tree else {})


def _fail_at(trials, step, point, code, lasts):
    """Fails one call, or every call from that one on; then mends the disk, and cuts the power."""
    trials.reset()
    numbers, broken = itertools.count(), True

    def listen(call):
        number = next(numbers)
        if broken and (number == point or (lasts and number > point and not call.made)):
            return code
        platter.note(call)

    with (
        connect(trials.path) as db,
        contextlib.closing(Platter(trials.path.parent)) as platter,
        watching(trials.path.parent, listen),
    ):
        numbers = itertools.count()
        try:
            step.run(db)
            expected = step.after
        except dumpydb.OperationalError as error:
            assert os.strerror(code) in str(error) and str(trials.path) in str(error), error
            expected = trials.model
        matching(db, expected)
        at_once, broken = platter.remains(lambda: True), False
        final = write_once_more(db, expected, trials.path)
        at_last = platter.remains(lambda: False)
    _verify_remains(trials, at_once, expected, step.after)
    _verify_remains(trials, at_last, final)


def disk_faults(trials):
    steps = trials.steps()
    for kind, step in steps:
        # Only a write can fail after it has taken effect.
        rehearsal = _rehearse(trials, kind, step, trials.path.parent)
        calls = [(n, c) for n, c in rehearsal if not c.made or c.position > 0]
        faults = itertools.product(calls, [(errno.EIO, False), (errno.ENOSPC, True)])
        for (point, call), (code, lasts) in trials.sample(faults, len(steps)):
            with trials.trying("disk faults", kind, call, point, errno.errorcode[code]):
                _fail_at(trials, step, point, code, lasts and not call.made)
