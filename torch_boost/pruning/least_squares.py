"""A block's last layer as a ridge regression, from sums over its rows.

The ridge pulls towards the weights that the layer already has, and the same holds for its bias.
Relative to a column's squares it is (columns) / (rows). So with little data those weights stay,
and with much it hardly matters.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.arrays import spans, to_numpy, wide_dtype, working_dtype
from ..objectives import ExplainedVariance
from .copies import replace
from .layers import has_intercept, matrix_of, weight_from

_RIDGE = 1.0
_PANEL = 256  # rows of XᵀX that one product adds to
_LEAST_SQUARES = 1e-20  # so that a layer whose inputs are all 0 still has a ridge


class Weights(NamedTuple):
    """Some columns of a layer's matrix, their values, and what is added to the layer's bias."""

    columns: Tensor
    values: Tensor
    shift: Tensor

    @classmethod
    def unchanged(cls, layer: nn.Module, columns: Tensor) -> "Weights":
        values = matrix_of(layer)[columns]
        return cls(columns, values, values.new_zeros(values.shape[1], dtype=working_dtype(values)))

    def matrix(self, layer: nn.Module) -> Tensor:
        """The other columns are 0."""
        matrix = torch.zeros_like(matrix_of(layer))
        matrix[self.columns] = self.values
        return matrix

    def write(self, layer: Any) -> None:
        """Put them into a light copy of the layer."""
        replace(layer, "weight", weight_from(self.matrix(layer), layer))
        if has_intercept(layer):
            replace(layer, "bias", (layer.bias + self.shift).to(layer.bias.dtype))


class Sums:
    """Running sums over rows X, which `weights` multiplies."""

    def __init__(self, weights: Tensor) -> None:
        self.count = 0
        self.x_sum = weights.new_zeros(len(weights), dtype=working_dtype(weights))
        self._upper = self.x_sum.new_zeros((len(weights), len(weights)))

    def add(self, X: Tensor) -> None:
        self.count += len(X)
        self.x_sum += X.sum(0)
        for panel in spans(X.shape[1], _PANEL):  # one triangle is half the work
            self._upper[panel, panel.start :].addmm_(X[:, panel].T, X[:, panel.start :])

    def is_finite(self) -> bool:
        return bool(self._upper.diagonal().isfinite().all())

    def gram(self, layer: nn.Module, repeats: float = 1) -> "Gram":
        """`repeats` is how often each row was added."""
        dtype = wide_dtype(self.x_sum.device)
        xx = (self._upper.triu() + self._upper.triu(1).T).to(dtype)
        return Gram(xx, self.x_sum.to(dtype), self.count, repeats, has_intercept(layer))


class Gram(NamedTuple):
    """XᵀX and the sum of X's rows."""

    xx: Tensor
    x_sum: Tensor
    rows: int
    repeats: float
    has_intercept: bool

    def explained_variance(self, matrix: Tensor) -> ExplainedVariance:
        """How much of X·matrix some of the columns can give, less the ridge's penalty."""
        xx = self._centred_with_ridge()
        return ExplainedVariance.from_gram(to_numpy(xx), to_numpy(xx @ matrix.to(xx.dtype)))

    def refit(self, layer: nn.Module, columns: Tensor) -> Weights:
        """The weights with which these columns come nearest to what all of them gave."""
        old = Weights.unchanged(layer, columns)
        dropped = (matrix_of(layer) - old.matrix(layer)).to(self.xx.dtype)
        own_rows = self.xx[columns]
        own = self._replace(xx=own_rows[:, columns], x_sum=self.x_sum[columns])
        return own.corrected(old, own_rows @ dropped, self.x_sum @ dropped)

    def corrected(self, old: Weights, x_miss: Tensor, miss_sum: Tensor) -> Weights:
        """`old`, plus a fit of what it misses of the targets, given as Xᵀ·miss and miss's sum."""
        mean_miss = self._shrunk_mean(miss_sum)
        cross = x_miss - self.x_sum.outer(mean_miss)
        change = torch.linalg.solve(self._centred_with_ridge(), cross)
        shift = mean_miss - self._shrunk_mean(self.x_sum) @ change
        values = (old.values + change).to(old.values.dtype)
        return Weights(old.columns, values, (old.shift + shift).to(old.shift.dtype))

    def error(self, layer: nn.Module, new: Weights) -> float:
        """The sum of squares by which the layer's outputs change."""
        change = (new.matrix(layer) - matrix_of(layer)).to(self.xx.dtype)
        shift = new.shift.to(self.xx.dtype)
        of_shift = shift @ (2 * self.x_sum @ change + self.rows * shift)
        return float((change * (self.xx @ change)).sum() + of_shift)

    def _ridge(self) -> float:
        return _RIDGE * len(self.xx) * self.repeats / max(self.rows, 1)

    def _shrunk_mean(self, total: Tensor) -> Tensor:
        """The fit of a constant, under the ridge."""
        return total * self.has_intercept / (max(self.rows, 1) * (1 + self._ridge()))

    def _centred_with_ridge(self) -> Tensor:
        squares = self.xx.diagonal()
        centred = self.xx - self.x_sum.outer(self._shrunk_mean(self.x_sum))
        # The median keeps a column that was hardly ever on from getting a huge weight.
        centred.diagonal().add_(self._ridge() * (squares + squares.median()) + _LEAST_SQUARES)
        return centred
