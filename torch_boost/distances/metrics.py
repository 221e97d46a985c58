"""What the metrics mean.

Rows are first placed as points, so that "euclidean", "rbf" and "cosine" all use the squared
Euclidean distance: for cosines, between unit rows. "manhattan" and "jaccard" are not squared.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import (
    Array,
    Matrix,
    Points,
    on_host,
    quotient,
    spans,
    to_device_of,
    wide_dtype,
)
from .._support.distributed import Ranks
from . import sparse

METRICS = ("euclidean", "cosine", "rbf", "manhattan", "jaccard")
LARGEST_COSINE_DISTANCE = 4  # between unit rows, d² = 2 − 2·cos
# A zero row has no direction. This, in one more column, puts it at that distance from unit rows.
ZERO_ROW_HEIGHT = 3**0.5
_ROWS_AT_A_TIME = 2**15  # so that no second copy of all the points is made


def is_squared(metric: str) -> bool:
    return metric in ("euclidean", "rbf", "cosine")


def unsquared(distances: Array, metric: str) -> Array:
    """The distances in the form that keeps the triangle inequality."""
    return np.sqrt(distances) if is_squared(metric) else distances


def as_radius(distance: float, metric: str) -> float:
    """A distance as users know the metric: not squared, and 1 − cos for cosines."""
    if metric == "cosine":
        return distance / 2
    return distance**0.5 if is_squared(metric) else distance


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1, or of zeros. They are shrunk first, so that no square overflows."""
    rows = quotient(rows, rows.abs().amax(-1, keepdim=True))
    return quotient(rows, rows.norm(dim=-1, keepdim=True))


def with_zero_rows_apart(rows: Points) -> Points:
    """Unit rows with one more column, in which only a zero row has an entry."""
    if isinstance(rows, Tensor):
        is_zero = ~rows.any(dim=-1, keepdim=True)
        return torch.cat([rows, ZERO_ROW_HEIGHT * is_zero.to(rows)], dim=-1)
    is_zero = np.diff(rows.indptr)[:, None] == 0
    return sp.hstack([rows, ZERO_ROW_HEIGHT * is_zero], format="csr")


def entries_per_row(points: Points) -> int:
    """How many a row holds in memory."""
    if isinstance(points, Tensor):
        return points.shape[1]
    return points.nnz // max(points.shape[0], 1) + 1


def squared_lengths(points: Tensor) -> Tensor:
    if points.is_cpu and not points.requires_grad:  # NumPy needs no copy of the points
        return torch.from_numpy(np.einsum("ij,ij->i", points.numpy(), points.numpy()))
    return points.square().sum(1)


def from_origin(points: Points, metric: str = "euclidean") -> Array:
    """Each point's Manhattan distance from 0 under that metric, and otherwise its squared one."""
    if not isinstance(points, Tensor):
        return sparse.sizes(points, metric)

    def measure(block: Tensor) -> Tensor:
        return block.abs().sum(1) if metric == "manhattan" else squared_lengths(block)

    return np.concatenate([on_host(measure(block)) for block in points.split(_ROWS_AT_A_TIME)])


def group_sums(points: Points, weights: Array, groups: Array, count: int) -> Matrix:
    """The weighted sum of the rows of each of `count` groups, on the CPU."""
    if not isinstance(points, Tensor):
        n = len(groups)
        return sp.csr_array((weights, (groups, np.arange(n))), (count, n)) @ points
    sums = points.new_zeros(count, points.shape[1])
    for span in spans(len(points), _ROWS_AT_A_TIME):
        weighted = points[span] * to_device_of(weights[span, None], points)
        sums.index_add_(0, to_device_of(groups[span], points), weighted)
    return on_host(sums)


def widened(points: Points, metric: str = "euclidean") -> Points:
    """In float64 if the device has it, and if the metric takes products, which cancel."""
    by_products = isinstance(points, Tensor) and is_squared(metric)
    return points.to(wide_dtype(points.device)) if by_products else points


def rbf_scale(blocks: Iterable[tuple[Points, Array]], ranks: Ranks, within: float = 0.0) -> float:
    """The s of exp(−d² / s): the mean d² between two rows, which is twice their variance.

    Args:
        blocks: this rank's points, each block with its weights.
        within: the weighted d² from merged rows to the points that stand for them.
    """
    # Σ w·x for each column, then Σ w·‖x‖², then Σ w. A single 0 can be added to any number of
    # those, which a rank without rows does not know.
    moments = np.zeros(1)
    for points, weights in blocks:
        for span in spans(len(weights), _ROWS_AT_A_TIME):
            rows, shares = on_host(widened(points[span])), weights[span]
            squares = shares @ (rows * rows).sum(1)
            moments = moments + np.r_[shares @ rows, squares, shares.sum()]
    *sums, squares, mass = sum(ranks.gather(moments), np.zeros(1))
    variance = (squares + within - np.square(sums).sum() / mass) / mass
    return 2 * variance or 1.0
