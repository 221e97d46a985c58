"""Serve all rows from the picks, and say what that is worth."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._distributed import OneRank
from .distances import beside, host, paired, squares, take
from .search import EXACT_UP_TO, Index
from .source import Picks, Source

Array = np.ndarray


@dataclass
class Result:
    """The picks in order of position, and what the selector reports of them.

    Attributes:
        served: the weight that each pick serves.
        labels: each row's pick; −1 if a row that is held serves it, or its class has no pick.
    """

    picks: Picks
    served: Array | None
    labels: Array | None
    error: float | None
    value: float
    upper_bound: float | None
    is_approximate: bool = True
    radius: float | None = None
    radius_bound: float | None = None


def serve(
    source: Source, centres: Tensor, classes: Array, reach: int = EXACT_UP_TO, exactly: bool = False
) -> tuple[Array, Array]:
    """Each row's nearest centre of its own class, and the distance; or −1 and its floor.

    `exactly` measures that distance again, free of a matrix product's cancellation.
    """
    owners, distances = np.empty(source.n, np.int64), np.empty(source.n)
    index = Index(centres, classes, source.space.metric, reach)
    for span in source.spans(4):
        points = source.points(span)
        found, least = (part[:, 0] for part in index.search(points, source.tags.classes[span]))
        if exactly and len(centres):
            gaps = paired(points, take(centres, found.clip(0)), source.space.metric)
            least = np.where(found >= 0, gaps, least)
        owners[span], distances[span] = found, least
    return np.where(distances < source.floors, owners, -1), np.minimum(distances, source.floors)


def assess(
    picks: Picks, source: Source, ranks: OneRank, labels: Array | None = None, slack: float = 0.0
) -> Result:
    """`labels` are places in `picks`, if known; `slack` is the distance within merged rows."""
    order, metric, weights = np.argsort(picks.positions), source.space.metric, source.tags.weights
    picks, centres = picks[order], source.placed(picks.raw[order])
    if labels is None:
        labels = serve(source, centres, picks.tags.classes)[0]
    else:
        labels = np.r_[np.argsort(order), -1][labels]
    # A class without a pick has no weight to give, but its rows still have a nearest pick.
    nearest, orphans = labels.copy(), ~np.isin(source.tags.classes, picks.tags.classes)
    if orphans.any() and len(picks):
        alike = source.part(np.flatnonzero(orphans))
        alike.tags.classes = np.zeros(alike.n, np.int64)
        nearest[orphans] = serve(alike, centres, np.zeros(len(picks), np.int64))[0]
    distances, reach, moments = source.floors.copy(), 0.0, np.zeros(centres.shape[1] + 2)
    for span in source.spans():
        points = source.points(span)
        radii = _radii(points, metric)
        reach, sums = (
            max(reach, radii.max()),
            host((points * beside(weights[span, None], points)).sum(0)),
        )
        moments += np.r_[sums, (weights[span] * radii).sum(), weights[span].sum()]
        if len(picks):
            gaps = paired(points, take(centres, nearest[span].clip(0)), metric)
            distances[span] = np.where(nearest[span] >= 0, gaps, distances[span])
    distances[weights == 0], moments = 0, ranks.sum(moments)
    error = float(ranks.sum(np.array([(weights * distances).sum()]))[0]) + slack
    reach, farthest = -ranks.min(-np.array([reach, distances.max(initial=0)]))
    reach, mass = max(reach, _radii(centres, metric).max(initial=0)), moments[-1]
    if metric == "rbf":
        unit = 2 * (moments[-2] + slack - (moments[:-2] ** 2).sum() / mass) / mass or 1.0
        value, bound = ranks.sum(np.array([(weights * np.exp(-distances / unit)).sum()]))[0], mass
    else:  # no two rows are further apart than twice the greatest distance from the centre
        ceiling = {"cosine": 4, "jaccard": 1, "manhattan": 2 * reach}.get(metric, 4 * reach)
        unit = 4 if metric == "cosine" else 1
        value, bound = max(mass * ceiling - error, 0) / unit, mass * ceiling / unit
    served = ranks.sum(np.bincount(labels + 1, weights, len(picks) + 1)[1:] * 1.0)
    radius = as_radius(float(farthest), metric)
    return Result(picks, served, labels, error, float(value), float(bound), radius=radius)


def as_radius(distance: float, metric: str) -> float:
    """A distance as users know the metric: not squared, and 1 − cos for cosines."""
    if metric in ("euclidean", "rbf"):
        return distance**0.5
    return distance / 2 if metric == "cosine" else distance


def _radii(points: Tensor, metric: str) -> Array:
    return host(torch.sum(points.abs(), 1) if metric == "manhattan" else squares(points)) * 1.0
