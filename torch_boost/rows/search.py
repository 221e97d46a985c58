"""Nearest neighbours within each class: exact among few targets, and by cells among many."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from . import kmeans
from .distances import nearest, take
from .tags import by_key

Array = np.ndarray
EXACT_UP_TO = 16_384  # targets of a class, in the passes that give the reported figures
_CELLS_IN_REACH, _VOTES = 8, 4


class Index:
    """Each point is compared with about `reach` targets of its class, or all if there are no more.

    Those are the members of the k-means cells that the points of its own cell lie nearest to.
    """

    def __init__(self, targets: Tensor, classes: Array, metric: str, reach: int) -> None:
        self._targets, self._metric, self._reach = targets, metric, reach
        self._members = dict(by_key(classes))
        self._cells = {c: self._split(at) for c, at in self._members.items() if len(at) > reach}

    def search(self, points: Tensor, classes: Array, count: int = 1) -> tuple[Array, Array]:
        """Each point's `count` nearest targets and their distances, or −1 and inf."""
        owners = np.full((len(points), count), -1, np.int32)
        least = np.full(owners.shape, np.inf, f"f{points.element_size()}")
        for asking, offered in self._pairs(points, classes):
            some = points if len(asking) == len(points) else take(points, asking)
            places, found = nearest(some, take(self._targets, offered), count, self._metric)
            owners[asking, : found.shape[1]] = offered[places]
            least[asking, : found.shape[1]] = found
        return owners, least

    def _split(self, at: Array) -> tuple[Tensor, list[Array]]:
        rng, count = np.random.default_rng(0), _CELLS_IN_REACH * len(at) // self._reach
        sample = take(self._targets, np.sort(rng.permutation(at)[: 32 * count]))
        centres = kmeans.centres(sample, np.ones(len(sample)), count, rng)
        own = self._targets if len(at) == len(self._targets) else take(self._targets, at)
        cells = dict(by_key(kmeans.assign(own, centres)[0]))
        return take(centres, np.array([*cells])), [at[members] for members in cells.values()]

    def _pairs(self, points: Tensor, classes: Array) -> Iterator[tuple[Array, Array]]:
        """Groups of points, each with the targets to compare them with."""
        for label, asking in by_key(classes):
            if label in self._cells:
                some = points if len(asking) == len(points) else take(points, asking)
                yield from ((asking[at], offered) for at, offered in self._probe(some, label))
            elif label in self._members:
                yield asking, self._members[label]

    def _probe(self, points: Tensor, label: int) -> Iterator[tuple[Array, Array]]:
        centres, cells = self._cells[label]
        sizes = np.array([*map(len, cells)])
        near, gaps = nearest(points, centres, _VOTES)
        around, spans = nearest(centres, centres, 4 * _CELLS_IN_REACH)
        for cell, at in by_key(near[np.arange(len(near)), gaps.argmin(1)]):
            votes = np.bincount(near[at].ravel(), minlength=len(cells)).astype(np.float64)
            votes[around[cell, spans[cell].argsort()]] += np.linspace(0.9, 0.1, around.shape[1])
            votes[cell] = np.inf
            order = np.argsort(-votes)[: np.count_nonzero(votes)]
            chosen = order[: np.searchsorted(sizes[order].cumsum(), self._reach) + 1]
            yield at, np.concatenate([cells[other] for other in chosen])
