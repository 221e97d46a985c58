"""Sharing the budget: how many units each group keeps."""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .costs import Costs
from .groups import Group

_DOWN, _UP = -1, 1


class Family(NamedTuple):
    """Groups that keep the same number of units, and the numbers that they may keep, rising."""

    members: list[int]
    widths: Array


def allowed_widths(groups: list[Group], multiple_of: int) -> Array:
    """All of their units, or as many as leave each of their tensors a multiple of `multiple_of`."""
    units = groups[0].units
    channels_per_unit = [part.channels // units for group in groups for part in group.slices]
    step = multiple_of // math.gcd(multiple_of, *channels_per_unit)
    return np.append(np.arange(step, units, step), units)


def least_widths(families: list[Family], costs: Costs) -> Array:
    widths = costs.units.copy()
    for family in families:
        widths[family.members] = family.widths[0]
    return widths


def share_budget(families: list[Family], errors: list[Array], costs: Costs, budget: float) -> Array:
    """The width of each group. `errors[group][width]` is what the model then loses.

    Whatever loses least for the cost that it saves goes, until the budget is met; a saving counts
    only as far as it is needed. The last to go may still have been large, so whatever gains most
    for its cost then comes back, while it fits.
    """
    ladders = _Ladders(families, errors, costs)
    while costs.of(ladders.widths) > budget:
        losses, savings = ladders.steps(_DOWN)
        needed = costs.of(ladders.widths) - budget
        ladders.move(int(np.nanargmin(losses / savings.clip(max=needed))), _DOWN)

    may_grow = np.ones(len(families), bool)
    while True:
        gains, prices = ladders.steps(_UP)
        may_grow &= ~np.isnan(gains)
        if not may_grow.any():
            return ladders.widths
        best = int(np.where(may_grow, gains / prices, -np.inf).argmax())
        ladders.move(best, _UP)
        if costs.of(ladders.widths) > budget:
            ladders.move(best, _DOWN)
            may_grow[best] = False


class _Ladders:
    """Each family stands on a rung, which is one of its widths. All start at the top."""

    def __init__(self, families: list[Family], errors: list[Array], costs: Costs) -> None:
        self.widths = costs.units.copy()
        self._families, self._costs = families, costs
        self._rungs = np.array([len(family.widths) - 1 for family in families])
        self._family_of = np.empty(len(self.widths), int)
        # Column r has what lies between the rungs r − 1 and r, or NaN beyond the ends.
        self._errors, self._units = np.full((2, len(families), self._rungs.max() + 2), np.nan)
        for number, (members, widths) in enumerate(families):
            self._family_of[members] = number
            error = np.sum([errors[group][widths] for group in members], axis=0)
            self._errors[number, 1 : len(widths)] = -np.diff(error)
            self._units[number, 1 : len(widths)] = np.diff(widths)

    def steps(self, direction: int) -> tuple[Array, Array]:
        """For each family, the error and the cost between its rung and the next one."""
        between = np.arange(len(self._rungs)), self._rungs + (direction == _UP)
        units = self._units[between]
        prices = np.bincount(self._family_of, self._costs.per_unit(self.widths))
        return self._errors[between], prices * units

    def move(self, number: int, direction: int) -> None:
        self._rungs[number] += direction
        members, widths = self._families[number]
        self.widths[members] = widths[self._rungs[number]]
