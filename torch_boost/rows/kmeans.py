"""Weighted k-means, on the points' device."""

import numpy as np

from .._support.arrays import TINY, Array, Points, take, to_device_of
from ..distances.metrics import group_sums
from ..distances.nearest import Nearest, nearest

_SEEDING_ROUNDS = 12  # one for each centre would be too many passes
_ROUND_GROWTH = 1.5  # a power; early rounds draw few, as those centres matter most
_WORTHWHILE = 1e-4  # the share of the error that a step must save for another to follow


def assign(points: Points, centres: Points) -> Nearest:
    """Each point's nearest centre, and its squared distance."""
    found = nearest(points, centres).first()
    return Nearest(found.places.astype(np.int64), found.distances.astype(np.float64))


def means(points: Points, weights: Array, owners: Array) -> Points:
    """The mean of each cluster that has weight, in order of their numbers."""
    mass = np.bincount(owners, weights)
    sums = group_sums(points, weights / mass.clip(TINY)[owners], owners, len(mass))
    return to_device_of(sums[np.flatnonzero(mass)], points)


def lloyd(points: Points, weights: Array, centres: Points, steps: int) -> Points:
    previous = np.inf
    for _ in range(steps):
        owners, least = assign(points, centres)
        centres = means(points, weights, owners)
        error = (weights * least).sum()
        if error >= previous * (1 - _WORTHWHILE):
            break
        previous = error
    return centres


def spread_out(points: Points, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The positions of up to `count` points, drawn in rounds by weight and squared distance."""
    picked, least = np.zeros(0, np.int64), np.full(len(weights), np.inf)
    shares = np.linspace(0, 1, _SEEDING_ROUNDS + 1) ** _ROUND_GROWTH
    so_far = np.unique(np.ceil(count * shares).astype(int))
    for size in np.diff(so_far):
        chances = weights * least if len(picked) else weights + TINY
        # The largest keys are a draw without replacement.
        keys = chances / rng.exponential(size=len(weights))
        drawn = np.argsort(-keys)[: min(size, np.count_nonzero(chances))]
        if not len(drawn):
            break
        least = np.minimum(least, assign(points, take(points, drawn)).distances)
        least[drawn] = 0
        picked = np.r_[picked, drawn]
    return picked


def centres(
    points: Points, weights: Array, count: int, rng: np.random.Generator, steps: int = 3
) -> Points:
    return lloyd(points, weights, take(points, spread_out(points, weights, count, rng)), steps)
