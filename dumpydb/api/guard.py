"""The border of every public call: only dumpydb.Error gets out, and no NumPy setting gets in."""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from dumpydb.control import call_began, tick
from dumpydb.engine.statement import end_statements_cut_short
from dumpydb.errors import Error, InternalError, OperationalError, ProgrammingError

P = ParamSpec("P")
T = TypeVar("T")


def _fresh_context() -> contextvars.Context:
    """Our arithmetic relies on underflow and NaN passing quietly, whatever np.seterr says."""
    context = contextvars.Context()
    context.run(np.seterr, all="ignore")
    return context


_QUIET_NUMPY = list(_fresh_context().items())


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    def outermost(*args: P.args, **kwargs: P.kwargs) -> T:
        call_began.set(tick())
        for variable, value in _QUIET_NUMPY:
            variable.set(value)
        return function(*args, **kwargs)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            if call_began.get() is not None:
                return function(*args, **kwargs)
            # In a copy of the context, so that there is nothing to restore which Ctrl-C could skip.
            return contextvars.copy_context().run(outermost, *args, **kwargs)
        except (Error, Warning):  # a Warning is raised only if the caller asked for that
            raise
        except Exception as failure:
            end_statements_cut_short(failure)  # a signal's handler may raise anything
            raise _translate(failure) from failure
        except BaseException as interruption:
            end_statements_cut_short(interruption)
            raise

    return wrapper


def _translate(failure: Exception) -> Error:
    traceback = failure.__traceback__
    while traceback is not None and traceback.tb_frame.f_globals is globals():
        traceback = traceback.tb_next
    if isinstance(failure, TypeError) and traceback is None:
        return ProgrammingError(f"{failure}.")  # the arguments did not fit the signature
    if isinstance(failure, MemoryError):
        return OperationalError("There is not enough memory for this.")
    if isinstance(failure, RecursionError):
        return ProgrammingError("This is nested too deeply for what is left of Python's stack.")
    if isinstance(failure, OSError | ImportError):
        return OperationalError(str(failure))
    return InternalError(f"Unexpected {type(failure).__name__}: {failure}")


def text_argument(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise ProgrammingError(f"{what} must be a str, not {type(value).__name__}.")
    return value
