import csv
import io
import json
import os
from datetime import datetime

import numpy as np
import pytest
from rich.cells import cell_len

from dumpydb.shell.box import box
from dumpydb.shell.drawing import braille, sparkline
from dumpydb.shell.printout import Heading, Printout
from dumpydb.shell.terminal import Screen

HOSTILE = "a\x1b[2J\x07\x9b\u202e\r\nb"


def test_box(run):
    assert run("SELECT * FROM beats").splitlines() == [
        "┌────┬─────────┬────────┐",
        "│ id │ patient │ signal │",
        "├────┼─────────┼────────┤",
        "│  0 │ p1      │ ▁▃▅▇   │",
        "│  1 │ p2      │ ▇▅▃▁   │",
        "│  2 │ NULL    │ ▁▃▄▇   │",
        "└────┴─────────┴────────┘",
        "3 rows",
    ]


@pytest.mark.parametrize("mode", ["box", "csv", "json", "markdown", "line"])
def test_an_interval_is_spelt_as_copy_spells_it(run, mode):
    assert "-5400 seconds" in run(f".mode {mode}\nSELECT INTERVAL '-90 minutes' AS d")


def test_markdown_and_line(run):
    select = "SELECT id, '<b>|*a_b*' AS note, signal FROM beats WHERE id = 1;"
    assert run(f".mode markdown\n{select}").splitlines() == [
        "| id | note | signal |",
        "|---:|---|---|",
        r"| 1 | \<b\>\|\*a_b\* | [3.0, 2.0, 1.0, 0.0] |",
    ]
    assert run(f".mode line\n{select}").splitlines() == [
        "    id = 1",
        "  note = <b>|*a_b*",
        "signal = [3.0, 2.0, 1.0, 0.0]",
    ]


@pytest.mark.parametrize(("mode", "text"), [("csv", "id\n"), ("json", "[]\n"), ("line", "")])
def test_no_rows(run, mode, text):
    assert run(f".mode {mode}\nSELECT id FROM beats WHERE id < 0") == text


@pytest.mark.parametrize("offset", [np.float32(0), np.float32(3e5), np.float64(1e9)])
def test_series_read_back_the_same(shell, run, offset):
    rows = np.random.default_rng(0).standard_normal((3, 2000), np.float32) + offset
    stored = shell.connection.create_table("t", rows).get([0, 1, 2])
    as_json = [row["series"] for row in json.loads(run(".mode json\nSELECT series FROM t"))]
    as_csv = csv.DictReader(io.StringIO(run(".mode csv\nSELECT series FROM t")))
    for printed in (as_json, [json.loads(row["series"]) for row in as_csv]):
        np.testing.assert_array_equal(np.array(printed, stored.dtype), stored)
    run(".output t.csv\nSELECT * FROM t;\n.output\nCREATE TABLE again FROM 't.csv'")
    np.testing.assert_array_equal(shell.connection.table("again").get([0, 1, 2]), stored)


def test_scalars_read_back_the_same(shell, run):
    values = {"a": HOSTILE + '",', "b": 0.1 + 0.2, "c": None, "d": "", "e": True, "f": -(2**63)}
    shell.parameters = {**values, "g": datetime(2024, 5, 6, 7, 8, 9)}
    select = "SELECT " + ", ".join(f":{name} AS {name}" for name in shell.parameters)
    assert json.loads(run(f".mode json\n{select}")) == [{**values, "g": "2024-05-06 07:08:09"}]
    assert run(f".mode csv\n{select}") == (
        f'a,b,c,d,e,f,g\n"{HOSTILE}"",",0.30000000000000004,,"",true,{-(2**63)},'
        "2024-05-06 07:08:09\n"
    )


def test_json_keeps_columns_of_one_name_apart(run):
    assert json.loads(run(".mode json\nSELECT 1 AS a, 2 AS a")) == [{"a": 1, "a_1": 2}]


def test_a_formula_stays_text_in_csv(run):
    printed = run(""".mode csv\nSELECT '=1+1' AS "@x", '-2' AS b, -2 AS c, '#4' AS d""")
    assert printed == "'@x,b,c,d\n'=1+1,'-2,-2,#4\n"


@pytest.mark.parametrize("mode", ["box", "json", "markdown", "line"])
def test_control_characters_are_escaped(shell, run, mode):
    shell.parameters["text"] = HOSTILE
    printed = run(f'.mode {mode}\nSELECT :text AS "x\x1by"')
    assert "2J" in printed
    assert printed.replace("\n", "").isprintable()


def fitted(fields, chunks, columns):
    return list(box(Printout(fields, chunks), Screen(os.terminal_size((columns, 24)))))


@pytest.mark.parametrize("columns", [20, 33, 50, 80, 200])
def test_a_box_fits_the_terminal_and_never_cuts_a_number(columns):
    fields = [Heading("id", "INTEGER"), *[Heading("note", "TEXT")] * 5, Heading("s", "SERIES")]
    row = (123456789, "word " * 99, "心電図" * 99, "e\u0301" * 9, None, " " * 99, np.arange(500.0))
    *frame, summary = fitted(fields, [[row]], columns)
    assert len(set(map(cell_len, frame))) == 1
    assert columns - 16 < cell_len(frame[0]) <= columns
    assert "123456789" in frame[3]
    assert ("of 7 columns" in summary) == (columns < 100)


def test_wider_rows_in_a_later_chunk_get_a_new_frame():
    lines = fitted([Heading("n", "INTEGER")], [[(1,)], [(2,)], [(1000,)]], 80)
    assert [line.strip("│ ") for line in lines if "│" in line] == ["n", "1", "2", "n", "1000"]


def test_sparklines():
    assert sparkline(np.arange(700, dtype=np.float32), 7) == "▁▂▃▄▅▆▇"
    assert sparkline(1e9 + np.arange(7) / 1000, 20) == "▁▂▃▄▅▆▇"
    assert sparkline(np.float32([-3e38, -3e38, 3e38, 3e38]), 2) == "▁▇"
    assert sparkline(np.full(100, 0.1), 3) == "▄▄▄"
    assert sparkline(np.empty(0), 3) == ""


def test_a_curve_keeps_a_spike_of_one_sample():
    spike = np.zeros(100_000)
    spike[70_000] = 1
    codes, _ = braille([(np.linspace(0, 1, len(spike)), spike)], 4, 2)
    assert ["".join(map(chr, line)) for line in codes] == ["⠀⠀⢸⠀", "⣀⣀⣸⣀"]


def test_a_sax_word_stays_whole_and_a_large_constant_keeps_its_digits(run):
    printed = run(".mode json\nSELECT sax([1, 1, 1], 3) AS w")
    assert all(type(symbol) is int for symbol in json.loads(printed)[0]["w"])
    for row in [0.1] * 4, [123456.7890625] * 4:
        printed = run(f"UPDATE beats SET signal = {row}; SELECT signal FROM beats")
        assert json.loads(printed)[0]["signal"] == row


CHANNELS = """
    CREATE TABLE m (s SERIES CHANNELS (x, "y\x1b"));
    INSERT INTO m VALUES ([[0, 1, NULL, 3], [3, 2, 1, 0]]);
"""


def test_a_box_has_a_sparkline_for_each_channel(run):
    assert run(f"{CHANNELS} SELECT * FROM m").splitlines()[3:5] == [
        "│  0 │ x     ▁▃ ▇ │",
        r"│    │ y\x1b ▇▅▃▁ │",
    ]


@pytest.mark.parametrize("columns", [8, 20, 40, 200])
@pytest.mark.parametrize("length", [0, 1, 500])
def test_long_names_of_channels_fit(columns, length):
    field = Heading("s", "SERIES", ("心電図" * 9 + "1", "x"))
    *frame, _ = fitted([field], [[(np.ones((2, length)),)]], columns)
    assert len(frame) == 6 and len(set(map(cell_len, frame))) == 1 and cell_len(frame[0]) <= columns


@pytest.mark.parametrize("mode", ["csv", "json", "markdown", "line"])
def test_channels_and_gaps_in_full(run, mode):
    printed = run(f"{CHANNELS}\n.mode {mode}\nSELECT s, exp([999, 0]) AS e FROM m")
    assert "[[0.0, 1.0, null, 3.0], [3.0, 2.0, 1.0, 0.0]]" in printed and "[9e999, 1.0]" in printed


def test_gaps_are_drawn_as_gaps():
    assert sparkline(np.array([0, np.nan, np.nan, np.nan, 6, 6, np.nan, np.nan]), 4) == "▁ ▇ "
    assert sparkline(np.full(3, np.nan), 9) == "   "
    broken = np.r_[np.zeros(25), np.full(50, np.nan), np.zeros(25)]
    codes, _ = braille([(np.linspace(0, 1, 100), broken)], 8, 1)
    assert "".join(map(chr, codes[0])) == "⣀⣀⠀⠀⠀⠀⣀⣀"
