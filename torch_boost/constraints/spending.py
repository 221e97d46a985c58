"""A rough picture of any set, which is enough to draw random subsets near one of its points."""

from dataclasses import dataclass
from typing import Any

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
        whole: what each group spends when all its shares are 1: a tensor, or for one a float.
    """

    lower: Tensor | None
    widths: Tensor | None
    costs: Tensor | None
    labels: Tensor | None
    whole: Any

    @classmethod
    def of(
        cls, box: tuple[Array, Array], weights: Array | None, labels: Array | None, model: Tensor
    ) -> "Spending":
        """With the dtype and the device of `model`."""

        def unless_all(usual: float, values: Array) -> Tensor | None:
            return None if (values == usual).all() else like(torch.tensor(values), model)

        lower, upper = box
        costs = upper - lower
        if weights is not None and (costs * weights).any():
            costs *= weights
        costs /= costs.mean() or 1
        whole: Any = float(costs.sum())
        if labels is not None:
            whole = like(torch.tensor(np.bincount(labels, costs)), model)
        return cls(
            lower=unless_all(0, lower),
            widths=unless_all(1, upper - lower),
            costs=unless_all(1, costs),
            labels=None if labels is None else torch.tensor(labels).to(model.device),
            whole=whole,
        )

    def shares(self, x: Tensor) -> Tensor:
        x = x if self.lower is None else x - self.lower
        return x if self.widths is None else quotient(x, self.widths)

    def point(self, shares: Tensor) -> Tensor:
        x = self.times_widths(shares)
        return x if self.lower is None else x + self.lower

    def times_widths(self, values: Tensor) -> Tensor:
        return values if self.widths is None else values * self.widths

    def times_costs(self, values: Tensor) -> Tensor:
        return values if self.costs is None else values * self.costs
