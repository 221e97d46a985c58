"""The update rule of the iterate, the scout and gates.

`ascend` follows the formula under "The step" in docs/algorithms.md line by line, with its letters.
That page also says why each term is there, and how the constants were chosen.

On a long vector a new tensor costs more than the arithmetic, so some results overwrite a tensor
that is no longer needed. Each gets a name of its own, and the old name is not used again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .per_row import (
    PerRow,
    add_scaled,
    clamp,
    exp,
    largest_size,
    lerp,
    maximum,
    minimum,
    positive,
    row_sum,
    sign,
    square,
    where,
)

MOMENTUM = 0.55  # the share of the last move that is repeated
FORGET = 0.05  # running means cover about the last 20 steps
WARM_UP = 4  # steps; at first the means forget faster, and less pressure is carried
LARGEST_ENTRY = 5.0  # of g, so that one wild batch does little harm
LARGEST_GROWTH = 5.0  # of the rate, as far as the pressure follows it
ROUNDING_SHARE = 1e-6  # r is a difference, so ‖r‖² is only known to this share of ‖g‖²
INHERITED_VARIANCE = 1e4  # times ‖g‖²; a larger v comes from an entry that has come to rest
PACE_RATE = 0.3  # about the most by which the log of the pace changes in a step
LEAST_PACE = 1e-4  # from which it can still recover in about 30 steps
PATIENCE = 0.4  # how much the pace heeds that x concentrates, at first
PATIENT_STEPS = 150  # over which that fades


class Settings(NamedTuple):
    """What the caller decides about one step."""

    stride: float  # the length of a step at full pace: lr·stride·diameter in the formula
    most_carry: float  # the largest share of the pressure that is applied again
    push: PerRow | None  # a horizon's factor on x less its mean; None without a horizon
    maximize: bool  # whether the gradient is the utility's, and not a loss's


class RuleState(NamedTuple):
    """`move` and `pressure` are shaped like x."""

    step: int  # t
    move: Tensor  # d, the last step of x
    pressure: Tensor  # p, what the last projection cut off
    peak: PerRow  # a running mean of the gradient's largest entry
    variance: PerRow  # v, a running mean of ‖r‖²
    squares: PerRow  # a running mean of ‖x‖²
    log_pace: PerRow
    rate: PerRow  # the last step's factor on g

    @classmethod
    def start(cls, x: Tensor) -> "RuleState":
        zero = row_sum(torch.zeros_like(x))
        return cls(0, torch.zeros_like(x), torch.zeros_like(x), zero, zero, zero, zero, zero)


def ascend(
    x: Tensor,
    gradient: Tensor,
    old: RuleState,
    settings: Settings,
    project: Callable[[Tensor, PerRow], Tensor],
) -> tuple[Tensor, RuleState]:
    """Step a vector, or each row of a matrix; return the new point and state.

    `project` takes y, and the growth by which to scale its warm start.
    """
    t, d, p, push = old.step + 1, old.move, old.pressure, settings.push
    forget = max(FORGET, WARM_UP / (t + WARM_UP - 1))

    g, peak = _in_units_of_peak(gradient, old.peak, forget, settings.maximize)
    r, free_square = _movable_part(g, d, p)
    v, inherited_v = _variance(r, free_square, old.variance, forget)
    log_pace, squares = _pace(x, r, old) if push is None else (old.log_pace, old.squares)
    del r  # so that its memory is free for the results

    rate = exp(log_pace) / positive(v) ** 0.5 * settings.stride
    growth = minimum(rate / positive(old.rate), LARGEST_GROWTH)
    carry = min(settings.most_carry, t / (t + WARM_UP))

    y = add_scaled(x, rate, g, out=g)
    add_scaled(y, MOMENTUM, d, out=y)
    add_scaled(y, carry * growth, p, out=y)
    if push is not None:
        add_scaled(y, push, x - row_sum(x) / x.shape[-1], out=y)
    new_x = project(y, growth)
    new_d, new_p = new_x - x, y - new_x
    return new_x, RuleState(t, new_d, new_p, peak, inherited_v, squares, log_pace, rate)


def _in_units_of_peak(
    gradient: Tensor, old_peak: PerRow, forget: float, maximize: bool
) -> tuple[Tensor, PerRow]:
    """g, which is the utility's gradient over its usual largest entry; and the new peak."""
    largest = largest_size(gradient)
    usual = where(old_peak > 0, old_peak, largest)  # the first gradient starts the mean
    unit = positive(maximum(usual, largest / LARGEST_ENTRY))
    g = gradient / (unit if maximize else -unit)
    peak = lerp(usual, minimum(largest, usual * LARGEST_ENTRY), forget)
    return g, where(largest > 0, peak, usual)  # a gradient of zeros says nothing of the scale


def _movable_part(g: Tensor, d: Tensor, p: Tensor) -> tuple[Tensor, PerRow]:
    """r, which is g over the free entries less its part along p; and ‖g‖² over those entries.

    An entry is free if it has moved or has no pressure on it. A bound holds the others.
    """
    has_moved = d.sign().abs_()  # as 0 or 1, since floats are quicker than booleans
    free_p = p * has_moved
    is_free = torch.eq(free_p, p, out=has_moved)
    r = is_free.mul_(g)
    free_square = square(r)
    along_p = row_sum(r * free_p) / positive(square(free_p))
    return add_scaled(r, -along_p, free_p, out=r), free_square


def _variance(r: Tensor, free_square: PerRow, old: PerRow, forget: float) -> tuple[PerRow, PerRow]:
    """v for this step, and as the next step inherits it. Both rest while nothing can move."""
    can_move = free_square > 0
    v = lerp(old, square(r) + ROUNDING_SHARE * free_square, forget)
    inherited = minimum(v, free_square * INHERITED_VARIANCE)
    return where(can_move, v, old), where(can_move, inherited, old)


def _pace(x: Tensor, r: Tensor, old: RuleState) -> tuple[PerRow, PerRow]:
    """The log of the pace, which falls while r opposes the last move; and the mean of ‖x‖².

    It uses r up.
    """
    votes = r.mul_(old.move)
    net_votes = row_sum(votes)
    a = net_votes / positive(row_sum(votes.abs_()))
    x_square = square(x)
    is_concentrating = sign(x_square - old.squares)  # as +1 or −1
    patience = PATIENCE * math.exp(-(old.step + 1) / PATIENT_STEPS)

    log_pace = old.log_pace + PACE_RATE * (a + patience * is_concentrating)
    log_pace = clamp(log_pace, math.log(LEAST_PACE), 0.0)
    return log_pace, lerp(old.squares, x_square, FORGET)
