"""Mutation testing: makes one small change at a time to the package, and sees whether a test fails.

    python -m tests.mutate --seed 3 --count 40 dumpydb/index

The work is done in a copy of the checkout, under build/. One first run of the tests records how
long each takes and which lines it runs. Each mutant then meets only tests that run its line.
That record is used again until the package or the tests change.
"""

import argparse
import ast
import collections
import contextlib
import enum
import faulthandler
import hashlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = "dumpydb/engine", "dumpydb/index", "dumpydb/storage", "dumpydb/formats/text"
COPIED = "benchmarks", "csrc", "docs", "dumpydb", "examples", "grammar", "tests"
# These tests do their work in other processes, whose lines are not recorded.
IGNORED = "tests/distributed", "tests/reliability/test_trials.py", "tests/test_benchmarks.py"
FIRST_ROUND = 12  # tests; they catch most mutants, and spare pytest collecting the others

FLIPPED = {ast.Eq: ast.NotEq, ast.Is: ast.IsNot, ast.In: ast.NotIn}
FLIPPED |= {ast.Lt: ast.GtE, ast.Gt: ast.LtE, ast.And: ast.Or, ast.Add: ast.Sub}
FLIPPED |= {new: old for old, new in FLIPPED.items()}
MOVED_BY_ONE = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}


class Outcome(enum.Enum):
    CAUGHT = "caught"
    TIMED_OUT = "timed out"
    SURVIVED = "SURVIVED"
    NOT_REACHED = "NOT REACHED"


class Mutant(NamedTuple):
    path: str
    node: ast.AST
    replacement: ast.AST
    lines: frozenset[int]  # a test meets the change if it runs one of these

    def __str__(self):
        change = f"{ast.unparse(self.node)}  ->  {ast.unparse(self.replacement)}"
        return f"{self.path}:{self.node.lineno}  {change}"

    def applied_to(self, source):
        """Returns `source`, which is bytes, with the node's text replaced."""
        node, lines = self.node, source.splitlines(keepends=True)
        start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
        end = sum(map(len, lines[: node.end_lineno - 1])) + node.end_col_offset
        text = ast.unparse(self.replacement)
        text = f"({text})" if isinstance(node, ast.expr) else text
        return source[:start] + text.encode() + source[end:]


def replacements(node):
    """Yields each node that may take the place of `node` in a mutant."""
    match node:
        case ast.Compare(left, operators, operands):
            for at, old in enumerate(map(type, operators)):
                for new in filter(None, (FLIPPED.get(old), MOVED_BY_ONE.get(old))):
                    changed = [*operators[:at], new(), *operators[at + 1 :]]
                    yield ast.Compare(left, changed, operands)
        case ast.BoolOp(operator, operands):
            yield ast.BoolOp(FLIPPED[type(operator)](), operands)
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            yield ast.BinOp(left, FLIPPED[type(operator)](), right)
        case ast.UnaryOp(ast.Not(), operand):
            yield operand
        case ast.Constant(bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(int(value)):
            yield ast.Constant(value + 1)
        case ast.Constant(float(value)):
            yield ast.Constant(2 * value or 1.0)
        case ast.Expr(ast.Call()):
            yield ast.Pass()


def own_nodes(node):
    """Yields `node` and its parts, but not the statements within it, f-strings or annotations."""
    yield node
    skipped = getattr(node, "annotation", None), getattr(node, "returns", None)
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.stmt | ast.JoinedStr) and child not in skipped:
            yield from own_nodes(child)


def mutants_of(source, path):
    """Yields every mutant of one module."""
    tree = ast.parse(source)
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    in_functions = {node for each in functions for part in each.body for node in ast.walk(part)}
    whole_module = frozenset(range(1, len(source.splitlines()) + 1))
    for statement in (node for node in ast.walk(tree) if isinstance(node, ast.stmt)):
        nodes = [node for node in own_nodes(statement) if hasattr(node, "lineno")]
        # What is outside a function runs on import, so any test of the module may depend on it.
        lines = frozenset(n.lineno for n in nodes) if statement in in_functions else whole_module
        for node in nodes:
            yield from (Mutant(path, node, new, lines) for new in replacements(node))


def sample_of(folder, count, seed):
    """Returns `count` mutants of a folder or a module. A larger count adds to the same ones."""
    mutants = []
    for path in [folder] if folder.is_file() else sorted(folder.rglob("*.py")):
        mutants += mutants_of(path.read_bytes(), path.as_posix())
    random.Random(seed).shuffle(mutants)
    return mutants[:count]


class Recorder:
    """A pytest plugin that notes each test's processor time, and the lines that it runs."""

    def __init__(self, coverage):
        self.coverage, self.seconds, self.failed = coverage, {}, set()

    @staticmethod
    def _clock():
        children = os.times()
        return time.process_time() + children.children_user + children.children_system

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.coverage.switch_context(item.nodeid)
        start = self._clock()
        result = yield
        self.seconds[item.nodeid] = self._clock() - start
        return result

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed.add(report.nodeid)


def record(tests):
    """Runs `tests` and writes record.json. A test that fails unmutated is left out of it."""
    from coverage import Coverage

    coverage = Coverage(data_file=None, config_file=False, include=["dumpydb/*"])
    coverage.set_option("run:core", "ctrace")  # the others cannot tell one test from the next
    recorder = Recorder(coverage)
    with coverage.collect():
        pytest.main(["-q", *(f"--ignore={path}" for path in IGNORED), *tests], [recorder])
    faulthandler.cancel_dump_traceback_later()  # the watchdog expects Python to exit now
    passed = {test: cost for test, cost in recorder.seconds.items() if test not in recorder.failed}
    if not passed:
        sys.exit("No test passed, so no mutant can be judged.")
    numbers, data = {test: number for number, test in enumerate(passed)}, coverage.get_data()
    modules = {
        os.path.relpath(path): {
            line: [numbers[test] for test in runners if test in numbers]
            for line, runners in data.contexts_by_lineno(path).items()
        }
        for path in data.measured_files()
    }
    Path("record.json").write_text(json.dumps({"tests": [*passed.items()], "modules": modules}))


def nearest_tests(mutant, recorded, seconds):
    """Returns tests that run the mutant's line, the most promising first, for `seconds` in all.

    A test promises more if it is cheap, and if few others run the lines that it runs in the module.
    """
    promise, reaching = collections.Counter(), set()
    for line, runners in recorded["modules"].get(mutant.path, {}).items():
        promise.update(dict.fromkeys(runners, 1 / max(len(runners), 1)))
        if int(line) in mutant.lines:
            reaching.update(runners)
    tests, chosen = recorded["tests"], []
    for number in sorted(reaching, key=lambda number: (tests[number][1] / promise[number], number)):
        name, cost = tests[number]
        if cost <= seconds or not chosen:
            chosen.append(name)
            seconds -= cost
    return chosen


def run_tests(tests, timeout):
    """Runs `tests` until one fails, and says what became of the mutant that is in place."""
    Path("chosen.txt").write_text("\n".join(tests))
    options = "-x", "-q", "--tb=line", "-p", "no:cacheprovider", "--basetemp=scratch"
    command = sys.executable, "-m", "pytest", *options, "@chosen.txt"
    with open("pytest.log", "w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
    try:
        code = process.wait(timeout)
    except subprocess.TimeoutExpired:
        return Outcome.TIMED_OUT
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with any children that it has left
        process.wait()
    # pytest gives one code for a test that it cannot find and for a package that fails on import.
    printed = Path("pytest.log").read_text(errors="replace")
    if code == pytest.ExitCode.USAGE_ERROR and "ERROR: not found" in printed:
        sys.exit(f"The record names a test that pytest cannot find:\n{printed}")
    return Outcome.CAUGHT if code else Outcome.SURVIVED


def outcome_of(mutant, tests, timeout):
    """Puts the mutant in place, runs `tests` on it, and restores the module."""
    path, outcome = Path(mutant.path), Outcome.NOT_REACHED
    source = path.read_bytes()
    try:
        rewrite(path, mutant.applied_to(source))
        for some in filter(None, (tests[:FIRST_ROUND], tests[FIRST_ROUND:])):
            if (outcome := run_tests(some, timeout)) is not Outcome.SURVIVED:
                break
    finally:
        rewrite(path, source)
    return outcome


def rewrite(path, source):
    """Writes a module and drops its bytecode, whose stamp misses a change within the second."""
    path.write_bytes(source)
    for compiled in path.parent.glob(f"__pycache__/{path.stem}.*"):
        compiled.unlink()


def enter_copy(tests):
    """Copies the checkout and moves there. The record is kept if it is of the same sources."""
    copy, digest = ROOT / "build" / "mutate", hashlib.sha256(repr(tests).encode())
    for path in sorted([*ROOT.glob("dumpydb/**/*.py"), *ROOT.glob("tests/**/*.py")]):
        digest.update(path.read_bytes())
    if not (copy / digest.hexdigest()).exists():
        shutil.rmtree(copy, ignore_errors=True)
    for name in COPIED:
        uncompiled = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, copy / name, ignore=uncompiled, dirs_exist_ok=True)
    for path in ROOT / "pyproject.toml", ROOT / "README.md", *ROOT.glob("*.so"):
        shutil.copy2(path, copy)
    (copy / digest.hexdigest()).touch()
    os.chdir(copy)
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join([str(copy), *inherited])
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # Other plugins would double the time that pytest takes to start.
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_ADDOPTS="-p pytest_timeout")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", default=FOLDERS, help="or modules, to mutate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=25, help="of mutants in each folder")
    parser.add_argument("--seconds", type=float, default=20, help="of tests for each mutant")
    parser.add_argument("--tests", nargs="+", default=["tests"], help="to choose from")
    arguments = parser.parse_args()
    enter_copy(arguments.tests)
    if not Path("record.json").exists():
        program = "import sys, tests.mutate; tests.mutate.record(sys.argv[1:])"
        subprocess.run([sys.executable, "-c", program, *arguments.tests], check=True)
    recorded = json.loads(Path("record.json").read_text())
    caught, tried = collections.Counter(), collections.Counter()
    for folder in arguments.folders:
        for mutant in sample_of(Path(folder), arguments.count, arguments.seed):
            tests = nearest_tests(mutant, recorded, arguments.seconds)
            outcome = outcome_of(mutant, tests, timeout=60 + 5 * arguments.seconds)
            print(f"{outcome.value:12}{mutant}", flush=True)
            tried.update([folder, "in all"])
            if outcome in (Outcome.CAUGHT, Outcome.TIMED_OUT):
                caught.update([folder, "in all"])
    for name in filter(tried.get, (*arguments.folders, "in all")):
        print(f"{caught[name]} of {tried[name]} caught ({caught[name] / tried[name]:.0%}) {name}")


if __name__ == "__main__":
    main()
