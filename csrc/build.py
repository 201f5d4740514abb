"""Describes the C extension to cffi. `setup.py` compiles it."""

import re
from pathlib import Path

from cffi import FFI

SOURCES = Path("csrc")
# No contraction into fused multiply-adds: answers must have the same bits at every SIMD level.
FLAGS = ["-std=gnu11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-wrapv", "-pthread"]
CALLBACKS = """
extern "Python" int host_poll(void *, double);
extern "Python" int host_correlate(void *, dumpy_correlation *);
extern "Python" int host_load_run(void *, uint32_t);
"""

ffi = FFI()
ffi.cdef(re.sub(r"(?m)^#.*$", "", (SOURCES / "dumpy.h").read_text()) + CALLBACKS)
# A top-level module, so that it is found even when a checkout shadows the installed package.
ffi.set_source(
    "_dumpydb_kernels",
    '#include "dumpy.h"',
    sources=sorted(map(str, SOURCES.rglob("*.c"))),
    depends=sorted(map(str, SOURCES.rglob("*.h"))),
    include_dirs=[str(SOURCES)],
    libraries=["m"],
    extra_compile_args=[*FLAGS, "-fvisibility=hidden"],
    extra_link_args=["-pthread"],
)
