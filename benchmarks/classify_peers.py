"""The peers' side of `classify.py`. It needs no DumpyDB, and prints a line of JSON a data set."""

import json
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import THREADS


def by_aeon(train, labels, test, radius):
    from aeon.classification.distance_based import KNeighborsTimeSeriesClassifier

    share = min((radius + 0.5) / train.shape[1], 1.0)  # aeon rounds the radius down
    model = KNeighborsTimeSeriesClassifier("dtw", {"window": share}, n_jobs=THREADS)
    model.fit(train[:, np.newaxis], labels)
    # `predict` asks for one series at a time, and so leaves all threads but one idle.
    return labels[model.kneighbors(test[:, np.newaxis], return_distance=False)[:, 0]]


def by_tslearn(train, labels, test, radius):
    from tslearn.neighbors import KNeighborsTimeSeriesClassifier

    band = {"global_constraint": "sakoe_chiba", "sakoe_chiba_radius": int(radius)}
    # Its threads take a pair of series each, which is slower than using one.
    model = KNeighborsTimeSeriesClassifier(1, metric="dtw", metric_params=band, n_jobs=1)
    return model.fit(train[..., np.newaxis], labels).predict(test[..., np.newaxis])


PEERS = {"aeon": by_aeon, "tslearn": by_tslearn}


def run(peer, seconds, *files):
    classify, spent = PEERS[peer], 0.0
    for number, file in enumerate(files):
        with np.load(file) as arrays:
            train, labels, test, radius = (arrays[n] for n in ("train", "labels", "test", "radius"))
        if number == 0:
            classify(train, labels, test[:2], radius)
        started = time.perf_counter()
        predictions = classify(train, labels, test, radius).tolist()
        taken = time.perf_counter() - started
        found = {"name": Path(file).stem, "seconds": taken, "predictions": predictions}
        print(json.dumps(found), flush=True)
        spent += taken
        if spent > float(seconds):
            break


if __name__ == "__main__":
    run(*sys.argv[1:])
