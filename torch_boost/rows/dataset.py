"""A selection as a torch dataset."""

from typing import Any

from torch.utils.data import Dataset, Subset

from .._support.arrays import Array, ArrayLike
from .._support.inputs import as_array, as_indices


class WeightedSubset(Subset[Any]):
    """A torch dataset of some examples of another, each as a pair (example, weight).

    Args:
        dataset: anything that can be indexed by position.
        indices: the positions, of shape (k,).
        weights: of shape (k,), such as a selector's `weights_` or `FacilityLocation.rows_served`.

    Raises:
        ValueError: there is not one weight for each index.

    Examples:
        >>> import torch_boost as tb
        >>> tb.WeightedSubset(["a", "b", "c"], [0, 2], [2, 1])[0]
        ('a', 2.0)
    """

    def __init__(self, dataset: Dataset[Any], indices: ArrayLike, weights: ArrayLike) -> None:
        size = len(dataset)  # type: ignore[arg-type]
        super().__init__(dataset, as_indices(indices, "indices", size).tolist())
        self.weights: Array = as_array(weights, "weights")
        if self.weights.shape != (len(self.indices),):
            raise ValueError(
                f"weights has shape {self.weights.shape} for {len(self.indices)} indices"
            )

    def __getitem__(self, index: int) -> tuple[Any, float]:
        return self.dataset[self.indices[index]], float(self.weights[index])

    def __getitems__(self, indices: list[int]) -> list[tuple[Any, float]]:
        return [self[index] for index in indices]
