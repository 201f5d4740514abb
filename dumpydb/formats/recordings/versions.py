"""What a reader needs of a library beyond its public names, which any release may take away."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

from dumpydb.errors import NotSupportedError

_KNOWN_TO_WORK = {"npTDMS": "1.14.0", "numcodecs": "0.16.6"}


def unsuited_version(library: str, name: str) -> NotSupportedError:
    """Returns the error for an installed `library` that no longer has the private `name`."""
    return NotSupportedError(
        f"DumpyDB cannot use {library} {version(library)}, in which {name} has changed or gone. "
        "The file is not at fault. Upgrade DumpyDB, or "
        f"pip install '{library}<={_KNOWN_TO_WORK[library]}'."
    )


def internal(owner: object, name: str, library: str) -> Any:
    """Returns a private attribute of a library's object, or raises if this version lacks it."""
    try:
        return getattr(owner, name)
    except AttributeError:
        raise unsuited_version(library, name) from None
