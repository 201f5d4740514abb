"""The C of a search is in layers: no file calls upward, but through the metric's table.

A module is a source file with the header of its name. The compiler refuses a call to an undeclared
function, so calls follow the includes, provided that each function is declared where it belongs.
"""

import graphlib
import re
from pathlib import Path

import pytest

SOURCES = Path(__file__).parents[1] / "csrc"
LOWER_FOLDERS = ["", "simd", "storage", "index"]
LAYERED_FOLDERS = ["search", "scan", "driver"]  # the lowest first

pytestmark = pytest.mark.skipif(not SOURCES.is_dir(), reason="needs the source tree")


def code_of(path):
    """Returns a file's text without its comments; nothing if there is no such file."""
    text = path.read_text("utf-8") if path.exists() else ""
    return re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)


def modules_in(*folders):
    paths = (path for folder in folders for path in (SOURCES / folder).glob("*.[ch]"))
    return sorted({path.relative_to(SOURCES).with_suffix("").as_posix() for path in paths})


def source_and_header(module):
    return code_of(SOURCES / f"{module}.c"), code_of(SOURCES / f"{module}.h")


def included_by(module):
    return set(re.findall(r'#include "(.*)\.h"', "".join(source_and_header(module)))) - {module}


def functions(code, ending):
    """Returns the names of the functions, not static, that are defined ("{") or declared (";")."""
    pattern = rf"^(?!static|typedef)\w[\w *]*?(\w+)\([^;{{]*\) ?{re.escape(ending)}"
    return set(re.findall(pattern, code, flags=re.MULTILINE))


def test_the_includes_have_no_cycle():
    graph = {module: included_by(module) for module in modules_in(*LAYERED_FOLDERS)}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("search/hits") < order.index("scan/scan") < order.index("driver/calls")


def test_no_folder_includes_a_higher_one():
    for folder in LOWER_FOLDERS + LAYERED_FOLDERS:
        first_higher = LAYERED_FOLDERS.index(folder) + 1 if folder in LAYERED_FOLDERS else 0
        higher = set(modules_in(*LAYERED_FOLDERS[first_higher:]))
        for module in modules_in(folder):
            assert not included_by(module) & higher, module


def test_each_function_is_declared_only_in_its_own_header():
    public = functions(code_of(SOURCES / "dumpy.h"), ";")
    assert "dumpy_search" in public
    for module in modules_in(*LAYERED_FOLDERS):
        source, header = source_and_header(module)
        assert not functions(source, ";") and "extern" not in source, module
        defined = functions(source, "{")
        assert defined - public == functions(header, ";"), module
        # Every file can see dumpy.h, so only the top layer may define what that declares.
        assert module == "driver/calls" or not defined & public, module
        if module != "driver/calls":
            assert not re.search(r"\bdumpy_search(_from)?\(", source + header), module
