"""A 1-nearest-neighbour classifier: a new series takes the label of the most similar known one.

    python examples/classify.py [TRAIN_FILE TEST_FILE]

The files may be any with a label column, such as those of the UCR archive. Without them, it tells
noisy blocks, rises and falls apart.
"""

import sys

import numpy as np

import dumpydb

SHAPES = np.array(["block", "rise", "fall"])
CLASSIFY = "SELECT KNN 1 query, label FROM train NEAR (SELECT series FROM test) USING {}"


def add_shapes(db: dumpydb.Connection, table: str, count: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 3, count)
    starts, widths = rng.integers(10, 40, (count, 1)), rng.integers(30, 80, (count, 1))
    along = (np.arange(128) - starts) / widths
    heights = np.choose(kinds[:, None], [np.ones_like(along), along, 1 - along])
    series = 6 * heights * ((along >= 0) & (along <= 1)) + rng.standard_normal(along.shape)
    db.create_table(table, series, columns={"label": SHAPES[kinds]})


def main() -> None:
    with dumpydb.connect() as db:
        if len(sys.argv) == 3:
            db.create_table("train", sys.argv[1])
            db.create_table("test", sys.argv[2])
        else:
            add_shapes(db, "train", 60, seed=1)
            add_shapes(db, "test", 500, seed=2)
        db.execute("CREATE INDEX ON train")
        truth = dict(db.execute("SELECT id, label FROM test").fetchall())
        for distance in ("EUCLIDEAN", "DTW(10%)"):
            guesses = db.execute(CLASSIFY.format(distance)).fetchall()
            right = np.mean([truth[query] == label for query, label in guesses])
            print(f"{distance:<10} {right:.1%} of {len(guesses)} right")


if __name__ == "__main__":
    main()
