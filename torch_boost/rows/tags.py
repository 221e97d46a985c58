"""The classes, costs and weights that come with the rows of X."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, ArrayLike
from .._support.classes import read_classes
from .._support.inputs import as_array, refuse
from .._support.labels import aligned, labels_of
from .._support.precision import DOUBLE, least_meant, precision_of

_BANDS = 2048  # the powers of two that a float64 cost can have


def by_key(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with its positions in order."""
    order = np.argsort(keys, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
    return ((keys[part[0]].item(), part) for part in parts)


@dataclass
class Tags:
    """Each row's weight, class (as a number) and cost."""

    weights: Array
    classes: Array
    costs: Array

    @classmethod
    def plain(cls, n: int) -> "Tags":
        """For rows that all weigh and cost 1, and are of one class."""
        return cls(np.ones(n), np.zeros(n, np.int64), np.ones(n))

    @classmethod
    def join(cls, parts: Sequence["Tags"]) -> "Tags":
        return cls(
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.classes for part in parts]),
            np.concatenate([part.costs for part in parts]),
        )

    def __getitem__(self, at: Array | slice) -> "Tags":
        return Tags(self.weights[at], self.classes[at], self.costs[at])

    def finite_cost(self) -> float:
        return float(self.costs[self.costs < np.inf].sum())

    def strata(self) -> list[Array]:
        """The rows of each class whose costs are within a factor of two."""
        with np.errstate(divide="ignore"):
            bands = np.floor(np.log2(self.costs)).clip(-_BANDS // 2, _BANDS // 2 - 1)
        return [at for _, at in by_key(self.classes * _BANDS + bands)]

    def merged(self, fingerprints: Array) -> tuple[Array, "Tags"]:
        """The first of each set of copies of one class and cost, tagged with their weight."""
        keys = self.costs, self.classes, fingerprints
        order = np.lexsort(keys)  # it is stable, so each set of copies starts with its first
        starts_a_set = np.zeros(len(order), bool)
        starts_a_set[:1] = True
        for key in keys:
            starts_a_set[1:] |= np.diff(key[order].view(np.int64)) != 0
        first_copies = np.empty(len(order), np.int64)
        first_copies[order] = order[starts_a_set][starts_a_set.cumsum() - 1]
        at = np.flatnonzero(first_copies == np.arange(len(order)))
        weights = np.bincount(first_copies, self.weights)[at].astype(np.float64)
        return at, Tags(weights, self.classes[at], self.costs[at])


@dataclass
class Classes:
    """The number of rows of each class so far. A class's number is its place here."""

    sizes: dict[Hashable, float] = field(default_factory=dict)

    def with_more(self, sizes: dict[Hashable, float]) -> "Classes":
        return Classes(
            {name: self.sizes.get(name, 0) + sizes.get(name, 0) for name in self.sizes | sizes}
        )

    def renumber(self, tags: Tags, own: "Classes") -> None:
        """Change the numbers in `tags` from those of `own` to these."""
        if own.sizes:
            numbers = {name: number for number, name in enumerate(self.sizes)}
            tags.classes = np.array([numbers[name] for name in own.sizes])[tags.classes]


class RowArguments(NamedTuple):
    """What the user gives for each row of X. `y` counts only if `needs_y`."""

    y: ArrayLike
    costs: ArrayLike
    sample_weight: ArrayLike
    needs_y: bool


def read_tags(X: ArrayLike, n: int, arguments: RowArguments) -> tuple[Tags, Classes]:
    tags = Tags.plain(n)
    if arguments.sample_weight is not None:
        tags.weights = _read_column(arguments.sample_weight, "sample_weight", X, n)
    if arguments.costs is not None:
        tags.costs = _read_column(arguments.costs, "costs", X, n)
        precision = precision_of(arguments.costs)
        if precision > DOUBLE:
            tags.costs = least_meant(tags.costs, precision)
    if not arguments.needs_y or n == 0:
        return tags, Classes()
    if arguments.y is None or len(arguments.y) != n:
        raise ValueError(f"per_class needs y, with a label for each of the {n} rows of X")
    names, numbers = read_classes(aligned(arguments.y, labels_of(X), "y"), "y")
    tags.classes = numbers.astype(np.int64)
    return tags, Classes(dict(zip(names, np.bincount(tags.classes).tolist())))


def _read_column(values: ArrayLike, name: str, X: ArrayLike, n: int) -> Array:
    array = as_array(aligned(values, labels_of(X), name), name, infinite=name == "costs")
    if array.shape != (n,):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} rows")
    refuse(array < 0, name, "a negative value")
    return array
