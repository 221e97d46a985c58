"""The update rule of the iterate, the scout and gates.

`ascend` follows the formula under "The rule" in docs/training.md line by line, with its letters.
That page also says why each term is there, and how the constants were chosen.

On a long vector a new tensor costs more than the arithmetic, so some results overwrite a tensor
that is no longer needed. Each gets a name of its own, and the old name is not used again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
_TINY = 1e-36  # keeps a divisor above 0, also in float32


class Settings(NamedTuple):
    """What the caller decides about one step."""

    stride: float  # the length of a step at full pace: lr·stride·diameter in the formula
    most_carry: float  # the largest share of the pressure that is applied again
    push: Tensor | None  # a horizon's factor on x less its mean; None without a horizon
    maximize: bool  # whether the gradient is the utility's, and not a loss's


class RuleState(NamedTuple):
    """`move` and `pressure` are shaped like x. The other tensors hold a number for each row."""

    step: int  # t
    move: Tensor  # d, the last step of x
    pressure: Tensor  # p, what the last projection cut off
    peak: Tensor  # a running mean of the gradient's largest entry
    variance: Tensor  # v, a running mean of ‖r‖²
    squares: Tensor  # a running mean of ‖x‖²
    log_pace: Tensor
    rate: Tensor  # the last step's factor on g

    @classmethod
    def start(cls, x: Tensor) -> "RuleState":
        zero = dot(x, x).zero_()
        return cls(0, torch.zeros_like(x), torch.zeros_like(x), zero, zero, zero, zero, zero)


def ascend(
    x: Tensor,
    gradient: Tensor,
    old: RuleState,
    settings: Settings,
    project: Callable[[Tensor, Tensor], Tensor],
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

    rate = log_pace.exp() / _positive(v).sqrt() * settings.stride
    growth = (rate / _positive(old.rate)).clamp_max(LARGEST_GROWTH)
    carry = min(settings.most_carry, t / (t + WARM_UP))

    y = torch.addcmul(x, rate, g, out=g)  # x + rate·g
    y.add_(d, alpha=MOMENTUM)  # + 0.55·d
    y.addcmul_(p, growth, value=carry)  # + carry·growth·p
    if push is not None:
        y.addcmul_(x - x.mean(-1, keepdim=True), push)  # + push·(x − mean x)
    new_x = project(y, growth)
    new_d, new_p = new_x - x, y - new_x
    return new_x, RuleState(t, new_d, new_p, peak, inherited_v, squares, log_pace, rate)


def _in_units_of_peak(
    gradient: Tensor, old_peak: Tensor, forget: float, maximize: bool
) -> tuple[Tensor, Tensor]:
    """g, which is the utility's gradient over its usual largest entry; and the new peak."""
    largest = _largest_size(gradient)
    usual = old_peak.where(old_peak.bool(), largest)  # the first gradient starts the mean
    unit = _positive(usual.maximum(largest / LARGEST_ENTRY))
    g = gradient / (unit if maximize else -unit)
    peak = usual.lerp(largest.minimum(usual * LARGEST_ENTRY), forget)
    return g, peak.where(largest.bool(), usual)  # a gradient of zeros says nothing of the scale


def _movable_part(g: Tensor, d: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """r, which is g over the free entries less its part along p; and ‖g‖² over those entries."""
    is_free = _is_free(d, p)
    free_p = p * is_free
    r = is_free.mul_(g)
    free_square = dot(r, r)
    r.addcmul_(free_p, dot(r, free_p) / _positive(dot(free_p, free_p)), value=-1)
    return r, free_square


def _is_free(d: Tensor, p: Tensor) -> Tensor:
    """1 where an entry has moved or has no pressure on it, and 0 where a bound holds it."""
    has_stayed = torch.eq(d, 0, out=torch.empty_like(d))  # floats are quicker than booleans
    holding_pressure = has_stayed.mul_(p)
    return holding_pressure.eq_(0)


def _variance(r: Tensor, free_square: Tensor, old: Tensor, forget: float) -> tuple[Tensor, Tensor]:
    """v for this step, and as the next step inherits it. Both rest while nothing can move."""
    can_move = free_square.bool()
    r_square = dot(r, r).add_(free_square, alpha=ROUNDING_SHARE)
    v = old.lerp(r_square, forget).where(can_move, old)
    inherited = v.minimum(free_square * INHERITED_VARIANCE).where(can_move, old)
    return v, inherited


def _pace(x: Tensor, r: Tensor, old: RuleState) -> tuple[Tensor, Tensor]:
    """The log of the pace, which falls while r opposes the last move; and the mean of ‖x‖².

    It uses r up.
    """
    votes = r.mul_(old.move)
    net_votes = _row_sum(votes)
    all_votes = _row_sum(votes.abs_())  # a is the quotient of these two
    square = dot(x, x)
    is_concentrating = (square - old.squares).sign()  # as +1 or −1
    patience = PATIENCE * math.exp(-(old.step + 1) / PATIENT_STEPS)

    log_pace = old.log_pace.addcdiv(net_votes, _positive(all_votes), value=PACE_RATE)
    log_pace.add_(is_concentrating, alpha=PACE_RATE * patience)
    return log_pace.clamp_(math.log(LEAST_PACE), 0), old.squares.lerp(square, FORGET)


def _positive(values: Tensor) -> Tensor:
    return values.clamp_min(_TINY)


# These give a number for each row. A vector has quicker routines, which give a scalar.


def dot(first: Tensor, second: Tensor) -> Tensor:
    return first.dot(second) if first.ndim == 1 else _row_sum(first * second)


def _row_sum(values: Tensor) -> Tensor:
    return values.sum() if values.ndim == 1 else values.sum(-1, keepdim=True)


def _largest_size(values: Tensor) -> Tensor:
    if values.ndim == 1:
        return values.max().maximum(-values.min())
    return values.amax(-1, keepdim=True).maximum(-values.amin(-1, keepdim=True))
