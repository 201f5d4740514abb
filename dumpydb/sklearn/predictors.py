"""The classifier and the regressor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets

from dumpydb.common.model import Array
from dumpydb.sklearn.neighbours import NeighbourSearch, check_choice


class _Predictor(NeighbourSearch):
    """The parameters and the weighing of neighbours that the classifier and regressor share."""

    def __init__(
        self,
        n_neighbors: int = 1,
        *,
        weights: str | Callable[[Array], Array] = "uniform",
        metric: str = "euclidean",
        window: int | str = "10%",
        normalize: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.metric = metric
        self.window = window
        self.normalize = normalize
        self.n_jobs = n_jobs

    def _check_weights(self) -> None:
        """Raises ValueError unless `weights` is "uniform", "distance" or a function."""
        if not callable(self.weights):
            check_choice("weights", self.weights, ("uniform", "distance"))

    def _votes(self, X: Any) -> tuple[Array, Array]:
        """Returns the positions of each series' training neighbours, and their weights."""
        self._check_weights()
        distances, ids = self.kneighbors(X)
        if callable(self.weights):
            weights = np.asarray(self.weights(distances), np.float64)
            if weights.shape != ids.shape or not weights.sum(axis=1).all():
                raise ValueError(
                    "weights must give an array in the shape of the distances, "
                    "with no row that adds up to 0."
                )
            return ids, weights
        if self.weights == "uniform":
            return ids, np.ones(ids.shape)
        # Neighbours at distance 0 share all the weight.
        ones = np.ones(ids.shape)
        return ids, np.divide(distances[:, :1], distances, out=ones, where=distances > 0)


class KNeighborsClassifier(ClassifierMixin, _Predictor):  # type: ignore[misc]
    """Gives a series the label of most of its nearest training series.

    `X` is (n, time) or (n, channels, time). `metric` is "euclidean" or "dtw", and `window` is
    DTW's radius, in samples or as a share. `normalize` z-normalises each channel of each series.
    `weights` is "uniform", "distance" or a function of the distances. `n_jobs` is the number of
    threads: every core by default.
    """

    def fit(self, X: Any, y: Any) -> KNeighborsClassifier:
        """Stores the training series `X` and their labels `y`, and returns the classifier."""
        self._check_weights()
        series, y = self._checked(X, y)
        check_classification_targets(y)
        self._store(series)
        self.classes_, self._labels = np.unique(y, return_inverse=True)
        return self

    def predict(self, X: Any) -> Array:
        """Returns each series' label with the most votes; of a tie, the first in `classes_`."""
        winners = self.predict_proba(X).argmax(axis=1)
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> Array:
        """Returns each class's share of each series' vote, in the order of `classes_`."""
        ids, weights = self._votes(X)
        votes = np.zeros((len(ids), len(self.classes_)))
        np.add.at(votes, (np.arange(len(ids))[:, np.newaxis], self._labels[ids]), weights)
        return votes / votes.sum(axis=1, keepdims=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag is about points in a plane, of which normalising leaves only which is the larger.
        tags.classifier_tags.poor_score = bool(self.normalize)
        return tags


class KNeighborsRegressor(MultiOutputMixin, RegressorMixin, _Predictor):  # type: ignore[misc]
    """Gives a series the mean target of its nearest training series.

    The parameters are those of `KNeighborsClassifier`. `y` may have several columns.
    """

    def fit(self, X: Any, y: Any) -> KNeighborsRegressor:
        """Stores the training series `X` and their targets `y`, and returns the regressor."""
        self._check_weights()
        series, y = self._checked(X, y, multi_output=True, y_numeric=True)
        targets = np.array(y, np.float64)
        self._store(series)
        self._targets = targets
        return self

    def predict(self, X: Any) -> Array:
        """Returns the weighted mean of the targets of each series' neighbours."""
        ids, weights = self._votes(X)
        shares = weights / weights.sum(axis=1, keepdims=True)
        return np.einsum("nk,nk...->n...", shares, self._targets[ids])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag is about a target that follows one feature's level, which normalising removes.
        tags.regressor_tags.poor_score = bool(self.normalize)
        return tags
