"""Keeps the promise that only dumpydb.Error comes out of a public call."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from dumpydb.engine.statement import end_statements_cut_short
from dumpydb.errors import Error, InternalError, OperationalError, ProgrammingError

P = ParamSpec("P")
T = TypeVar("T")


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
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
    if isinstance(failure, TypeError) and traceback is not None and traceback.tb_next is None:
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
