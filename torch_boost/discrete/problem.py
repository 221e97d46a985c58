"""The feasible subsets as a search needs them: with a convex set around them, for its bounds."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array
from ..constraints import Box, ConvexSet, CvxpyStatement, Linear, Polytope
from ..constraints.base import Constraint
from ..constraints.disjoint import DisjointBudgets
from ..constraints.exact.budgets import Groups
from ..constraints.subsets import FeasibleSubsets

_COUNT_ROUNDING = 1e-12  # so that a limit over a cost that should be 3 is not rounded down to 2
_SINGLE_ROUNDING = 2e-7  # of a user's `linear_max` in float32
_REWARD = 100  # times the largest gain, for an item that must be in the subset
# In nanoseconds, for a call of `maximizer` and for each item or entry in it.
_OPAQUE_WORK, _OPAQUE_ITEM_WORK = 100_000, 50
_FILL_WORK, _FILL_ITEM_WORK = 25_000, 15
_LP_WORK, _LP_ENTRY_WORK = 150_000, 100
_CONIC_WORK = 2e6


class SubsetProblem(FeasibleSubsets):
    """The feasible subsets, and linear functions over their relaxation."""

    @cached_property
    def _is_opaque(self) -> bool:
        """Such a set offers only `project` and `linear_max`."""
        return not isinstance(self.constraint, Linear | CvxpyStatement)

    @cached_property
    def relaxation(self) -> Constraint:
        """A convex set over the free items that holds every feasible subset."""
        size, left = int(self.free.sum()), self.limits - self.loads(self.chosen)
        if self.groups is not None and self._upper_rows:
            return self._relaxed_groups(self.groups[self.free], left[: self._upper_rows].clip(0))
        if len(left):
            return Polytope(sp.csr_array(self.usage[:, self.free]), left)
        constraint = self.constraint
        if self.is_linear or not isinstance(constraint, CvxpyStatement):
            return Box()
        embed = sp.eye_array(self.n, format="csc")[:, self.free]
        return ConvexSet(
            size, lambda x: [*constraint.cvxpy_constraints(embed @ x + self.chosen), x >= 0, x <= 1]
        )

    def _relaxed_groups(self, labels: Array, left: Array) -> Constraint:
        """The relaxation of disjoint rows, which often has the quick routines of a budget."""
        count = len(left)
        is_upper = self.usage.indices < count
        weights = np.bincount(self.owners, self.usage.data * is_upper, self.n)[self.free]
        if self.only_counts:  # count whole items, which is tighter
            cost_in_row = np.ones(count)
            cost_in_row[labels[weights > 0]] = weights[weights > 0]
            left = np.floor(left / cost_in_row * (1 + _COUNT_ROUNDING))
            weights = (weights > 0) * 1.0
        are_ones = (weights == 1).all()
        if count > 1 and not are_ones:
            entries = weights, (labels, np.arange(len(labels)))
            return Polytope(sp.csr_array(entries, (count, len(labels))), left)
        layout = Groups(
            count,
            labels=labels if count > 1 else None,
            weights=None if are_ones else weights,
            upper=1.0,
            equal=False,
        )
        return DisjointBudgets(layout, len(labels), {"limits": left}, "auto")

    @cached_property
    def cardinality(self) -> int | None:
        """How many free items fit, if that is all that the constraint says."""
        if len(self.limits) != 1 or not self.only_counts or self.usage.nnz != self.n:
            return None
        left = self.limits[0] - self.loads(self.chosen)[0]
        count = left / self.usage.data[0] * (1 + _COUNT_ROUNDING)
        return int(min(max(count, 0), self.free.sum()))

    @cached_property
    def solve_cost(self) -> float:
        """Roughly the nanoseconds that `maximizer` takes."""
        if self.cardinality is not None:
            return 0.0
        if self._is_opaque:
            return _OPAQUE_WORK + _OPAQUE_ITEM_WORK * self.n
        if isinstance(self.relaxation, DisjointBudgets | Box):
            return _FILL_WORK + _FILL_ITEM_WORK * self.n
        return _LP_WORK + _LP_ENTRY_WORK * self.usage.nnz if self.is_linear else _CONIC_WORK

    def maximizer(self, g: Array) -> Array:
        """A point of the relaxed set, over all the items, that maximizes ⟨g, y⟩."""
        if self._is_opaque:
            return self.embed(self.constraint.maximizer(self._pulled(g))[self.free].clip(0, 1))
        if self.cardinality is None:
            return self.embed(self.relaxation.maximizer(g[self.free]))
        y, open_gains = self.chosen.astype(np.float64), g * self.free
        if self.cardinality:
            best = open_gains.argpartition(-self.cardinality)[-self.cardinality :]
            y[best] += open_gains[best] > 0
        return y

    def embed(self, x: Array) -> Array:
        """A point over the free items, as one over all."""
        whole = self.chosen.astype(np.float64)
        whole[self.free] = x
        return whole

    def support(self, g: Array) -> float:
        """An upper bound on the sum of `g` over a feasible subset."""
        if self.cardinality is not None:
            return float(g @ self.maximizer(g))
        added = self.relaxation.support_bound(g[self.free]) if self.free.any() else 0.0
        if self._is_opaque:
            pulled = self._pulled(g)
            whole = self.constraint.support_bound(pulled) * (1 + _SINGLE_ROUNDING)
            added = min(whole - float(pulled[self.chosen].sum()), added)
        return float(g[self.chosen].sum()) + added

    def _pulled(self, g: Array) -> Array:
        """For a set that only has `linear_max`: a reward that makes it pay for `chosen`."""
        return np.where(self.chosen, _REWARD * np.abs(g).max(), g * self.free)
