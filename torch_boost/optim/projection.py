"""Ask a set about a parameter's rows: on their own device where it can, else on the CPU."""

from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from .._support.arrays import Array, like
from .._support.inputs import as_tensor
from ..constraints import Constraint, WarmStart
from ..constraints.base import extreme_point, projected
from ..constraints.builtin import BuiltIn
from ..constraints.interfaces import Duals, OnDevice, squares_with_nothing_tight
from .groups import Group, as_rows, from_rows, is_constrained
from .roster import Member, Update

# As an optimizer keeps them: an array from the CPU's routines, or a tensor from a device's.
StoredDuals = Array | Tensor | None
_INSIDE = 1e-8  # the tolerance of `is_inside`, relative to the set's size if that is below 1


class Squares(NamedTuple):
    """The squared length of each row, and of its part that is normal to the tight constraints."""

    whole: Tensor
    normal: Tensor


def stays_on_device(constraint: Constraint, rows: Tensor) -> TypeGuard[OnDevice]:
    if rows.is_cpu or not (isinstance(constraint, BuiltIn) and isinstance(constraint, OnDevice)):
        return False
    return constraint.backend == "auto" and constraint.has_own_projection


def _for_cpu(duals: StoredDuals) -> Duals:
    return None if isinstance(duals, Tensor) else duals


def project_rows(
    constraint: Constraint, y: Tensor, duals: StoredDuals
) -> tuple[Tensor, StoredDuals]:
    """The projection and its duals, from a warm start where the set takes one."""
    if stays_on_device(constraint, y):
        x, duals = constraint.project_on_device(y.reshape(-1, y.shape[-1]))
        return x.reshape(y.shape), duals
    if isinstance(constraint, WarmStart):
        x, duals = constraint.project_warm(y.cpu(), _for_cpu(duals))
        if x.requires_grad:  # the set's data may be learnable
            x = x.detach()
        return (x if y.is_cpu else like(x, y)), duals
    # A user's set may write to its argument.
    x = like(as_tensor(constraint.project(y.clone()), "the projection").detach(), y)
    if x.shape != y.shape or not x.isfinite().all():
        raise ValueError(
            f"{type(constraint).__name__}.project must return a finite tensor of its argument's "
            f"shape {tuple(y.shape)}; it gave NaN, inf or the shape {tuple(x.shape)}"
        )
    return x, None


def is_inside(constraint: Constraint, rows: Tensor) -> bool:
    size = min(constraint.extent(rows.shape[-1]).length, 1)
    return constraint.contains(rows, atol=_INSIDE * size)


def projected_update(member: Member, y: Tensor) -> Update:
    """The update that takes the parameter to the projection of `y`."""
    group, entries = member.group, member.entries
    if not is_constrained(group):
        return Update(y, dict(entries))
    x, duals = project_rows(group["constraint"], as_rows(group, y), entries.get("duals"))
    return Update(from_rows(group, x, y), entries | {"duals": duals})


def projected_if_outside(group: Group, x: Tensor) -> Tensor:
    """A feasible `x` is returned itself, so that it stays bit for bit."""
    constraint, rows = group["constraint"], as_rows(group, x)
    if is_inside(constraint, rows):
        return x
    if not x.isfinite().all():
        raise ValueError(
            "a constrained parameter holds NaN or inf; start it at finite values, such as zeros"
        )
    return from_rows(group, projected(constraint, rows), x)


def anchor_of(group: Group, model: Tensor, monotone: bool) -> Tensor | None:
    """The point, shaped like `model`, that a parameter shrinks towards; None for 0."""
    if monotone:
        return None
    rows = as_rows(group, model.detach())
    point = group["constraint"].least_point(rows.shape[-1])
    if not point.any():
        return None
    return from_rows(group, like(torch.from_numpy(point), model).expand(rows.shape), model)


def extreme_rows(constraint: Constraint, g: Tensor) -> Tensor:
    """For each row, the point of the set that maximizes ⟨g, x⟩."""
    if stays_on_device(constraint, g):
        return constraint.linear_max_on_device(g.reshape(-1, g.shape[-1])).reshape(g.shape)
    constraint.forget_warm_start()  # or a resumed run could break a tie another way
    return extreme_point(constraint, g)


def row_squares(constraint: Constraint | None, g: Tensor, duals: StoredDuals) -> Squares:
    """Of the rows of a matrix, where `duals` show which constraints are tight."""
    if constraint is None and not g.is_cpu:
        whole = g.square().sum(1)
        return Squares(whole, torch.zeros_like(whole))
    if constraint is not None and stays_on_device(constraint, g):
        shifts = g.new_zeros(()) if duals is None else duals
        if not isinstance(shifts, Tensor):
            shifts = like(torch.from_numpy(shifts), g)
        return Squares(g.square().sum(1), constraint.normal_squares_on_device(g, shifts))
    if isinstance(constraint, WarmStart):
        found = torch.from_numpy(constraint.normal_squares(g.cpu(), _for_cpu(duals)))
    else:
        found = torch.from_numpy(squares_with_nothing_tight(g.cpu()))
    return Squares(*(found if g.is_cpu else like(found, g)).unbind(1))
