"""Limits, counts and options whose effect no search's answer shows."""

import numpy as np
import pytest

import dumpydb
from tests.oracle import walks, znorm


def test_a_name_may_have_a_thousand_characters_and_no_more(db):
    db.create_table("t" * 1000, walks(2, 8))
    assert len(db.table("t" * 1000)) == 2
    with pytest.raises(dumpydb.ProgrammingError, match="1 to 1000 characters"):
        db.create_table("t" * 1001, walks(2, 8))


@pytest.mark.parametrize("options", [{"root": "full"}, {"split": "full"}], ids=str)
def test_a_full_split_makes_a_leaf_for_each_pattern_of_signs(db, options):
    rows = walks(400, 32)
    table = db.create_table("t", rows)
    table.create_index(segments=4, leaf_size=399, pack_below=0, **options)
    signs = znorm(rows).reshape(400, 4, 8).mean(axis=2) > 0
    assert table.index_stats()["leaves"] == len(np.unique(signs, axis=0))


@pytest.mark.parametrize(
    ("count", "others"), [(1, r"\. "), (2, ", as do 1 other"), (3, ", as do 2")]
)
def test_a_repeated_time_is_counted_over_the_recordings(db, count, others):
    def log(seconds):
        times = np.datetime64("2024-03-25T00:00:00") + np.tile(seconds, count)
        sensors = np.repeat([*"abc"][:count], len(seconds))
        return {"sensor": sensors, "time": times, "value": np.arange(len(times)) + 0.5}

    table = db.create_table("t", log([0, 1, 2]), key="sensor", length="any")
    with pytest.warns(dumpydb.DataWarning, match=f"second step at 2024-03-25 00:00:02{others}"):
        table.insert(log([2, 3]), append=True, key="sensor")


def test_an_update_counts_its_rows_from_zero_as_an_insert_does(db):
    db.executescript("CREATE TABLE t (tag TEXT NOT NULL); INSERT INTO t VALUES ('a'), ('b')")
    for statement in "INSERT INTO t VALUES ('a'), (NULL)", "UPDATE t SET tag = nullif(tag, 'b')":
        with pytest.raises(dumpydb.IntegrityError, match="row 1 has no value"):
            db.execute(statement)


def test_a_pattern_needs_a_sample(db):
    with pytest.raises(dumpydb.DataError, match=r"A query needs 1 to .* this has 0"):
        db.create_table("t", walks(2, 8)).match([])
