"""Read the data of `ExplainedVariance` as tensors, or say which column is at fault."""

import math

import numpy as np
from torch import Tensor

from ..._support.arrays import ArrayLike, first_true
from ..._support.inputs import as_csr, as_data, as_floats, shape_of
from ..._support.labels import Labels, aligned, labels_of
from ..data import read_data, require_dense_fits

_ADVICE = "sum up XᵀX and XᵀY in batches for ExplainedVariance.from_gram, or use fewer columns"


def read_matrix(value: ArrayLike, name: str) -> Tensor:
    """Dense or sparse."""
    matrix = read_data(value, name, _ADVICE)
    shape_of(matrix, name)  # which refuses all but a non-empty matrix
    _require_finite(matrix, name, value)
    return matrix


def read_dense(value: ArrayLike, name: str, length: int, labels: Labels | None) -> Tensor:
    """A vector or a matrix of `length` rows, which are put in the order of `labels`."""
    value = aligned(value, labels, name)
    data = dense(read_data(value, name, _ADVICE), name)
    if data.ndim not in (1, 2) or len(data) != length or 0 in data.shape:
        raise ValueError(
            f"shape mismatch: {name} must have {length} entries or rows, got {tuple(data.shape)}"
        )
    _require_finite(data, name, value)
    return data


def read_sums(value: ArrayLike, name: str, length: int, labels: Labels | None) -> Tensor:
    """A vector of `length` entries. One number will do for a single entry."""
    is_number = np.isscalar(value) or getattr(value, "shape", None) == ()
    sums = read_dense(as_data(value, name)[None] if is_number else value, name, length, labels)
    if sums.ndim != 1:
        raise ValueError(f"{name} must be a vector, got shape {tuple(sums.shape)}")
    return sums


def read_trace(value: ArrayLike, name: str, side: int) -> float:
    """From a square matrix, its diagonal, or the trace itself."""
    entries = as_floats(value, name)
    if entries.shape not in ((), (side,), (side, side)):
        raise ValueError(f"shape mismatch: {name} has {entries.shape}, for {side} targets")
    trace = float((entries.diagonal() if entries.ndim == 2 else entries).sum(dtype=np.float64))
    if not 0 <= trace < math.inf:
        raise ValueError(f"{name} must have a finite trace of at least 0, got {trace}")
    return trace


def dense(matrix: Tensor, name: str) -> Tensor:
    if matrix.is_sparse:
        require_dense_fits(matrix.shape, name, _ADVICE)
    return matrix.to_dense()


def as_columns(targets: Tensor) -> Tensor:
    return targets[:, None] if targets.ndim == 1 else targets


def _require_finite(data: Tensor, name: str, source: ArrayLike) -> None:
    """Unlike `refuse`, this gives the column's name in any kind of table."""
    entries = as_csr(data).tocoo() if data.is_sparse else None
    values = as_floats(data, name) if entries is None else entries.data
    if np.isfinite(values).all():
        return
    first = first_true(~np.isfinite(values))
    what = "NaN" if np.isnan(values[first]) else "an infinite value"
    position = first if entries is None else (entries.row[first], entries.col[first])
    if len(position) == 1:
        raise ValueError(f"{name} has {what} at row {position[0]}")
    row, column = position
    names = labels_of(source, -1)
    label = "" if names is None else f" (labelled {names.values[column]})"
    raise ValueError(f"{name} has {what} at row {row}, column {column}{label}")
