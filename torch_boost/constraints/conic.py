"""A `ConvexSet` as a compiled cvxpy problem with a linear objective."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array
from .._support.messages import recorded_warnings
from .base import ProjectionError
from .interfaces import Expression, Statement

if TYPE_CHECKING:
    import cvxpy as cp

_GAP = 1e-10  # the duality gap to which Clarabel solves
_SOLVER_ERROR = 1e-9  # in a distance that it has found
_SINGLE_EPS = 1e-7  # the rounding that a subset's test allows for
_UNDEFINED = 1e9  # the violation of a constraint that has no value at x
_SIGN_PATTERNS = 3


class _StatedBounds(NamedTuple):
    rhs: bytes  # the right-hand sides that they hold for
    lower: Array
    upper: Array


class ConicProgram:
    """`state` maps x of length `n`, and `width` right-hand sides, to the set's constraints."""

    def __init__(
        self, state: Callable[[Expression, Expression], Statement], n: int, width: int
    ) -> None:
        import cvxpy as cp

        self.x, self.direction = cp.Variable(n), cp.Parameter(n)
        self.rhs = cp.Parameter(max(1, width))
        try:
            self.stated = state(self.x, self.rhs)
        except ValueError as error:
            raise ValueError(f"constraints fail on x of shape {self.x.shape}: {error}") from error
        self.problem = cp.Problem(cp.Maximize(self.direction @ self.x), self.stated)
        if any(p is not self.direction and p is not self.rhs for p in self.problem.parameters()):
            raise ValueError("constraints has cvxpy Parameters of its own; pass them through data=")
        self.lock = threading.Lock()
        self.bounds: _StatedBounds | None = None
        self.nearest = None
        if len(self.problem.variables()) > 1:  # membership then needs values for the others
            distance = cp.norm_inf(self.x - self.direction)
            self.nearest = cp.Problem(cp.Minimize(distance), self.stated)

    def _set(self, direction: Array, rhs: Array) -> None:
        self.direction.value = direction
        self.rhs.value = rhs if rhs.size else np.zeros(1)  # cvxpy has no empty parameter

    def _solve(self, problem: "cp.Problem") -> None:
        import cvxpy as cp

        try:
            with recorded_warnings():
                problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=_GAP, tol_gap_rel=_GAP)
        except cp.SolverError as error:
            raise ProjectionError(f"the solver failed on this ConvexSet: {error}") from error
        if "infeasible" in problem.status:
            raise ValueError("the set is empty: no point satisfies constraints; loosen them")
        if "unbounded" in problem.status:
            raise ValueError("the set is unbounded: add bounds on x to constraints")
        if "optimal" not in problem.status:
            raise ProjectionError(f"the solver ended with status {problem.status}")

    def maximize(self, g: Array, rhs: Array) -> Array:
        lower, upper = self.stated_bounds(rhs)
        with self.lock:
            self._set(g / (np.abs(g).max() or 1.0), rhs)
            self._solve(self.problem)
            return np.clip(self.x.value, lower, upper)

    def violation(self, x: Array, rhs: Array, eps: float) -> float:
        with self.lock:
            self._set(x, rhs)
            if self.nearest is not None:
                self._solve(self.nearest)
                return float(self.nearest.value - eps * np.abs(x).max() - _SOLVER_ERROR)
            self.x.value = x
            with np.errstate(all="ignore"):
                worst = np.max([np.max(row.violation()) for row in self.stated])
            if worst <= 0:
                return float(worst)
            return float(worst - self._rounding(x, eps)) if worst < np.inf else np.inf

    def total_violation(self, x: Array, rhs: Array) -> float:
        """A sum over the constraints' entries, so that mending any one of them shows."""
        if self.nearest is not None:
            return max(self.violation(x, rhs, _SINGLE_EPS), 0.0)
        with self.lock, np.errstate(all="ignore"):
            self._set(x, rhs)
            self.x.value = x
            # Not `violation()`, which may give only the worst entry of a constraint.
            parts = np.abs(np.concatenate([np.ravel(row.residual) for row in self.stated]))
        parts = np.nan_to_num(parts, nan=_UNDEFINED, posinf=_UNDEFINED)
        return float(parts[parts > _GAP].sum())

    def _rounding(self, x: Array, eps: float) -> float:
        """Twice as far as the constraints' sides move when x is disturbed by a relative `eps`."""
        sides = [side for row in self.stated for side in row.args]
        before = [side.value for side in sides]
        moves = [eps * np.abs(x).max()]
        # All one way, for rows of one sign; then mixed, for rows whose terms would cancel.
        for signs in (1, *np.random.default_rng(0).choice([-1, 1], (_SIGN_PATTERNS, len(x)))):
            self.x.value = x * (1 + eps * signs)
            moves += [np.max(np.abs(side.value - old)) for side, old in zip(sides, before)]
        return 2 * np.nanmax(moves)

    def stated_bounds(self, rhs: Array) -> tuple[Array, Array]:
        """The bounds that rows with a single coordinate state; infinite where there is none."""
        with self.lock:
            if self.bounds is None or self.bounds.rhs != rhs.tobytes():
                self.bounds = self._read_bounds(rhs)
            return self.bounds.lower, self.bounds.upper

    def _read_bounds(self, rhs: Array) -> _StatedBounds:
        """Read them from the linear inequalities of the problem as cvxpy has compiled it."""
        import cvxpy as cp

        n = self.x.size
        bounds = _StatedBounds(rhs.tobytes(), np.full(n, -np.inf), np.full(n, np.inf))
        self._set(np.zeros(n), rhs)
        data = self.problem.get_problem_data(cp.CLARABEL)[0]
        if not self.stated:
            return bounds
        inequalities = slice(data["dims"].zero, data["dims"].zero + data["dims"].nonneg)
        rows, limits = sp.csr_array(data["A"])[inequalities], data["b"][inequalities]
        rows.eliminate_zeros()
        first_column = data["param_prob"].var_id_to_col[self.x.id]
        for row in np.flatnonzero(np.diff(rows.indptr) == 1):
            j = rows.indices[rows.indptr[row]] - first_column
            factor = rows.data[rows.indptr[row]]
            if not 0 <= j < n:  # it bounds another variable
                continue
            if factor > 0:
                bounds.upper[j] = min(bounds.upper[j], limits[row] / factor)
            else:  # adding 0 turns −0 into 0
                bounds.lower[j] = max(bounds.lower[j], limits[row] / factor + 0.0)
        return bounds
