"""Wraps every public call, so that only dumpydb.Error gets out and no NumPy setting gets in."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import traceback
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dumpydb.common.control import PublicCall, current_call
from dumpydb.errors import Error, InternalError, OperationalError, ProgrammingError, public_class

P = ParamSpec("P")
T = TypeVar("T")


def _quiet_numpy_context() -> contextvars.Context:
    """Returns an empty context in which NumPy ignores floating-point errors.

    Our arithmetic relies on underflow and NaN passing quietly, whatever np.seterr says.
    """
    context = contextvars.Context()
    context.run(np.seterr, all="ignore")
    return context


_QUIET_NUMPY = list(_quiet_numpy_context().items())


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """Decorates a public call, so that any unexpected exception becomes a dumpydb.Error.

    The call runs with NumPy's floating-point errors ignored. If such an exception or Ctrl-C ends
    it, the statements that it left unfinished are cleaned up.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        outer = current_call.get()
        call = outer or PublicCall()
        earlier = len(call.unfinished)
        try:
            if outer is not None:
                return _run_nested(outer, function, args, kwargs)
            # In a copy of the context, so that there is nothing to restore which Ctrl-C could skip.
            return contextvars.copy_context().run(_run_outermost, call, function, args, kwargs)
        except Error as failure:
            if outer is not None or (public := public_class(type(failure))) is type(failure):
                raise
            raise public(*failure.args).with_traceback(failure.__traceback__) from failure.__cause__
        except Warning:  # raised only if the caller asked for that
            raise
        except BaseException as failure:  # a signal's handler may raise anything
            for statement in reversed(call.unfinished[earlier:]):
                statement.wind_up()
            _clear_our_frames(failure)
            if isinstance(failure, Exception):
                raise _translate(failure) from failure
            raise

    return wrapper


def _run_outermost(call: PublicCall, function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Runs `function` as the current public call, with NumPy's floating-point errors ignored."""
    current_call.set(call)
    for variable, value in _QUIET_NUMPY:
        variable.set(value)
    return function(*args, **kwargs)


def _run_nested(outer: PublicCall, function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Runs a call inside another, such as a script's statement, under a time limit of its own."""
    deadline = outer.deadline
    try:
        outer.deadline = None
        return function(*args, **kwargs)
    finally:
        outer.deadline = deadline


def _clear_our_frames(failure: BaseException) -> None:
    """Clears the local variables of this package's frames in the exception's traceback.

    A prompt keeps its last traceback, and with it any snapshot that was just being made.
    """
    for frame, _ in traceback.walk_tb(failure.__traceback__):
        if frame.f_globals.get("__name__", "").startswith(("dumpydb.", "contextlib")):
            with contextlib.suppress(RuntimeError):  # it is still running
                frame.clear()


def _translate(failure: Exception) -> Error:
    """Returns the dumpydb.Error to raise in place of another exception."""
    inner = failure.__traceback__
    while inner is not None and inner.tb_frame.f_globals is globals():
        inner = inner.tb_next
    if isinstance(failure, TypeError) and inner is None:
        return ProgrammingError(f"{failure}.")  # the arguments did not fit the signature
    if isinstance(failure, MemoryError):
        return OperationalError("There is not enough memory for this.")
    if isinstance(failure, RecursionError):
        return ProgrammingError("This is nested too deeply for what is left of Python's stack.")
    if isinstance(failure, OSError | ImportError):
        return OperationalError(str(failure))
    return InternalError(f"Unexpected {type(failure).__name__}: {failure}")


def text_argument(value: object, what: str) -> str:
    """Returns `value` if it is a str, and otherwise raises an error that names `what`."""
    if not isinstance(value, str):
        raise ProgrammingError(f"{what} must be a str, not {type(value).__name__}.")
    return value
