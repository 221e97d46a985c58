"""Coverage that stops counting once a thing has enough."""

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import number
from .loads import ConcaveOverModular, Curve, Loads
from .matrix import NEGATIVE_ADVICE, times
from .state import SubsetState


class SaturatedCoverage(ConcaveOverModular):
    """f(x) = Σᵢ wᵢ · min(Σⱼ similarityᵢⱼ·xⱼ, α·Σⱼ similarityᵢⱼ).

    Args:
        similarity: non-negative, (things served) × (candidates).
        alpha: the share of a row's total at which it is saturated.
        weights: the importance of each row; 1 by default.

    >>> SaturatedCoverage([[3, 1], [1, 3]], alpha=0.5).value([0])
    3.0
    """

    _name = "similarity"
    _negative_advice = NEGATIVE_ADVICE

    def __init__(
        self, similarity: ArrayLike, alpha: float = 0.1, *, weights: ArrayLike = None
    ) -> None:
        super().__init__(similarity, weights)
        self._alpha = number(alpha, "alpha", positive=True)

    def subset_state(self) -> SubsetState:
        levels = self._alpha * self._csr().sum(axis=1)
        return Loads(self._csr(), self._row_weights(), Curve.CAPPED, levels)

    def _levels(self, rows: Tensor) -> Tensor:
        return self._alpha * times(rows, torch.ones(self.n, dtype=rows.dtype, device=rows.device))

    def _curve(self, loads: Tensor, levels: Tensor) -> Tensor:
        return torch.where(loads < levels, loads, levels)
