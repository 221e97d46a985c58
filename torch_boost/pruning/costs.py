"""What a model costs, as a function of how many units each group keeps."""

from typing import NamedTuple

import numpy as np
from torch import nn

from .._support.arrays import Array
from .checking import every_other_unit
from .counting import Count, count_multiplications
from .cutting import cut
from .groups import Group
from .running import Runner

KINDS = ("multiplications", "parameters")


def measured_cost(model: nn.Module, runner: Runner, kind: str) -> Count:
    """`model` is run, so it should be a copy for this alone."""
    return count_multiplications(model, runner) if kind == "multiplications" else count_sizes(model)


def count_sizes(model: nn.Module) -> Count:
    sizes = {name: param.numel() for name, param in model.named_parameters()}
    return Count(sum(sizes.values()), dict(sizes))


def with_parts_of_groups(
    count: Count, template: nn.Module, runner: Runner, groups: list[Group]
) -> Count:
    """A product that has no weight, such as a graph's `adjacency @ hidden`, may shrink too."""
    kept = every_other_unit(groups)

    def saved_by(some: list[Group]) -> int:
        return count.rest - count_multiplications(cut(template, some, kept), runner).rest

    if not count.rest or not saved_by(groups):
        return count
    parts = {g.name: max(saved_by([g]), 0) / (1 - len(kept[g.name]) / g.units) for g in groups}
    return count._replace(parts=count.parts | parts)


class _Cuts(NamedTuple):
    """Along one dimension: each unit of `groups[i]` is the share `shares[i]` of `parts[i]`."""

    parts: Array
    groups: Array
    shares: Array


def _cuts_along(dim: int, count: Count, groups: list[Group]) -> _Cuts:
    places = {key: place for place, key in enumerate(count.parts)}
    parts, numbers, shares = [], [], []
    for number, group in enumerate(groups):
        filled = {group.name: 1.0} if dim == 0 else {}  # its products that have no weight
        for each in group.slices:
            if each.dim == dim:
                filled[each.key] = each.channels / len(each.units)
        for key, share in filled.items():
            if key in places:
                parts.append(places[key])
                numbers.append(number)
                shares.append(share / group.units)
    return _Cuts(np.array(parts, int), np.array(numbers, int), np.array(shares, float))


class Costs:
    """Each part of the count, times the shares that are left of its two dimensions.

    Attributes:
        units: how many each group has. Every `widths` is in that order.
        full: the cost of the whole model.
    """

    def __init__(self, count: Count, groups: list[Group]) -> None:
        self._cuts = [_cuts_along(dim, count, groups) for dim in (0, 1)]
        self._costs, self._rest = np.array(list(count.parts.values()), float), count.rest
        self.units = np.array([group.units for group in groups], int)
        self.full = count.total

    def of(self, widths: Array) -> int:
        first, second = self._left(widths)
        return round(self._costs @ (first * second) + self._rest)

    def per_unit(self, widths: Array) -> Array:
        """What one more unit would cost in each group."""
        slopes = np.zeros(len(self.units))
        for cuts, other in zip(self._cuts, reversed(self._left(widths))):
            of_parts = (self._costs * other)[cuts.parts] * cuts.shares
            slopes += np.bincount(cuts.groups, of_parts, len(slopes))
        return slopes

    def _left(self, widths: Array) -> list[Array]:
        gone = self.units - widths
        return [
            1 - np.bincount(cuts.parts, gone[cuts.groups] * cuts.shares, len(self._costs))
            for cuts in self._cuts
        ]
