"""The paper's quadratic utility, and the subset state of every function of that form."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Sparse, like, to_numpy
from .._support.inputs import require_finite
from .._support.labels import aligned
from .base import Minibatch
from .checks import refuse_where, require_symmetric
from .matrix import SquareObjective
from .sparse_rows import times
from .state import SubsetState

_ROUNDINGS = 8  # by which a slope at the top of the box may be negative in a monotone f
_FLIP_WORK, _ENTRY_WORK, _RECOMPUTE_WORK = 4_000, 5, 10_000  # nanoseconds


class Quadratic(SquareObjective):
    """A submodular quadratic: f(x) = ½·xᵀHx + hᵀx. It is multilinear if H's diagonal is 0.

    Args:
        H: of shape (..., n, n), symmetric, with no positive entry.
        h: of shape (..., n). By default −H·1, the least that makes f monotone on [0, 1]ⁿ.
        mask: of shape (..., n); false for padding.

    Raises:
        ValueError: `H` is not symmetric, or has a positive entry.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Quadratic([[-2, -1], [-1, 0]])([1.0, 0.5]).item()
        2.0
    """

    _name = "H"
    _allows_negative = True

    def __init__(self, H: ArrayLike, h: ArrayLike = None, *, mask: ArrayLike = None) -> None:
        super().__init__(H, mask, monotone=h is None)
        self.rows = None
        self.linear = self._read_for_each_row(aligned(h, self.item_labels, "h"), "h")
        if not self._may_read_data():
            return
        matrix = self._real_matrix()
        require_symmetric(self._for_costly_checks(matrix), "H")
        if self._extremes()[1] > 0:
            cause = (
                ", so f is not submodular; give such an f to maximize or AutoBoost as a plain "
                "function"
            )
            refuse_where(matrix, lambda v: v > 0, "H", "a positive value", cause)
        if self.linear is not None and self._may_read(self.linear):
            require_finite(self._without_padding(self.linear), "h")
        if not self.batched_arguments:
            self._find_traits()

    def _find_traits(self) -> None:
        matrix = self._csr()
        self.rounding_keeps_value = not matrix.diagonal().any()
        if self.linear is not None:
            slopes = to_numpy(self._without_padding(self.linear))
            rounding = _ROUNDINGS * torch.finfo(self.linear.dtype).eps * np.abs(slopes)
            self.monotone = bool((slopes + matrix.sum(axis=1) >= -rounding).all())

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        product = times(self._select(None, x), x)
        if self.linear is None:
            return (product * (x / 2 - 1)).sum(-1)
        return (x * (product / 2 + like(self._without_padding(self.linear), x))).sum(-1)

    def subset_state(self) -> SubsetState:
        matrix = self._csr()
        if self.linear is None:
            linear = -matrix.sum(axis=1)
        else:
            linear = to_numpy(self._without_padding(self.linear))
        return Pairs(linear + matrix.diagonal() / 2, (matrix + matrix.T) / 2)


class Pairs(SubsetState):
    """f(S) = Σ_{j∈S} singlesⱼ + Σ_{i<j∈S} pairsᵢⱼ, for a symmetric sparse matrix `pairs`."""

    marginals: Array

    def __init__(self, singles: Array, pairs: Sparse) -> None:
        self._pairs = sp.csr_array(pairs - sp.diags_array(pairs.diagonal()))
        self._singles, self._x = singles, np.zeros(len(singles))
        self.marginals = singles.astype(np.float64)

    def add(self, item: int) -> None:
        pairs = self._pairs
        sign = -1 if self._x[item] else 1
        row = slice(pairs.indptr[item], pairs.indptr[item + 1])
        self.value += sign * self.marginals.item(item)
        self.marginals[pairs.indices[row]] += sign * pairs.data[row]
        self._x[item] += sign
        self.work += _FLIP_WORK + _ENTRY_WORK * (row.stop - row.start)

    remove = add

    def recompute(self) -> None:
        self.marginals[:] = self._singles + self._pairs @ self._x
        self.value = float(self._x @ (self._singles + self.marginals)) / 2
        self.work += _RECOMPUTE_WORK + self._pairs.nnz
