"""Farthest-first, which needs no pass over the rows for each pick, on one rank or several.

A round takes the farthest rows, picks among them for as long as they beat all the others, and then
updates every distance by one matrix product. The picks are those of the plain method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._support.arrays import (
    TINY,
    Array,
    Matrix,
    Points,
    on_host,
    spans,
    stacked,
    take,
    to_device_of,
)
from .._support.distributed import ALONE, Ranks
from ..distances.metrics import as_radius, group_sums
from ..distances.nearest import nearest
from ..distances.pairwise import between, distance_matrix
from .limits import Limits, fits, spend
from .result import Outcome
from .sample import Sample
from .search import Index
from .tags import Tags, by_key

_FARTHEST = 1_024  # rows in a round, from all ranks together; their matrix is still quick
_LEAST_OFFERED = 16  # by each rank


class Cover(NamedTuple):
    """What farthest-first has found."""

    positions: Array  # of the picks, in the order in which they were made
    labels: Array  # each row's pick, as a place in `positions`; −1 if it has none
    distances: Array  # from each row to its pick, or to a held row


class _Offer(NamedTuple):
    """The rows that a rank puts forward in a round."""

    points: Matrix
    positions: Array
    distances: Array  # to the picks so far
    centrality: Array
    tags: Tags
    rest: float  # the greatest distance among the rows that were not put forward

    @classmethod
    def join(cls, offers: list["_Offer"]) -> "_Offer":
        return cls(
            stacked([offer.points for offer in offers]),
            np.concatenate([offer.positions for offer in offers]),
            np.concatenate([offer.distances for offer in offers]),
            np.concatenate([offer.centrality for offer in offers]),
            Tags.join([offer.tags for offer in offers]),
            max(offer.rest for offer in offers),
        )


def farthest_first(
    rows: Sample, limits: Limits, metric: str, ranks: Ranks, included: Points | None = None
) -> Cover:
    """`included` are picks that the rows' `held_distances` count only within their classes."""
    cover = Cover(np.zeros(0, np.int64), np.full(len(rows), -1), rows.held_distances.copy())
    centrality = _centrality(rows, len(limits.room().quotas), metric, ranks)
    is_open = rows.tags.weights > 0
    while True:
        is_open &= limits.admits(rows.tags) & (cover.distances > 0)
        own = _offer(rows, np.flatnonzero(is_open), cover.distances, centrality, ranks)
        offer = _Offer.join(ranks.gather(own))
        if not len(offer.positions):
            return cover
        points = to_device_of(offer.points, rows.points)
        offered = Sample.of_points(points, offer.tags, offer.positions)
        unserved = np.flatnonzero(offer.distances == np.inf)
        if len(unserved):
            central = _most_central(unserved, offer.tags.classes, offer.centrality)
            picks = _first_picks(offered[central], limits, metric, included)
        else:
            picks = offered[_farthest_picks(offer, distance_matrix(points, points, metric), limits)]
        cover = _extended(cover, rows, picks, metric)
        limits = limits.after(picks.tags)


def _centrality(rows: Sample, class_count: int, metric: str, ranks: Ranks) -> Array:
    """Each row's distance to its class's mean; or without features, to its class's farthest row."""
    weights, classes = rows.tags.weights, rows.tags.classes
    if metric == "precomputed":
        matrix, farthest = on_host(rows.points), np.zeros(len(rows))
        columns = matrix[:, -1].astype(np.int64)
        for span in spans(len(rows), _FARTHEST):
            counts = (classes[span, None] == classes) & (weights > 0)
            farthest[span] = matrix[span, columns].max(axis=1, where=counts, initial=0)
        return farthest
    mass = ranks.sum(np.bincount(classes, weights, class_count).astype(np.float64))
    own_part = group_sums(rows.points, weights / mass.clip(TINY)[classes], classes, class_count)
    means = to_device_of(sum(ranks.gather(own_part)), rows.points)
    index = Index(means, np.arange(class_count), "euclidean", reach=1)
    return index.search(rows.points, classes).first().distances


def _most_central(at: Array, classes: Array, centrality: Array) -> Array:
    """Of the rows `at`, the most central one of each class."""
    return np.array([at[own[centrality[at[own]].argmin()]] for _, own in by_key(classes[at])])


def _offer(rows: Sample, at: Array, distances: Array, centrality: Array, ranks: Ranks) -> _Offer:
    """Of the open rows `at`: a first pick for each class that has none, or else the farthest."""
    size, rest = max(_FARTHEST // ranks.size, _LEAST_OFFERED), -np.inf
    unserved = at[distances[at] == np.inf]
    if len(unserved):
        at = _most_central(unserved, rows.tags.classes, centrality)
    elif len(at) > size:
        farthest = at[np.argpartition(-distances[at], size)]
        at, rest = np.sort(farthest[:size]), distances[farthest[size]]
    points = on_host(take(rows.points, at))
    return _Offer(points, rows.positions[at], distances[at], centrality[at], rows.tags[at], rest)


def _first_picks(central: Sample, limits: Limits, metric: str, included: Points | None) -> Sample:
    """Of one row for each class: all if they fit, and otherwise those of farthest-first.

    The classes without a pick are then near one that has.
    """
    if not limits.after(central.tags).is_exceeded:
        return central
    one_class = replace(central.tags, classes=np.zeros(len(central), np.int64))
    rows = Sample.of_points(central.points, one_class)
    if included is not None:
        rows.held_distances = nearest(rows.points, included, 1, metric).first().distances
    found = farthest_first(rows, replace(limits, quotas=None), metric, ALONE).positions
    # Where all of them are copies of included rows, any will do.
    return central[found if len(found) else limits.in_order(central.tags)]


def _farthest_picks(offer: _Offer, matrix: Array, limits: Limits) -> Array:
    """Plain farthest-first among the offered rows, until one of the others might be farther."""
    tags, room = offer.tags, limits.room()
    if len(room.quotas) > 1:  # a pick serves only its own class
        matrix[tags.classes[:, None] != tags.classes] = np.inf
    picks: list[int] = []
    distances = offer.distances.copy()
    while True:
        j = int(distances.argmax())
        if not (distances[j] >= offer.rest and distances[j] > 0):
            return np.array(picks, np.int64)
        if fits(room, tags.costs[j], tags.classes[j]):
            spend(room, tags.costs[j], tags.classes[j])
            picks.append(j)
            np.minimum(distances, matrix[j], out=distances)
        distances[j] = 0


def _extended(cover: Cover, rows: Sample, picks: Sample, metric: str) -> Cover:
    """The cover with these new picks, which may be rows of any rank."""
    index = Index(picks.points, picks.tags.classes, metric, reach=len(picks))
    found = index.search(rows.points, rows.tags.classes).first()
    nearer = np.flatnonzero(found.distances < cover.distances)
    labels, distances = cover.labels.copy(), cover.distances.copy()
    labels[nearer] = len(cover.positions) + found.places[nearer]
    # Rounding must not decide which of two rows is the farther.
    distances[nearer] = between(rows.points, nearer, picks.points, found.places[nearer], metric)
    # The diagonal of a precomputed matrix need not be 0, but no row is picked twice.
    own = np.flatnonzero(np.isin(picks.positions, rows.positions))
    at = np.searchsorted(rows.positions, picks.positions[own])
    labels[at], distances[at] = len(cover.positions) + own, 0
    return Cover(np.r_[cover.positions, picks.positions], labels, distances)


def proven_radius(
    rows: Sample, cover: Cover, limits: Limits, metric: str, ranks: Ranks
) -> float | None:
    """The distance that `with_radius` may halve; None where the argument does not hold."""
    farthest = ranks.largest(cover.distances[rows.tags.weights > 0].max(initial=0))
    if limits.has_costs or metric == "precomputed" or farthest == np.inf:
        return None
    return as_radius(farthest, metric)


def with_radius(result: Outcome, proven: float | None, metric: str) -> Outcome:
    """Report the radius as the value. No choice has less than half of the `proven` radius.

    The picks and the farthest row are all that far apart, so two of them must share a centre.
    """
    assert result.radius is not None
    # 1 − cos goes with the square of a distance, so half the distance is a quarter of it.
    share = 1 / 4 if metric == "cosine" else 1 / 2
    result.radius_bound = None if proven is None else share * proven
    result.value = -result.radius
    result.upper_bound = None if result.radius_bound is None else -result.radius_bound
    return result
