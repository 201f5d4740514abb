"""1-NN through an index reproduces the UCR archive's published error rates."""

import csv

import numpy as np
import pytest

from tests.oracle import SHARED, needs_shared

UCR = SHARED / "data" / "ucr"
PUBLISHED = (
    list(csv.DictReader((UCR / "published.csv").read_text().splitlines()))
    if UCR.is_dir()
    else [{"name": "absent"}]
)


@needs_shared
@pytest.mark.parametrize("figures", PUBLISHED, ids=lambda figures: figures["name"])
def test_error_rates(db, figures):
    for part in ("train", "test"):
        (path,) = UCR.glob(f"{figures['name']}_{part.upper()}.*")
        db.execute(f"CREATE TABLE {part} FROM ?", [str(path)])
    db.execute("CREATE INDEX ON train WITH (leaf_size = 8)")
    labels = np.array([label for (label,) in db.execute("SELECT label FROM test ORDER BY id")])
    for column, distance in (
        ("euclidean_error", "EUCLIDEAN"),
        ("window_dtw_error", f"DTW({figures['window_percent']}%)"),
        ("full_dtw_error", "DTW(100%)"),
    ):
        rows = db.execute(
            f"SELECT KNN 1 label FROM train NEAR (SELECT series FROM test) USING {distance}"
        )
        error = np.mean(labels != [row[-1] for row in rows])
        assert round(error, 4) == float(figures[column]), column
