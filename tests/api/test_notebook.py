"""Results as HTML, and the progress bar, in a real kernel too."""

import re
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from dumpydb.api.time_left import Pace
from tests.oracle import channel_walks, walks
from tests.waiting import PATIENCE

MARKUP = "<script>alert('&\"')</script>"


def parsed(markup):
    return ElementTree.fromstring(markup.replace("<br>", "<br/>"))


def page_of(shown):
    return parsed(shown._repr_html_())


def cells(page):
    return [["".join(cell.itertext()) for cell in row] for row in page.find("table/tbody")]


def lines(page):
    """Each sparkline's points, as rows of x and y."""
    points = (re.findall(r"[ML](\S+) ([\d.]+)", path.get("d")) for path in page.iter("path"))
    return [np.array(each, float) for each in points]


def assert_draws(line, series):
    heights = (series.max() - series) / np.ptp(series)
    np.testing.assert_allclose(line[:, 1], 1 + 22 * heights, atol=0.06)


def test_a_cursor_shows_the_rows_that_it_has_left_and_keeps_them(db):
    data = walks(60, 30)
    db.create_table("t", data, columns={"name": ["a", None] * 30})
    cursor = db.execute("SELECT id, name, id / 4.0, id > 3, series FROM t")
    cursor.fetchmany(3)
    page = page_of(cursor)
    assert [row[:4] for row in cells(page)[:2]] == [
        ["3", "NULL", "0.75", "false"],
        ["4", "a", "1.0", "true"],
    ]
    assert page.find("small").text == "60 rows; 3 fetched; the next 25 shown"
    for line, series in zip(lines(page), data[3:28], strict=True):
        assert_draws(line, series)
    assert [row[0] for row in cursor] == list(range(3, 60))
    assert cells(page_of(cursor)) == []


def test_a_match_shows_its_window(db):
    recording = walks(1, 5000)[0]
    db.create_table("t", recording)
    cursor = db.execute("SELECT KNN 3 start, series FROM t MATCHING ?", [recording[700:740]])
    for line, (start, whole) in zip(lines(page_of(cursor)), cursor, strict=True):
        assert_draws(line, recording[start : start + 40])
        assert len(whole) == 5000


def test_stored_text_is_never_markup(db):
    name = MARKUP.replace('"', "")
    table = db.create_table(
        name, channel_walks(2, 2, 8), columns={name + "1": MARKUP + "\x1b"}, channels=["<b>", "y"]
    )
    page = page_of(table)
    assert not {"script", "b"} & {element.tag for element in page.iter()}
    assert cells(page)[0][1] == MARKUP + "\\x1b" and "<b>" in cells(page)[0][2]
    assert page.find("small").text == f"{name}: 2 rows"
    assert page.findall("table/thead/tr/th")[1].text == name + "1"


def test_the_size_is_bounded(db):
    db.create_table("t", channel_walks(40, 9, 700), columns={"note": "<" * 10_000})
    markup = db.execute(f"SELECT {'note, series, ' * 50} id FROM t")._repr_html_()
    assert len(markup) < 300_000 and "9 channels, 700 steps" in markup
    assert parsed(markup).find("small").text == "40 rows; the first 2 shown; 30 of 101 columns"


def test_spikes_gaps_and_flat_series(db, monkeypatch):
    monkeypatch.setattr("dumpydb.plots.html_table._MOST_SAMPLES", 10_000)
    spiked = np.zeros(20_000)
    spiked[5000] = 1
    rows = [spiked, [1, 2, np.nan, 3, np.nan, np.nan, 1], [7, 7, 7]]
    page = page_of(db.create_table("t", rows, missing="keep"))
    spike, _, flat = lines(page)
    assert spike[spike[:, 1] == 1, 0] == pytest.approx([80], abs=3)
    assert "the first 10,000 of 20,000 steps" in cells(page)[0][-1]
    assert [path.get("d").count("M") for path in page.iter("path")] == [1, 3, 1]
    assert flat[:, 1].tolist() == [12] * 3


def test_without_rows_the_repr_is_shown(db):
    table, cursor = db.create_table("t", length=4), db.execute("SELECT 1")
    assert page_of(table).find("small").text == "t: 0 rows"
    cursor.close()
    assert [each._repr_html_() for each in (db.execute("DROP TABLE t"), table, cursor)] == [
        None
    ] * 3


def test_the_time_left_counts_from_the_start_of_its_task(monkeypatch):
    monkeypatch.setattr("time.monotonic", iter([0, 100, 130]).__next__)
    pace = Pace.at_start().after("Reading", 1).after("Storing", 0.25)
    monkeypatch.undo()
    assert pace.time_left == "0:01:30 left"


CELLS = {
    "setup": """
import numpy as np, dumpydb, dumpydb.api.notebook_bar as bar
db = dumpydb.connect()
data = np.random.default_rng(0).random((300, 64))
bar.PATIENCE_SECONDS = 3600
table = db.create_table("t", data, columns={"name": "<b>"})
""",
    "cursor": "cursor = db.execute('SELECT KNN 3 name, series FROM t NEAR ROW 1'); cursor",
    "rows": "len(cursor.fetchall())",
    "table": "table",
    "plot": "cursor.plot()",
    "slow": "bar.PATIENCE_SECONDS = bar.REFRESH_SECONDS = 0; table.create_index();",
    "failed": "table.insert(data, ids=[0] * 300)",
}


def test_a_real_notebook(tmp_path, monkeypatch):
    for module in ("ipykernel", "matplotlib"):
        pytest.importorskip(module)
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    drawn = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, cell, number):
            if message["msg_type"].endswith("display_data"):
                drawn.append((list(CELLS)[number], message["content"]["data"]["text/html"]))
            return super().process_message(message, cell, number)

    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    Client(notebook, timeout=PATIENCE, startup_timeout=PATIENCE, allow_errors=True).execute()
    outputs = {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}
    assert outputs["setup"] == []
    page = parsed(outputs["cursor"][0].data["text/html"])
    assert [row[0] for row in cells(page)] == ["<b>"] * 3 and len(lines(page)) == 3
    assert outputs["rows"][0].data["text/plain"] == "3"
    assert len(lines(parsed(outputs["table"][0].data["text/html"]))) == 25
    assert outputs["plot"][0].data["image/png"]
    assert {name for name, _ in drawn} == {"slow", "failed"}
    assert any(re.search(r"<progress .*% .*\d:\d\d left", markup) for _, markup in drawn)
    assert [output.data for output in outputs["slow"]] == [{"text/html": ""}]
    assert outputs["failed"][0].data == {"text/html": ""}
    assert outputs["failed"][-1].ename == "IntegrityError"
