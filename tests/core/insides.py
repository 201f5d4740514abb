"""What the kernels work out on the way to an answer, from a build of them with bounds.c added."""

import ctypes
import functools
import hashlib
import os
import subprocess
from pathlib import Path

import numpy as np

from dumpydb.kernels.binding import chosen_simd_level, ffi, simd_levels
from tests.waiting import PATIENCE

SOURCES = Path(__file__).parents[2] / "csrc"


@functools.cache
def _built():
    """Compiles the kernels with bounds.c, once, and returns the loaded library."""
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    flags = "-std=gnu11", "-O1", "-ffp-contract=off", "-shared", "-fPIC", "-pthread", f"-I{SOURCES}"
    sources = Path(__file__).with_name("bounds.c"), *SOURCES.rglob("*.c")
    command = os.environ.get("CC", "cc"), *flags, *sources, "-lm"
    digest = hashlib.sha256(repr(command).encode())
    for path in *sources, *SOURCES.rglob("*.h"):
        digest.update(path.read_bytes())
    library = SOURCES.parent / "build" / "insides" / f"{digest.hexdigest()}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")  # another worker may be compiling too
        subprocess.run([*command, "-o", draft], check=True, env=plain, timeout=PATIENCE)
        draft.replace(library)
    return ctypes.CDLL(str(library))


def _library():
    """Returns that library, set to the SIMD level that the product uses."""
    _built().dumpy_use_level(simd_levels().index(chosen_simd_level()))
    return _built()


def _address(struct):
    return ctypes.c_void_p(int(ffi.cast("uintptr_t", struct)))


def envelope(values, band):
    """Returns the least and the greatest value within `band` of each, as C works them out."""
    lower, upper = np.empty((2, len(values)))
    values = np.ascontiguousarray(values, np.float64)
    _library().envelope_of(values.ctypes, len(values), band, lower.ctypes, upper.ctypes)
    return lower, upper


def bounds(index, query, band, entry):
    """Returns the lower bounds on one entry's distance, in the order of `all_bounds`."""
    found, query = np.empty(6), np.ascontiguousarray(query, np.float64)
    structs = map(_address, (index.source.struct, index.model.struct))
    assert _library().all_bounds(*structs, query.ctypes, band, entry, found.ctypes) == 0
    return found
