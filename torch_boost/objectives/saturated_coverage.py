"""Coverage that stops counting once a thing has enough."""

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import fixed_number
from .loads import ConcaveOverModular, Curve, Loads
from .matrix import NEGATIVE_ADVICE
from .sparse_rows import Entries, row_sums
from .state import SubsetState


class SaturatedCoverage(ConcaveOverModular):
    """Each row adds up its similarity to the chosen items, until it is saturated.

    f(x) = Σᵢ wᵢ · min(Σⱼ similarityᵢⱼ·xⱼ, α·Σⱼ similarityᵢⱼ). It is monotone and submodular, but
    not multilinear.

    Args:
        similarity: non-negative, of shape (..., m, n) for m rows and n items.
        alpha: the share of a row's total at which it is saturated.
        weights: the importance of each row, of shape (..., m); 1 by default.
        mask: of shape (..., n); false for items that are padding.
        served_mask: of shape (..., m); false for rows that are padding.

    Raises:
        ValueError: an entry is negative or not finite, or the shapes do not match.

    Examples:
        >>> import torch_boost as tb
        >>> tb.SaturatedCoverage([[3, 1], [1, 3]], alpha=0.5).value([0])
        3.0
    """

    _name = "similarity"
    _negative_advice = NEGATIVE_ADVICE

    def __init__(
        self,
        similarity: ArrayLike,
        alpha: float = 0.1,
        *,
        weights: ArrayLike = None,
        mask: ArrayLike = None,
        served_mask: ArrayLike = None,
    ) -> None:
        super().__init__(similarity, weights, mask=mask, served_mask=served_mask)
        self._alpha = fixed_number(alpha, "alpha", positive=True)

    def subset_state(self) -> SubsetState:
        levels = self._alpha * self._csr().sum(axis=1)
        return Loads(self._csr(), self._row_weights(), Curve.CAPPED, levels)

    def _curve(self, loads: Tensor, rows: Tensor | Entries) -> Tensor:
        levels = self._alpha * row_sums(rows)
        return torch.where(loads < levels, loads, levels)
