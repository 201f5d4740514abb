"""dumpydb.sklearn, against scikit-learn's own estimators on distances by brute force."""

import csv
import os
import pickle
import subprocess
import sys
import tempfile

import numpy as np
import pytest

pytest.importorskip("sklearn")

from sklearn import neighbors
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from dumpydb.sklearn import KNeighborsClassifier, KNeighborsRegressor, KNeighborsTransformer
from tests.api.test_pickling import modules_named
from tests.oracle import SHARED, channel_walks, distances, needs_shared, walks
from tests.waiting import PATIENCE

KINDS = [KNeighborsClassifier, KNeighborsRegressor, KNeighborsTransformer]
X = walks(40, 20) / np.float64(3)  # so that storing rounds them
UNSEEN = walks(9, 20, seed=1)
LABELS = np.array(["a", "b", "c"])[np.arange(40) % 3]


def matrix(queries, rows, window=0, normalize=True):
    return np.array([distances(rows, query, window, normalize) for query in queries])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"metric": "dtw", "normalize": False, "n_neighbors": 3}])
def test_scikit_learns_checks(kind, options):
    assert {check["status"] for check in check_estimator(kind(**options))} <= {"passed", "skipped"}


@pytest.mark.parametrize("weights", ["uniform", "distance", np.exp])
@pytest.mark.parametrize(
    ("width", "window", "normalize"), [(1, 0, True), (1, 2, False), (3, 2, True), (3, 0, False)]
)
def test_predictions(weights, width, window, normalize):
    train, test = channel_walks(40, width, 20), channel_walks(9, width, 20, seed=1)
    known, unseen = (matrix(each, train, window, normalize) for each in (train, test))
    options = {
        "weights": weights,
        "metric": "dtw" if window else "euclidean",
        "normalize": normalize,
    }
    ours = KNeighborsClassifier(4, **options).fit(train, LABELS)
    theirs = neighbors.KNeighborsClassifier(4, weights=weights, metric="precomputed")
    theirs.fit(known, LABELS)
    for given in (test, test.swapaxes(1, 2), list(test)):
        np.testing.assert_allclose(ours.predict_proba(given), theirs.predict_proba(unseen), 1e-5)
    assert ours.predict(test).tolist() == theirs.predict(unseen).tolist()
    np.testing.assert_allclose(ours.kneighbors(), theirs.kneighbors(), 1e-5)
    theirs = neighbors.KNeighborsRegressor(4, weights=weights, metric="precomputed")
    for targets in (X[:, 0], X[:, :2]):
        found = KNeighborsRegressor(4, **options).fit(train, targets).predict(test)
        np.testing.assert_allclose(found, theirs.fit(known, targets).predict(unseen), atol=1e-5)


def test_a_large_training_set_gets_an_index(monkeypatch):
    monkeypatch.setattr("dumpydb.sklearn.training_set._FEWEST_INDEXED", 40)
    model = KNeighborsClassifier().fit(X[..., np.newaxis], LABELS)
    assert model._training.table(1).index_stats()["rows"] == 40
    assert model.predict(UNSEEN).tolist() == LABELS[matrix(UNSEEN, X).argmin(axis=1)].tolist()


def test_a_fitted_estimator_pickles_clones_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    data = X.copy()
    model = KNeighborsClassifier(metric="dtw", window=3).fit(data, LABELS)
    data[:] = 0
    again = pickle.loads(pickle.dumps(model))
    assert clone(model).get_params() == again.get_params()
    del model
    assert again.predict(UNSEEN).tolist() == LABELS[matrix(UNSEEN, X, 3).argmin(axis=1)].tolist()
    del again
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_names_only_the_public_module(kind):
    model = kind(n_jobs=1).fit(X, np.arange(40) % 3)
    assert modules_named(pickle.dumps(model)) == {"dumpydb.sklearn"}
    again = pickle.loads(pickle.dumps(model)).set_params(n_jobs=2, normalize=False)
    assert again.kneighbors(UNSEEN, 1)[1].ravel().tolist() == matrix(UNSEEN, X).argmin(1).tolist()


def test_many_estimators_hold_few_descriptors():
    before = len(os.listdir("/dev/fd"))
    models = [KNeighborsRegressor().fit(X[n:], np.arange(n, 40)) for n in range(20)]
    true = matrix(UNSEEN, X)
    for n, model in enumerate(models):
        assert model.predict(UNSEEN).tolist() == (n + true[:, n:].argmin(axis=1)).tolist()
    assert len(os.listdir("/dev/fd")) - before <= 100


def test_a_grid_search_over_series_with_channels():
    data = channel_walks(40, 2, 12)
    grid = {"metric": ["euclidean", "dtw"], "window": [1, "25%"]}
    search = GridSearchCV(KNeighborsClassifier(), grid, cv=3, error_score="raise").fit(data, LABELS)
    theirs = neighbors.KNeighborsClassifier(1, metric="precomputed")
    scores = [cross_val_score(theirs, matrix(data, data, w), LABELS, cv=3) for w in (0, 0, 1, 3)]
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], np.mean(scores, axis=1))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph(mode):
    ours = KNeighborsTransformer(mode=mode, metric="dtw")
    theirs = neighbors.KNeighborsTransformer(mode=mode, metric="precomputed")
    for graph, expected in [
        (ours.fit_transform(X), theirs.fit_transform(matrix(X, X, 2))),
        (ours.transform(UNSEEN), theirs.transform(matrix(UNSEEN, X, 2))),
    ]:
        assert graph.indices.tolist() == expected.indices.tolist()
        np.testing.assert_allclose(graph.toarray(), expected.toarray(), 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_graph_feeds_dbscan_and_lof(symmetric):
    true, graph = matrix(X, X), KNeighborsTransformer(15, symmetric=symmetric)
    dbscan = DBSCAN(eps=3.2, min_samples=3, metric="precomputed")
    clusters = make_pipeline(graph, clone(dbscan)).fit_predict(X)
    assert clusters.tolist() == dbscan.fit_predict(true).tolist() and len(set(clusters)) > 2
    lof = neighbors.LocalOutlierFactor(15, metric="precomputed")
    found = make_pipeline(graph, clone(lof)).fit(X)[-1].negative_outlier_factor_
    np.testing.assert_allclose(found, lof.fit(true).negative_outlier_factor_, 1e-5)


def test_a_symmetric_graph_is_as_umap_requires():
    data = np.vstack([X, X[:2]])
    one_way = KNeighborsTransformer(4).fit_transform(data).tocoo()
    graph = KNeighborsTransformer(4, symmetric=True).fit_transform(data).tocoo()
    edges = set(zip(one_way.row, one_way.col, strict=True))
    expected = sorted(edges | {edge[::-1] for edge in edges})
    assert sorted(zip(graph.row, graph.col, strict=True)) == expected
    np.testing.assert_allclose(graph.data, matrix(data, data)[graph.row, graph.col], 1e-5)
    assert (graph != graph.T).nnz == 0 and not graph.diagonal().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 0}, "n_neighbors must"),
        ({"n_neighbors": 41}, "41 neighbours are needed.*40"),
        ({"metric": "cosine"}, "metric must"),
        ({"metric": "dtw", "window": 0.1}, "window must"),
        ({"weights": "near"}, "weights must"),
        ({"weights": np.zeros_like}, "weights must"),
        ({"normalize": "no"}, "normalize must"),
        ({"n_jobs": 0}, "n_jobs must"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        KNeighborsClassifier(**options).fit(X, LABELS).predict(UNSEEN)


def test_bad_shapes():
    model = KNeighborsClassifier().fit(X.reshape(40, 2, 10), LABELS)
    for wrong in (X, X.reshape(40, 4, 5)):
        with pytest.raises(ValueError, match=r"X has the shape \(40, .*\(2, 10\)"):
            model.predict(wrong)
    with pytest.raises(ValueError, match=r"one shape, not \(2, 20\) and \(3, 20\)"):
        model.fit([X[:2], X[:3]], [0, 1])


def test_the_extra_is_optional():
    program = "import sys; sys.modules['sklearn'] = None; import dumpydb; import dumpydb.sklearn"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=PATIENCE)
    assert done.stderr.endswith(b"pip install 'dumpydb[sklearn]'\n")


@needs_shared
def test_the_published_error_of_a_ucr_data_set():
    folder = SHARED / "data/ucr"
    train, test = (np.loadtxt(folder / f"ECG200_{part}.tsv") for part in ("TRAIN", "TEST"))
    model = KNeighborsClassifier(metric="dtw", window="100%").fit(train[:, 1:], train[:, 0])
    with open(folder / "published.csv") as file:
        published = next(row for row in csv.reader(file) if row[0] == "ECG200")
    assert 1 - model.score(test[:, 1:], test[:, 0]) == pytest.approx(float(published[-1]))
