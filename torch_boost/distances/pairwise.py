"""Distances between placed points, on their device.

A matrix product is quick, but ‖a‖² + ‖b‖² − 2⟨a, b⟩ has a rounding error that grows with ‖a‖². So
a distance that is small beside that error is measured again, from the difference a − b.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, Points, Sparse, on_host, spans, take, to_device_of
from .._support.indexing import diagonal_of
from .._support.messages import tick
from .._support.torch_modes import in_full_precision, is_eager, without_autocast
from . import sparse
from .metrics import entries_per_row, from_origin, is_squared, squared_lengths, widened

_CACHED_ENTRIES = 2**21  # a block of distances this large stays in the processor's cache
_LEAST_BLOCK_ROWS = 64  # with fewer, a matrix product is inefficient
_LARGE_BLOCK_ENTRIES = 2**22
ROUNDINGS = 8  # times eps·‖a‖², about the most that a product loses
TRUSTED = 1_000  # a distance of so many rounding errors is exact enough


class Block(NamedTuple):
    """The distances of some points, as `ranking` plus a column of `offsets`.

    The offsets do not change which targets are nearest, so a search adds them to those alone. They
    are the points' own sizes, or zeros where nothing cancels.
    """

    ranking: Tensor
    offsets: Tensor

    @classmethod
    def exact(cls, distances: Tensor) -> "Block":
        return cls(distances, distances.new_zeros(len(distances), 1))

    @property
    def errors(self) -> Tensor:
        """A column of how far rounding may have moved each point's distances."""
        return self.offsets * (ROUNDINGS * torch.finfo(self.offsets.dtype).eps)


def _measurer(targets: Points, metric: str) -> Callable[[Points], Block]:
    """A function from points to their distances, with the work on the targets done once."""
    if not isinstance(targets, Tensor):
        sizes = sparse.sizes(targets, metric)
        return partial(_sparse_block, by_column=targets.T.tocsr(), sizes=sizes, metric=metric)
    return partial(_dense_block, targets=targets, sizes=squared_lengths(targets), metric=metric)


def _dense_block(points: Tensor, targets: Tensor, sizes: Tensor, metric: str) -> Block:
    """With "precomputed", a point is its row of distances, followed by its own position."""
    if metric == "precomputed":
        return Block.exact(points[:, targets[:, -1].long()])
    with in_full_precision(points.device):
        if metric == "manhattan":
            return Block.exact(torch.cdist(points, targets, p=1))
        # ‖a − b‖² = (‖b‖² − 2⟨a, b⟩) + ‖a‖²
        ranking = torch.addmm(sizes, points, targets.T, alpha=-2)
        block = Block(ranking, squared_lengths(points)[:, None])
    return _between_sets(block, sizes) if metric == "jaccard" else block


def _sparse_block(points: Sparse, by_column: Sparse, sizes: Array, metric: str) -> Block:
    ranking = torch.from_numpy(sparse.less_overlaps(points, by_column, sizes, metric))
    block = Block(ranking, torch.from_numpy(sparse.sizes(points, metric)[:, None]))
    return _between_sets(block, torch.from_numpy(sizes)) if metric == "jaccard" else block


def _between_sets(squared: Block, target_sizes: Tensor) -> Block:
    """The Jaccard distances of 0/1 rows, from their squared ones."""
    differing = squared.ranking.add_(squared.offsets)
    return Block.exact(_jaccard(differing, squared.offsets + target_sizes))


def _jaccard(differing: Tensor, sizes: Tensor) -> Tensor:
    """From the columns that only one of two sets has, and the sum of the two sets' sizes."""
    twice_the_union = sizes.add_(differing).clamp_min_(1)
    return differing.div_(twice_the_union).mul_(2)


def quick_blocks(points: Points, targets: Points, metric: str) -> Iterator[tuple[slice, Block]]:
    """The distances of a few points at a time. Dense products are always in float32."""

    def narrowed(rows: Points) -> Points:
        return rows.float() if isinstance(rows, Tensor) and is_squared(metric) else rows

    measure = _measurer(narrowed(targets), metric)
    step = max(_CACHED_ENTRIES // max(targets.shape[0], 1), _LEAST_BLOCK_ROWS)
    for span in spans(points.shape[0], step):
        tick()
        yield span, measure(narrowed(points[span]))


def are_plain_matrices(*matrices: Points) -> bool:
    """Whether they are one problem's, outside torch's tools, so that their values may be read."""
    return is_eager() and all(matrix.ndim == 2 for matrix in matrices)


def all_distances(points: Points, targets: Points, metric: str) -> Tensor:
    """All distances, in the points' dtype. Tensors get gradients, and may be batches."""
    if isinstance(points, Tensor):
        has_graph = torch.is_grad_enabled() and (points.requires_grad or targets.requires_grad)
        if has_graph or not are_plain_matrices(points, targets):
            return _in_torch(points, targets, metric)
    block = _measurer(targets, metric)(points)
    if not is_squared(metric) and isinstance(points, Tensor):
        return block.ranking
    distances = block.ranking.add_(block.offsets)
    for span in spans(len(distances), max(_LARGE_BLOCK_ENTRIES // max(targets.shape[0], 1), 1)):
        rows, columns = (distances[span] < TRUSTED * block.errors[span]).nonzero(as_tuple=True)
        exact = between(points, span.start + on_host(rows), targets, on_host(columns), metric)
        distances[span][rows, columns] = to_device_of(exact, distances)
    return distances


def _in_torch(points: Tensor, targets: Tensor, metric: str) -> Tensor:
    """Nothing is measured again, as autograd would hold the difference of every near pair."""
    if metric == "manhattan":
        return torch.cdist(points, targets, p=1)
    precision = in_full_precision if is_eager() else without_autocast  # a graph can set no more
    with precision(points.device):
        products = points @ targets.mT
    if points is targets:  # so that a point is at exactly 0 from itself
        own = others = diagonal_of(products)
    else:
        own, others = points.square().sum(-1), targets.square().sum(-1)
    sizes = own.unsqueeze(-1) + others.unsqueeze(-2)
    squared = torch.add(sizes, products, alpha=-2).relu_()
    return _jaccard(squared, sizes) if metric == "jaccard" else squared


def all_distances_in_blocks(points: Points, targets: Points, metric: str) -> Iterator[Tensor]:
    """The rows of `all_distances`, a few at a time."""
    for span in spans(points.shape[0], max(_LARGE_BLOCK_ENTRIES // targets.shape[0], 1)):
        tick()
        yield all_distances(points[span], targets, metric)


def distance_matrix(points: Points, targets: Points, metric: str) -> Array:
    """All distances, on the CPU."""
    return on_host(all_distances(widened(points, metric), widened(targets, metric), metric))


def paired(points: Points, targets: Points, metric: str = "euclidean") -> Array:
    """Each point's distance to the target in its own row, from their difference."""
    if metric == "precomputed":
        return on_host(points.gather(1, targets[:, -1:].long())[:, 0])
    distances = from_origin(points - targets, metric)
    if metric != "jaccard":
        return distances
    sizes = from_origin(points) + from_origin(targets)
    return _jaccard(torch.from_numpy(distances), torch.from_numpy(sizes)).numpy()


def between(points: Points, rows: Array, targets: Points, places: Array, metric: str) -> Array:
    """`paired`, for the points at `rows` and the targets at `places`, a few at a time."""
    distances = np.empty(len(rows))
    for span in spans(len(rows), max(_CACHED_ENTRIES // entries_per_row(points), 1)):
        distances[span] = paired(take(points, rows[span]), take(targets, places[span]), metric)
    return distances
