"""The graph of nearest neighbours, for estimators that take metric="precomputed"."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dumpydb.sklearn.neighbours import MODES, NeighbourSearch, check_choice


class KNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, NeighbourSearch):  # type: ignore[misc]
    """Makes each series a sparse row of its distances to the nearest training series.

    As in scikit-learn, a row has `n_neighbors` + 1 entries, since a training series is its own
    nearest; with mode="connectivity" it has `n_neighbors` ones. With `symmetric`, `fit_transform`
    has each edge in both directions, which UMAP requires. The other parameters are those of
    `KNeighborsClassifier`.
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: str = "distance",
        symmetric: bool = False,
        metric: str = "euclidean",
        window: int | str = "10%",
        normalize: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.symmetric = symmetric
        self.metric = metric
        self.window = window
        self.normalize = normalize
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> KNeighborsTransformer:
        """Stores the training series `X`, and returns the transformer. `y` is ignored."""
        check_choice("mode", self.mode, MODES)
        check_choice("symmetric", self.symmetric, (True, False))
        self._store(self._checked(X)[0])
        self._n_features_out = self.n_samples_fit_
        return self

    def transform(self, X: Any) -> csr_matrix:
        """Returns the sparse graph from each series of `X` to its nearest training series."""
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def fit_transform(self, X: Any, y: Any = None) -> csr_matrix:
        """Fits to `X`, and returns the graph of its own neighbours, both ways if `symmetric`."""
        graph = self.fit(X).transform(X)
        return _both_ways(graph) if self.symmetric else graph


def _both_ways(graph: csr_matrix) -> csr_matrix:
    """Returns a square graph with each edge in both directions, and each row nearest first.

    SciPy's `maximum` would drop the edges of length 0, and would not keep that order.
    """
    size, edges = graph.shape[0], graph.tocoo()
    low, high = np.sort([edges.row, edges.col], axis=0).astype(np.int64)
    _, once = np.unique(low * size + high, return_index=True)
    back = once[low[once] != high[once]]
    rows, columns = np.append(low[once], high[back]), np.append(high[once], low[back])
    values = edges.data[np.append(once, back)]
    order = np.lexsort((columns, values, rows))
    starts = rows[order].searchsorted(np.arange(size + 1))
    return csr_matrix((values[order], columns[order], starts), shape=graph.shape)
