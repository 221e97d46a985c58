"""Nearest neighbours within each class: exact among few targets, and by cells among many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._support.arrays import Array, Points, take
from ..distances.nearest import Nearest, nearest
from . import kmeans
from .tags import by_key

EXACT_UP_TO = 16_384  # targets of a class, in the passes that give the reported figures
REACH = 2_048  # targets, in a search for which a near one does about as well as the nearest
_CELLS_IN_REACH = 8  # cells are so small that this many make up the reach
_SAMPLE_PER_CELL = 32  # targets, on which k-means finds the cells
_VOTES = 4  # each point votes for so many cells that are nearest to it
# The cells around a point's own get less than one vote, by their order, to break ties.
_CELLS_AROUND = 4 * _CELLS_IN_REACH
_NEAREST_BONUS, _FARTHEST_BONUS = 0.9, 0.1


class _Cells(NamedTuple):
    centres: Tensor
    members: list[Array]


class Index:
    """Each point is compared with about `reach` targets of its class, or all if there are no more.

    Those are the members of the k-means cells that the points of its own cell lie nearest to.
    Sparse rows do not gather in cells, so they are compared with all.
    """

    def __init__(self, targets: Points, classes: Array, metric: str, reach: int) -> None:
        self._targets, self._metric, self._reach = targets, metric, reach
        self._members = dict(by_key(classes))
        self._cells = {
            label: self._split(members)
            for label, members in self._members.items()
            if len(members) > reach and isinstance(targets, Tensor)
        }

    def search(self, points: Points, classes: Array, count: int = 1) -> Nearest:
        """Each point's `count` nearest targets and their distances, or −1 and inf."""
        places = np.full((len(classes), count), -1, np.int32)
        distances = np.full(places.shape, np.inf, f"f{points.dtype.itemsize}")
        for group, compared in self._comparisons(points, classes):
            found = nearest(
                _part(points, group), take(self._targets, compared), count, self._metric
            )
            width = found.places.shape[1]  # less than `count` if there are fewer targets
            places[group, :width] = compared[found.places]
            distances[group, :width] = found.distances
        return Nearest(places, distances)

    def _split(self, members: Array) -> _Cells:
        rng = np.random.default_rng(0)
        count = _CELLS_IN_REACH * len(members) // self._reach
        sample = take(self._targets, np.sort(rng.permutation(members)[: _SAMPLE_PER_CELL * count]))
        centres = kmeans.centres(sample, np.ones(len(sample)), count, rng)
        cells = dict(by_key(kmeans.assign(_part(self._targets, members), centres).places))
        return _Cells(take(centres, np.array([*cells])), [members[at] for at in cells.values()])

    def _comparisons(self, points: Points, classes: Array) -> Iterator[tuple[Array, Array]]:
        """Groups of points, each with the targets to compare them with."""
        for label, group in by_key(classes):
            if label in self._cells:
                for at, compared in self._by_cell(_part(points, group), self._cells[label]):
                    yield group[at], compared
            elif label in self._members:
                yield group, self._members[label]

    def _by_cell(self, points: Tensor, cells: _Cells) -> Iterator[tuple[Array, Array]]:
        """The points of each cell, with the members of the cells that they vote for."""
        sizes = np.array([len(members) for members in cells.members])
        ballots = nearest(points, cells.centres, _VOTES)
        homes = ballots.places[np.arange(len(points)), ballots.distances.argmin(1)]
        around = nearest(cells.centres, cells.centres, _CELLS_AROUND)
        bonuses = np.linspace(_NEAREST_BONUS, _FARTHEST_BONUS, around.places.shape[1])
        for cell, at in by_key(homes):
            votes = np.bincount(ballots.places[at].ravel(), minlength=len(sizes)).astype(np.float64)
            votes[around.places[cell, around.distances[cell].argsort()]] += bonuses
            votes[cell] = np.inf
            order = np.argsort(-votes)[: np.count_nonzero(votes)]
            in_reach = order[: np.searchsorted(sizes[order].cumsum(), self._reach) + 1]
            yield at, np.concatenate([cells.members[other] for other in in_reach])


def _part(points: Points, at: Array) -> Points:
    """The rows at these sorted places, without a copy if that is all of them."""
    return points if len(at) == points.shape[0] else take(points, at)
