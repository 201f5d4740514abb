"""The databases that this process has open, and what becomes of them when it forks."""

from __future__ import annotations

import contextlib
import os
import threading
import weakref
from pathlib import Path

from dumpydb.storage import directory
from dumpydb.storage.disk import disk_errors
from dumpydb.storage.store import Store, Terms

_MOST_ROOM, _LEAST_ROOM = 2**40, 2**32
_STORES_TO_HALVE_ROOM = 16  # 128 of the largest maps would take all of a process's addresses

_stores: weakref.WeakValueDictionary[Path, Store] = weakref.WeakValueDictionary()
_mutex = threading.RLock()


def open_store(
    path: Path, user: object, *, readonly: bool, sealed: bool, durable: bool, timeout: float
) -> Store:
    """`sealed` promises that nobody writes. The store stays open until `user` leaves, or dies."""
    with disk_errors("open", path):
        path = Path(os.path.realpath(path))
        directory.prepare(path, may_create=not (readonly or sealed), timeout=timeout)
        with _mutex:
            store = _stores.get(path)
            if store is not None:
                with store.mutex:
                    if store.was_replaced:
                        store.retire()
                    if store.is_in_use:
                        store.join(user)
                        return store
            others = sum(each.is_in_use for each in _stores.values())
            room = max(_MOST_ROOM >> others // _STORES_TO_HALVE_ROOM, _LEAST_ROOM)
            writable = not sealed and directory.is_writable(path)
            store = _stores[path] = Store(path, Terms(writable, sealed, durable, timeout, room))
            store.join(user)
            return store


_held_for_fork = threading.local()


def _before_fork() -> None:
    """A thread caught inside LMDB would leave the child an environment it can never close."""
    held = _held_for_fork.mutexes = [_mutex]
    _mutex.acquire()
    for store in list(_stores.values()):
        for mutex in (store.writing, store.copying, store.mutex):
            held.append(mutex)
            mutex.acquire()


def _after_fork_in_parent() -> None:
    for mutex in reversed(vars(_held_for_fork).pop("mutexes", [])):
        with contextlib.suppress(RuntimeError):  # Ctrl-C struck while we waited for it
            mutex.release()


def _after_fork_in_child() -> None:
    global _mutex
    _mutex = threading.RLock()
    for store in list(_stores.values()):
        store.after_fork_in_child()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
