"""Disjoint budgets on the CPU: their layout, and the compiled projection with its gradient."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import Array, as_torch, like
from ..._support.indexing import sum_by_label
from . import budgets_cpu


class Coordinates(NamedTuple):
    """Each coordinate's group, cost and upper bound."""

    labels: Array
    weights: Array
    upper: Array


@dataclass
class Groups:
    """The layout of the budgets. No labels means one group, and no weights means all 1.

    The kernels know only a lower bound of 0. With another, they work on x − lower.
    """

    count: int
    labels: Array | None
    weights: Array | None
    upper: Array | float
    equal: bool
    lower: Array | float = 0.0

    @cached_property
    def has_lower(self) -> bool:
        return bool(np.any(self.lower))

    @cached_property
    def above_lower(self) -> "Groups":
        """The layout of x − lower."""
        return replace(self, upper=self.upper - self.lower, lower=0.0)

    def least_spend(self, n: int) -> Array:
        """What each group spends at the lower bounds."""
        return self.sum(np.full(n, self.lower) * (1 if self.weights is None else self.weights))

    @property
    def is_uniform(self) -> bool:
        """Whether every coordinate costs 1 and has the same upper bound."""
        return self.weights is None and np.ndim(self.upper) == 0

    def arrays(self, n: int) -> Coordinates:
        labels = np.zeros(n, np.int64) if self.labels is None else self.labels
        weights = np.ones(n) if self.weights is None else self.weights
        return Coordinates(labels, weights, np.full(n, self.upper, np.float64))

    def tensors(self, model: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        labels, weights, upper = map(torch.from_numpy, self.arrays(model.shape[-1]))
        return labels.to(model.device), like(weights, model), like(upper, model)

    def sum(self, values: Array) -> Array:
        if self.labels is None:
            return values.sum(keepdims=True)
        return np.bincount(self.labels, values, self.count)

    def squares(self, g: Tensor, shifts: Array, lengths: Array) -> Array:
        """`WarmStart.normal_squares`, where `lengths` holds each group's Σ weights²."""
        rows = g.contiguous().numpy()
        labels = None
        if self.labels is not None:
            labels, _, _ = self.members
        return budgets_cpu.squares(rows, labels, self.weights, shifts, self.equal, lengths)

    def fill(self, g: Array, limits: Array) -> Array:
        """Maximize ⟨g, x⟩ by filling each group in order of gain per cost.

        A plain count has a closed form, which spares most programs the compiling of a kernel.
        """
        if self.has_lower:
            above = self.above_lower.fill(g, (limits - self.least_spend(len(g))).clip(0))
            return np.where(above < self.above_lower.upper, self.lower + above, self.upper)
        x = np.zeros(len(g))
        if self.labels is None and self.is_uniform:
            most = np.minimum(self.upper, limits)  # finite, even with no upper bound
            spent_before = most * np.arange(len(g))
            x[np.argsort(-g)] = (limits - spent_before).clip(0, most)
            return x if self.equal else x * (g > 0)
        labels, weights, upper = self.arrays(len(g))
        gain = g
        if self.weights is not None:
            gain = np.divide(g, weights, out=np.zeros(len(g)), where=weights > 0)
            gains_at_no_cost = (weights == 0) & (g > 0)
            x[gains_at_no_cost] = upper[gains_at_no_cost]
        order = np.argsort(-gain)
        budgets_cpu.fill(x, order, g, labels, weights, upper, limits.copy(), self.equal)
        return x

    @cached_property
    def members(self) -> tuple[Array, Array, Array]:
        """Compact labels, each coordinate's place when sorted by group, and the groups' starts."""
        assert self.labels is not None
        places = np.empty(len(self.labels), np.uint32)
        places[np.argsort(self.labels, kind="stable")] = np.arange(len(places))
        starts = np.r_[0, np.bincount(self.labels, minlength=self.count).cumsum()]
        return self.labels.astype(np.uint32), places, starts

    @cached_property
    def columns(self) -> tuple[Array, Array] | tuple[None, None]:
        """Weights and bounds for the kernel, or nothing where one number describes them."""
        if self.is_uniform:
            return None, None
        columns = self.arrays(np.size(self.upper if self.weights is None else self.weights))
        return columns.weights, columns.upper


def project_groups(
    groups: Groups, y: Tensor, limits: Tensor, warm: Array | None
) -> tuple[Tensor, Array] | None:
    """Return the projected rows and each group's shift, or None if a row has no answer."""
    if groups.has_lower:
        return _project_above_lower(groups, y, limits, warm)
    n = y.shape[-1]
    shape = (y.numel() // n, groups.count)
    shifts = warm.copy() if warm is not None and warm.shape == shape else np.full(shape, np.nan)
    x = _solve(groups, y, limits, shifts)
    if x is None:
        return None
    if torch.is_grad_enabled() and (y.requires_grad or limits.requires_grad):
        tight = torch.from_numpy((shifts > 0) | groups.equal)
        limits = like(limits, y).expand(shape)
        x = _Differentiate.apply(y.reshape(-1, n), limits, x.reshape(-1, n), tight, groups)
    return x, shifts


def _project_above_lower(
    groups: Groups, y: Tensor, limits: Tensor, warm: Array | None
) -> tuple[Tensor, Array] | None:
    """In float64, so that a float32 answer is rounded only once."""
    lower, upper = (as_torch(np.asarray(bound)) for bound in (groups.lower, groups.upper))
    left = (limits - torch.from_numpy(groups.least_spend(y.shape[-1]))).clamp_min(0)
    found = project_groups(groups.above_lower, y.double() - lower, left, warm)
    if found is None:
        return None
    above, shifts = found
    return torch.where(above < upper - lower, lower + above, upper).to(y.dtype), shifts


def _solve(groups: Groups, y: Tensor, limits: Tensor, shifts: Array) -> Tensor | None:
    points = np.ascontiguousarray(y.numpy(force=True)).reshape(len(shifts), -1)
    x = np.empty(points.shape, points.dtype)
    arrays = (points, x, limits.numpy(force=True), shifts, groups.equal)
    if groups.labels is not None:
        solved = budgets_cpu.project_partition(*arrays, *groups.members)
    else:
        weights, upper = groups.columns
        cap = float(groups.upper) if weights is None else 0.0
        solved = budgets_cpu.project_budget(*arrays, weights, upper, cap)
    return torch.from_numpy(x.reshape(y.shape)) if solved else None


class _Differentiate(torch.autograd.Function):
    """The derivative that `budgets_device.with_derivative` states, in fewer passes."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, limits: Tensor, x: Tensor, tight: Tensor, groups: Groups
    ) -> Tensor:
        labels, weights, upper = groups.tensors(x)
        ctx.save_for_backward((x > 0) & (x < upper), tight, labels, weights)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        free, tight, labels, weights = ctx.saved_tensors
        normal = weights * free
        count = tight.shape[1]
        along = sum_by_label(normal * grad, labels, count)
        length = sum_by_label(normal * normal, labels, count)
        per_limit = along * tight / torch.where(length > 0, length, 1)
        return grad * free - normal * per_limit[:, labels], per_limit, None, None, None
