"""Runs the .sql files of this folder. Comment lines after a statement say what it must give:

    -- > id | name        the header, then each row
    -- ! DataError: text  the error's class, and text that its message holds
    -- = Deleted 1 row.   the status line

A line that starts `-- indexed:` is a statement of the second run only, and must change no answer.
"""

import re
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from dumpydb.sql.parse.script import split_statements

SCRIPTS = sorted(Path(__file__).parent.glob("*.sql"))
RUNS = [
    pytest.param(script, indexed, id=f"{script.stem}-{'indexed' if indexed else 'plain'}")
    for script in SCRIPTS
    for indexed in (False, True)
    if not indexed or "-- indexed:" in script.read_text(encoding="utf-8")
]


def show(value):
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return "[" + ", ".join(map(show, value)) + "]"
    if isinstance(value, np.ndarray):
        return "[" + ", ".join(f"{round(sample, 3) + 0:g}" for sample in value.tolist()) + "]"
    if isinstance(value, float):
        return repr(round(value, 3) + 0.0)
    if value is None or isinstance(value, bool):
        return "NULL" if value is None else str(value).lower()
    return str(value) or "''"


def outcome(db, statement, expected):
    try:
        cursor = db.execute(statement)
        rows = cursor.fetchall()
    except dumpydb.Error as error:
        kind, _, text = "".join(expected).partition(": ")
        matches = kind == f"! {type(error).__name__}" and text in str(error).partition("\nLINE")[0]
        return expected if matches else [f"! {type(error).__name__}: {error}"]
    if cursor.description is None:
        return [f"= {cursor._status}"] if expected else []
    header = [column[0] for column in cursor.description]
    return ["> " + " | ".join(map(show, row)) for row in [header, *rows]]


@pytest.mark.filterwarnings("ignore:The subquery gave no rows")
@pytest.mark.parametrize(("script", "indexed"), RUNS)
def test_script(db, script, indexed):
    text = script.read_text(encoding="utf-8")
    if indexed:
        text = text.replace("\n-- indexed:", "\n")
    statements = split_statements(text)
    ends = [statement.offset for statement in statements[1:]] + [len(text)]
    wrong = []
    for statement, end in zip(statements, ends, strict=True):
        expected = re.findall(r"^-- ([>!=] .*)", text[statement.offset : end], re.MULTILINE)
        actual = outcome(db, statement.text, expected)
        if actual != expected:
            wrong += [f"{script.name}:{statement.line}: {statement.text}", *actual]
    assert not wrong, "\n".join(wrong)
