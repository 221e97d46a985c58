"""Disjoint budgets in torch operations, for tensors that are not on the CPU.

Nothing here reads a value back from the device, or works in a wider dtype than its input's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.arrays import quotient

_REFILLS = 8  # each takes the items that fit up to the first that does not, so few are needed


class Layout(NamedTuple):
    """Each coordinate's group, cost and upper bound, and the groups' limits for each row."""

    labels: Tensor
    weights: Tensor
    upper: Tensor
    limits: Tensor
    equal: bool

    def sums(self, values: Tensor) -> Tensor:
        if self.limits.shape[1] == 1:
            return values.sum(1, keepdim=True)
        return values.new_zeros(len(values), self.limits.shape[1]).index_add(1, self.labels, values)

    def spread(self, per_group: Tensor) -> Tensor:
        return per_group if per_group.shape[1] == 1 else per_group.index_select(1, self.labels)

    def caps(self) -> Tensor:
        """No entry can exceed its group's limit, which makes every bound finite."""
        affordable = self.upper.minimum(self.spread(self.limits) / self.weights)
        return torch.where(self.weights > 0, affordable, self.upper)


def project(y: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Return clip(y − τ·weights, 0, upper) and τ, the shift that meets each group's limit.

    Floats are ordered like their bits, so τ is found a bit at a time. That leaves two neighbouring
    shifts, and the answer lies on the line between their points.
    """
    caps, weights, zero = layout.caps(), layout.weights, y.new_zeros(())

    def point_and_excess(shift: Tensor) -> tuple[Tensor, Tensor]:
        x = torch.addcmul(y, layout.spread(shift), weights, value=-1).clamp(zero, caps)
        return x, layout.sums(x * weights) - layout.limits

    _, excess = point_and_excess(torch.zeros_like(layout.limits))
    side = excess.sign() if layout.equal else excess.sign().clamp_min(0)  # the sign of τ
    bits = torch.zeros_like(side, dtype=torch.int64 if y.dtype == torch.float64 else torch.int32)
    for place in reversed(range(torch.finfo(y.dtype).bits - 1)):
        trial = bits + (1 << place)
        shift = trial.view(y.dtype)
        _, excess = point_and_excess(side * shift)
        is_short = side * excess > 0
        bits = torch.where(is_short & shift.isfinite(), trial, bits)
    near, far = (side * whole.view(y.dtype).nan_to_num() for whole in (bits, bits + 1))
    x_near, over = point_and_excess(near)
    x_far, under = point_and_excess(far)
    share = layout.spread(quotient(over, over - under).clamp(0, 1))
    return x_near.lerp(x_far, share), far


def fill(g: Tensor, layout: Layout) -> Tensor:
    """`budgets_cpu.fill` without its loop: each entry gets what those before it have left."""
    weights = layout.weights
    is_wanted = (g > 0) | (layout.equal & (weights > 0))
    caps = layout.caps() * is_wanted
    costs = caps * weights
    by_gain = quotient(g, weights).argsort(dim=1, descending=True, stable=True)
    order = by_gain.gather(1, layout.labels[by_gain].argsort(dim=1, stable=True))  # by group first

    # One running sum passes through all groups, so each limit is raised by the groups before it.
    ordered_costs = costs.gather(1, order)
    spent_before = torch.zeros_like(g).scatter(1, order, ordered_costs.cumsum(1) - ordered_costs)
    group_costs = layout.sums(costs)
    limits = layout.spread(layout.limits + group_costs.cumsum(1) - group_costs).expand_as(g)
    affordable = (limits - spent_before).clamp_min(0) / weights
    return torch.where(weights > 0, caps.minimum(affordable), caps)


def whole_items(vertex: Tensor, preference: Tensor, layout: Layout) -> Tensor:
    """The vertex's entries at 1, and then in order of preference the wanted items that fit."""
    weights, limits = layout.weights, layout.limits * (1 + torch.finfo(vertex.dtype).eps)
    is_wanted = ((preference > 0) | (layout.equal & (weights > 0))) & (layout.upper >= 1)
    ranks = preference.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    scores = (vertex.shape[1] - ranks) * weights * is_wanted
    x = vertex.floor()
    for _ in range(_REFILLS):
        left = (limits - layout.sums(x * weights)).clamp_min(0)
        fits = (x == 0) & (weights <= layout.spread(left))
        x = x + fill(scores * fits, layout._replace(limits=left, equal=False)).floor()
    return x


def is_spent(x: Tensor, layout: Layout) -> Tensor:
    """Whether every group of every row reaches its limit, but for rounding."""
    least = layout.limits * (1 - torch.finfo(x.dtype).eps)
    return (layout.sums(x * layout.weights) >= least).all()


def normal_squares(g: Tensor, shifts: Tensor, layout: Layout) -> Tensor:
    """The squared length of each row's part that is normal to the tight groups."""
    along = layout.sums(g * layout.weights).square() * ((shifts > 0) | layout.equal)
    return quotient(along, layout.sums(layout.weights.square()[None])).sum(1)
