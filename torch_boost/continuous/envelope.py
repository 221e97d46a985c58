"""A model of f as a sum of one curve for each entry, each replaced by its concave envelope.

An S-shaped curve is worth either nothing or a large amount, which a climb cannot tell from where it
stands. The envelope is the least concave curve above it, so its slope is the best return to be had.
If f is such a sum, the model's peak misses f's by about one curve for each limit, as all the other
entries end where their curve and its envelope agree.
"""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, like, quotient, to_numpy
from .oracle import Probe

WIDE_LEVELS, CLOSE_LEVELS = 14, 14
_LOWEST = 1 / 1000  # of the even split
_CLOSE_SPAN = 4  # the factor, down and up, over which the close levels run
_ROUNDING = 1e-4  # of an entry's largest slope


def wide_levels(even: Tensor, widths: Tensor) -> Tensor:
    """Amounts above the lower bounds at which to take the slopes first: a row for each level."""
    return _geometric(_LOWEST * even, widths, WIDE_LEVELS)


def close_levels(even: Tensor, amounts: Tensor, slopes: Tensor) -> Tensor:
    """More levels: around a curve's steepest point, or if that is at its foot, the even split."""
    steepest = slopes.argmax(0, keepdim=True)
    rises = slopes.amax(0) - slopes[0] > _ROUNDING * slopes.abs().amax(0)
    centres = torch.where(rises, amounts.gather(0, steepest)[0], even)
    highest = (centres * _CLOSE_SPAN).minimum(amounts[-1])
    return _geometric(centres / _CLOSE_SPAN, highest, CLOSE_LEVELS + 1)[:-1]


def _geometric(lowest: Tensor, highest: Tensor, count: int) -> Tensor:
    powers = like(torch.linspace(0, 1, count), lowest).reshape(-1, *[1] * lowest.ndim)
    return lowest * quotient(highest, lowest) ** powers


class Envelope:
    """From the slopes at the wide levels, and then at the close ones.

    Between two knots, its slope changes linearly. It is in NumPy, which is quicker on few entries.

    Attributes:
        has_rising_slopes: returns do not diminish everywhere, as on an S-shaped curve.
    """

    def __init__(self, lower: Tensor, amounts: Tensor, slopes: Tensor) -> None:
        at, seen = (to_numpy(table.flatten(1)) for table in (amounts, slopes))
        wide = seen[:WIDE_LEVELS]  # only there do all entries grow together
        self.has_rising_slopes = bool((np.diff(wide, axis=0) > _ROUNDING * abs(wide).max(0)).any())
        order = at.argsort(0)
        at, seen = (np.take_along_axis(table, order, 0) for table in (at, seen))
        at = np.r_[0 * at[:1], at]
        hull = _hull_slopes(at, _integral(at, np.r_[seen[:1], seen]))
        knots = to_numpy(lower.flatten()) + np.r_[at[:1], (at[1:] + at[:-1]) / 2, at[-1:]]
        heights = np.r_[hull[:1], hull, hull[-1:]]
        bends = _over(np.diff(heights, axis=0), np.diff(knots, axis=0))
        # For each piece of each entry: where it starts, and the value, slope and bend there.
        self._pieces = np.stack([knots[:-1], _integral(knots, heights)[:-1], heights[:-1], bends])
        self._borders, self._entries = knots[1:-1], np.arange(knots.shape[1])

    def probe(self, point: Tensor, factors: Array) -> Probe:
        """With each curve times its factor."""
        x = to_numpy(point).ravel()
        start, value, first, bend = self._pieces[:, (self._borders < x).sum(0), self._entries]
        slope = first + bend * (x - start)
        values = value + (x - start) * (first + slope) / 2
        gradient = torch.from_numpy((factors * slope).reshape(point.shape))
        return Probe(float(factors @ values), like(gradient, point))


def _hull_slopes(amounts: Array, values: Array) -> Array:
    """Between each level and the next: the least of the steepest lines from the levels so far."""
    steepest = [
        _over(values[level + 1 :] - values[level], amounts[level + 1 :] - amounts[level]).max(0)
        for level in range(len(amounts) - 1)
    ]
    return np.minimum.accumulate(steepest)


def _integral(amounts: Array, slopes: Array) -> Array:
    areas = np.diff(amounts, axis=0) * (slopes[1:] + slopes[:-1]) / 2
    return np.r_[0 * areas[:1], areas.cumsum(0)]


def _over(rise: Array, run: Array) -> Array:
    """0 for an entry whose bounds leave it no room."""
    return np.divide(rise, run, out=np.zeros_like(rise), where=run > 0)
