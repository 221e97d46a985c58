"""The update rule of the iterate, the scout and gates. docs/training.md explains each line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

MOMENTUM = 0.55
FORGET, WARM_UP = 0.05, 4
CLIP = 5.0
PACE_RATE, LEAST_PACE = 0.3, 1e-4
PATIENCE, PATIENT_STEPS = 0.4, 150
_TINY = 1e-36


class RuleState(NamedTuple):
    """`move` and `pressure` are shaped like x. The other tensors hold a number for each row."""

    step: int
    move: Tensor  # the last step of x
    pressure: Tensor  # what the last projection cut off
    peak: Tensor  # a running mean of the gradient's largest entry
    variance: Tensor  # one of ‖r‖²
    squares: Tensor  # one of ‖x‖²
    log_pace: Tensor
    rate: Tensor  # the last step's factor on the gradient

    @classmethod
    def start(cls, x: Tensor) -> "RuleState":
        zero = dot(x, x).zero_()
        return cls(0, torch.zeros_like(x), torch.zeros_like(x), zero, zero, zero, zero, zero)


def ascend(
    x: Tensor,
    slope: Tensor,
    old: RuleState,
    stride: float,
    carry: float,
    push: Tensor | None,
    project: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, RuleState]:
    """Step a vector, or each row of a matrix; return the new point and state.

    Args:
        slope: the utility's gradient, or with a negative `stride` the loss's.
        stride: the length of a step at full pace.
        carry: the share of the pressure that is applied again.
        push: a horizon's factor on x less its mean. With one, the pace stays as it is.
        project: takes the point, and by how much the rate has grown, for a warm start.
    """
    step = old.step + 1
    forget = max(FORGET, WARM_UP / (step + WARM_UP - 1))

    # g is the gradient in units of its usual peak, and r its part along which x can move.
    g, peak = _in_units_of_peak(slope, old.peak, forget)
    is_free = _is_free(old.move, old.pressure)
    normal = old.pressure * is_free
    r = is_free.mul_(g)
    free_length = dot(r, r)
    r.addcmul_(normal, dot(r, normal).div_(_positive(dot(normal, normal))), value=-1)
    length = dot(r, r).add_(free_length, alpha=1e-6)  # r is only known to rounding error
    is_moving = free_length.bool()
    variance = old.variance.lerp(length, forget).where(is_moving, old.variance)

    # The pace falls while r opposes the last move, but at first not while x concentrates.
    pace, squares, sign = old.log_pace, old.squares, math.copysign(1, stride)
    if push is None:
        votes, now = r.mul_(old.move), dot(x, x)
        patience = PATIENCE * math.exp(-step / PATIENT_STEPS)
        pace = pace.addcdiv(_sum(votes), _positive(_sum(votes.abs_())), value=sign * PACE_RATE)
        pace.add_((now - squares).sign_(), alpha=PACE_RATE * patience)
        pace, squares = pace.clamp_(math.log(LEAST_PACE), 0), squares.lerp(now, FORGET)

    rate = pace.exp().div_(_positive(variance).sqrt_()).mul_(abs(stride))
    growth = rate.div(_positive(old.rate)).clamp_max_(CLIP)
    y = torch.addcmul(x, g, rate, value=sign, out=g).add_(old.move, alpha=MOMENTUM)
    y.addcmul_(old.pressure, growth, value=min(carry, step / (step + WARM_UP)))
    if push is not None:
        y.addcmul_(x - x.mean(-1, keepdim=True), push)
    moved = project(y, growth)

    # Once a huge entry has come to rest, its size must not hold back the others.
    variance = variance.minimum(free_length.mul_(1e4)).where(is_moving, variance)
    move, pressure = torch.sub(moved, x, out=r), torch.sub(y, moved, out=normal)
    return moved, RuleState(step, move, pressure, peak, variance, squares, pace, rate)


def _in_units_of_peak(g: Tensor, peak: Tensor, forget: float) -> tuple[Tensor, Tensor]:
    """g / peak, shortened until no entry exceeds CLIP; and the new peak."""
    sizes = g.abs()
    largest = sizes.max() if g.ndim == 1 else sizes.amax(-1, keepdim=True)
    usual = peak.where(peak.bool(), largest)
    unit = _positive(usual.maximum(largest / CLIP))
    peak = usual.lerp(largest.minimum(usual * CLIP), forget).where(largest.bool(), usual)
    return torch.div(g, unit, out=sizes), peak


def _positive(values: Tensor) -> Tensor:
    return values.clamp_min(_TINY)


def _is_free(move: Tensor, pressure: Tensor) -> Tensor:
    """1 where an entry moved or was not held by a bound, else 0."""
    is_loose = torch.eq(pressure, 0, out=torch.empty_like(move))
    return is_loose.add_(move.abs()).sign_()


def dot(first: Tensor, second: Tensor) -> Tensor:
    return first.dot(second) if first.ndim == 1 else _sum(first * second)


def _sum(values: Tensor) -> Tensor:
    return values.sum() if values.ndim == 1 else values.sum(-1, keepdim=True)
