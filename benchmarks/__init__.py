"""Speed benchmarks. Each module with a `main` is a command: `python -m benchmarks.NAME --help`."""

import os
import sys

THREADS = 2  # for us and for every peer

# These can hold a peer's BLAS to one thread or to old instructions. They are read when a library
# loads, so a process that has NumPy already (a test run) is somebody else's and is left alone.
if "numpy" not in sys.modules:
    for variable in [name for name in os.environ if name.startswith("OPENBLAS")]:
        del os.environ[variable]
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[variable] = str(THREADS)
