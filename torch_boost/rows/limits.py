"""A budget and quotas, as a constraint on whichever rows are candidates."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import integer, number, precision_of
from .._jit import borrowing
from .._warn import warn
from ..constraints import Budget, Constraint, Partition, Polytope
from ..constraints.form import rounding_error
from .tags import Tags

Array = np.ndarray


class DefaultBudget(int):
    """The default number of rows, which gives way to a `fraction` or to quotas."""


@dataclass
class Limits:
    """`quotas` has an entry for each class. Every cost is 1, unless `has_costs`."""

    total: float | None
    quotas: Array | None
    has_costs: bool

    @classmethod
    def read(
        cls, budget: Any, per_class: Any, sizes: dict[Any, float], has_costs: bool
    ) -> "Limits":
        """`sizes` has the number of rows of each class, in the order of the classes' numbers."""
        has_quotas = per_class is not None and not isinstance(per_class, str)
        budget = (
            None if isinstance(budget, DefaultBudget) and has_quotas and not has_costs else budget
        )
        if budget is None and (per_class is None or has_costs):
            raise ValueError("budget is needed, unless per_class alone limits the subset")
        if budget is not None and not has_costs:
            integer(budget, "budget, a number of rows (for a share, use fraction),", at_least=0)
        total = None if budget is None else number(budget, "budget", at_least=0)
        if total is not None and (precision := precision_of(budget)) > 1e-15:
            total += float(rounding_error(np.array(total), precision))
        if per_class is None or not sizes:
            return cls(total, None if per_class is None else np.zeros(0), has_costs)
        if isinstance(per_class, str):
            if per_class != "proportional" or total is None or has_costs:
                raise ValueError("a per_class word must be 'proportional', with a budget in rows")
            return cls(None, _apportion(np.array([*sizes.values()], np.int64), int(total)), False)
        form, limits = Partition(np.fromiter(sizes, object), per_class).linear_system(len(sizes))
        quotas = form.matrix.T @ limits
        if ((quotas > 0) & (quotas < 1)).any():
            warn("per_class is a number of rows, not a share, so a value below 1 admits none")
        return cls(total, np.floor(quotas + 1e-9), has_costs)

    def after(self, taken: Tags) -> "Limits":
        """What is left once these rows are picked. It is negative where they do not fit."""
        total = None if self.total is None else self.total - math.fsum(taken.costs)
        if total is not None and -1e-12 * self.total <= total < 0:  # type: ignore[operator]
            total = 0.0
        used = 0 if self.quotas is None else np.bincount(taken.classes, None, len(self.quotas))
        return Limits(total, None if self.quotas is None else self.quotas - used, self.has_costs)

    def as_arrays(self) -> tuple[Array, Array]:
        """The total and each class's quota, for a kernel to count down."""
        total = np.inf if self.total is None else self.total * (1 + 1e-13)  # 10 × 0.1 fits 1
        quotas = [np.inf] if self.quotas is None else self.quotas
        return np.array([total]), np.array(quotas, np.float64)

    def shares(self) -> Array:
        """Each class's share of the picks, if its quota says so."""
        return np.ones(1) if self.quotas is None else self.quotas / max(self.quotas.sum(), 1)

    def admits(self, tags: Tags) -> Array:
        """Whether each row would fit by itself."""
        total, quotas = self.as_arrays()
        return (tags.costs <= total) & (tags.costs < np.inf) & (quotas[tags.classes] >= 1)

    def in_order(self, tags: Tags, most: float = np.inf) -> Array:
        """The positions of up to `most` rows, taken in order while they fit."""
        is_taken = np.zeros(len(tags.costs), bool)
        _take_in_order(tags.classes, tags.costs, *self.as_arrays(), float(most), is_taken)
        return np.flatnonzero(is_taken)

    def on(self, tags: Tags) -> Constraint:
        if self.quotas is None:
            return Budget(self.total, weights=tags.costs if self.has_costs else None)
        if self.total is None:
            return Partition(tags.classes, self.quotas)
        n = len(tags.classes)
        members = sp.csr_array((np.ones(n), (tags.classes, np.arange(n))), (len(self.quotas), n))
        rows = sp.vstack([members, sp.csr_array(tags.costs[None])])
        return Polytope(rows, np.r_[self.quotas, self.total])

    def expected_count(self, tags: Tags) -> int:
        """About how many rows a good subset has; with costs, it is made of the cheaper ones."""
        count = np.inf if self.quotas is None else self.quotas.sum()
        if self.total is not None:
            is_priced = self.has_costs and len(tags.costs)
            usual = np.quantile(tags.costs.clip(max=1e30), 0.25) if is_priced else 1
            count = min(count, self.total / max(usual, 1e-30))
        return int(np.clip(count, 1, 2**40))


def _apportion(counts: Array, total: int) -> Array:
    """Whole shares of `total` in proportion to `counts`, and at least 1 where that can be."""
    if 0 < total < len(counts):
        warn(f"a budget of {total} rows leaves some of the {len(counts)} classes without a pick")
    exact = counts * total / counts.sum()
    shares = np.floor(exact).astype(np.int64).clip(int(total >= len(counts)))
    shares[np.argsort(shares - exact, kind="stable")[: max(total - shares.sum(), 0)]] += 1
    for _ in range(shares.sum() - total):
        shares[np.where(shares > 1, shares - exact, -np.inf).argmax()] -= 1
    return shares


@borrowing
def _take_in_order(
    classes: Array, costs: Array, total: Array, quotas: Array, most: float, is_taken: Array
) -> None:
    for j in range(len(costs)):
        if most >= 1 and costs[j] <= total[0] and quotas[classes[j]] >= 1:
            is_taken[j], most = True, most - 1
            total[0] -= costs[j]
            quotas[classes[j]] -= 1
