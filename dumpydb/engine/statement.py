"""The start and end of a statement, which Ctrl-C may cut short between any two steps.

These are classes rather than generators: an interrupted generator would keep the writer's lock for
as long as its traceback lived, and then tidy up in the middle of some later statement.
"""

from __future__ import annotations

import threading
import weakref
from typing import Generic, TypeVar

from dumpydb.common.control import current_call, current_deadline
from dumpydb.engine.connection_state import ConnectionState
from dumpydb.engine.reader import Reader, SnapshotReader
from dumpydb.engine.writer import Writer
from dumpydb.errors import ProgrammingError
from dumpydb.storage.store import Store

T = TypeVar("T")


class _Statement(Generic[T]):
    """A context manager that acquires what one statement needs, and releases it at the end."""

    __slots__ = ("__weakref__", "_call", "_held", "_mutex", "_reader")

    def __init__(self, held: ConnectionState) -> None:
        self._held = held
        self._call = current_call.get()
        self._mutex: threading.RLock | None = None
        self._reader: SnapshotReader | None = None

    def _start(self) -> T:
        """Acquires the statement's locks or snapshot, and returns what `with` gives."""
        raise NotImplementedError

    def __enter__(self) -> T:
        try:
            if self._call is not None:
                self._call.unfinished.append(self)
                if self._call.deadline is None:
                    self._held.control.time_limit.start()
            return self._start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *failure: object) -> None:
        """Closes the statement's snapshot and releases the statement lock. It may be repeated."""
        if self._reader is not None:
            self._reader.close()
        if self._mutex is not None:
            self._release_lock()
        if self._call is not None and self in self._call.unfinished:
            self._call.unfinished.remove(self)

    def _take_lock(self, wait: bool) -> bool:
        """Takes the connection's statement lock, and returns whether this statement now has it.

        Without `wait`, it fails if another thread has the lock. It always fails if an enclosing
        statement of this thread has it, but then holds the reentrant mutex all the same.
        """
        held = self._held
        self._mutex = held.mutex
        if not self._mutex.acquire(blocking=False):
            if not wait:
                self._mutex = None
                return False
            current_deadline().acquire(self._mutex)
        if not held.lock_is_held:
            held.lock_holder = weakref.ref(self)
            held.clean_up()
            return True
        return False

    def _release_lock(self) -> None:
        """Releases the mutex and, if this statement has it, the statement lock.

        The lock's holder first undoes whatever is unfinished.
        """
        held = self._held
        has_lock = held.lock_holder is not None and held.lock_holder() is self
        try:
            if has_lock:
                held.clean_up()
        finally:
            # No call comes between these steps, and so neither does Ctrl-C.
            mutex, self._mutex = self._mutex, None
            if has_lock:
                held.lock_holder = None
            try:  # noqa: SIM105
                mutex.release()  # type: ignore[union-attr]
            except RuntimeError:
                pass  # interrupted while waiting for it
        if has_lock and held.closed:
            held.release()

    def wind_up(self) -> None:
        """Ends a statement whose `__exit__` did not run to its end, and cleans up after it.

        Ctrl-C can strike just as `__exit__` is entered, where no `try` inside it can help.
        """
        self.__exit__()
        if self._take_lock(wait=False) or self._mutex is not None:
            self.__exit__()


class Reading(_Statement[Reader]):
    """A statement that only reads.

    Inside a transaction it takes the statement lock, and sees the transaction's view. Otherwise it
    has a snapshot of its own, and runs side by side with other statements.
    """

    __slots__ = ()
    _observes = True  # whether a later write of the transaction may depend on what is read

    def _start(self) -> Reader:
        """Returns the open transaction's reader if there is one, and otherwise a new snapshot's."""
        held = self._held
        store = held.open_store()
        if held.in_transaction or held.writer is not None:
            # Another thread's write outside a transaction is neither seen nor waited for.
            self._take_lock(wait=held.in_transaction)
            if self._mutex is not None:
                shared = held.writer or held.pinned
                if shared is not None:
                    held.has_read |= self._observes
                    return shared
                self._release_lock()
        reader = self._reader = SnapshotReader(store, held.control)
        return reader


class Naming(Reading):
    """A statement that only looks names up, which does not tie a transaction to its snapshot."""

    __slots__ = ()
    _observes = False


class Exclusive(_Statement[Store]):
    """A statement that only holds the statement lock, so that it may begin or end a transaction."""

    __slots__ = ()

    def _start(self) -> Store:
        """Takes the statement lock, and returns the store."""
        return _start_alone(self)


class Writing(_Statement[Writer]):
    """An atomic statement that writes. Outside a transaction, it commits as it ends."""

    __slots__ = ("_timeout",)

    def __init__(self, held: ConnectionState, timeout: float) -> None:
        super().__init__(held)
        self._timeout = timeout

    def _start(self) -> Writer:
        """Takes the statement lock and the writer's lock, and starts a statement in the Writer."""
        held, store = self._held, _start_alone(self)
        writer = held.writer or held.start_writing(store, self._timeout)
        writer.start_statement()
        return writer

    def __exit__(self, *failure: object) -> None:
        """Finishes the statement, and commits outside a transaction; or on an error undoes it."""
        held = self._held
        try:
            if failure == (None, None, None):
                if held.writer is None:
                    raise ProgrammingError("A statement cannot go on in a forked child.")
                current_deadline().check()
                held.writer.finish_statement()
                if not held.in_transaction:
                    held.commit(held.writer)
        finally:
            super().__exit__()


def _start_alone(statement: Exclusive | Writing) -> Store:
    """Waits for the statement lock and returns the store, or raises inside another statement."""
    if not statement._take_lock(wait=True):
        raise ProgrammingError("This cannot run inside another statement of the same connection.")
    return statement._held.open_store()
