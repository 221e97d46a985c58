"""A constraint as it bears on subsets, once some items must be in or out."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array
from .._support.messages import warn
from .._support.precision import rounding_error
from .base import Constraint, check_constraint
from .form import LinearForm
from .interfaces import Linear

_NONE_FEASIBLE = (
    "no subset satisfies the constraint; loosen it, or force fewer items in or out if you force any"
)
_STATED_SLACK, _SOLVED_SLACK = 1e-9, 1e-6  # in a bound on an item: as stated, or from a solver
# The integer program only has to find a feasible subset. Its own tolerance may admit one that ours
# does not, so a second try has a margin.
_MILP_SECONDS, _MILP_GAP = 30, 0.5
_BEST_GAP = 1e-3  # where the value matters too
_MILP_MARGIN = 2e-6
_MILP_INFEASIBLE = 2  # SciPy's status
_POLL_SECONDS = 0.1
T = TypeVar("T")


class FeasibleSubsets:
    """`chosen` items are in every subset, `free` ones may be, and the rest are in none.

    For a linear constraint, a subset is feasible if usage·subset ≤ limits. An equality is two such
    rows, and every number has been given the benefit of its dtype's rounding.

    Attributes:
        groups: each item's row, if no item has more than one; else None.
        only_counts: the rows are disjoint and each counts its items alike, so they are a matroid.
        is_tangled: as for a `LinearForm`.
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
        self.is_linear = self.is_tangled = self.only_counts = self._has_positive_limit = False
        self.groups: Array | None = None
        self.usage, self.limits = sp.csc_array((0, n)), np.zeros(0)
        self._upper_rows = 0  # those that come before the second halves of the equalities
        if isinstance(constraint, Linear):
            form, rhs = constraint.linear_system(n)
            self._read_rows(form, np.asarray(rhs, float))
            lower, upper = form.lower, form.upper
        else:
            lower, upper = constraint.bounding_box(n)
        no_items = np.zeros(n, bool)
        self._sort_items(
            lower,
            upper,
            no_items if wanted is None else wanted,
            no_items if banned is None else banned,
        )

    def warn_if_no_item_fits(self) -> None:
        """A limit of 0 is taken to be meant."""
        if self._has_positive_limit and not self._admits_any:
            warn("no item fits the constraint; a budget is a count or a total cost, not a share")

    def _sort_items(self, lower: Array, upper: Array, wanted: Array, banned: Array) -> None:
        """Settle which items are `chosen` and which are `free`, from their bounds and costs."""
        slack = _STATED_SLACK if self.is_linear else _SOLVED_SLACK
        can_be_out = (lower <= slack) & (upper >= -slack)
        can_be_in = (lower <= 1 + slack) & (upper >= 1 - slack)
        can_be_in &= self._affordable(np.zeros(self.n, bool), can_be_in)
        for bad, cause in (
            (wanted & banned, "is in both include and exclude"),
            (wanted & ~can_be_in, "is in include, but the constraint does not allow it"),
            (banned & ~can_be_out, "is in exclude, but the constraint requires it"),
            (~can_be_in & ~can_be_out, "can be neither in nor out: the set allows neither 0 nor 1"),
        ):
            if bad.any():
                raise ValueError(f"item {bad.argmax()} {cause}")
        self._admits_any = bool(can_be_in.any())
        self.chosen = wanted | ~can_be_out
        self.free = can_be_in & ~self.chosen & ~banned
        if self.chosen.any():
            self.free &= self._affordable(self.chosen, self.free)

    def _read_rows(self, form: LinearForm, rhs: Array) -> None:
        usage = sp.csc_array(form.matrix, dtype=np.float64, copy=True)
        usage.eliminate_zeros()
        self.is_linear, self.is_tangled = True, form.is_tangled
        self._upper_rows = len(rhs)
        self._has_positive_limit = bool((rhs > 0).any())
        if np.diff(usage.indptr).max() <= 1 and (usage.data > 0).all():
            self.groups = np.zeros(self.n, np.int64)
            self.groups[np.diff(usage.indptr) > 0] = usage.indices
            some_entry = np.zeros(len(rhs))
            some_entry[usage.indices] = usage.data
            self.only_counts = bool((usage.data == some_entry[usage.indices]).all())
        if form.equal.any():
            usage = sp.vstack([usage, -usage[form.equal]], format="csc")
            rhs = np.r_[rhs, -rhs[form.equal]]
        matrix_precision, rhs_precision = form.precision
        rows = usage.indices
        values = usage.data - rounding_error(usage.data, matrix_precision)
        limits = rhs + rounding_error(rhs, rhs_precision)
        is_whole = np.bincount(rows, values != values.round(), len(rhs)) == 0
        limits = np.where(is_whole, np.floor(limits), limits)
        # Powers of two bring the rows to one scale without changing a digit.
        least = np.full(len(rhs), np.inf)
        np.minimum.at(least, rows, abs(values))
        _, exponents = np.frexp(np.maximum(abs(limits), np.where(least < np.inf, least, 0)))
        scales = 2.0**-exponents
        usage.data = values * scales[rows]
        self.usage, self.limits = usage, limits * scales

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

    def fits(self, left: Array) -> Array:
        """Whether each item by itself takes no more of any row than is `left`."""
        is_over = self.usage.data > left[self.usage.indices]
        return np.bincount(self.owners, is_over, self.n) == 0

    def loads(self, subset: Array) -> Array:
        return np.bincount(
            self.usage.indices, self.usage.data * subset[self.owners], len(self.limits)
        )

    def violation(self, subset: Array) -> float:
        """0 for a feasible subset; otherwise a sum, so that mending any one row shows."""
        if self.is_linear:
            return float(np.maximum(self.loads(subset) - self.limits, 0).sum())
        return self.constraint.total_violation(subset.astype(np.float64))

    @property
    def rows_overlap(self) -> bool:
        return self.is_linear and self.groups is None

    def solve_for_best(self, scores: Array, seconds: float = _MILP_SECONDS) -> Array:
        """By integer programming, a subset whose sum of `scores` is about the largest."""
        return self.solve_for_feasible(scores, _BEST_GAP, min(seconds, _MILP_SECONDS))

    def solve_for_feasible(
        self, preference: Array, gap: float = _MILP_GAP, seconds: float = _MILP_SECONDS
    ) -> Array:
        """Find a feasible subset by integer programming, where repair has failed to."""
        options = {"time_limit": seconds, "mip_rel_gap": gap}
        if self.is_linear:
            for margin in (0.0, _MILP_MARGIN):
                found = _interruptible(partial(self._integer_program, preference, margin, options))
                if found.x is not None and self.violation(found.x.round() == 1) == 0:
                    return found.x.round() == 1
                if found.status == _MILP_INFEASIBLE and not margin:
                    raise ValueError(_NONE_FEASIBLE)
        raise ValueError(
            "no subset that satisfies the constraint was found; there may be none. Loosen its "
            "equalities or lower limits"
        )

    def _integer_program(self, preference: Array, margin: float, options: dict[str, float]) -> Any:
        """SciPy's result."""
        from scipy.optimize import Bounds, milp

        is_allowed = self.chosen | self.free
        return milp(
            -preference / (np.abs(preference).max() or 1),
            integrality=np.ones(self.n),
            bounds=Bounds(self.chosen, is_allowed),
            constraints=(
                self.usage @ sp.diags_array(1.0 * is_allowed),
                -np.inf,
                self.limits - margin,
            ),
            options=options,
        )


def _interruptible(solve: Callable[[], T]) -> T:
    """Run a solver in a thread of its own, so that Ctrl-C need not wait for it."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(solve())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], _POLL_SECONDS).done:
        pass
    return future.result()
