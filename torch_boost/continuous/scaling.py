"""Measure each amount from its lower bound, in units that the set gives it.

A projected step depends on the units of x. In these it is the same whether x is in money or clicks.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, like, wide_dtype
from ..constraints import Box, Budget, Constraint, ConvexSet, Linear, LinearForm, Polytope
from ..constraints.base import projected
from ..constraints.builtin import BuiltIn
from ..optim.projection import StoredDuals, project_rows


class Scaling:
    """x = origin + scales·u. This class itself leaves x as it is.

    Attributes:
        constraint: the set of u.
    """

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint
        self._duals: StoredDuals = None

    def measure(self, x: Tensor) -> Tensor:
        """u, from x."""
        return x

    def point(self, u: Tensor) -> Tensor:
        """x, from u."""
        return u

    def slope(self, gradient: Tensor) -> Tensor:
        """The gradient in u, from that in x."""
        return gradient

    def project(self, u: Tensor) -> Tensor:
        if not isinstance(self.constraint, BuiltIn):
            return projected(self.constraint, u)
        nearest, self._duals = project_rows(self.constraint, u, self._duals)
        return nearest


class EvenScaling(Scaling):
    """u is 0 at the lower bounds, and 1 at an even split. It is float64 where the device can."""

    def __init__(self, constraint: BuiltIn, model: Tensor, scales: Array) -> None:
        lower, upper = constraint.bounding_box(len(scales))
        super().__init__(_rescaled(constraint, lower, scales))
        self._dtype, wide = model.dtype, model.new_empty(0, dtype=wide_dtype(model.device))
        self._origin, self._upper, self._scales = (
            like(torch.tensor(values, device="cpu"), wide) for values in (lower, upper, scales)
        )

    def measure(self, x: Tensor) -> Tensor:
        return (x - self._origin) / self._scales

    def point(self, u: Tensor) -> Tensor:
        return self._origin.addcmul(self._scales, u).minimum(self._upper).to(self._dtype)

    def slope(self, gradient: Tensor) -> Tensor:
        return gradient * self._scales


def scaling_for(constraint: Constraint, model: Tensor, is_noisy: bool) -> Scaling:
    """An `EvenScaling`, where that is possible and makes a difference."""
    if not (isinstance(constraint, BuiltIn) and constraint.has_own_projection):
        return Scaling(constraint)
    n = model.shape[-1]
    lower, upper = constraint.bounding_box(n)
    even = even_split(constraint, n)
    # Items keep their own units for quotas' quick projections, and for `AutoBoost`'s tuned rule.
    has_several_rows = isinstance(constraint, Linear) and len(constraint.rhs()) > 1
    are_items = (upper == 1).all() and (has_several_rows or is_noisy)
    if not lower.any() and (are_items or np.ptp(even) == 0):
        return Scaling(constraint)
    return EvenScaling(constraint, model, np.where(even > 0, even, 1))


def even_split(constraint: Constraint, n: int) -> Array:
    """What each entry gets above its lower bound, if every budget is shared out equally."""
    lower, upper = constraint.bounding_box(n)
    widths = (upper - lower).clip(0)
    if not isinstance(constraint, Linear):
        fullest = constraint.maximizer(np.divide(1, widths, out=np.zeros(n), where=widths > 0))
        return widths * np.mean((fullest - lower) / np.where(widths > 0, widths, 1))
    form, limits = constraint.linear_system(n)
    rows = sp.csr_array(form.matrix)
    sharers = np.maximum((rows != 0).sum(axis=1), 1)
    shares = LinearForm(rows, form.equal, np.zeros(n), widths)
    return shares.implied_upper((limits - rows @ lower) / sharers, np.zeros(n))


def _rescaled(constraint: BuiltIn, origin: Array, scales: Array) -> Constraint:
    n, backend = len(scales), constraint.backend
    if not isinstance(constraint, Linear):
        import cvxpy as cp

        return ConvexSet(n, lambda u: constraint.cvxpy_constraints(origin + cp.multiply(scales, u)))
    form, limits = constraint.linear_system(n)
    upper = ((constraint.bounding_box(n)[1] - origin) / scales).clip(0)
    if not len(limits):
        return Box(0, upper, backend=backend)
    rows, left = form.matrix @ sp.diags_array(scales), limits - form.matrix @ origin
    if len(limits) == 1 and rows.min() >= 0:
        weights, equal = rows.T @ np.ones(1), form.equal[0]
        total = np.clip(left[0], 0, weights @ upper)  # against rounding
        return Budget(total, weights=weights, upper=upper, equal=equal, backend=backend)
    A, b, A_eq, b_eq = (
        part[is_of_kind] if is_of_kind.any() else None
        for is_of_kind in (~form.equal, form.equal)
        for part in (rows, left)
    )
    return Polytope(A, b, A_eq=A_eq, b_eq=b_eq, upper=upper, backend=backend)
