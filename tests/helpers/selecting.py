"""Shorthands for the tests of `SubsetSelector`."""

import numpy as np
from scipy.spatial import KDTree

import torch_boost as tb


def selector(*budget, **options):
    return tb.SubsetSelector(*budget, **{"effort": 0.1, "random_state": 0, **options})


def gaps(X, rows):
    """Each row's distance to the nearest of `rows`, from differences in double precision."""
    return KDTree(np.asarray(rows, float)).query(np.asarray(X, float))[0]


def error(X, rows):
    return np.square(gaps(X, rows)).sum()


def stream(chosen, X, y=None):
    for at in np.array_split(np.arange(X.shape[0]), 5):
        chosen.partial_fit(X[at], None if y is None else y[at])
    return chosen
