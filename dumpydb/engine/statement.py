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
    __slots__ = ("__weakref__", "_call", "_held", "_mutex", "_reader")

    def __init__(self, held: ConnectionState) -> None:
        self._held = held
        self._call = current_call.get()
        self._mutex: threading.RLock | None = None
        self._reader: SnapshotReader | None = None

    def _start(self) -> T:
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
        """May be repeated."""
        if self._reader is not None:
            self._reader.close()
        if self._mutex is not None:
            self._give_up_turn()
        if self._call is not None and self in self._call.unfinished:
            self._call.unfinished.remove(self)

    def _take_turn(self, wait: bool) -> bool:
        """False if another statement has it: of another thread or, with `wait`, of this one."""
        held = self._held
        self._mutex = held.mutex
        if not self._mutex.acquire(blocking=False):
            if not wait:
                self._mutex = None
                return False
            current_deadline().acquire(self._mutex)
        if not held.turn_is_taken:
            held.turn = weakref.ref(self)
            held.clean_up()
            return True
        return False

    def _give_up_turn(self) -> None:
        held = self._held
        has_turn = held.turn is not None and held.turn() is self
        try:
            if has_turn:
                held.clean_up()
        finally:
            # No call comes between these steps, and so neither does Ctrl-C.
            mutex, self._mutex = self._mutex, None
            if has_turn:
                held.turn = None
            try:  # noqa: SIM105
                mutex.release()  # type: ignore[union-attr]
            except RuntimeError:
                pass  # interrupted while waiting for it
        if has_turn and held.closed:
            held.release()

    def wind_up(self) -> None:
        """Ctrl-C can strike as `__exit__` is entered, where no `try` of our own can help."""
        self.__exit__()
        if self._take_turn(wait=False) or self._mutex is not None:
            self.__exit__()


class Reading(_Statement[Reader]):
    """Reads run side by side, except inside a transaction, where statements take turns."""

    __slots__ = ()
    _observes = True  # whether a later write of the transaction may depend on what is read

    def _start(self) -> Reader:
        held = self._held
        store = held.open_store()
        if held.in_transaction or held.writer is not None:
            # Another thread's write outside a transaction is neither seen nor waited for.
            self._take_turn(wait=held.in_transaction)
            if self._mutex is not None:
                shared = held.writer or held.pinned
                if shared is not None:
                    held.has_read |= self._observes
                    return shared
                self._give_up_turn()
        reader = self._reader = SnapshotReader(store, held.control)
        return reader


class Naming(Reading):
    """Only finds out what a name refers to, which does not tie a transaction to its snapshot."""

    __slots__ = ()
    _observes = False


class Turn(_Statement[Store]):
    """The sole right to change the connection's transaction."""

    __slots__ = ()

    def _start(self) -> Store:
        return _start_alone(self)


class Writing(_Statement[Writer]):
    """Atomic; outside a transaction it commits by itself."""

    __slots__ = ("_timeout",)

    def __init__(self, held: ConnectionState, timeout: float) -> None:
        super().__init__(held)
        self._timeout = timeout

    def _start(self) -> Writer:
        held, store = self._held, _start_alone(self)
        writer = held.writer or held.start_writing(store, self._timeout)
        writer.start_statement()
        return writer

    def __exit__(self, *failure: object) -> None:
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


def _start_alone(statement: Turn | Writing) -> Store:
    if not statement._take_turn(wait=True):
        raise ProgrammingError("This cannot run inside another statement of the same connection.")
    return statement._held.open_store()
