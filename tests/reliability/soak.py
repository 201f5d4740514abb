"""Runs seeded trials: `python -m tests.reliability.soak [PART ...] [--seed N] [--count N]`."""

import argparse
import faulthandler
import importlib
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.reliability.disk import environment_with_shim

ROOT = Path(__file__).resolve().parents[2]
# Each part's module, and how many trials a soak makes. A part with fewer to make makes them all.
PARTS = {
    "named_kills": ("crashes", 100_000),
    "random_kills": ("crashes", 1_000),
    "power_losses": ("crashes", 100_000),
    "disk_faults": ("crashes", 100_000),
    "refusals": ("refusals", 100_000),
    "interrupts": ("interrupts", 5_000),
    "damaged_files": ("damage", 5_000),
    "crowd": ("crowd", 1_000),
    "ordinary_use": ("ordinary_use", 4_000),
    "fuzz_statements": ("fuzz_statements", 200_000),
    "fuzz_files": ("fuzz_files", 100_000),
}
_LONGEST_PART = 6 * 3600  # seconds
_SHIMS = {"crashes": "disk_shim", "refusals": "refusal_shim"}


def run_part(part, seed, count, timeout, seconds=math.inf):
    """In a process of its own, where a signal is a failure like any other. Returns the tally."""
    # Syncs are simulated, so a real disk would only be slower.
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(prefix="dumpydb-soak-", dir=memory) as name,
        tempfile.TemporaryDirectory() as programs,  # which /dev/shm may forbid
    ):
        folder = Path(name).resolve()
        arguments = part, f"--seed={seed}", f"--count={count}", f"--seconds={seconds}"
        shim = _SHIMS.get(PARTS[part][0])
        environment = environment_with_shim(programs, shim) if shim else os.environ
        subprocess.run(
            [sys.executable, "-m", "tests.reliability.soak", *arguments, f"--inside={folder}"],
            cwd=ROOT,
            env={**environment, "OPENBLAS_NUM_THREADS": "1"},  # whose idle threads spin
            timeout=timeout,
            check=True,
        )
        return json.loads((folder / "tally.json").read_text())


def _run_inside(folder, part, seed, count, seconds):
    faulthandler.enable()
    module = importlib.import_module(f"tests.reliability.{PARTS[part][0]}")
    from tests.reliability.trials import Trials  # after a fuzzer has instrumented the product

    trials = Trials(folder, seed, count, seconds)
    getattr(module, part)(trials)
    trials.finish()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int)
    parser.add_argument("--seconds", type=float, default=math.inf, help="ends a part early")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for part in options.parts or PARTS:
        if part not in PARTS:
            parser.error(f"There is no part {part}.")
        if options.inside:
            _run_inside(options.inside, part, options.seed, options.count, options.seconds)
        else:
            count = options.count or PARTS[part][1]
            print(
                part,
                run_part(part, options.seed, count, _LONGEST_PART, options.seconds),
                flush=True,
            )


if __name__ == "__main__":
    main()
