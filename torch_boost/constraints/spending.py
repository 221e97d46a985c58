"""A rough picture of any set, which is enough to draw random subsets near one of its points."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, like, quotient


@dataclass(frozen=True)
class Spending:
    """Each entry has a range, a cost and a group. Its *share* runs from 0 to 1 over its range.

    None stands for the usual case, which needs no arithmetic: ranges from 0 to 1, costs of 1, or a
    single group.

    Attributes:
        costs: what each entry spends at a share of 1, over the mean of that.
        whole: what each group spends when all its shares are 1.
    """

    lower: Tensor | None
    widths: Tensor | None
    costs: Tensor | None
    labels: Tensor | None
    whole: Tensor

    @classmethod
    def of(
        cls, box: tuple[Array, Array], weights: Array | None, labels: Array | None, model: Tensor
    ) -> "Spending":
        """With the dtype and the device of `model`."""

        def unless_all(usual: float, values: Array) -> Tensor | None:
            return None if (values == usual).all() else like(torch.tensor(values), model)

        lower, upper = box
        costs = (upper - lower) * (1 if weights is None else weights)
        costs /= costs.mean() or 1
        whole = costs.sum(keepdims=True) if labels is None else np.bincount(labels, costs)
        return cls(
            unless_all(0, lower),
            unless_all(1, upper - lower),
            unless_all(1, costs),
            None if labels is None else torch.tensor(labels).to(model.device),
            like(torch.tensor(whole), model),
        )

    def shares(self, x: Tensor) -> Tensor:
        x = x if self.lower is None else x - self.lower
        return x if self.widths is None else quotient(x, self.widths)

    def point(self, shares: Tensor) -> Tensor:
        x = self.times_widths(shares)
        return x if self.lower is None else x + self.lower

    def times_widths(self, values: Tensor) -> Tensor:
        return values if self.widths is None else values * self.widths

    def sums(self, values: Tensor) -> Tensor:
        """Over each group, in the last dimension."""
        if self.labels is None:
            return values.sum(-1, keepdim=True)
        zeros = values.new_zeros(*values.shape[:-1], len(self.whole))
        return zeros.scatter_add_(-1, self.labels.expand_as(values), values)

    def spent(self, shares: Tensor) -> Tensor:
        return self.sums(shares if self.costs is None else shares * self.costs)

    def spread(self, per_group: Tensor) -> Tensor:
        """Each entry's group's number, in a shape that broadcasts."""
        return per_group if self.labels is None else per_group.index_select(-1, self.labels)

    def charged(self, prices: Tensor) -> Tensor:
        """Each entry's cost at its group's price."""
        return self.spread(prices) if self.costs is None else self.spread(prices) * self.costs
