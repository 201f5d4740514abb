"""Nearest-neighbour estimators for scikit-learn, over series with or without channels.

>>> KNeighborsClassifier(metric="dtw", window="10%").fit(X, y).predict(unseen)
"""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "dumpydb.sklearn needs scikit-learn: pip install 'dumpydb[sklearn]'", name="sklearn"
    )

from dumpydb.sklearn.predictors import KNeighborsClassifier, KNeighborsRegressor
from dumpydb.sklearn.transformer import KNeighborsTransformer

__all__ = ["KNeighborsClassifier", "KNeighborsRegressor", "KNeighborsTransformer"]

# Saved models name their class's module, and outlive releases.
for _estimator in (KNeighborsClassifier, KNeighborsRegressor, KNeighborsTransformer):
    _estimator.__module__ = __name__
