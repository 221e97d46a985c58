"""Read the labels, costs and weights that come with the rows of X."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._inputs import as_array, precision_of, refuse
from .._labels import aligned, labels_of
from ..constraints.form import rounding_error
from ..constraints.partition import read_labels
from .source import Tags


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
    names, tags.classes = read_labels(aligned(y, labels_of(X), "y"), "y")
    return tags, Classes(dict(zip(names, np.bincount(tags.classes).tolist())))
