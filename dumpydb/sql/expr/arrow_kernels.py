"""Calls Arrow's compute functions, without the wrappers that `pyarrow.compute` makes on import.

Those wrappers cost a seventh of the time that a one-statement run may take, and methods such as
`Array.take` import them too.
"""

from __future__ import annotations

import functools
import importlib
from types import ModuleType
from typing import Any

_OPTION_CLASSES = {
    "dictionary_encode": "DictionaryEncodeOptions",
    "is_in": "SetLookupOptions",
    "match_like": "MatchSubstringOptions",
    "match_substring_regex": "MatchSubstringOptions",
}


def compute(function: str, *arguments: Any, **options: Any) -> Any:
    """Calls the Arrow compute function of this name, and returns its result."""
    module = _compute_module()
    settings = getattr(module, _OPTION_CLASSES[function])(**options) if options else None
    return module.call_function(function, list(arguments), settings)


@functools.cache
def _compute_module() -> ModuleType:
    """Imports and returns the pyarrow module that has `call_function`."""
    try:
        return importlib.import_module("pyarrow._compute")
    except ImportError:  # it is private, so it may move; the public module has the same names
        return importlib.import_module("pyarrow.compute")
