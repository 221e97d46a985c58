"""Distances between placed points, by matrix products on their device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, Sparse, on_host, spans
from .._support.messages import tick
from .._support.torch_modes import without_autocast
from .metrics import Points, is_squared, squared_lengths

_CACHED_ENTRIES = 2**21  # a block of distances this large stays in the processor's cache
_LEAST_BLOCK_ROWS = 64  # with fewer, a matrix product is inefficient
_LARGE_BLOCK_ENTRIES = 2**22
# `loses_digits` looks at a few rows, and asks for more digits if some of them are blurred.
_SAMPLE_ROWS = 64
_BLURRED_BELOW = 30  # times the rounding error of a row's squared length
_BLURRED_SHARE = 0.05


class Block(NamedTuple):
    """The distances of some points, as `ranking` plus an `offset` for each row.

    The offset does not change which targets are nearest, so a search adds it to those alone.
    """

    ranking: Tensor
    offset: Tensor | float

    def completed(self) -> Tensor:
        """The distances, in the memory of `ranking`."""
        return self.ranking.add_(self.offset).clamp_min_(0)


def _block(points: Tensor, targets: Tensor, target_squares: Tensor, metric: str) -> Block:
    """With "precomputed", a point is its row of distances, followed by its own position."""
    if metric == "precomputed":
        return Block(points[:, targets[:, -1].long()], 0.0)
    with without_autocast(points.device):
        if metric == "manhattan":
            return Block(torch.cdist(points, targets, p=1), 0.0)
        # ‖a − b‖² = (‖b‖² − 2⟨a, b⟩) + ‖a‖²
        squares = squared_lengths(points)[:, None]
        block = Block(torch.addmm(target_squares, points, targets.T, alpha=-2), squares)
    if metric == "jaccard":
        return Block(_jaccard(block.ranking.add_(squares), squares + target_squares), 0.0)
    return block


def _jaccard(differing: Tensor, sizes: Tensor) -> Tensor:
    """From the columns that only one of two sets has, and the sum of the two sets' sizes."""
    twice_the_union = sizes.add_(differing).clamp_min_(1)
    return differing.div_(twice_the_union).mul_(2)


def cached_blocks(points: Tensor, targets: Tensor, metric: str) -> Iterator[tuple[slice, Block]]:
    """The distances of a few points at a time."""
    step = max(_CACHED_ENTRIES // max(len(targets), 1), _LEAST_BLOCK_ROWS)
    target_squares = squared_lengths(targets)
    for span in spans(len(points), step):
        tick()
        yield span, _block(points[span], targets, target_squares, metric)


def distance_matrix(points: Tensor, targets: Tensor, metric: str) -> Array:
    """All distances, on the CPU, for points that are known to keep their digits."""
    matrix = np.empty((len(points), len(targets)), f"f{points.element_size()}")
    for span, block in cached_blocks(points, targets, metric):
        matrix[span] = on_host(block.completed())
    return matrix


def all_distances(points: Points, targets: Points, metric: str) -> Tensor:
    """All distances, as a tensor that has a gradient, for any points: sparse or far from 0 too."""
    if not isinstance(points, Tensor):
        return _sparse_distances(points, targets, metric)
    keeps_graph = points.requires_grad or targets.requires_grad
    if is_squared(metric) and not keeps_graph and loses_digits(points, points.dtype):
        return _by_differences(points, targets).square_()
    distances = _block(points, targets, squared_lengths(targets), metric)
    if not is_squared(metric):
        return distances.ranking
    squared = distances.ranking.add_(distances.offset)
    if points is targets:
        squared.diagonal().zero_()
    return squared.clamp_min_(0)


def all_distances_in_blocks(points: Points, targets: Points, metric: str) -> Iterator[Tensor]:
    """The rows of `all_distances`, a few at a time."""
    for span in spans(points.shape[0], max(_LARGE_BLOCK_ENTRIES // targets.shape[0], 1)):
        yield all_distances(points[span], targets, metric)


def _sparse_distances(points: Sparse, targets: Sparse, metric: str) -> Tensor:
    from sklearn.metrics import pairwise_distances

    pair = sp.csr_matrix(points), sp.csr_matrix(targets)
    if metric == "manhattan":
        return torch.from_numpy(pairwise_distances(*pair, metric="manhattan"))
    squared = torch.from_numpy(pairwise_distances(*pair, metric="euclidean") ** 2)
    if metric == "jaccard":
        return _jaccard(squared, torch.from_numpy(points.sum(1)[:, None] + targets.sum(1)))
    return squared


def paired(points: Tensor, targets: Tensor, metric: str = "euclidean") -> Array:
    """Each point's distance to the target in its own row, free of a product's cancellation."""
    if metric == "precomputed":
        return on_host(points.gather(1, targets[:, -1:].long())[:, 0])
    if metric == "manhattan":
        return on_host((points - targets).abs_().sum(1))
    squared = squared_lengths(points - targets)
    if metric == "jaccard":
        return on_host(_jaccard(squared, squared_lengths(points) + squared_lengths(targets)))
    return on_host(squared)


def loses_digits(points: Tensor, dtype: torch.dtype) -> bool:
    """Whether ‖a‖² + ‖b‖² − 2⟨a, b⟩ in `dtype` would blur the distances between neighbours.

    It does where a part of the rows lies far from the origin, as behind a code for "missing".
    """
    if len(points) < 2:
        return False
    sample = points[:: len(points) // _SAMPLE_ROWS + 1].detach().cpu().double()
    gaps = _by_differences(sample, sample)
    nearest = gaps.masked_fill_(gaps == 0, torch.inf).amin(1)
    blur = _BLURRED_BELOW * torch.finfo(dtype).eps * squared_lengths(sample)
    return bool((nearest.square() < blur).sum() > _BLURRED_SHARE * len(sample))


def _by_differences(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
