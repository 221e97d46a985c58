"""Ask a set about a parameter's rows: on their own device where it can, else on the CPU."""

from typing import Any, TypeGuard

import torch
from torch import Tensor

from .._inputs import as_tensor, like
from ..constraints import Constraint, WarmStart
from ..constraints.base import extreme_point, projected
from ..constraints.interfaces import OnDevice, row_squares


def stays_on_device(constraint: Any, rows: Tensor) -> TypeGuard[OnDevice]:
    if rows.is_cpu or not isinstance(constraint, OnDevice):
        return False
    return constraint.backend == "auto" and constraint.has_own_projection  # type: ignore[attr-defined]


def project_rows(constraint: Constraint, y: Tensor, duals: Any) -> tuple[Tensor, Any]:
    """The projection and its duals, from a warm start where the set takes one."""
    if stays_on_device(constraint, y):
        x, duals = constraint.project_on_device(y.reshape(-1, y.shape[-1]))
        return x.reshape(y.shape), duals
    if isinstance(constraint, WarmStart):
        x, duals = constraint.project_warm(y.cpu(), None if isinstance(duals, Tensor) else duals)
        x = x.detach() if x.requires_grad else x  # the set's data may be learnable
        return x if y.is_cpu else like(x, y), duals
    # A user's set may write to its argument.
    x = like(as_tensor(constraint.project(y.clone()), "the projection").detach(), y)
    if x.shape != y.shape or not x.isfinite().all():
        raise ValueError(
            f"{type(constraint).__name__}.project must return a finite tensor of its argument's "
            f"shape {tuple(y.shape)}; it gave NaN, inf or the shape {tuple(x.shape)}"
        )
    return x, None


def feasible_rows(constraint: Constraint, x: Tensor) -> Tensor | None:
    """The projection of `x`; None if it is feasible, and must then stay bit for bit."""
    if constraint.contains(x, atol=1e-8 * min(constraint.extent(x.shape[-1]).length, 1)):
        return None
    if not x.isfinite().all():
        raise ValueError("a constrained parameter holds NaN or inf")
    return projected(constraint, x)


def extreme_rows(constraint: Constraint, g: Tensor) -> Tensor:
    if stays_on_device(constraint, g):
        return constraint.linear_max_on_device(g.reshape(-1, g.shape[-1])).reshape(g.shape)
    constraint.forget_warm_start()  # or a resumed run could break a tie another way
    return extreme_point(constraint, g)


def squared_lengths(constraint: Constraint | None, g: Tensor, duals: Any) -> tuple[Tensor, Tensor]:
    """Of each row of a matrix, and of its part that is normal to what `duals` show tight."""
    if g.is_cpu or not (constraint is None or stays_on_device(constraint, g)):
        rows, warm = g.cpu(), None if isinstance(duals, Tensor) else duals
        is_warm = isinstance(constraint, WarmStart)
        found = constraint.normal_squares(rows, warm) if is_warm else row_squares(rows)  # type: ignore[union-attr]
        squares = torch.from_numpy(found)
        return (squares if g.is_cpu else like(squares, g)).unbind(1)  # type: ignore[return-value]
    whole = g.square().sum(1)
    if constraint is None:
        return whole, torch.zeros_like(whole)
    shifts = g.new_zeros(()) if duals is None else duals
    shifts = shifts if isinstance(shifts, Tensor) else like(torch.from_numpy(shifts), g)
    return whole, constraint.normal_squares_on_device(g, shifts)
