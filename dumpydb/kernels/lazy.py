"""Attributes that are worked out on first use, by whichever thread comes first."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class MadeOnce(Generic[T]):
    """As `cached_property`, but threads that race all get the same value, which is never replaced.

    C may hold an address inside it. From Python 3.12, `cached_property` lets a later thread
    overwrite the value, and so free that memory.
    """

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make = make

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._make.__name__, self._make(instance))
