"""The databases that this process has open, and what becomes of them when it forks."""

from __future__ import annotations

import contextlib
import os
import threading
from pathlib import Path

from dumpydb.kernels.mapping import release_series_pages
from dumpydb.storage import directory
from dumpydb.storage.failures import disk_errors
from dumpydb.storage.lmdb_file.map_size import MapSize
from dumpydb.storage.store import OpenOptions, Store

# Held until they are wholly closed: closing a namesake's lock.mdb late would drop the new locks.
_stores: list[Store] = []
_mutex = threading.RLock()


def open_store(
    path: Path, user: object, *, readonly: bool, sealed: bool, durable: bool, timeout: float
) -> Store:
    """Returns this process's one Store for the database at `path`, with `user` added to it.

    The database is created if need be, unless `readonly` or `sealed`, which promises that nobody
    writes. The store stays open until its last user is removed.
    """
    with disk_errors("open", path):
        path = Path(os.path.realpath(path))
        directory.prepare(path, not (readonly or sealed), durable, timeout)
        with _mutex:
            # LMDB goes by the files, which a bind mount or a rename gives another path.
            identity = directory.identity(path)
            for store in list(_stores):
                is_namesake = store.path == path or store.identity == identity
                if is_namesake or not store.has_users:
                    with store.mutex:
                        if is_namesake and store.was_replaced:
                            store.retire()
                        store.close_if_unused()
                        if not store.is_in_use:
                            _stores.remove(store)
                        elif is_namesake:
                            store.add_user(user)
                            return store
            store = Store(path, OpenOptions(sealed, durable, timeout), MapSize(path, len(_stores)))
            _stores.append(store)
            store.add_user(user)
            return store


def release_mapped_pages() -> None:
    """Takes the files of every open database out of this process's resident set.

    Statements that are reading them go on, and fault the pages in again from the page cache.
    """
    release_series_pages()
    for store in list(_stores):
        store.release_pages()


_held_for_fork = threading.local()


def _before_fork() -> None:
    """Takes the registry's mutex and every store's, so that no thread is in LMDB at the fork.

    A thread caught inside LMDB would leave the child an environment that it can never close.
    """
    held = _held_for_fork.mutexes = [_mutex]
    _mutex.acquire()
    for store in list(_stores):
        for mutex in (store.writing, store.copying, store.mutex):
            held.append(mutex)
            mutex.acquire()


def _after_fork_in_parent() -> None:
    """Releases the mutexes that `_before_fork` took."""
    for mutex in reversed(vars(_held_for_fork).pop("mutexes", [])):
        with contextlib.suppress(RuntimeError):  # Ctrl-C struck while we waited for it
            mutex.release()


def _after_fork_in_child() -> None:
    """Gives a forked child a new mutex, and has every store drop what it inherited."""
    global _mutex
    _mutex = threading.RLock()
    for store in list(_stores):
        store.after_fork_in_child()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
