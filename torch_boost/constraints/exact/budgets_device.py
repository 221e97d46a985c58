"""Disjoint budgets in torch operations, for other devices than the CPU and for torch's tools.

Nothing here reads a value back from the device, or works in a wider dtype than its input's. The
projection uses only operations that ONNX has too, and takes any leading dimensions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.arrays import quotient
from ..._support.indexing import entries_at, sum_by_label
from ..._support.shapes import sizes

_REFILLS = 8  # each takes the items that fit up to the first that does not, so few are needed
_TOLERANCE = 1e-4  # relative; an equality that is missed by more has no solution
_HEADROOM = 2.0**16  # all is divided by it, so that τ fits even for a y of the least float
_VERTEX_ROUNDINGS = 4  # of a limit; a group that holds less off its bounds is at a vertex


class Layout(NamedTuple):
    """Each coordinate's group, cost and bounds, and the groups' limits for each row.

    A `lower` of None is 0. With another, each routine works on x − lower.
    """

    labels: Tensor
    weights: Tensor
    upper: Tensor
    limits: Tensor
    equal: bool
    lower: Tensor | None = None

    def above(self, lower: Tensor) -> "Layout":
        """The layout of x − lower."""
        left = (self.limits - self.sums(self.weights * lower)).clamp_min(0)
        return self._replace(upper=self.upper - lower, limits=left, lower=None)

    def raised(self, above: Tensor, lower: Tensor) -> Tensor:
        """x, from x − lower. It meets its upper bounds exactly."""
        return torch.where(above >= self.upper - lower, self.upper, lower + above)

    def sums(self, values: Tensor) -> Tensor:
        count = sizes(self.limits)[-1]
        if count == 1:
            return values.sum(-1, keepdim=True)
        return sum_by_label(values, self.labels, count)

    def spread(self, per_group: Tensor) -> Tensor:
        return per_group if sizes(per_group)[-1] == 1 else entries_at(per_group, self.labels)

    def caps(self) -> Tensor:
        """No entry can exceed its group's limit, which makes every bound finite."""
        affordable = self.upper.minimum(self.spread(self.limits) / self.weights)
        return torch.where(self.weights > 0, affordable, self.upper)


def project(y: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Return clip(y − τ·weights, lower, upper) and τ, the shift that meets each group's limit.

    τ is found a bit at a time, first its exponent and then its digits. That leaves two neighbouring
    shifts, and the answer lies on the line between their points.
    """
    lower, weights = layout.lower, layout.weights
    if lower is not None:
        above, shifts = project(y - lower, layout.above(lower))
        return layout.raised(above, lower), shifts
    caps = layout._replace(limits=2 * layout.limits).caps()  # finite, but never what stops an entry

    def point_and_excess(shift: Tensor) -> tuple[Tensor, Tensor]:
        x = torch.addcmul(y, layout.spread(shift), weights, value=-1).clamp_min(0).minimum(caps)
        return x, layout.sums(x * weights) - layout.limits

    _, excess = point_and_excess(torch.zeros_like(layout.limits))
    side = excess.sign() if layout.equal else excess.sign().clamp_min(0)  # the sign of τ

    def further_if_short(shift: Tensor, trial: Tensor) -> Tensor:
        _, excess = point_and_excess(trial)
        return torch.where(side * excess > 0, trial, shift)

    factors = _powers_of_two(y)
    near = side / factors[0]
    for factor in factors:
        near = further_if_short(near, near * factor)
    step = near
    for _ in range(round(-math.log2(torch.finfo(y.dtype).eps))):
        step = step / 2
        near = further_if_short(near, near + step)
    far = torch.where((near + step).abs() < torch.inf, near + step, near)
    x_near, over = point_and_excess(near)
    x_far, under = point_and_excess(far)
    share = layout.spread(quotient(over, over - under).clamp(0, 1))
    return x_near.lerp(x_far, share), far


def _powers_of_two(y: Tensor) -> list[Tensor]:
    """In float32 2¹²⁶, 2⁶⁴, 2³², …, 2, by which 2⁻¹²⁶ reaches every power of two that is finite.

    They are computed, because ONNX's exporter would round a float64 number to float32.
    """
    squares = [torch.full((), 2, dtype=y.dtype, device=y.device)]
    for _ in range(round(math.log2(math.log2(torch.finfo(y.dtype).max))) - 1):
        squares.append(squares[-1] * squares[-1])
    return [squares[-1] / 4 * squares[-1], *reversed(squares)]


def project_or_nan(y: Tensor, layout: Layout) -> Tensor:
    """The projection, with no gradient. −inf masks an entry, and a row with no answer is NaN."""
    y, limits = y.detach(), layout.limits.detach()
    if layout.lower is not None:
        return _project_above_lower(y, layout._replace(limits=limits), layout.lower)
    is_real = y > -torch.inf
    upper = torch.where(is_real, layout.upper, 0)
    shrunk = layout._replace(upper=upper / _HEADROOM, limits=limits / _HEADROOM)
    shrunk_x, _ = project(torch.where(is_real, y, 0) / _HEADROOM, shrunk)
    x = _HEADROOM * shrunk_x
    is_met = (limits >= 0) & (limits < torch.inf)
    if layout.equal:
        is_met = is_met & ((layout.sums(x * layout.weights) - limits).abs() <= _TOLERANCE * limits)
    has_answer = (y < torch.inf).all(-1, keepdim=True) & is_met.all(-1, keepdim=True)
    return torch.where(has_answer, x, torch.nan)


def _project_above_lower(y: Tensor, layout: Layout, stated_lower: Tensor) -> Tensor:
    is_masked = y == -torch.inf
    lower = torch.where(is_masked, 0, stated_lower)
    x = layout.raised(project_or_nan(y - lower, layout.above(lower)), lower)
    is_outside = is_masked & ((stated_lower > 0) | (layout.upper < 0))
    costs = layout.weights * lower
    can_pay = layout.sums(costs - _TOLERANCE * costs.abs()) <= layout.limits
    has_answer = can_pay.all(-1, keepdim=True) & ~is_outside.any(-1, keepdim=True)
    return torch.where(has_answer, x, torch.nan)


def with_derivative(x: Tensor, y: Tensor, layout: Layout) -> Tensor:
    """`x`, the projection of `y`, plus a term that is 0 but has the projection's derivative.

    Entries at a bound do not move. The others move freely, or along a tight budget's face.
    """
    if layout.lower is not None:
        lower = torch.where(y == -torch.inf, 0, layout.lower)
        above = with_derivative(x - lower, y - lower, layout.above(lower))
        return x + (above - above.detach())
    limits, weights = layout.limits.detach(), layout.weights
    wanted = layout.sums(y.detach().clamp_min(0).minimum(layout.upper) * weights)
    is_tight = torch.ones_like(wanted, dtype=torch.bool) if layout.equal else wanted > limits
    off_bounds = x.minimum(layout.upper - x)
    rounding = _VERTEX_ROUNDINGS * torch.finfo(x.dtype).eps * limits
    is_stuck = is_tight & (layout.sums(off_bounds * weights) <= rounding)
    is_free = (off_bounds > 0) & ~(layout.spread(is_stuck) & (weights > 0))
    normal = torch.where(is_free, weights, 0)
    lengths = layout.sums(normal * normal)
    can_give = is_tight & (lengths > 0)
    move = torch.where(is_free, y - y.detach(), 0)
    overspent = layout.sums(move * normal) - (layout.limits - limits)
    shift = torch.where(can_give, overspent, 0) / torch.where(can_give, lengths, 1)
    return x + (move - layout.spread(shift) * normal)


def fill(g: Tensor, layout: Layout) -> Tensor:
    """`budgets_cpu.fill` without its loop: each entry gets what those before it have left."""
    lower, weights = layout.lower, layout.weights
    if lower is not None:
        return layout.raised(fill(g, layout.above(lower)), lower)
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
