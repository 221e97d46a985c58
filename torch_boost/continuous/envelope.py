"""A model of f as a sum of one curve for each entry, each replaced by its concave envelope.

An S-shaped curve is worth either nothing or a large amount, which a climb cannot tell from where it
stands. The envelope is the least concave curve above it, so its slope is the best return to be had.
If f is such a sum, the model's peak misses f's by about one curve for each limit (Udell and Boyd,
Bounding duality gap for separable problems with linear constraints, 2016).
"""

import torch
from torch import Tensor

from .oracle import Probe

LEVELS = 24
_LOWEST = 1 / 8  # of the even split
_ROUNDING = 1e-4  # of an entry's largest slope


def levels(even: Tensor, widths: Tensor) -> Tensor:
    """Amounts above the lower bounds at which to take the slopes, in a geometric series."""
    lowest = _LOWEST * even
    powers = torch.linspace(0, 1, LEVELS).to(even).reshape(-1, *[1] * even.ndim)
    return torch.where(lowest > 0, lowest * (widths / lowest) ** powers, 0)


class Envelope:
    """From the slopes at `levels`. Between two knots, the model's slope changes linearly.

    Attributes:
        has_rising_slopes: returns do not diminish everywhere, as on an S-shaped curve.
    """

    def __init__(self, amounts: Tensor, slopes: Tensor) -> None:
        rises = slopes.diff(dim=0) > _ROUNDING * slopes.abs().amax(0)
        self.has_rising_slopes = bool(rises.any())
        amounts = torch.cat([torch.zeros_like(amounts[:1]), amounts])
        values = _integral(amounts, torch.cat([slopes[:1], slopes]))
        # From each level, the steepest line to a higher one.
        steepest = [
            ((values[at + 1 :] - values[at]) / (amounts[at + 1 :] - amounts[at])).amax(0)
            for at in range(LEVELS)
        ]
        hull = torch.stack(steepest).nan_to_num(0).cummin(0).values
        middles = (amounts[1:] + amounts[:-1]) / 2
        self._knots = torch.cat([amounts[:1], middles, amounts[-1:]])
        self._slopes = torch.cat([hull[:1], hull, hull[-1:]])
        self._values = _integral(self._knots, self._slopes)

    def probe(self, point: Tensor, lower: Tensor, factors: Tensor) -> Probe:
        """With each curve times its factor."""
        x = point - lower
        below = (self._knots[1:-1] < x).sum(0, keepdim=True)
        ends = torch.cat([below, below + 1])
        (start, end), (first, last) = self._knots.gather(0, ends), self._slopes.gather(0, ends)
        slope = first.lerp(last, ((x - start) / (end - start)).nan_to_num(0, 0, 0))
        values = self._values.gather(0, below)[0] + (x - start) * (first + slope) / 2
        return Probe((values * factors).sum().item(), slope * factors)


def _integral(amounts: Tensor, slopes: Tensor) -> Tensor:
    areas = torch.cumulative_trapezoid(slopes, amounts, dim=0)
    return torch.cat([torch.zeros_like(areas[:1]), areas])
