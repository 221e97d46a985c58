"""The backward pass of the QP: diffcp's derivative, checked against differences of projections.

On curved sets diffcp can be far off near the boundary, and does not say so. A projection's
Jacobian is symmetric, so moving y along the incoming gradient gives the whole outgoing one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, to_numpy
from .._support.messages import recorded_warnings
from .base import ProjectionError

_COARSE_STEP, _FINE_STEP = 1e-3, 1e-4  # of the differences, in units of the set's size
# These three are for slopes, which are at most about 1.
_TOLERANCE = 1e-3  # by which diffcp's slope may miss the differences
_SMOOTH = 1e-2  # one-sided slopes that agree so well need no finer step
_KINK = 0.05  # beyond this, they show that there is no derivative


class LayerCall(NamedTuple):
    """The layer's output and its inputs, y and rhs."""

    output: Tensor
    inputs: list[Tensor]


@dataclass
class Solved:
    """A checked projection, and the ways to differentiate it.

    Attributes:
        graph: the layer's, if it has a derivative to offer.
        project: solves the same problem for another y and rhs.
    """

    x: Array
    graph: LayerCall | None
    project: Callable[[Array, Array], Array]
    radius: float
    is_curved: bool
    has_power_cone: bool


class Differentiate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, rhs: Tensor, solved: Solved) -> Tensor:
        ctx.solved, ctx.at = solved, (to_numpy(y).copy(), to_numpy(rhs).copy())
        return torch.from_numpy(solved.x.copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        solved = ctx.solved
        y, rhs = ctx.at
        if solved.has_power_cone:
            raise NotImplementedError(
                "this set has a power cone, which diffcp cannot differentiate. State it with "
                "cp.power or cp.geo_mean in their default, approximate form, or detach y"
            )
        # diffcp takes a gradient near 1e-9 for zero, so it is given one of size 1.
        size = float(grad.abs().max()) or 1.0
        v = to_numpy(grad) / size
        for_y = for_rhs = None
        if solved.graph is not None:
            output, inputs = solved.graph
            with recorded_warnings():
                found = torch.autograd.grad(
                    output, inputs, grad / size, retain_graph=True, materialize_grads=True
                )
            for_y, for_rhs = map(to_numpy, found)
        if solved.is_curved or for_y is None:
            for_y = _slope(lambda t: solved.project(y + t * v, rhs), solved.x, solved.radius, for_y)
            is_rhs_wanted = ctx.needs_input_grad[1]
            for_rhs = _checked_for_rhs(solved, y, rhs, v, for_rhs) if is_rhs_wanted else None
        rhs_grad = None if for_rhs is None else torch.from_numpy(for_rhs * size)
        return torch.from_numpy(for_y * size), rhs_grad, None


def _checked_for_rhs(
    solved: Solved, y: Array, rhs: Array, v: Array, claimed: Array | None
) -> Array:
    """diffcp's gradient if it passes a check along one mixed direction; else the differences."""

    def along(direction: Array, claim: Array | None) -> Array:
        unit = float(np.abs(rhs[direction != 0]).max(initial=0)) or solved.radius
        return _slope(
            lambda t: v @ solved.project(y, rhs + t * direction), v @ solved.x, unit, claim
        )

    mixed = np.random.default_rng(0).uniform(0.5, 1, len(rhs))
    if claimed is not None and along(mixed, mixed @ claimed) == mixed @ claimed:
        return claimed
    return np.array([along(axis, None) for axis in np.eye(len(rhs))])


def _slope(
    path: Callable[[float], Array], at_zero: Array, unit: float, claimed: Array | None
) -> Array:
    """`claimed` if it lies between the path's one-sided slopes; else their mean if they agree."""
    for step, allowed_spread in ((_COARSE_STEP, _SMOOTH), (_FINE_STEP, _KINK)):
        h = step * unit
        right, left = (path(h) - at_zero) / h, (at_zero - path(-h)) / h
        mean, spread = (right + left) / 2, np.abs(right - left) / 2
        scale = max(1.0, np.abs(mean).max())
        if claimed is not None and (np.abs(claimed - mean) <= spread + _TOLERANCE * scale).all():
            return claimed
        if spread.max() <= allowed_spread * scale:
            return mean
    raise ProjectionError(
        "the projection's gradient failed its check against finite differences; y is probably at "
        "a point where the projection has no derivative; move y slightly, or detach it"
    )
