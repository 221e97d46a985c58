"""Rows in the user's own containers: lists, arrays, tensors, tables and files."""

from numbers import Real

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.inputs import as_csr, as_floats, is_sparse
from .._support.labels import is_pandas
from .._support.tables import holds_vectors, is_foreign, rows_at, unpacked
from .source import read_rows


def as_rows(X: ArrayLike) -> ArrayLike:
    """A column of vectors as a matrix, and anything else as it is."""
    return unpacked(X, "X") if holds_vectors(X) else X


def take_alike(X: ArrayLike, at: Array) -> ArrayLike:
    """The rows at these positions, in the type of X."""
    if isinstance(X, list | tuple):
        return [X[index] for index in at]
    if is_foreign(X):
        return rows_at(X, at)
    if is_pandas(X):
        return X.iloc[at]
    if hasattr(X, "chunks"):  # on disk
        return read_rows(X, at)
    if sp.issparse(X):
        return X.tocsr()[at]
    return (X if hasattr(X, "__getitem__") else np.asarray(X))[at]


def take_as_matrix(X: ArrayLike, at: Array) -> Matrix:
    if is_sparse(X):
        return as_csr(X)[at]
    if isinstance(X, Tensor):
        return as_floats(read_rows(X, at), "X")
    if is_pandas(X) or is_foreign(X):
        rows = X.iloc[at].to_numpy() if is_pandas(X) else unpacked(rows_at(X, at), "X")
    else:
        rows = read_rows(X if hasattr(X, "chunks") else np.asarray(X), at)
    holds_python_numbers = rows.dtype == object and all(isinstance(c, Real) for c in rows.flat)
    return rows.astype(np.float64) if holds_python_numbers else rows
