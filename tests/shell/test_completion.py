from pathlib import Path

import pytest
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from dumpydb.shell.completion import ShellCompleter


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("sel|", ["select"]),
        ("SELECT 1; CRE|", ["CREATE"]),
        ("CREATE |", ["TABLE", "INDEX"]),
        ("SELECT * FROM |", ["beats", "moves", '"odd name"']),
        ('SELECT * FROM "o|', ['"odd name"']),
        ("SELECT pa| FROM beats", ["patient"]),
        ("SELECT pa|", ["patient", "part"]),
        ("SELECT beats.|", ["id", "patient", "signal"]),
        ("SELECT KNN 5 dista|", ["distance", "distance_profile"]),
        ("SELECT zn|", ["znorm"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 USING D|", ["DTW"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 APPROX (le|", ["leaves"]),
        ("CREATE INDEX ON beats WITH (fuzzy = 0.1, le|", ["leaf_size"]),
        ("COPY beats FROM 'a' WITH (le|", ["length"]),
        ("CREATE TABLE t (a TIMES|", ["TIMESTAMP"]),
        ("DROP INDEX |", ["beats_index"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 CHAN|", ["CHANNELS"]),
        (
            "SELECT * FROM beats |",
            ["AS", "GROUP", "HAVING", "JOIN", "LIMIT", "ORDER", "UNION", "WHERE", "LEFT"],
        ),
        ("SELECT KNN 5 FROM beats |", ["AS", "MATCHING", "NEAR"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 WHERE dis|", ["distance_profile"]),
        ("SELECT KNN 5 sta| FROM beats NEAR ROW 1", []),
        ("SELECT KNN 5 FROM beats MATCHING ? WHERE sta|", ["start"]),
        ("SELECT MOTIFS 5 oth|", ["other_id", "other_start"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 USING C|", ["CENTERED"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 USING DTW(5%) N|", ["NORMALIZED"]),
        ("SELECT KNN 5 FROM beats NEAR ROW 1 WITHIN |", ["CORRELATION"]),
        ("SELECT ANOMALIES 1 FROM beats LENGTH |", ["AUTO"]),
        ("SELECT ANOMALIES ALL FROM beats LENGTH 5 BE|", ["BEYOND"]),
        ("SELECT ANOMALIES 1 FROM beats AGAINST |", ["PAST", "beats", "moves", '"odd name"']),
        ("SELECT ANOMALIES 1 FROM beats AGAINST (m|", ["moves"]),
        ("SELECT ANOMALIES 1 FROM beats AGAINST 'my d|", ["my data/"]),
        ("SELECT ANOMALIES 1 sc| FROM moves", ["score"]),
        ("SELECT ANOMALIES 1 sc| FROM moves LENGTH 5", []),
        ("SELECT anom|", ["anomalies"]),
        ("SELECT random|", ["random"]),
        ("SELECT 1 FROM beats JOIN mo|", ["moves"]),
        ("SELECT 1 FROM beats JOIN moves ON pa|", ["patient"]),
        (
            "COPY beats FROM 'a' WITH (missing = |",
            ["'error'", "'interpolate'", "'skip'", "'keep'", "'previous'"],
        ),
        ("COPY beats FROM 'a' WITH (missing = 'k|", ["keep"]),
        ("COPY beats FROM 'a' WITH (cut = |", []),
        ("SELECT KNN 5 FROM moves NEAR ROW 1 CHANNELS (x, |", ["x", '"it\'s"']),
        ("SELECT channel(s, 'i|", ["it''s"]),
        ("SELECT KNN 5 FROM beats MATCHING ? EXCLUDE R|", ["ROW"]),
        ("ALTER TABLE beats ALTER |", ["COLUMN"]),
        ("SET |", ["threads", "memory_limit", "time_limit"]),
        ("COPY beats FROM 'my d|", ["my data/"]),
        ("COPY beats FROM 'my data/|", ["my data/it''s.csv"]),
        ("COPY beats FROM 'absent/|", []),
        ("SELECT 'my d|", []),
        ("-- sel|", []),
        (".t|", [".tables", ".timer"]),
        (".mode m|", ["markdown"]),
        (".schema b|", ["beats"]),
        (".help mat|", ["matching"]),
        (".open s|", ["sample.dumpy/"]),
        (".read my|", ['"my data/"']),
        ('.read "my data/|', ["my data/it's.csv"]),
    ],
)
def test_completions(shell, run, typed, expected):
    run('CREATE TABLE "odd name" (part TEXT, s SERIES); CREATE INDEX ON beats')
    run("""CREATE TABLE moves (s SERIES CHANNELS (x, "it's"))""")
    Path("my data").mkdir()
    Path("my data/it's.csv").touch()
    document = Document(typed.replace("|", ""), typed.index("|"))
    completions = ShellCompleter(shell).get_completions(document, CompleteEvent())
    assert [completion.text for completion in completions] == expected
