"""Apply the rules, and the horizon's rounding, to a parameter's rows and its entries in `state`."""

import numpy as np
import torch
from torch import Tensor

from ..groups import Group, as_rows, from_rows
from ..projection import StoredDuals, project_rows
from ..roster import Entries
from .ending import nearest_subset
from .horizon import Horizon
from .per_row import PerRow, like_rows
from .rule import RuleState, Settings, ascend
from .sampled_rule import SampledState, ascend_samples
from .stages import SampledGradient

STRIDE = 0.14  # without a horizon, as a share of the set's diameter


def stepped(
    group: Group,
    x: Tensor,
    grad: Tensor,
    entries: Entries,
    *,
    lr: float,
    carry: float,
    horizon: Horizon | None = None,
) -> tuple[Tensor, Entries]:
    """Run the rule on the rows of `x`; return the new point and entries."""
    if not x.numel():
        return x, entries
    rows = _Rows(group, x, entries)
    dense_grad = grad.to_dense() if grad.is_sparse else grad
    gradients, old = rows.of(dense_grad.detach().to(x)), _rule_state(entries, rows.points)
    settings = rows.settings(lr, carry, horizon)
    moved, state = ascend(rows.points, gradients, old, settings, rows.project)
    return rows.back(moved), entries | state._asdict() | {"duals": rows.duals}


def stepped_on_samples(
    group: Group,
    x: Tensor,
    answers: list[SampledGradient],
    entries: Entries,
    *,
    lr: float,
    carry: float,
    horizon: Horizon | None,
) -> tuple[Tensor, Entries]:
    """The same with the rule for samples, which takes over the other's step count and pressure."""
    rows = _Rows(group, x, entries)
    points, shared = rows.points, _rule_state(entries, rows.points)
    item_squares = entries.get("item_squares")
    if item_squares is None or item_squares.shape != points.shape:
        item_squares = torch.full_like(points, 1 / points.shape[-1])
    moved, state = ascend_samples(
        points,
        [(rows.of(answer.shares), rows.of(answer.grad)) for answer in answers],
        group["constraint"].spending_like(points),
        SampledState(shared.step, shared.pressure, item_squares.to(x)),
        rows.settings(lr, carry, horizon),
        rows.project,
    )
    return rows.back(moved), entries | shared._asdict() | state._asdict() | {"duals": rows.duals}


def unless_empty(group: Group, x: Tensor) -> Tensor:
    """`x`, with the feasible point nearest to all halves in each row of under half an item."""
    rows = as_rows(group, x)
    spending = group["constraint"].spending_like(rows)
    halves, _ = project_rows(group["constraint"], spending.point(torch.full_like(rows, 0.5)), None)
    is_empty = spending.shares(rows).sum(-1, keepdim=True) < 0.5
    return from_rows(group, torch.where(is_empty, halves, rows), x)


class _Rows:
    """A parameter as the rules take it, with the warm start of its projection."""

    def __init__(self, group: Group, x: Tensor, entries: Entries) -> None:
        self._group, self._x, self._rows = group, x, as_rows(group, x)
        self.points, self.duals = _as_matrix(self._rows), entries.get("duals")

    def of(self, values: Tensor) -> Tensor:
        return _as_matrix(as_rows(self._group, values))

    def back(self, points: Tensor) -> Tensor:
        return from_rows(self._group, _shaped(points, self._rows), self._x)

    def project(self, y: Tensor, growth: PerRow) -> Tensor:
        rows, duals = _shaped(y, self._rows), _grown(self.duals, growth)
        point, self.duals = project_rows(self._group["constraint"], rows, duals)
        return _as_matrix(point)

    def settings(self, lr: float, carry: float, horizon: Horizon | None) -> Settings:
        group, constraint = self._group, self._group["constraint"]
        diameter = constraint.extent(self.points.shape[-1]).length
        if horizon is None:
            stride, push = STRIDE, None
        else:
            stride, push = horizon.stride, horizon.push(self.points, constraint, group["doubt"])
        return Settings(stride * diameter * lr, carry, push, group["maximize"])


def rounded(group: Group, x: Tensor, entries: Entries) -> Tensor:
    """The subset that `x` is nearest to, in each of its rows."""
    rows = as_rows(group, x)
    pressure = _rule_state(entries, _as_matrix(rows)).pressure.reshape(rows.shape)
    return from_rows(group, nearest_subset(rows, pressure, group["constraint"]), x)


def _as_matrix(rows: Tensor) -> Tensor:
    """A single row becomes a vector, on which the rule is quicker."""
    if rows.ndim == 1:
        return rows
    return rows.reshape(-1) if rows.numel() == rows.shape[-1] else rows.flatten(end_dim=-2)


def _shaped(values: Tensor, rows: Tensor) -> Tensor:
    """The reverse of `_as_matrix`. Even a reshape that changes nothing would cost time."""
    return values if values.shape == rows.shape else values.reshape(rows.shape)


def _grown(duals: StoredDuals, growth: PerRow) -> StoredDuals:
    """A warm start holds the pressure, so it grows with it. A device's projection needs none."""
    if duals is None or isinstance(duals, Tensor):
        return duals
    rows = 1
    if isinstance(growth, Tensor):
        rows, growth = growth.numel(), growth.numpy(force=True)
    has_a_row_for_each = getattr(duals, "shape", ())[:-1] == (rows,)
    with np.errstate(over="ignore"):  # a quota of 0 has the largest float for its dual
        return duals * growth if has_a_row_for_each else duals


def _rule_state(entries: Entries, x: Tensor) -> RuleState:
    """The state among `entries`, on the device of x; a fresh one if none there fits x."""
    move = entries.get("move")
    if move is None or (move.shape, move.dtype) != (x.shape, x.dtype):
        return RuleState.start(x)
    step, move, pressure, *numbers = (entries[name] for name in RuleState._fields)
    if move.device != x.device:
        move, pressure = move.to(x.device), pressure.to(x.device)
    return RuleState(step, move, pressure, *(like_rows(number, x) for number in numbers))
