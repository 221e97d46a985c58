"""Read the feature matrices of `from_features`, and place their rows for a metric."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import ArrayLike, Points, Sparse, like, to_numpy, working_dtype
from .._support.inputs import as_csr, as_data, is_sparse, refuse, refuse_entries, shape_of
from .._support.labels import aligned, labels_of
from .._support.shapes import Argument, require_one_batch, sizes
from .._support.torch_modes import is_free_to_read, without_autocast
from ..distances.metrics import with_zero_rows_apart
from ..distances.pairwise import are_plain_matrices
from .padding import read_mask, zero_padding

_DENSIFY_UP_TO = 2**25  # entries; a larger sparse matrix stays sparse
_CENTRE_SAMPLE = 64  # rows, whose median is near enough to that of all


class Features(NamedTuple):
    points: dict[str, Points]  # by name, with zeros for padding
    masks: dict[str, Tensor]  # by the names of the matrices that have one
    batched: tuple[Argument, ...]  # the arguments that have leading dimensions


def read_features(
    metric: str, mask: ArrayLike = None, served_mask: ArrayLike = None, **matrices: ArrayLike
) -> Features:
    """The matrices that are not None, with their columns in the order of the first one's.

    They become tensors, or CSR matrices if tensors would be too large. One problem's are float64
    on the CPU. For cosines, rows have length 1.
    """
    if isinstance(matrices.get("given"), (list, tuple)) and not matrices["given"]:
        del matrices["given"]  # an empty list has no columns to check
    present = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    first = present["features"]
    count, width = shape_of(first, "features", batch=True)
    for name, matrix in present.items():
        own_width = shape_of(matrix, name, empty=name == "given", batch=True).width
        if own_width != width:
            raise ValueError(
                f"shape mismatch: {name} has {own_width} columns, not {width}: its shape is "
                f"{tuple(np.shape(matrix))}, and that of features {tuple(np.shape(first))}"
            )
    present = {name: aligned(m, labels_of(first, -1), name, axis=-1) for name, m in present.items()}
    has_mask = mask is not None or served_mask is not None
    if is_sparse(first) and count * width > _DENSIFY_UP_TO and not has_mask:
        sparse = {name: _read_sparse(matrix, name, metric) for name, matrix in present.items()}
        return Features(sparse, {}, ())

    points = {name: as_data(matrix, name) for name, matrix in present.items()}
    masks, batched = _read_masks(points, aligned(mask, labels_of(first), "mask"), served_mask)
    points = {name: zero_padding(rows, masks.get(name), -2) for name, rows in points.items()}
    is_one = are_plain_matrices(*points.values())
    points = {name: _prepared(rows, name, metric, is_one) for name, rows in points.items()}
    points = {name: like(rows, points["features"]) for name, rows in points.items()}
    return Features(points, masks, batched)


def _read_masks(
    points: dict[str, Tensor], mask: ArrayLike, served_mask: ArrayLike
) -> tuple[dict[str, Tensor], tuple[Argument, ...]]:
    """The last two fields of `Features`, once all leading dimensions are known to fit."""
    if served_mask is not None and "served" not in points:
        raise ValueError("served_mask needs served; without that, mask covers the rows too")
    arguments = {name: Argument(name, sizes(rows), 2) for name, rows in points.items()}
    masks = {}
    for owner, name, value in (("features", "mask", mask), ("served", "served_mask", served_mask)):
        marks = None if value is None else read_mask(value, name, arguments[owner], -2)
        if marks is not None:
            masks[owner] = marks.to(points["features"].device)
            arguments[name] = Argument(name, sizes(marks), 1)
    require_one_batch(*arguments.values())
    return masks, tuple(argument for argument in arguments.values() if argument.leading())


def _prepared(points: Tensor, name: str, metric: str, is_one_problem: bool) -> Tensor:
    points = points.to(torch.float64 if is_one_problem and points.is_cpu else working_dtype(points))
    if (is_one_problem or is_free_to_read(points)) and not points.detach().sum().isfinite():
        refuse(~np.isfinite(to_numpy(points)), name, "NaN or inf")
    if metric != "cosine":
        return points
    lengths = torch.linalg.vector_norm(points, dim=-1, keepdim=True)
    return points / torch.where(lengths > 0, lengths, 1)  # so that a zero row has a gradient


def _read_sparse(matrix: ArrayLike, name: str, metric: str) -> Sparse:
    from sklearn.preprocessing import normalize

    points = as_csr(matrix if is_sparse(matrix) else as_data(matrix, name))
    refuse_entries(points, ~np.isfinite(points.data), name, "NaN or inf")
    return sp.csr_array(normalize(points)) if metric == "cosine" and points.shape[0] else points


def for_distances(features: Features, metric: str) -> dict[str, Points]:
    """The same rows, placed as `distances` expects them for the metric."""
    points = features.points
    if metric == "jaccard":
        return {name: _as_sets(rows) for name, rows in points.items()}
    if metric == "cosine":
        return {name: with_zero_rows_apart(rows) for name, rows in points.items()}
    if not isinstance(points["features"], Tensor):
        return points
    centre = _centre(points["features"].detach(), features.masks.get("features"))
    return {name: rows - centre for name, rows in points.items()}


def _centre(rows: Tensor, mask: Tensor | None) -> Tensor:
    """An offset would cost the squared distances their digits, and an outlier would move a mean."""
    if mask is not None:  # the first real row
        is_first = mask & (mask.cumsum(-1) == 1)
        with without_autocast(rows.device):
            return is_first.to(rows.dtype).unsqueeze(-2) @ rows
    if not are_plain_matrices(rows):
        return rows[..., :1, :]
    sample = rows[:: max(len(rows) // _CENTRE_SAMPLE, 1)].cpu()
    return sample.median(dim=0).values.to(rows)


def _as_sets(rows: Points) -> Points:
    return (rows != 0).to(rows) if isinstance(rows, Tensor) else (rows != 0) * 1.0
