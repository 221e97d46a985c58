"""Diminishing returns on each feature."""

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .loads import ConcaveOverModular, Curve, Loads
from .sparse_rows import Entries
from .state import SubsetState


class FeatureBased(ConcaveOverModular):
    """A concave function of how much of each feature the chosen items hold.

    f(x) = Σᵢ wᵢ · φ(Σⱼ featuresᵢⱼ·xⱼ). It is monotone and submodular, but not multilinear.

    Args:
        features: non-negative, of shape (..., m, n) for m features and n items. That is a
            transposed design matrix.
        concave: φ, "sqrt" or "log1p". Below a row's least positive entry, the square root is
            replaced by a parabola that meets it smoothly there. No subset's value changes, and the
            gradient at 0 is finite.
        weights: the importance of each feature, of shape (..., m); 1 by default.
        mask: of shape (..., n); false for padding.

    Raises:
        ValueError: an entry is negative or not finite, or the shapes do not match.

    Examples:
        >>> import torch_boost as tb
        >>> tb.FeatureBased([[9, 16], [0, 4]]).value([0, 1])
        7.0
    """

    _name = "features"
    _negative_advice = "; shift each feature to start at 0, or split it into two non-negative parts"
    _rows_may_be_items = False

    def __init__(
        self,
        features: ArrayLike,
        concave: str = "sqrt",
        *,
        weights: ArrayLike = None,
        mask: ArrayLike = None,
    ) -> None:
        if concave not in ("sqrt", "log1p"):
            raise ValueError(f"concave must be 'sqrt' or 'log1p', got {concave!r}")
        super().__init__(features, weights, mask=mask)
        self.concave = concave

    def subset_state(self) -> SubsetState:
        return Loads(self._csr(), self._row_weights(), Curve[self.concave.upper()])

    def _curve(self, loads: Tensor, rows: Tensor | Entries) -> Tensor:
        if self.concave == "log1p":
            return loads.log1p()
        levels = _least_positive(rows)
        is_low = loads < levels
        share = torch.where(is_low, loads, 0) / levels
        root = torch.where(is_low, levels, loads).sqrt()
        return torch.where(is_low, root * share * (3 - share) / 2, root)


def _least_positive(rows: Tensor | Entries) -> Tensor:
    """Each row's least positive entry, or 1 if it has none."""
    entries = rows.values if isinstance(rows, Entries) else rows
    entries = torch.where(entries > 0, entries, torch.inf)
    if isinstance(rows, Entries):
        least = entries.new_full((rows.height,), torch.inf)
        least = least.scatter_reduce(0, rows.rows, entries, "amin")
    else:
        least = entries.amin(-1)
    return torch.where(least < torch.inf, least, 1)
