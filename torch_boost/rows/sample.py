"""A weighted sample of a source's rows, in memory on their device."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.arrays import TINY, Array, Points, take
from .._support.memory import require_memory
from .limits import Limits
from .source import Source
from .tags import Tags

_COPY_OVERHEAD = 1.5  # times the points' own bytes, for the blocks at work
# The shares of a sample that go by weight, evenly, and by weighted distance from the centre. A few
# heavy rows would take up a sample by weight alone, and it would miss the outliers.
_BY_WEIGHT, _EVENLY, _BY_DISTANCE = 0.6, 0.3, 0.1


@dataclass
class Sample:
    """`positions` and `held_distances` are as in a `Source`."""

    points: Points
    positions: Array
    tags: Tags
    held_distances: Array

    @classmethod
    def of(cls, source: Source) -> "Sample":
        size = source.n * source.entries_per_row * source.space.centre.itemsize
        advice = "use fewer columns, or partial_fit or fit_shards"
        require_memory(_COPY_OVERHEAD * size, f"a copy of {source.n} rows of X", advice)
        return cls(source.all_points(), source.positions, source.tags, source.held_distances)

    @classmethod
    def of_points(cls, points: Points, tags: Tags, positions: Array | None = None) -> "Sample":
        """With nothing held. By default the points are numbered from 0."""
        n = points.shape[0]
        return cls(
            points, np.arange(n) if positions is None else positions, tags, np.full(n, np.inf)
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: Array) -> "Sample":
        return Sample(
            take(self.points, at), self.positions[at], self.tags[at], self.held_distances[at]
        )


class Task(NamedTuple):
    """Choose about `picks` of the `candidates`, within `limits`, to be near the rows `served`."""

    served: Sample
    candidates: Sample
    limits: Limits
    picks: int
    metric: str


def draw(source: Source, size: float, shares: Array, rng: np.random.Generator) -> Source:
    """About `size` rows, of which each class has at least its entry of `shares`.

    Rows far from those held, or else from the middle, are likelier, so that no outlier is missed.
    """
    if source.n <= size:
        return source
    held = source.held_distances
    radii = np.where(held < np.inf, held, source.from_middle())
    at, weights = _draw(source.tags, radii, size, shares, rng)
    part = source.part(at)
    part.tags.weights = weights
    return part


def _draw(
    tags: Tags, radii: Array, size: float, shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The places of the drawn rows, and weights that make up for their chances."""
    weights, classes = tags.weights, tags.classes
    if len(weights) <= size:
        return np.arange(len(weights)), weights

    def within_class(values: Array) -> Array:
        return values / np.bincount(classes, values).clip(TINY)[classes]

    share_by_weight = np.bincount(classes, weights)[classes] / weights.sum()
    class_sizes = size * np.maximum(shares[classes], share_by_weight)
    share_in_class = (
        _BY_WEIGHT * within_class(weights)
        + _EVENLY * within_class(1.0 * (weights > 0))
        + _BY_DISTANCE * within_class(weights * radii)
    )
    chances = (class_sizes * share_in_class).clip(max=1)
    at = np.flatnonzero(rng.random(len(weights)) < chances)
    return at, weights[at] / chances[at]
