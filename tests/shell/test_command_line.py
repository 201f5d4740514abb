import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import dumpydb
from dumpydb.shell.commands import parameter_value
from tests.shell.conftest import COMMAND, SAMPLE, dumpydb_command
from tests.waiting import PATIENCE


def test_results_go_to_standard_output_and_all_else_to_standard_error():
    Path("make.sql").write_text(SAMPLE)
    done = dumpydb_command(
        "my.dumpy",
        "--csv",
        "SELECT KNN :k id, patient FROM beats NEAR :q",
        *("-f", "make.sql", "-c", "DELETE FROM beats WHERE patient = :name"),
        *("--param", "k=5", "--param", "q=[0, 1, 2, 4]", "--param", "name=p2"),
    )
    assert (done.returncode, done.stdout) == (0, "id,patient\n2,\n0,p1\n")
    assert "3 rows" in done.stderr


def test_a_piped_script_stops_at_its_first_error_and_names_the_line():
    script = f"{SAMPLE}.mode json\nSELECT count(*) AS n FROM beats;\nSELECT *\n  FROM beets;\n"
    done = dumpydb_command("my.dumpy", input=script + "DROP TABLE beats;")
    assert (done.returncode, json.loads(done.stdout)) == (1, [{"n": 3}])
    assert "Did you mean beats?\nLINE 8:   FROM beets\n               ^" in done.stderr
    with dumpydb.connect("my.dumpy") as db:
        assert len(db.table("beats")) == 3


def test_data_can_be_piped_when_the_statement_is_an_argument():
    statements = "CREATE TABLE t FROM '-'; SELECT series FROM t"
    done = dumpydb_command("--json", "-c", statements, input="5,1,2,9\n4,8,6,1\n")
    assert json.loads(done.stdout) == [{"series": [5, 1, 2, 9]}, {"series": [4, 8, 6, 1]}]
    assert "Read standard input" in done.stderr


def test_a_piped_script_is_never_read_as_data():
    done = dumpydb_command(input="CREATE TABLE t FROM '-';\n" + "5,1,2,9\n" * 20_000)
    assert done.returncode == 1
    assert "standard input is empty" in done.stderr


def test_version():
    assert dumpydb_command("--version").stdout == f"dumpydb {dumpydb.__version__}\n"


@pytest.mark.parametrize("arguments", [["--csv", "--json"], ["--param", "k"], ["SELECT 1"]])
def test_wrong_usage_exits_with_2_and_creates_nothing(arguments):
    done = dumpydb_command(*arguments)
    assert (done.returncode, done.stdout, os.listdir()) == (2, "", [])


def test_readonly_holds_after_open(shell):
    done = dumpydb_command("sample.dumpy", "--readonly", ".open sample.dumpy\nDELETE FROM beats")
    assert done.returncode == 1
    assert "read-only" in done.stderr
    assert len(shell.connection.table("beats")) == 3


def test_an_unfinished_transaction_is_rolled_back_with_a_word(shell):
    assert "rolled back" in dumpydb_command("sample.dumpy", "BEGIN; DELETE FROM beats").stderr
    assert len(shell.connection.table("beats")) == 3


@contextmanager
def start(*arguments):
    """The process is killed if it outlasts our patience, which ends any read of its pipes."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen([*COMMAND, *arguments], encoding="utf-8", **pipes)
    killer = threading.Timer(PATIENCE, process.kill)
    killer.start()
    try:
        with process:
            yield process
    finally:
        killer.cancel()


def test_a_reader_that_leaves_early_causes_no_traceback_and_loses_no_write():
    script = "CREATE TABLE t FROM random_walks(5000, 64); SELECT * FROM t; DELETE FROM t"
    with start("my.dumpy", "--csv", script) as process:
        assert process.stdout.readline() == "id,series\n"
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 0
    with dumpydb.connect("my.dumpy") as db:
        assert len(db.table("t")) == 0


@pytest.mark.parametrize(("signal", "status"), [(2, 130), (15, 143)])
def test_a_pipe_is_answered_as_it_is_fed_and_a_signal_cleans_up(monkeypatch, signal, status):
    os.mkdir("temporary")
    monkeypatch.setenv("TMPDIR", os.path.abspath("temporary"))
    with start("--json") as process:
        print("SELECT 1 + 1 AS n;", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline()) == [{"n": 2}]
        process.send_signal(signal)
        assert "Traceback" not in process.stderr.read()
    assert (process.returncode, os.listdir("temporary")) == (status, [])


def test_one_search_imports_nothing_slow(shell):
    arguments = ["sample.dumpy", "--csv", "SELECT KNN 2 id, distance FROM beats NEAR ROW 0"]
    program = f"from dumpydb.shell.main import *; main({arguments}); print(*sys.modules)"
    command = [sys.executable, "-c", program]
    modules = subprocess.check_output(command, text=True, timeout=PATIENCE).split()
    assert "dumpydb.sql.plan.knn" in modules
    assert not {"pandas", "rich", "prompt_toolkit", "matplotlib", "pyarrow.compute"} & set(modules)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5", 5),
        ("-2.5e1", -25.0),
        ("[1, 2.5]", [1, 2.5]),
        ("true", True),
        ("null", None),
        ("p7", "p7"),
        ("007", "007"),
        ("NaN", "NaN"),
        ("'5'", "5"),
        ("", ""),
        ("x'; DROP TABLE t; --", "x'; DROP TABLE t; --"),
    ],
)
def test_parameter_values(text, value):
    assert (parameter_value(text), type(parameter_value(text))) == (value, type(value))
