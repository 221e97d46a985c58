"""Each point's nearest targets, found exactly."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import (
    LEAST_SQUARE,
    Array,
    Points,
    like,
    on_host,
    spans,
    take,
)
from .metrics import from_origin, is_squared, widened
from .pairwise import ROUNDINGS, TRUSTED, Block, all_distances_in_blocks, between, quick_blocks

_BLURRED = 30  # rounding errors; neighbours that all lie within so many may be the wrong ones
_SEARCH_PAIRS = 2**25  # between two returns to Python, where Ctrl-C is heard
_LEAST_SEARCH_ROWS = 1024
_TREE_COLUMNS = 15  # scikit-learn's own limit, beyond which a tree is slower than products


class Nearest(NamedTuple):
    """For each point, the places of its nearest targets, and its distances to them."""

    places: Array
    distances: Array

    def first(self) -> "Nearest":
        """The first column of each, as vectors: the answer of a search for one target."""
        return Nearest(self.places[:, 0], self.distances[:, 0])


def nearest(points: Points, targets: Points, count: int = 1, metric: str = "euclidean") -> Nearest:
    """Each point's `count` nearest targets, in no order, by comparing it with all of them.

    Quick products decide, but for the points that their rounding leaves in doubt.
    """
    n, count = points.shape[0], min(count, targets.shape[0])
    places = np.empty((n, count), np.int32)
    distances = np.empty((n, count), f"f{points.dtype.itemsize}")
    errors, margins = np.empty((2, n, 1))  # an answer is sure if its margin exceeds its error
    for span, block in quick_blocks(points, targets, metric):
        errors[span] = on_host(block.errors)
        found, margins[span] = _best(block) if count == 1 else _best_few(block, count)
        places[span], distances[span] = found

    if is_squared(metric):
        has_margin = (margins > errors + LEAST_SQUARE)[:, 0]
        is_finite = np.isfinite(distances).all(axis=1)
        doubtful = np.flatnonzero(~(has_margin & is_finite))
        if len(doubtful):
            wide = widened(take(points, doubtful), metric), widened(targets, metric)
            places[doubtful], distances[doubtful] = _slowly(*wide, count, metric)
            errors[doubtful] = 0
    rows, ranks = np.nonzero(distances < TRUSTED * errors)
    distances[rows, ranks] = between(points, rows, targets, places[rows, ranks], metric)
    return Nearest(places, distances)


def _best(block: Block) -> tuple[Nearest, Array]:
    """Each point's nearest target, and how much farther the next is."""
    ranking = block.ranking
    if ranking.is_cpu:  # NumPy's is several times as fast
        places = torch.from_numpy(ranking.numpy().argmin(1))[:, None]
    else:
        places = ranking.argmin(1, keepdim=True)
    least = ranking.gather(1, places)
    runner_up = ranking.scatter_(1, places, torch.inf).amin(1, keepdim=True)
    return Nearest(on_host(places), on_host(least + block.offsets)), on_host(runner_up - least)


def _best_few(block: Block, count: int) -> tuple[Nearest, Array]:
    """Each point's nearest targets, and a small part of how far they reach."""
    least, places = block.ranking.topk(count, largest=False, sorted=False)
    distances = least + block.offsets
    margins = distances.amax(1, keepdim=True) / _BLURRED
    return Nearest(on_host(places), on_host(distances)), on_host(margins)


def _slowly(points: Points, targets: Points, count: int, metric: str) -> Nearest:
    """From exact distances. Of equally near targets, a search for one finds the first."""
    places, distances = [], []
    for block in all_distances_in_blocks(points, targets, metric):
        found = block.min(1, keepdim=True) if count == 1 else block.topk(count, largest=False)
        places.append(on_host(found.indices))
        distances.append(on_host(found.values))
    return Nearest(np.concatenate(places), np.concatenate(distances))


def nearest_with_gradient(
    points: Points, targets: Points, count: int, metric: str
) -> tuple[Array, Tensor]:
    """Like `nearest`, for the points of `all_distances`: the places, and a tensor of distances."""
    if metric == "jaccard":  # which scikit-learn's search lacks for sparse rows
        blocks = all_distances_in_blocks(points, targets, metric)
        found = [block.topk(count, largest=False) for block in blocks]
        indices = torch.cat([part.indices for part in found])
        return on_host(indices), torch.cat([part.values for part in found])
    power = 1 if metric == "manhattan" else 2
    places, lengths = _search(points, targets, count, power)
    distances = torch.from_numpy(lengths**power)
    if not isinstance(points, Tensor):
        return places, distances
    indices = torch.from_numpy(places).to(points.device)
    return places, _WithGradient.apply(points, targets, indices, like(distances, points), power)


def _search(points: Points, targets: Points, count: int, power: int) -> Nearest:
    """By scikit-learn, on the CPU in float64. Its distances are not squared."""
    from sklearn.neighbors import NearestNeighbors

    def plain(rows: Points) -> Points:
        return rows.detach().cpu().double() if isinstance(rows, Tensor) else rows

    queries, known, n = plain(points), plain(targets), points.shape[0]
    has_tree = isinstance(points, Tensor) and points.shape[1] <= _TREE_COLUMNS
    algorithm = "kd_tree" if has_tree else "brute"
    threads = torch.get_num_threads()
    search = NearestNeighbors(n_neighbors=count, algorithm=algorithm, p=power, n_jobs=threads)
    search.fit(on_host(known))
    step = max(_SEARCH_PAIRS // targets.shape[0], _LEAST_SEARCH_ROWS)
    found = [search.kneighbors(on_host(queries[span])) for span in spans(n, step)]
    lengths, places = map(np.concatenate, zip(*found))

    if power == 2 and not has_tree:  # only that search takes products
        errors = ROUNDINGS * np.finfo(np.float64).eps * from_origin(queries)
        doubtful = np.flatnonzero(lengths[:, -1] ** 2 < TRUSTED * errors)
        if len(doubtful):
            exact = _slowly(take(queries, doubtful), known, count, "euclidean")
            places[doubtful], lengths[doubtful] = exact.places, np.sqrt(exact.distances)
    if points is targets:
        # A row is its own nearest, but its copies may have crowded it out, or rounding moved it.
        is_self = places == np.arange(n)[:, None]
        is_self[~is_self.any(axis=1), -1] = True
        lengths[is_self] = 0
        places[is_self] = np.arange(n)
    return Nearest(places, lengths)


class _WithGradient(torch.autograd.Function):
    """Gives known distances their gradient a neighbour at a time, so nothing is n × k × d."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, targets: Tensor, places: Tensor, known: Tensor, power: int
    ) -> Tensor:
        ctx.save_for_backward(points, targets, places)
        ctx.power = power
        return known.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        points, targets, places = ctx.saved_tensors
        for_points, for_targets = torch.zeros_like(points), torch.zeros_like(targets)
        for column, weight in zip(places.T, grad.T):
            gap = points - targets[column]
            slope = weight[:, None] * (gap.sign() if ctx.power == 1 else 2 * gap)
            for_points = for_points + slope
            for_targets = for_targets.index_add(0, column, slope, alpha=-1)
        return for_points, for_targets, None, None, None
