"""The layers above the API use `dumpydb.api.internal`, and not private members."""

import ast
from pathlib import Path

import pytest

import dumpydb


@pytest.mark.parametrize("layer", ["shell", "distributed", "sklearn"])
def test_no_private_member_of_the_api_is_used(db, layer):
    objects = db, db.cursor(), db.create_table("t", length=4)
    private = {name for each in objects for name in dir(each) if name[0] == "_" != name[1]}
    paths = list((Path(dumpydb.__file__).parent / layer).rglob("*.py"))
    used = [
        f"{path.name}:{node.lineno}: {ast.unparse(node)}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) != "self"
    ]
    assert paths and not used
