"""Checks that test_margins.py notices the loss of each rounding margin in csrc/margins.h.

Run it by hand from the checkout, with the names of some margins or with none for all:

    python -m tests.core.without_margins [MARGIN ...]

It builds one copy of the extension, in which a bit of an environment variable switches each margin
off. For each margin it then runs the tests against that copy, and prints those that fail. It exits
with 1 if a margin survives, which means that a test named after it passes at some SIMD level.
"""

import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from xml.etree import ElementTree

CHECKOUT = Path(__file__).parents[2]
BUILD = CHECKOUT / "build" / "without_margins"
HEADER = CHECKOUT / "csrc" / "margins.h"
DEFINITION = re.compile(r"^#define (\w+) (\S+)$", re.MULTILINE)
MARGINS = {name: float(value.rstrip("f")) for name, value in DEFINITION.findall(HEADER.read_text())}

# These guard against large values, so they are switched off by infinity and not by zero.
UPPER_THRESHOLDS = {"LARGEST_DISTANCE", "WORST_CONDITION"}
# No answer shows the loss of a key while its value stands. test_margins.py says why.
COVERED_BY = {"COSINE_ERROR": "RELATIVE_ERROR"}

SWITCHES = """
#include <stdlib.h>
unsigned long margins_off;
__attribute__((constructor)) static void read_switches(void) {
    margins_off = strtoul(getenv("MARGINS_OFF"), NULL, 10);
}
"""
# The copy is imported before pytest puts the checkout, with its own extension, on the path.
RUN_TESTS = """
import sys
sys.path.insert(0, sys.argv.pop(1))
import _dumpydb_kernels, pytest
sys.exit(pytest.main())
"""


def switchable(definition):
    """Returns a margin's #define, rewritten to obey its bit of `margins_off`."""
    name, value = definition.groups()
    is_off = f"(margins_off >> {list(MARGINS).index(name)} & 1)"
    if name == "PAIR_RELATIVE_ERROR":
        # Without parentheses, so that the term `10 / PAIR_RELATIVE_ERROR` becomes zero as well.
        return f"#define {name} {value} * !{is_off}"
    neutral = "__builtin_inf()" if name in UPPER_THRESHOLDS else "0"
    return f"#define {name} ({is_off} ? {neutral} : {value})"


def build():
    """Compiles the copy with the switches, unless it is newer than every source and this file."""
    extension, sources = BUILD / "_dumpydb_kernels.so", BUILD / "csrc"
    inputs = Path(__file__), *HEADER.parent.rglob("*.[ch]")
    if extension.exists() and all(extension.stat().st_mtime > i.stat().st_mtime for i in inputs):
        return
    shutil.rmtree(BUILD, ignore_errors=True)
    shutil.copytree(HEADER.parent, sources)
    header = DEFINITION.sub(switchable, HEADER.read_text())
    (sources / HEADER.name).write_text(f"extern unsigned long margins_off;\n{header}")
    (sources / "switches.c").write_text(SWITCHES)
    description = runpy.run_path(str(sources / "build.py"))
    description["ffi"].emit_c_code(str(sources / "module.c"))
    flags = *description["FLAGS"], "-O1", "-shared", "-fPIC"
    includes = f"-I{sources}", f"-I{sysconfig.get_path('include')}"
    files = *sources.rglob("*.c"), "-lm", "-o", extension
    subprocess.run([os.environ.get("CC", "cc"), *flags, *includes, *files], check=True)


def outcomes_without(*names):
    """Runs the tests without these margins, and returns whether each test fails, by its name."""
    report = BUILD / "report.xml"
    report.unlink(missing_ok=True)
    switches = {"MARGINS_OFF": str(sum(1 << list(MARGINS).index(name) for name in names))}
    arguments = "tests/core/test_margins.py", "--tb=no", f"--junitxml={report}"
    run = subprocess.run(
        [sys.executable, "-c", RUN_TESTS, BUILD, *arguments, "-p", "no:cacheprovider"],
        env=os.environ | switches,
        capture_output=True,
        text=True,
    )
    if run.returncode not in (0, 1):
        sys.exit(f"The tests did not finish without {list(names)}:\n{run.stdout}{run.stderr}")
    cases = ElementTree.parse(report).iter("testcase")
    return {case.get("name"): case.find("failure") is not None for case in cases}


def is_noticed(name):
    """Prints the tests that fail without a margin, and returns whether all of its own tests do.

    A covered margin is taken away together with its cover, whose own failures do not count.
    """
    covers = [COVERED_BY[name]] if name in COVERED_BY else []
    fails = outcomes_without(name, *covers)
    fails_anyway = outcomes_without(*covers) if covers else {}
    failed = [test for test in fails if fails[test] and not fails_anyway.get(test)]
    own = [test for test in fails if test.startswith(f"test_{name.lower()}_")]
    noticed = bool(own) and set(own) <= set(failed)
    print(f"{' with '.join([name, *covers])}: {'noticed' if noticed else 'SURVIVES'}")
    for test in dict.fromkeys(own + failed):
        print(f"    {'fails ' if test in failed else 'PASSES'} {test}", flush=True)
    return noticed


def main(names):
    if unknown := set(names) - set(MARGINS):
        sys.exit(f"{HEADER} does not define {', '.join(sorted(unknown))}")
    os.chdir(CHECKOUT)
    build()
    if failed := [test for test, fails in outcomes_without().items() if fails]:
        sys.exit(f"These fail with every margin in place: {', '.join(failed)}")
    if survivors := [name for name in names or MARGINS if not is_noticed(name)]:
        sys.exit(f"These margins survive: {', '.join(survivors)}")


if __name__ == "__main__":
    main(sys.argv[1:])
