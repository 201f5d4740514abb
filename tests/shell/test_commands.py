import json
import re
from pathlib import Path

import numpy as np
import pytest

import dumpydb
from dumpydb.shell.command_table import COMMANDS
from dumpydb.shell.commands import Quit
from dumpydb.shell.help import TOPICS
from dumpydb.shell.prompt import FIRST_STEPS
from dumpydb.shell.scripts import is_finished, steps
from dumpydb.sql.dump import quote_name
from dumpydb.sql.parse.vocabulary import FUNCTIONS


def test_a_script_is_cut_into_statements_and_commands():
    script = "-- a;\n.timer on\nSELECT ';\n.quit\n', \n.5; /*\n.quit\n*/ SELECT 2; .plot\nSELECT 3"
    assert [(step.line, step.text) for step in steps(script.splitlines(keepends=True))] == [
        (2, ".timer on"),
        (3, "SELECT ';\n.quit\n', \n.5"),
        (8, "SELECT 2"),
        (8, ".plot"),
        (9, "SELECT 3"),
    ]


def test_when_typed_text_is_finished():
    assert all(map(is_finished, ["", ".tables", "SELECT 1; -- it's", "SELECT 1;\n.read it's"]))
    assert not any(map(is_finished, ["SELECT 1", "SELECT ';", "SELECT 1 -- ;", ".tables\nSELECT"]))


def test_tables_schema_and_indexes(run):
    run("CREATE TABLE other (s SERIES(8) RAW); CREATE INDEX ON beats WITH (leaf_size = 9);")
    run("CREATE INDEX ON other;\n.mode json")
    assert [table["name"] for table in json.loads(run(".tables;"))] == ["beats", "other"]
    assert [index["name"] for index in json.loads(run(".indexes BEATS"))] == ["beats_index"]
    assert len(json.loads(run(".indexes"))) == 2
    assert run(".schema other").splitlines() == [
        "CREATE TABLE other (id INTEGER PRIMARY KEY, s SERIES(8) RAW);",
        "CREATE INDEX other_index ON other;",
    ]


def test_a_dump_reads_back_into_another_database(shell, run):
    shell.connection.execute("UPDATE beats SET patient = ? WHERE id = 1", ["it's;\r\n.quit\n\x1b"])
    before = run("CREATE INDEX ON beats;\n.mode json\nSELECT * FROM beats;\n.schema")
    assert run('.output "my dump.sql"\n.dump\n.output') == ""
    assert run(".open copy.dumpy\n.read 'my dump.sql'\nSELECT * FROM beats;\n.schema") == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scripts_as_windows_saves_them(run, encoding):
    Path("a.sql").write_bytes(".mode csv\r\nSELECT 'é' AS x;\r\n".encode(encoding))
    assert run(".read a.sql") == "x\né\n"


def test_timer_and_param(shell, run, capsys):
    assert run(".mode csv\n.param who 'two  words'\nSELECT :who AS x") == "x\ntwo  words\n"
    shell.run([".timer on\n", "SELECT 1;\n", ".timer off\n", "SELECT 2;\n"])
    assert re.fullmatch(r"Time: [\d.]+ m?s\n", capsys.readouterr().err)


def test_quit_ends_a_script(shell, run):
    with pytest.raises(Quit):
        run(".exit\nDELETE FROM beats;")
    assert len(shell.connection.table("beats")) == 3


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (".tabels", "Did you mean .tables?"),
        ("\n\n.mode html", "Line 3: Usage: .mode [box|csv"),
        (".timer", "Usage: .timer on|off"),
        (".tables now", "Usage: .tables"),
        (".schema beets", "Did you mean beats?"),
        (".dump beets", "Did you mean beats?"),
        (".help selct", "Did you mean select?"),
        (".read 'a", "quote is not closed"),
        (".read a\0", "NUL"),
        (".read absent.sql", "absent.sql: No such file"),
        (".read loop.sql", "loop.sql read itself?"),
        (".read latin.sql", "latin.sql: Line 2 is not UTF-8"),
        (".output absent/out.txt", "absent/out.txt: No such file"),
        (".output sample.dumpy/data.mdb", "inside the database"),
        (".open --readonly absent.dumpy", "absent.dumpy"),
        ("BEGIN;\n.open other.dumpy", "COMMIT or ROLLBACK"),
        (".plot", "Run a search or select a series first"),
        ("SELECT KNN 1 FROM beats NEAR ROW 0; SELECT 1; .plot", "selected no series"),
        ("SELECT KNN 1 FROM beats NEAR ROW 0; .plot 1", "are 0 to 0"),
        ("SELECT KNN 1 FROM beats NEAR ROW 0; .plot a.jpg", ".png or .svg"),
        ("SELECT KNN 1 FROM beats NEAR ROW 0; .plot absent/a.svg", "No such file"),
    ],
)
def test_a_bad_command_says_why_and_leaves_the_shell_usable(run, script, message):
    Path("loop.sql").write_text(".read loop.sql")
    Path("latin.sql").write_bytes("SELECT 1;\nSELECT 'é';".encode("latin-1"))
    with pytest.raises(dumpydb.Error, match=re.escape(message)):
        run(script)
    assert run("SELECT * FROM beats").endswith("3 rows\n")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_an_error(run):
    with pytest.raises(dumpydb.OperationalError, match="No space left"):
        run(".output /dev/full\nSELECT 1")


def test_help_covers_every_command_and_statement(run):
    overview = run(".help")
    assert all(command.usage in overview for command in COMMANDS.values())
    assert run(".help .plot") == run(".help plot") != overview
    for topic in TOPICS:
        for keyword in topic.openers:
            assert f"\n  {keyword}" in run(f".help {keyword}")
    assert "leaf_size" in run(".help CREATE INDEX")
    assert all(f"{function}(" in run(f".help {function}") for function in FUNCTIONS)


def test_the_manual_lists_every_command():
    manual = (Path(__file__).parents[2] / "docs/shell.md").read_text("utf-8").replace("\\|", "|")
    assert re.findall(r"^\| `(\..*?)` \|", manual, re.M) == [c.usage for c in COMMANDS.values()]


def test_every_example_in_the_help_runs(run):
    run(".open")
    printed = "".join(run(topic.examples) for topic in TOPICS)
    assert "│ ok" in printed


def test_the_first_screens_example_runs(run):
    assert "id 0, distance 0" in run(FIRST_STEPS.replace("100000", "100"))


def test_plot_shows_the_chosen_query_normalised_with_its_neighbours(shell, run):
    run("SELECT KNN 2 FROM beats NEAR [[0, 10, 20, 40], [9, 6, 3, 0]];")
    query, nearest, _ = shell.last_cursor._plot(1, 6).panels[0].curves
    np.testing.assert_allclose(query.values, np.array([3, 1, -1, -3]) / 5**0.5, rtol=1e-6)
    np.testing.assert_allclose(nearest.values, query.values, rtol=1e-6)
    assert "id 2, distance" in run(".plot")
    assert "query 1 of 0 to 1 and 2 neighbours, z-normalised" in run(".plot 1")


def test_plot_shows_the_windows_that_matched(shell, run):
    recording = np.random.default_rng(0).standard_normal(300, np.float32)
    shell.connection.create_table("long", recording, normalize=False)
    shell.parameters["pattern"] = recording[120:150]
    assert "id 0, start 120, distance 0" in run("SELECT KNN 2 FROM long MATCHING :pattern; .plot")
    match = shell.last_cursor._plot(0, 6).panels[0].curves[1]
    np.testing.assert_array_equal(match.values, recording[120:150])


def test_plot_never_draws_an_earlier_statement(run):
    run("SELECT KNN 1 FROM beats NEAR ROW 0")
    with pytest.raises(dumpydb.Error, match="no row with id 99"):
        run("SELECT KNN 1 FROM beats NEAR ROW 99")
    with pytest.raises(dumpydb.Error, match="nothing to plot"):
        run(".plot")


def test_plot_marks_an_anomaly_in_its_recording(shell, run):
    load = np.tile(np.sin(np.arange(24) / 4), 20) + np.random.default_rng(0).normal(0, 0.01, 480)
    load[250:256] = 3
    hours = np.datetime64("2024-03-01T00") + np.arange(480)
    shell.connection.create_table("t", {"time": hours, "load": load}, columns={"site": ["A\x1b"]})
    run("SELECT ANOMALIES 2 FROM t LENGTH '1 day'")
    (start, other), second = shell.connection.execute(
        "SELECT ANOMALIES 2 start, other_start FROM t LENGTH 24"
    ).fetchall()
    (recording,) = shell.last_cursor._plot(0, 6).recordings
    assert [mark[:2] for mark in recording.marks] == [(0, start), (1, other), (None, second[0])]
    assert 250 - 24 < start < 256
    drawn = run(".plot")
    assert f"anomaly: A\\x1b (id 0), {hours[start].item()}" in drawn
    assert re.search(r"▲.*\n +2024-03-01 00:00:00 +2024-03-20 23:00:00\n", drawn)
    assert "motif 1 of 0 to 1" in run("SELECT MOTIFS 2 FROM t LENGTH 24; .plot 1")
    assert "2024-03-01 02:00:00" in run("SELECT id, smooth(series, 3) FROM t; .plot")


def test_a_box_shows_the_window_that_matched(run):
    run("CREATE TABLE t (series SERIES); INSERT INTO t VALUES ([9, 9, 9, 0, 1, 2, 9, 0])")
    assert "│ ▁▄▇    │" in run(".mode box\nSELECT KNN 1 series FROM t MATCHING [1, 2, 3]")
    assert "[9.0, 9.0," in run(".mode csv\nSELECT KNN 1 series FROM t MATCHING [1, 2, 3]")


def test_plot_of_a_flat_query_without_neighbours(run):
    printed = run("SELECT KNN 2 FROM beats NEAR [7, 7, 7, 7] WHERE id < 0; .plot")
    assert "the query and 0 neighbours" in printed


def test_plot_saves_pictures(run):
    pytest.importorskip("matplotlib", reason="needs the plot extra")
    run('ALTER TABLE beats RENAME TO "$\\x$"; SELECT KNN 2 FROM "$\\x$" NEAR ROW 0;')
    run(".plot a.png\n.plot b.SVG")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "id 2, distance" in Path("b.SVG").read_text()


def test_plot_has_a_panel_for_every_channel(shell, run):
    run("""
        CREATE TABLE m (s SERIES RAW CHANNELS ("$\\x$\x1b", y, z));
        INSERT INTO m VALUES ([[0, 1, 2, 3], [NULL, 5, NULL, 6], [9, 8, 7, 9]]);
        SELECT KNN 1 FROM m MATCHING [[7, 9], [2, 3]] CHANNELS (z, 0);
    """)
    panels = shell.last_cursor._plot(0, 6).panels
    np.testing.assert_array_equal(
        [[curve.values for curve in panel.curves] for panel in panels],
        [[[2, 3], [2, 3]], [[np.nan, np.nan], [np.nan, 6]], [[7, 9], [7, 9]]],
    )
    titles = [line.strip() for line in run(".plot").splitlines() if not set(line) & set("┤│└─")]
    assert titles[1:4] == ["channel $\\x$\\x1b", "channel y (not searched)", "channel z"]
    pytest.importorskip("matplotlib", reason="needs the plot extra")
    run(".plot a.svg")
    assert "y (not searched)" in Path("a.svg").read_text()


@pytest.mark.parametrize("word", ["channels", "deferred", "each", "immediate", "length", "type"])
def test_a_dump_restores_names_that_became_keywords(word):
    name = quote_name(word)
    with dumpydb.connect() as db:
        db.executescript(
            f"CREATE TABLE {name} (id INTEGER PRIMARY KEY, {name} SERIES(2) CHANNELS ({name}));"
            f"INSERT INTO {name} VALUES (0, [[1, 2]]); DROP TABLE {name};"
            f"CREATE TABLE t (s SERIES(2) CHANNELS (x), {name} TEXT); CREATE INDEX {name} ON t"
        )
        assert name == word and db.execute("DESCRIBE t").fetchall()[-1][0] == word
