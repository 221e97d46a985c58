"""Steer x so that it ends on a subset."""

import math
from typing import NamedTuple

from torch import Tensor

from ...constraints.base import Constraint
from .per_row import PerRow, clamp, log, positive, row_sum, square, where

PUSH_GAIN = 0.2  # on the log of how far x is from where it should be by now
PUSH_POWER = 3  # the target is nearly a subset's well before the end, which leaves time for swaps
LEAST_PUSH, MOST_PUSH = -0.1, 0.5  # x is held back more gently than it is driven on


class Horizon(NamedTuple):
    """`done` of `steps` have passed, the one under way included."""

    done: int
    steps: int
    stride_factor: float = 1.0

    @property
    def is_reached(self) -> bool:
        return self.done >= self.steps

    @property
    def stride(self) -> float:
        """As a share of the set's diameter. It is the paper's online step."""
        return self.stride_factor / math.sqrt(self.steps)

    def push(self, x: Tensor, constraint: Constraint, holds_back: bool) -> PerRow:
        """The factor that steers c = ‖x‖² / Σx from the even point's to a subset's."""
        n = x.shape[-1]
        share_left = max(1 - self.done / self.steps, 0)
        even = max(constraint.even_share(n), 0)
        target = constraint.extent(n).highest * even ** (share_left**PUSH_POWER)
        target_over_c = target * row_sum(x.abs()) / positive(square(x))
        push = PUSH_GAIN * log(where(target_over_c > 0, target_over_c, 1.0))  # none where x is 0
        return clamp(push, LEAST_PUSH if holds_back else 0.0, MOST_PUSH)
