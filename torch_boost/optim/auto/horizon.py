"""Steer x so that it ends on a subset."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import Constraint
from ..projection import extreme_rows
from .rule import dot

GAIN, LEAST_PUSH, MOST_PUSH = 0.2, -0.1, 0.5


class Horizon(NamedTuple):
    """`done` of `steps` have passed, the one under way included. `haste` scales the stride."""

    done: int
    steps: int
    haste: float = 1.0

    @property
    def is_reached(self) -> bool:
        return self.done >= self.steps

    @property
    def stride(self) -> float:
        """As a share of the set's diameter. It is the paper's online step."""
        return self.haste / math.sqrt(self.steps)

    def push(self, x: Tensor, constraint: Constraint, holds_back: bool) -> Tensor:
        """The factor that steers c = ‖x‖² / Σx from the even point's to a subset's."""
        n, left = x.shape[-1], max(1 - self.done / self.steps, 0)
        target = constraint.extent(n).highest * max(constraint.even_share(n), 0) ** (left**3)
        mass = x.abs().sum(-1, keepdim=x.ndim > 1)
        push = (target * mass / dot(x, x)).log_().mul_(GAIN).nan_to_num_(0)
        return push.clamp_(LEAST_PUSH if holds_back else 0, MOST_PUSH)


def nearest_subset(x: Tensor, pressure: Tensor, constraint: Constraint, fill: bool) -> Tensor:
    """The vertex that prefers each row's entries by their odds, and then by their pressure.

    Odds keep a full, costly entry ahead of a cheap one that is half full. An entry below a half is
    left out, unless it presses on a budget or `fill` asks for as many as fit.
    """
    share = x / (constraint.extent(x.shape[-1]).highest or 1)
    pressed = (pressure / pressure.abs().amax(-1, keepdim=True)).nan_to_num(0)
    odds = (share.clamp_min(0) / (1.001 - share).clamp_min(0.001) + 1e-9) * (1 + 0.01 * pressed)
    is_wanted = (share > 0.5) | (pressure > 0) | fill
    return extreme_rows(constraint, torch.where(is_wanted, odds, share - 1))
