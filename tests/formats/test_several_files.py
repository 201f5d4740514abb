"""Files that follow one another, in a glob or in appends."""

import warnings
import wave
from datetime import datetime

import pytest

import dumpydb
from tests.formats.support import table

pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")


@pytest.fixture
def db():
    with dumpydb.connect() as db:
        yield db


def test_files_without_times_leave_the_others_theirs(db, save, tmp_path):
    for number, text in enumerate(["v\n1\n2\n3\n", "time,v\n2024-01-01,1\n2024-01-02,2\n"] * 2):
        save(text, f"{number}.csv")
    save("v\n7\n8\n", "4.csv")
    loaded = db.create_table("t", tmp_path / "*.csv")
    assert [loaded.times(row) is None for row in range(5)] == [True, False, True, False, True]
    assert loaded.times(3).tolist() == [datetime(2024, 1, 1), datetime(2024, 1, 2)]


def test_a_glob_is_appended_on_one_grid(db, save, tmp_path):
    def hours(name, keys, *hours):
        rows = ([key, f"2024-01-01 0{hour}:00", hour] for key in keys for hour in hours)
        return save(table(["sensor", "time", "v"], *rows), name)

    stored = db.create_table("t", hours("first.csv", "ab", 0, 1), length="any")
    hours("1.csv", "abc", 2, 3), hours("2.csv", "cb", 5, 6)
    stored.insert(tmp_path / "?.csv", append=True, every="1 hour", missing="keep")
    assert [str(stored.get(row).tolist()) for row in range(3)] == [
        "[0.0, 1.0, 2.0, 3.0]",
        "[0.0, 1.0, 2.0, 3.0, nan, 5.0, 6.0]",
        "[2.0, 3.0, nan, 5.0, 6.0]",
    ]


def test_undated_recordings_are_appended_in_turn(db, tmp_path, monkeypatch):
    pytest.importorskip("soundfile")
    for number in 1, 2:
        with wave.open(str(tmp_path / f"{number}.wav"), "wb") as file:
            file.setparams((1, 2, 1000, 0, "NONE", ""))
            file.writeframes(bytes([0, 32 * number]) * 2)
    stored = db.create_table("t", tmp_path / "1.wav")
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # which would upset other threads
        stored.insert(tmp_path / "?.wav", append=True)
    assert stored.get(0).tolist() == [0.25] * 4 + [0.5] * 2
    assert stored.times(0).view("i8").tolist() == [*range(0, 6000, 1000)]


@pytest.mark.parametrize(
    ("dates", "added", "meant"),
    [
        (["2024-02-01", "2024-02-02"], "03/02/2024", datetime(2024, 2, 3)),
        (["2024-02-01", "2024-02-02"], "02/03/2024", datetime(2024, 2, 3)),
        (["2023-12-01", "2024-01-01"], "02/01/2024", datetime(2024, 2, 1)),
        (["2023-12-01", "2024-01-01"], "01/02/2024", datetime(2024, 2, 1)),
    ],
)
def test_an_appended_date_follows_the_stored_ones(db, save, dates, added, meant):
    stored = db.create_table("t", save(table(["date", "v"], *zip(dates, [1, 2], strict=True))))
    stored.insert(save(f"date,v\n{added},3\n"), append=True)
    assert stored.times(0).tolist()[-1] == meant
