"""Climb to a local maximum by the spectral projected gradient method.

Each step's rate is one over the curvature that the last step met.
"""

from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .oracle import Probe

_MEMORY = 5  # a step is kept if it beats the worst of so many points
_FIRST_LENGTH = 0.5  # of the first step, as a share of the even split's length
_LENGTHEN, _SHORTEN = 10, 3  # the most by which the rate grows; the least by which a miss cuts it
_LONGEST = 1e3  # times that length; the projection of a longer one is a vertex already


class Climber:
    """Climbs within one set. Steps are measured against the length of the set's `even` split."""

    def __init__(
        self, project: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor, even: Tensor
    ) -> None:
        self._project, self._lower, self._upper = project, lower, upper
        self._even_length = _norm(even)

    def climb(
        self, probe: Callable[[Tensor], Probe], x: Tensor, tolerance: float
    ) -> Iterator[Tensor]:
        """Yield the best point after each probe, from the feasible `x` on.

        It ends when the last values differ by less than `tolerance` of x·∇f, the amount at stake.
        """
        value, slope = probe(x)
        best, best_value = x, value
        yield best
        rate = self.first_rate(x, slope)
        kept = deque([value], _MEMORY)
        while True:
            may_be_too_long = rate * _norm(slope) > _LONGEST * self._even_length
            if may_be_too_long:  # a quick test, which spares most steps the work of `_unit_rate`
                rate = min(rate, _LONGEST * self._unit_rate(x, slope))
            trial = self._project(x.add(slope, alpha=rate))
            move = trial - x
            if not inner(slope, move) > 0:
                return
            trials_value, trials_slope = probe(trial)
            bend = inner(slope - trials_slope, move)
            to_peak = inner(move, move) / bend if bend > 0 else float("inf")
            if trials_value >= min(kept):
                x, value, slope = trial, trials_value, trials_slope
                rate = min(to_peak, rate * _LENGTHEN)
                if value >= best_value:
                    best, best_value = x, value
                kept.append(value)
            else:
                rate = min(to_peak, rate / _SHORTEN)
            yield best
            if len(kept) == _MEMORY and max(kept) - min(kept) <= tolerance * abs(inner(slope, x)):
                return

    def first_rate(self, x: Tensor, slope: Tensor) -> float:
        return _FIRST_LENGTH * self._unit_rate(x, slope)

    def _unit_rate(self, x: Tensor, slope: Tensor) -> float:
        """The rate of a step as long as the even split.

        Entries that press on their bounds do not count, or one huge slope would stall the rest.
        """
        can_move = torch.where(slope > 0, x < self._upper, x > self._lower)
        size = _norm(slope * can_move)
        return self._even_length / size if size else 0.0


def inner(first: Tensor, second: Tensor) -> float:
    return torch.vdot(first.flatten(), second.flatten()).item()


def _norm(vector: Tensor) -> float:
    return torch.linalg.vector_norm(vector).item()
