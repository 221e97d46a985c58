"""Weighted k-means, on the points' device."""

import numpy as np
import torch
from torch import Tensor

from .distances import beside, nearest, take

Array = np.ndarray
_SEEDING_ROUNDS = 12


def assign(points: Tensor, centres: Tensor) -> tuple[Array, Array]:
    """Each point's nearest centre, and its squared distance."""
    owners, least = nearest(points, centres)
    return owners[:, 0].astype(np.int64), least[:, 0].astype(np.float64)


def means(points: Tensor, weights: Array, owners: Array, before: Tensor) -> Tensor:
    """Each cluster's mean; one without weight stays as `before`."""
    mass = np.bincount(owners, weights, len(before))
    shares = beside(weights / mass.clip(1e-300)[owners], points)[:, None]
    found = torch.zeros_like(before).index_add_(0, beside(owners, points), points * shares)
    return found.where(beside(mass > 0, points)[:, None], before)


def lloyd(points: Tensor, weights: Array, centres: Tensor, steps: int) -> Tensor:
    previous = np.inf
    for _ in range(steps):
        owners, least = assign(points, centres)
        centres = means(points, weights, owners, centres)
        if previous * (1 - 1e-4) <= (previous := (weights * least).sum()):
            break
    return centres


def spread_out(points: Tensor, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The positions of up to `count` points, drawn in rounds by weight and squared distance."""
    picked, least = np.zeros(0, np.int64), np.full(len(points), np.inf)
    so_far = np.unique(np.ceil(count * np.linspace(0, 1, _SEEDING_ROUNDS + 1) ** 1.5).astype(int))
    for size in np.diff(so_far):
        chances = weights * least if len(picked) else weights + 1e-300
        # The largest keys are a draw without replacement.
        keys = chances / rng.exponential(size=len(points))
        drawn = np.argsort(-keys)[: min(size, np.count_nonzero(chances))]
        if not len(drawn):
            break
        least = np.minimum(least, assign(points, take(points, drawn))[1])
        picked, least[drawn] = np.r_[picked, drawn], 0
    return picked


def centres(
    points: Tensor, weights: Array, count: int, rng: np.random.Generator, steps: int = 3
) -> Tensor:
    return lloyd(points, weights, take(points, spread_out(points, weights, count, rng)), steps)
