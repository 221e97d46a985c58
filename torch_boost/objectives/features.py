"""Read the feature matrices of `from_features`, and place their rows for a metric."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import ArrayLike, Points, Sparse, like, to_numpy, working_dtype
from .._support.inputs import as_csr, as_data, is_sparse, refuse, refuse_entries, shape_of
from .._support.labels import aligned, labels_of
from ..distances.metrics import with_zero_rows_apart

_DENSIFY_UP_TO = 2**25  # entries; a larger sparse matrix stays sparse
_CENTRE_SAMPLE = 64  # rows, whose median is near enough to that of all


def read_features(metric: str, **matrices: ArrayLike) -> dict[str, Points]:
    """The matrices that are not None, with their columns in the order of the first one's.

    They become tensors, which on the CPU are float64, or CSR matrices if tensors would be too
    large. For cosines, rows have length 1.
    """
    if isinstance(matrices.get("given"), list | tuple) and not matrices["given"]:
        del matrices["given"]  # an empty list has no columns to check
    present = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    first_name, first = next(iter(present.items()))
    count, width = shape_of(first, first_name)
    stay_sparse = is_sparse(first) and count * width > _DENSIFY_UP_TO
    read = _read_sparse if stay_sparse else _read_dense
    points: dict[str, Points] = {}
    for name, matrix in present.items():
        own_width = shape_of(matrix, name, empty=name == "given").width
        if own_width != width:
            raise ValueError(f"shape mismatch: {name} has {own_width} columns, not {width}")
        points[name] = read(aligned(matrix, labels_of(first, -1), name, axis=-1), name, metric)
    if stay_sparse:
        return points
    return {name: like(rows, points[first_name]) for name, rows in points.items()}


def _read_dense(matrix: ArrayLike, name: str, metric: str) -> Tensor:
    points = as_data(matrix, name)
    points = points.double() if points.is_cpu else points.to(working_dtype(points))
    if not points.detach().sum().isfinite():
        refuse(~np.isfinite(to_numpy(points)), name, "NaN or inf")
    if metric != "cosine":
        return points
    lengths = points.norm(dim=1, keepdim=True)
    return points / torch.where(lengths > 0, lengths, 1)  # so that a zero row has a gradient


def _read_sparse(matrix: ArrayLike, name: str, metric: str) -> Sparse:
    from sklearn.preprocessing import normalize

    points = as_csr(matrix if is_sparse(matrix) else as_data(matrix, name))
    refuse_entries(points, ~np.isfinite(points.data), name, "NaN or inf")
    return sp.csr_array(normalize(points)) if metric == "cosine" and points.shape[0] else points


def for_distances(points: dict[str, Points], metric: str) -> dict[str, Points]:
    """The same rows, placed as `distances` expects them for the metric."""
    if metric == "jaccard":
        return {name: _as_sets(rows) for name, rows in points.items()}
    if metric == "cosine":
        return {name: with_zero_rows_apart(rows) for name, rows in points.items()}
    first = next(iter(points.values()))
    if not isinstance(first, Tensor):
        return points
    # An offset would cost the squared distances their digits, and an outlier would move a mean.
    sample = first[:: max(len(first) // _CENTRE_SAMPLE, 1)].detach().cpu()
    centre = sample.median(dim=0).values.to(first)
    return {name: rows - centre for name, rows in points.items()}


def _as_sets(rows: Points) -> Points:
    return (rows != 0).to(rows) if isinstance(rows, Tensor) else (rows != 0) * 1.0
