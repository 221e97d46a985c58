"""Farthest-first, which needs no pass over the rows for each pick, on one rank or several.

A round takes the farthest rows, picks among them for as long as they beat all the others, and then
updates every distance by one matrix product. The picks are those of the plain method.
"""

import numpy as np
import torch

from .._distributed import OneRank
from .._progress import begin_stage
from .distances import beside, between, host, paired, take
from .limits import Limits
from .result import Result, as_radius
from .sample import Sample
from .search import Index
from .tags import Tags, by_key

Array = np.ndarray
_FARTHEST = 1_024


def farthest_first(
    rows: Sample, limits: Limits, metric: str, ranks: OneRank
) -> tuple[Array, Array, Array]:
    """The picks' positions in order; each row's pick among them, or −1; and its distance."""
    begin_stage("picking", 0.9)
    distances, labels = rows.floors.copy(), np.full(len(rows), -1)
    positions, is_open = np.zeros(0, np.int64), rows.tags.weights > 0
    centrality = _centrality(rows, metric)
    while True:
        is_open &= limits.admits(rows.tags) & (distances > 0)
        offer, bar = _offer(rows, np.flatnonzero(is_open), distances, centrality, ranks.size)
        offers = ranks.gather((offer, bar))
        points, places, gaps, central = (
            np.concatenate([o[i] for o, _ in offers]) for i in range(4)
        )
        tags, on_device = Tags.join([o[4] for o, _ in offers]), beside(points, rows.points)
        if not len(places):
            return positions, labels, distances
        if (gaps == np.inf).any():
            new = _first_of_each_class(tags, gaps, central, limits)
        else:
            matrix = between(on_device, on_device, metric)
            new = _pick(matrix, gaps, tags, limits, max(bar for _, bar in offers))
        index = Index(take(on_device, new), tags.classes[new], metric, len(new))
        owners, least = (found[:, 0] for found in index.search(rows.points, rows.tags.classes))
        labels = np.where(least < distances, len(positions) + owners, labels)
        distances, limits = np.minimum(distances, least), limits.after(tags[new])
        for order, at in enumerate(np.searchsorted(rows.positions, places[new]), len(positions)):
            if at < len(rows) and rows.positions[at] == places[new[order - len(positions)]]:
                labels[at], distances[at] = order, 0  # a product may leave a rounding error
        positions = np.r_[positions, places[new]]


def _centrality(rows: Sample, metric: str) -> Array:
    """Less is nearer the middle of all rows."""
    if metric == "precomputed":
        return host(rows.points[:, :-1].amax(1))
    blocks = rows.points.split(2**15)
    return np.concatenate([paired(block, torch.zeros_like(block), "euclidean") for block in blocks])


def _offer(
    rows: Sample, at: Array, distances: Array, centrality: Array, ranks: int
) -> tuple[tuple[Array, Array, Array, Array, Tags], float]:
    """This rank's farthest open rows, and the greatest distance among the rest."""
    size, bar = max(_FARTHEST // ranks, 16), -np.inf
    if len(unserved := at[distances[at] == np.inf]):
        classes = by_key(rows.tags.classes[unserved])
        at = np.array([unserved[own[centrality[unserved[own]].argmin()]] for _, own in classes])
    elif len(at) > size:
        order = np.argpartition(-distances[at], size)
        at, bar = np.sort(at[order[:size]]), distances[at[order[size]]]
    points = host(take(rows.points, at))
    return (points, rows.positions[at], distances[at], centrality[at], rows.tags[at]), bar


def _first_of_each_class(tags: Tags, gaps: Array, centrality: Array, limits: Limits) -> Array:
    at = np.flatnonzero(gaps == np.inf)
    at = np.array([at[own[centrality[at[own]].argmin()]] for _, own in by_key(tags.classes[at])])
    return at[limits.in_order(tags[at])]


def _pick(matrix: Array, gaps: Array, tags: Tags, limits: Limits, bar: float) -> Array:
    total, quotas = limits.as_arrays()
    picks, gaps = [], gaps.copy()
    if len(quotas) > 1:
        matrix[tags.classes[:, None] != tags.classes] = np.inf
    while gaps[j := int(gaps.argmax())] >= bar and gaps[j] > 0:
        if tags.costs[j] <= total[0] and quotas[tags.classes[j]] >= 1:
            picks.append(j)
            total[0] -= tags.costs[j]
            quotas[tags.classes[j]] -= 1
            np.minimum(gaps, matrix[j], out=gaps)
        gaps[j] = 0
    return np.array(picks, np.int64)


def with_radius(result: Result, proven: float | None, metric: str) -> Result:
    """Report the radius as the value. No choice has less than half of the `proven` radius.

    The picks and the farthest row are all that far apart, so two of them must share a centre.
    """
    assert result.radius is not None
    halved = 0.25 if metric == "cosine" else 0.5  # 1 − cos is half a squared distance
    result.radius_bound = None if proven is None else halved * proven
    result.value = -result.radius
    result.upper_bound = None if result.radius_bound is None else -result.radius_bound
    return result


def proven_radius(
    rows: Sample, distances: Array, limits: Limits, metric: str, ranks: OneRank
) -> float | None:
    """The distance that `with_radius` may halve; None where the argument does not hold."""
    is_counted = rows.tags.weights > 0
    farthest = -ranks.min(-np.array([distances[is_counted].max(initial=0)]))[0]
    if limits.has_costs or metric == "precomputed" or farthest == np.inf:
        return None
    return as_radius(float(farthest), metric)
