"""A constraint as it bears on subsets, once some items must be in or out."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..constraints import Box, ConvexSet, CvxpyStatement, Linear, LinearForm, Polytope
from ..constraints.base import Constraint, check_constraint
from ..constraints.disjoint import DisjointBudgets
from ..constraints.exact.budgets import Groups
from ..constraints.form import rounding_error

Array = np.ndarray
_NONE_FEASIBLE = "no subset satisfies the constraint, with include and exclude"


class SubsetProblem:
    """`chosen` items are in every subset, `free` ones may be, and the rest are in none.

    For a linear constraint, a subset is feasible if usage·subset ≤ limits. An equality is two such
    rows, and every number has been given the benefit of its dtype's rounding.

    Attributes:
        groups: each item's row, if no item has more than one; else None.
        only_counts: the rows are disjoint and each counts its items alike, so they are a matroid.
    """

    def __init__(
        self,
        constraint: Constraint,
        n: int,
        wanted: Array | None = None,
        banned: Array | None = None,
    ) -> None:
        self.constraint, self.n = check_constraint(constraint), n
        constraint.check_size(n, "the objective")
        constraint.forget_warm_start()
        self.is_linear = self.only_counts = self.has_positive_limit = False
        self._is_opaque = not isinstance(constraint, Linear | CvxpyStatement)
        self.groups: Array | None = None
        self.usage, self.limits, self._upper_rows = sp.csc_array((0, n)), np.zeros(0), 0
        if isinstance(constraint, Linear):
            form, rhs = constraint.linear_system(n)
            self._read_rows(form, np.asarray(rhs, float))
            lower, upper, slack = form.lower, form.upper, 1e-9
        else:
            (lower, upper), slack = constraint.bounding_box(n), 1e-6
        can_be_out = (lower <= slack) & (upper >= -slack)
        can_be_in = (lower <= 1 + slack) & (upper >= 1 - slack)
        can_be_in &= self._affordable(np.zeros(n, bool), can_be_in)
        wanted, banned = (np.zeros(n, bool) if mask is None else mask for mask in (wanted, banned))
        for bad, cause in (
            (wanted & banned, "is in both include and exclude"),
            (wanted & ~can_be_in, "is in include, but the constraint does not allow it"),
            (banned & ~can_be_out, "is in exclude, but the constraint requires it"),
            (~can_be_in & ~can_be_out, "can be neither in nor out: the set allows neither 0 nor 1"),
        ):
            if bad.any():
                raise ValueError(f"item {bad.argmax()} {cause}")
        self.chosen, self.admits_any = wanted | ~can_be_out, bool(can_be_in.any())
        self.free = can_be_in & ~self.chosen & ~banned
        if self.chosen.any():
            self.free &= self._affordable(self.chosen, self.free)

    def _read_rows(self, form: LinearForm, rhs: Array) -> None:
        usage = sp.csc_array(form.matrix, dtype=np.float64, copy=True)
        usage.eliminate_zeros()
        self.is_linear = True
        self._upper_rows = len(rhs)
        self.has_positive_limit = bool((rhs > 0).any())
        if np.diff(usage.indptr).max() <= 1 and (usage.data > 0).all():
            self.groups = np.zeros(self.n, np.int64)
            self.groups[np.diff(usage.indptr) > 0] = usage.indices
            some_entry = np.zeros(len(rhs))
            some_entry[usage.indices] = usage.data
            self.only_counts = bool((usage.data == some_entry[usage.indices]).all())
        if form.equal.any():
            usage = sp.vstack([usage, -usage[form.equal]], format="csc")
            rhs = np.r_[rhs, -rhs[form.equal]]
        rows, values = usage.indices, usage.data - rounding_error(usage.data, form.precision[0])
        limits = rhs + rounding_error(rhs, form.precision[1])
        is_whole = np.bincount(rows, values != values.round(), len(rhs)) == 0
        limits = np.where(is_whole, np.floor(limits), limits)
        # Powers of two bring the rows to one scale without changing a digit.
        least = np.full(len(rhs), np.inf)
        np.minimum.at(least, rows, abs(values))
        scales = 2.0 ** -np.frexp(np.maximum(abs(limits), np.where(least < np.inf, least, 0)))[1]
        usage.data, self.usage, self.limits = values * scales[rows], usage, limits * scales

    @cached_property
    def owners(self) -> Array:
        """The item of each stored entry of `usage`."""
        return np.repeat(np.arange(self.n), np.diff(self.usage.indptr))

    def _affordable(self, chosen: Array, free: Array) -> Array:
        """Whether each item fits beside `chosen` and with the help of every negative entry."""
        rows, values, owners = self.usage.indices, self.usage.data, self.owners
        counted = chosen[owners] | (free[owners] & (values < 0))
        least = np.bincount(rows, values * counted, len(self.limits))
        if (least > self.limits).any():
            raise ValueError(_NONE_FEASIBLE)
        return np.bincount(owners, least[rows] + values.clip(0) > self.limits[rows], self.n) == 0

    def loads(self, subset: Array) -> Array:
        return np.bincount(
            self.usage.indices, self.usage.data * subset[self.owners], len(self.limits)
        )

    def violation(self, subset: Array) -> float:
        """0 for a feasible subset; otherwise a sum, so that mending any one row shows."""
        if self.is_linear:
            return float(np.maximum(self.loads(subset) - self.limits, 0).sum())
        return self.constraint.total_violation(subset.astype(np.float64))

    @cached_property
    def relaxation(self) -> Constraint:
        """A convex set over the free items that holds every feasible subset."""
        size, left = int(self.free.sum()), self.limits - self.loads(self.chosen)
        if self.groups is not None and self._upper_rows:
            count, labels = self._upper_rows, self.groups[self.free]
            is_upper = self.usage.indices < count
            weights = np.bincount(self.owners, self.usage.data * is_upper, self.n)[self.free]
            left = left[:count].clip(0)
            if self.only_counts:
                each = np.ones(count)
                each[labels[weights > 0]] = weights[weights > 0]
                left, weights = np.floor(left / each * (1 + 1e-12)), (weights > 0) * 1.0
            layout = Groups(count, labels if count > 1 else None, weights, 1.0, False)
            if count == 1 or (weights == 1).all():
                layout.weights = None if (weights == 1).all() else weights
                return DisjointBudgets(layout, size, {"limits": left}, "auto")
        if len(left):
            return Polytope(sp.csr_array(self.usage[:, self.free]), left)
        if self.is_linear or not isinstance(constraint := self.constraint, CvxpyStatement):
            return Box()
        embed = sp.eye_array(self.n, format="csc")[:, self.free]
        return ConvexSet(
            size, lambda x: [*constraint.cvxpy_constraints(embed @ x + self.chosen), x >= 0, x <= 1]
        )

    @cached_property
    def cardinality(self) -> int | None:
        """How many free items fit, if that is all that the constraint says."""
        if len(self.limits) != 1 or not self.only_counts or self.usage.nnz != self.n:
            return None
        count = (self.limits[0] - self.loads(self.chosen)[0]) / self.usage.data[0] * (1 + 1e-12)
        return int(min(max(count, 0), self.free.sum()))

    @cached_property
    def solve_cost(self) -> float:
        """Roughly the nanoseconds that `maximizer` takes."""
        if self.cardinality is not None:
            return 0.0
        if self._is_opaque:
            return 100_000 + 50 * self.n
        if isinstance(self.relaxation, DisjointBudgets | Box):
            return 25_000 + 15 * self.n
        return 150_000 + 100 * self.usage.nnz if self.is_linear else 2e6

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
        whole = self.chosen.astype(np.float64)
        whole[self.free] = x
        return whole

    def support(self, g: Array) -> float:
        """An upper bound on the sum of `g` over a feasible subset."""
        if self.cardinality is not None:
            return float(g @ self.maximizer(g))
        added = self.relaxation.support_bound(g[self.free]) if self.free.any() else 0.0
        if self._is_opaque:  # the margin is for a `linear_max` in single precision
            pulled = self._pulled(g)
            whole = self.constraint.support_bound(pulled) * (1 + 2e-7)
            added = min(whole - float(pulled[self.chosen].sum()), added)
        return float(g[self.chosen].sum()) + added

    def _pulled(self, g: Array) -> Array:
        """For a set that only has `linear_max`: a reward that makes it pay for `chosen`."""
        return np.where(self.chosen, 100 * np.abs(g).max(), g * self.free)

    def solve_for_feasible(self, preference: Array) -> Array:
        """Find a feasible subset by integer programming, where repair has failed to."""
        from scipy.optimize import Bounds, milp

        # The solver's own tolerance may admit a subset that ours does not.
        for margin in (0.0, 2e-6) if self.is_linear else ():
            used = self.usage @ sp.diags_array(1.0 * (self.chosen | self.free))
            found = _interruptible(
                milp,
                -preference / (np.abs(preference).max() or 1),
                integrality=np.ones(self.n),
                bounds=Bounds(self.chosen, self.chosen | self.free),
                constraints=(used, -np.inf, self.limits - margin),
                options={"time_limit": 30, "mip_rel_gap": 0.5},
            )
            if found.x is not None and self.violation(found.x > 0.5) == 0:
                return found.x > 0.5
            if found.status == 2 and not margin:
                raise ValueError(_NONE_FEASIBLE)
        raise ValueError("no subset that satisfies the constraint was found; there may be none")


def _interruptible(solve: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a solver in a thread of its own, so that Ctrl-C need not wait for it."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(solve(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], 0.1).done:
        pass
    return future.result()
