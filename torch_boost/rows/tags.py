"""The classes, costs and weights that come with the rows of X."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._inputs import as_array, precision_of, refuse
from .._labels import aligned, labels_of
from ..constraints.form import rounding_error
from ..constraints.partition import read_labels

Array = np.ndarray


def by_key(keys: Array) -> Iterator[tuple[Any, Array]]:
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
    def join(cls, parts: list["Tags"]) -> "Tags":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __getitem__(self, at: Any) -> "Tags":
        return Tags(self.weights[at], self.classes[at], self.costs[at])

    def finite_cost(self) -> float:
        return float(self.costs[self.costs < np.inf].sum())

    def strata(self) -> list[Array]:
        """The rows of each class whose costs are within a factor of two."""
        with np.errstate(divide="ignore"):
            bands = np.floor(np.log2(self.costs)).clip(-1024, 1023)
        return [at for _, at in by_key(self.classes * 2048 + bands)]

    def merged(self, fingerprints: Array) -> tuple[Array, "Tags"]:
        """The first of each set of copies of one class and cost, tagged with their weight."""
        keys = self.costs, self.classes, fingerprints
        order = np.lexsort(keys)
        is_first = np.r_[
            True, np.any([np.diff(key[order].view("i8")) != 0 for key in keys], axis=0)
        ]
        firsts = np.empty(len(order), np.int64)
        firsts[order] = order[is_first[: len(order)]][is_first.cumsum()[: len(order)] - 1]
        at = np.flatnonzero(firsts == np.arange(len(order)))
        return at, Tags(
            np.bincount(firsts, self.weights)[at] * 1.0, self.classes[at], self.costs[at]
        )


@dataclass
class Classes:
    """The number of rows of each class so far. A class's number is its place here."""

    sizes: dict[Any, float] = field(default_factory=dict)

    def with_more(self, sizes: dict[Any, float]) -> "Classes":
        return Classes(
            {name: self.sizes.get(name, 0) + sizes.get(name, 0) for name in self.sizes | sizes}
        )

    def renumber(self, tags: Tags, own: "Classes") -> None:
        """Change the numbers in `tags` from those of `own` to these."""
        if own.sizes:
            numbers = {name: number for number, name in enumerate(self.sizes)}
            tags.classes = np.array([numbers[name] for name in own.sizes])[tags.classes]


def read_tags(
    X: Any, n: int, y: Any, costs: Any, sample_weight: Any, needs_y: bool
) -> tuple[Tags, Classes]:
    def column(values: Any, name: str) -> np.ndarray:
        if values is None:
            return np.ones(n)
        array = as_array(aligned(values, labels_of(X), name), name, infinite=name == "costs")
        if array.shape != (n,):
            raise ValueError(f"{name} has shape {array.shape}, but X has {n} rows")
        refuse(array < 0, name, "a negative value")
        if name == "costs" and (precision := precision_of(values)) > 1e-15:
            return array - rounding_error(
                array.clip(max=1e300), precision
            )  # the least that each may mean
        return array

    weights, prices = column(sample_weight, "sample_weight"), column(costs, "costs")
    tags = Tags(weights, np.zeros(n, np.int64), prices)
    if not needs_y or n == 0:
        return tags, Classes()
    if y is None or len(y) != n:
        raise ValueError(f"per_class needs y, with a label for each of the {n} rows of X")
    names, numbers = read_labels(aligned(y, labels_of(X), "y"), "y")
    tags.classes = numbers.astype(np.int64)
    return tags, Classes(dict(zip(names, np.bincount(tags.classes).tolist())))
