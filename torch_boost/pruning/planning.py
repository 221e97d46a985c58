"""What may be cut, and by how much: the groups, their allowed widths, and the budget."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from .choosing import Ranking
from .costs import Costs
from .counting import Count
from .groups import Found
from .layers import indices
from .sharing import Family, allowed_widths, least_widths, share_budget
from .uniform import Alike, sort_alike

_SHOWN_DIGITS = 1e4  # the least `keep` is rounded up to one part in this many
_MOST_REASONS = 3  # in an error message


class PruneOptions(NamedTuple):
    """The arguments of `prune` of the same names."""

    keep: float
    cost: str
    multiple_of: int
    uniform: bool


class Plan:
    """Raises if the budget cannot be met."""

    def __init__(self, model: nn.Module, count: Count, found: Found, options: PruneOptions) -> None:
        self._model, self._count, self.options = model, count, options
        self._alike = [Alike([group.name]) for group in found.groups]
        if options.uniform:
            self._alike, reasons = sort_alike(model, found.groups)
            found = found.without(reasons)
        self.found, self.groups = found, found.groups
        self.costs = Costs(count, self.groups)
        if self.costs.full == 0:
            raise ValueError(
                "model calls no linear or convolution layer on the first batch, so there is "
                "nothing to prune; if it has some, pass a run= that calls them"
            )
        self.budget = options.keep * self.costs.full

        numbers = {group.name: number for number, group in enumerate(self.groups)}
        self._families = []
        for alike in self._alike:
            members = [numbers[name] for name in alike.names]
            widths = allowed_widths([self.groups[each] for each in members], options.multiple_of)
            self._families.append(Family(members, widths))
        self._require_reachable()

    def without(self, reasons: dict[str, str]) -> "Plan":
        if not reasons:
            return self
        return Plan(self._model, self._count, self.found.without(reasons), self.options)

    def lower_budget(self, kept: Mapping[str, Tensor], excess: float) -> None:
        """For when the model with these units was measured, and cost too much."""
        self.budget = self.costs.of(np.array([len(units) for units in kept.values()])) - excess
        self._require_reachable()

    def all_kept(self) -> dict[str, Tensor]:
        return {group.name: indices(group.units) for group in self.groups}

    def kept(self, rankings: Mapping[str, Ranking]) -> dict[str, Tensor]:
        errors = [rankings[group.name].errors for group in self.groups]
        widths = share_budget(self._families, errors, self.costs, self.budget)
        return {g.name: rankings[g.name].best(width) for g, width in zip(self.groups, widths)}

    def update_configs(self, small: nn.Module, kept: Mapping[str, Tensor]) -> None:
        for names, field in self._alike:
            if field is not None:
                field.set(small.get_submodule(field.host).config, len(kept[names[0]]))

    def _require_reachable(self) -> None:
        least = self.costs.of(least_widths(self._families, self.costs))
        if least > self.budget:
            raise ValueError(self._why_not(self.options, least / self.costs.full))

    def _why_not(self, options: PruneOptions, least: float) -> str:
        message = (
            f"keep is {options.keep:g}, but the least that can be reached is "
            f"{math.ceil(least * _SHOWN_DIGITS) / _SHOWN_DIGITS:g} of the {options.cost}"
        )
        if self.groups:
            message += ", so raise keep to that"
        elif not self.found.whole:
            message += (
                ": no layer was found to prune. That takes channels that lead from linear or "
                "convolution layers to others, in a forward pass that autograd can follow"
            )
        for name, reason in list(self.found.whole.items())[:_MOST_REASONS]:
            message += f"; {name} stays whole: {reason}"
        return message
