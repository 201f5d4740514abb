"""What the estimators share: checking their input, and finding neighbours."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from dumpydb.common.arguments import shown, whole_number
from dumpydb.common.control import MAX_THREADS
from dumpydb.common.model import Array
from dumpydb.convert.named_channels import named_channels
from dumpydb.engine.search.request import request_of
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.sklearn.training_set import TrainingSet
from dumpydb.system.cores import available_cores

MODES = ("distance", "connectivity")
_FLOATS = [np.float64, np.float32]


class NeighbourSearch(BaseEstimator):  # type: ignore[misc]
    """The base of the estimators, which stores the training series and searches them."""

    n_neighbors: int
    metric: str
    window: int | str
    normalize: bool
    n_jobs: int | None
    _channels: tuple[str, ...] = ()  # their names in the training set, if it had any

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Returns the distances and positions of each series' neighbours in the training set.

        Without `X`, it returns those of each training series among the others.
        """
        check_is_fitted(self)
        with _as_value_errors():
            wanted = self.n_neighbors if n_neighbors is None else n_neighbors
            k, metric = whole_number("n_neighbors", wanted, 1), self._metric()
            if k > self.n_samples_fit_ - (X is None):
                raise ValueError(
                    f"{k} neighbours{' besides the series itself' * (X is None)} are needed, but "
                    f"the training set has n_samples = {self.n_samples_fit_}. Lower n_neighbors."
                )
            if X is None:
                ids, distances = self._training.nearest_others(k, self._threads(), **metric)
            else:
                queries = self._queries(X)
                ids, distances = self._training.nearest(queries, k, self._threads(), **metric)
        return (distances, ids) if return_distance else ids

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> csr_matrix:
        """Returns `kneighbors` as a sparse matrix, with a column for each training series."""
        check_choice("mode", mode, MODES)
        distances, ids = self.kneighbors(X, n_neighbors)
        values = distances.ravel() if mode == "distance" else np.ones(ids.size)
        starts = np.arange(0, ids.size + 1, ids.shape[1])
        return csr_matrix((values, ids.ravel(), starts), shape=(len(ids), self.n_samples_fit_))

    def _checked(self, X: Any, y: Any = "no_validation", **y_checks: bool) -> tuple[Array, Any]:
        """Checks the parameters and the data of `fit`; returns X as (n, channels, time), and y."""
        with _as_value_errors():
            whole_number("n_neighbors", self.n_neighbors, 1)
            request_of(k=1, **self._metric())
        check_choice("normalize", self.normalize, (True, False))
        width = 1
        X, self._channels = _by_name(X, _own_channels(X))
        if _has_channels(X):
            X = np.asarray(X)
            width = X.shape[1] if X.shape[2] > 1 else 1  # tslearn's (n, time, 1) has one too
            X = _flattened(X)
        checked = validate_data(self, X, y, dtype=_FLOATS, order="C", copy=True, **y_checks)
        X, y = checked if isinstance(checked, tuple) else (checked, None)
        return X.reshape(len(X), width, -1), y

    def _store(self, series: Array) -> None:
        """Loads `series` into a temporary database, as the estimator's training set."""
        with _as_value_errors():
            training = TrainingSet(series, bool(self.normalize))
            training.table(self._threads())
        self._training, self.n_samples_fit_ = training, len(series)

    def __getstate__(self) -> dict[str, Any]:
        """Returns the state to pickle, which has the training series instead of their database.

        Saved models hold these keys and the fitted attributes' names, so none may change.
        """
        state = dict(super().__getstate__())
        if training := state.pop("_training", None):
            state["_training"] = {"series": training.series, "normalize": training.normalize}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if saved := state.get("_training"):
            state = {**state, "_training": TrainingSet(saved["series"], saved["normalize"])}
        super().__setstate__(state)

    def _queries(self, X: Any) -> Array:
        """Checks `X` against the training series' shape, and returns it as (n, channels, time)."""
        shape = self._training.series.shape[1:]
        X, _ = _by_name(X, self._channels)
        if _has_channels(X):
            X = np.asarray(X)
            if shape not in (X.shape[1:], X.shape[:0:-1]):
                raise ValueError(_misfit(X, shape))
            X = _flattened(X if X.shape[1:] == shape else X.swapaxes(1, 2))
        elif shape[0] > 1:
            raise ValueError(_misfit(X, shape))
        return validate_data(self, X, dtype=_FLOATS, reset=False).reshape(-1, *shape)

    def _metric(self) -> dict[str, Any]:
        """Returns the `metric` and `window` arguments for a search.

        A parameter grid may pair any metric with any window, so Euclidean distance ignores the
        window.
        """
        is_dtw = isinstance(self.metric, str) and self.metric.lower() == "dtw"
        return {"metric": self.metric, "window": self.window if is_dtw else None}

    def _threads(self) -> int:
        """Returns the number of threads that `n_jobs` stands for."""
        jobs = -1 if self.n_jobs is None else self.n_jobs
        if not isinstance(jobs, numbers.Integral) or jobs == 0:
            raise ValueError(f"n_jobs must be None or an integer other than 0, not {shown(jobs)}.")
        return int(np.clip(jobs if jobs > 0 else available_cores() + 1 + jobs, 1, MAX_THREADS))


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raises ValueError unless the value of the parameter `name` is one of `choices`."""
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {shown(value)}.")


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    """Raises the block's DataError or ProgrammingError as ValueError, as scikit-learn expects."""
    try:
        yield
    except (DataError, ProgrammingError) as error:
        raise ValueError(str(error)) from None


def _own_channels(X: Any) -> tuple[str, ...]:
    """Returns the channel names of the first series in `X`, or () if it has none."""
    if not _may_name_channels(X):
        return ()
    # A series is (channels, time), so a frame with text on both axes has them in its index.
    index: Any = getattr(X[0], "index", None) if isinstance(X, list | tuple) else None
    if hasattr(index, "dtype") and all(isinstance(label, str) for label in index):
        return tuple(index)
    with _as_value_errors():
        found = named_channels(X, ())
    if not isinstance(found, list):
        return ()
    first = found[0]
    return tuple(each for each in first.titles if np.asarray(first[each]).dtype.kind in "biuf")


def _by_name(X: Any, channels: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
    """Returns X with each series' named channels stacked in the order of `channels`, and those.

    If the series do not name several channels, it returns X as it is, and ().
    """
    if len(channels) < 2 or not _may_name_channels(X):
        return X, ()
    with _as_value_errors():
        found = named_channels(X, channels)
        if not isinstance(found, list):
            return X, ()
        return [each.stacked(channels, f"X[{at}]") for at, each in enumerate(found)], channels


def _may_name_channels(X: Any) -> bool:
    """Returns whether `X` is anything but a matrix, whose column names are features instead."""
    return isinstance(X, list | tuple) or len(getattr(X, "shape", ())) != 2


def _has_channels(X: Any) -> bool:
    """Returns whether `X` is three-dimensional; raises if it lists matrices of several shapes."""
    if not isinstance(X, list | tuple):
        return len(getattr(X, "shape", ())) == 3
    if not X or np.ndim(X[0]) != 2:
        return False
    if len(shapes := set(map(np.shape, X))) > 1:
        raise ValueError(
            f"The series of X must have one shape, not {min(shapes)} and {max(shapes)}."
        )
    return True


def _flattened(X: Array) -> Array:
    """Returns (n, channels, time) as the matrix (n, channels * time), which scikit-learn checks."""
    return X.reshape(len(X), X.shape[1] * X.shape[2])


def _misfit(X: Any, shape: tuple[int, ...]) -> str:
    """Returns the message for an `X` that does not have the training series' shape."""
    return f"X has the shape {np.shape(X)}, but the training series are (channels, time) = {shape}."
