"""A budget and quotas, as a constraint on whichever rows are candidates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import integer, number, precision_of
from .._warn import warn
from ..constraints import Budget, Constraint, Partition, Polytope
from ..constraints.form import rounding_error
from .source import Tags

Array = np.ndarray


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
        if budget is None and (per_class is None or has_costs):
            raise ValueError("budget is needed, unless per_class alone limits the subset")
        if budget is not None and not has_costs:
            integer(budget, "budget, a number of rows,", at_least=0)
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
    """Whole shares of `total` in proportion to `counts`, by largest remainder."""
    shares, remainders = np.divmod(counts * total, counts.sum())
    shares[np.argsort(-remainders, kind="stable")[: total - shares.sum()]] += 1
    return shares
