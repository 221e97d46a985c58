"""A reader as a ridge regression, from sums over its rows.

The ridge pulls towards the weights that the layer already has, and the same holds for its bias.
Relative to a column's squares it is (columns) / (rows). So with little data those weights stay,
and with much it hardly matters.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._support.arrays import spans, working_dtype
from .._support.torch_modes import without_autocast
from .layers import has_intercept

_RIDGE = 1.0
_LEAST_RIDGE = 1e-4  # float32 needs it, for columns that repeat
_ROOM_FOR_RIDGE = 4  # the squares must stay finite at this many times their size
_PANEL = 256  # rows of XᵀX that one product adds to
_LEAST_SQUARES = 1e-20  # so that a layer whose inputs are all 0 still has a ridge


class Sums:
    """Running sums over rows X, which `weights` multiplies."""

    def __init__(self, weights: Tensor) -> None:
        self.count = 0
        self.x_sum = weights.new_zeros(len(weights), dtype=working_dtype(weights))
        self._xx = self.x_sum.new_zeros((len(weights), len(weights)))

    def add(self, X: Tensor) -> None:
        self.count += len(X)
        self.x_sum += X.sum(0)
        with without_autocast(X.device):
            for panel in spans(X.shape[1], _PANEL):  # one triangle is half the work
                self._xx[panel, panel.start :].addmm_(X[:, panel].T, X[:, panel.start :])

    def is_finite(self) -> bool:
        return bool((_ROOM_FOR_RIDGE * self._xx.diagonal()).isfinite().all())

    def gram(self, layer: nn.Module, repeats: float = 1) -> "Gram":
        """It holds until more is added. `repeats` is how often each row was."""
        for panel in spans(len(self._xx), _PANEL):
            self._xx[panel.stop :, panel] = self._xx[panel, panel.stop :].T
        return Gram(self._xx, self.x_sum, self.count, repeats, has_intercept(layer))


class Gram(NamedTuple):
    """XᵀX and the sum of X's rows."""

    xx: Tensor
    x_sum: Tensor
    rows: int
    repeats: float
    has_intercept: bool

    def factor(self) -> Tensor:
        """Cholesky's, of the centred XᵀX with the ridge."""
        centred = self.xx.addr(self.x_sum, self._shrunk_mean(self.x_sum), alpha=-1)
        centred.diagonal().add_(self._ridges())
        return torch.linalg.cholesky(centred.T, out=centred.T)  # in place, as it goes by columns

    def centred(self, products: Tensor) -> Tensor:
        """XᵀY for the centred X, from XᵀY with the sum of Y as a last row."""
        return products[:-1].addr(self.x_sum, self._shrunk_mean(products[-1]), alpha=-1)

    def fit(self, products: Tensor, old: Tensor) -> tuple[Tensor, Tensor]:
        """The weights that give Y, near the old ones, and what is added to the bias."""
        pulled = self.centred(products).addcmul_(self._ridges()[:, None], old)
        factor = self.factor()
        halfway = torch.linalg.solve_triangular(factor, pulled, upper=False)
        weights = torch.linalg.solve_triangular(factor.T, halfway, upper=True)
        given = (self.x_sum[:, None] * weights).sum(0)
        return weights, self._shrunk_mean(products[-1] - given)

    def _ridges(self) -> Tensor:
        # The median keeps a column that was hardly ever on from getting a huge weight.
        squares = self.xx.diagonal()
        return self._ridge() * (squares + squares.median()) + _LEAST_SQUARES

    def _ridge(self) -> float:
        return max(_RIDGE * len(self.xx) * self.repeats / max(self.rows, 1), _LEAST_RIDGE)

    def _shrunk_mean(self, total: Tensor) -> Tensor:
        """The fit of a constant, under the ridge."""
        return total * self.has_intercept / (max(self.rows, 1) * (1 + self._ridge()))
