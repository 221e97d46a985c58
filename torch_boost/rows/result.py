"""Serve all rows from the picks, and say what that is worth."""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import Array, Points, take
from .._support.distributed import Ranks
from ..distances.metrics import LARGEST_COSINE_DISTANCE, as_radius, from_origin, rbf_scale
from ..distances.nearest import Nearest
from ..distances.pairwise import paired
from .search import EXACT_UP_TO, Index
from .source import Picks, Source

_SERVED_BLOCKS = 16  # at a time, so that each cell of an index gets enough rows for a quick product


@dataclass
class Outcome:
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
    source: Source, centres: Points, classes: Array, reach: int = EXACT_UP_TO, exactly: bool = False
) -> Nearest:
    """Each row's nearest centre of its own class; or −1, where a held row is as near.

    `exactly` measures that distance again, free of a matrix product's cancellation.
    """
    places, distances = np.empty(source.n, np.int64), np.empty(source.n)
    metric, held = source.space.metric, source.held_distances
    index = Index(centres, classes, metric, reach)
    for span in source.spans(_SERVED_BLOCKS):
        points = source.points(span)
        found = index.search(points, source.tags.classes[span]).first()
        places[span], distances[span] = found
        if exactly and centres.shape[0]:
            measured = paired(points, take(centres, found.places.clip(0)), metric)
            distances[span] = np.where(found.places >= 0, measured, found.distances)
    return Nearest(np.where(distances < held, places, -1), np.minimum(distances, held))


def assess(
    picks: Picks, source: Source, ranks: Ranks, servers: Array | None = None, within: float = 0.0
) -> Outcome:
    """Serve the rows of all ranks.

    Args:
        servers: the position of each row's pick, or −1, if that is known already.
        within: the weighted distance from merged rows to the rows that stand for them here.
    """
    metric, weights = source.space.metric, source.tags.weights
    picks = picks[np.argsort(picks.positions)]
    centres = source.as_points(picks.raw)
    if servers is None:
        labels = serve(source, centres, picks.tags.classes).places
    else:
        labels = np.where(servers >= 0, np.searchsorted(picks.positions, servers), -1)
    distances, extent = _measure(source, centres, _with_orphans(labels, source, picks, centres))
    error = ranks.total((weights * distances).sum()) + within
    mass = ranks.total(weights.sum())

    if metric == "rbf":
        blocks = ((source.points(span), weights[span]) for span in source.spans())
        similarities = np.exp(-distances / rbf_scale(blocks, ranks, within))
        value, bound = ranks.total((weights * similarities).sum()), mass
    elif metric == "cosine":
        value, bound = cosine_value(error, mass), mass
    else:  # similarity is measured down from a ceiling on the distances
        extent = max(ranks.largest(extent), float(from_origin(centres, metric).max(initial=0)))
        bound = mass * _ceiling(extent, metric)
        value = max(bound - error, 0.0)
    served = ranks.sum(np.bincount(labels + 1, weights, len(picks) + 1)[1:].astype(np.float64))
    radius = as_radius(ranks.largest(distances.max(initial=0)), metric)
    return Outcome(picks, served, labels, error, value, bound, radius=radius)


def cosine_value(error: float, mass: float) -> float:
    """The weighted sum of (1 + cos) / 2, from that of the distances."""
    return max(mass - error / LARGEST_COSINE_DISTANCE, 0.0)


def _ceiling(extent: float, metric: str) -> float:
    """No two rows are further apart than twice `extent`, the greatest distance from the centre."""
    if metric == "jaccard":
        return 1.0
    return 2 * extent if metric == "manhattan" else 2**2 * extent


def _with_orphans(labels: Array, source: Source, picks: Picks, centres: Points) -> Array:
    """A class without a pick has no weight to give, but its rows still have a nearest pick."""
    orphans = np.flatnonzero(~np.isin(source.tags.classes, picks.tags.classes))
    if not len(orphans) or not len(picks):
        return labels
    places = labels.copy()
    any_class = np.zeros(len(picks), np.int64)
    places[orphans] = serve(source.without_classes(orphans), centres, any_class).places
    return places


def _measure(source: Source, centres: Points, places: Array) -> tuple[Array, float]:
    """In one pass: each row's distance to its centre, and the greatest distance from 0."""
    metric = source.space.metric
    distances, extent = source.held_distances.copy(), 0.0
    for span in source.spans():
        points = source.points(span)
        extent = max(extent, float(from_origin(points, metric).max()))
        if centres.shape[0]:
            measured = paired(points, take(centres, places[span].clip(0)), metric)
            distances[span] = np.where(places[span] >= 0, measured, distances[span])
    distances[source.tags.weights == 0] = 0
    return distances, extent
