"""A weighted sample of a source's rows, in memory on their device."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .._memory import require_memory
from .distances import host, squares, take
from .source import Source
from .tags import Tags

Array = np.ndarray


@dataclass
class Sample:
    """`positions` and `floors` are as in a `Source`."""

    points: Tensor
    positions: Array
    tags: Tags
    floors: Array

    @classmethod
    def of(cls, source: Source) -> "Sample":
        size = source.n * source.width * source.space.centre.itemsize
        advice = "use fewer columns, or partial_fit or fit_shards"
        require_memory(1.5 * size, f"a copy of {source.n} rows of X", advice)
        return cls(source.all_points(), source.positions, source.tags, source.floors)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: Any) -> "Sample":
        return Sample(take(self.points, at), self.positions[at], self.tags[at], self.floors[at])

    def thinned(self, size: float, shares: Array, rng: np.random.Generator) -> "Sample":
        """About `size` of these rows, with the same total weight."""
        at, weights = _draw(self.tags, np.ones(len(self)), size, shares, rng)
        sample = self[at]
        sample.tags.weights = weights
        return sample


def draw(source: Source, size: float, shares: Array, rng: np.random.Generator) -> Source:
    """About `size` rows, of which each class has at least its entry of `shares`.

    Far rows are likelier, so that no outlier is missed.
    """
    if source.n <= size:
        return source
    radii = np.concatenate([host(squares(source.points(span))) for span in source.spans()])
    at, weights = _draw(source.tags, radii.astype(np.float64), size, shares, rng)
    part = source.part(at)
    part.tags.weights = weights
    return part


def _draw(
    tags: Tags, radii: Array, size: float, shares: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    weights, classes = tags.weights, tags.classes
    if len(weights) <= size:
        return np.arange(len(weights)), weights

    def within_class(values: Array) -> Array:
        return values / np.bincount(classes, values).clip(1e-300)[classes]

    wanted = size * np.maximum(
        shares[classes], np.bincount(classes, weights)[classes] / weights.sum()
    )
    # A few heavy rows would take up the whole sample, so part of it is spread evenly.
    mix = 0.6 * within_class(weights) + 0.3 * within_class(1.0 * (weights > 0))
    chances = (wanted * (mix + 0.1 * within_class(weights * radii))).clip(max=1)
    at = np.flatnonzero(rng.random(len(weights)) < chances)
    return at, weights[at] / chances[at]
