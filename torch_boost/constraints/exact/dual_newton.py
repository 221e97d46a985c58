"""Projection onto a large polytope by a semismooth Newton method on the duals of its rows.

For duals λ the nearest point of the box is x(λ) = clip(y − Aᵀλ). The dual objective is piecewise
quadratic, with gradient b − A·x and Hessian A_F·A_Fᵀ over the entries F that are not clipped.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._support.arrays import Array, Matrix
from ..._support.jit import helper, kernel, reduction
from .direction import exchange_pins, solve_direction
from .rows import DenseRows, SparseRows, dense_combine, dense_gram, dense_times, recount

_ITERATIONS, _WARM_ITERATIONS = 150, 12  # a warm start that needs more was no good
_EPS = float(np.finfo(np.float64).eps)
_SUM_ROUNDINGS = 16  # allowed in a row's load
# Damping adds a ridge to the Hessian. It falls after a long step, and rises after a short one.
_LEAST_RIDGE = 1e-11
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.1, 0.01, 100.0
_DAMPING_FACTOR = 4
_LONG_STEP = 0.5
_SINGULAR = 1e3  # an undamped step of this many times the problem's scale shows a singular Hessian
_RAY_FACTOR = 8  # between two points on the way to a far y
_FARTHEST = 2.0**60  # times the box's size
_MOST_ROWS = 2 / 3  # from this share of the rows on, it pays to keep the Hessian of all
_LINE_TRIALS = 80
_FLAT = 0.01  # the line search ends at this share of the first slope


class Solution(NamedTuple):
    x: Array
    duals: Array


class DualNewton:
    def __init__(self, unit_rows: Matrix, equal: Array) -> None:
        self.rows = SparseRows(unit_rows) if sp.issparse(unit_rows) else DenseRows(unit_rows)
        self.equal = equal

    def solve(
        self, y: Array, b: Array, lower: Array, upper: Array, warm: Array | None
    ) -> Solution | None:
        """Return the projection and its duals, or None without convergence."""
        found = None if warm is None else self._from_warm_start(y, b, lower, upper, warm)
        return found or self._along_a_ray(y, b, lower, upper)

    def _from_warm_start(
        self, y: Array, b: Array, lower: Array, upper: Array, warm: Array
    ) -> Solution | None:
        if isinstance(self.rows, DenseRows):
            duals = warm.copy()
            x = _continue(self.rows.matrix, self.equal, y, b, lower, upper, duals)
            if len(x):
                return Solution(x, duals)
        return self._iterate(y, b, lower, upper, warm)

    def _along_a_ray(self, y: Array, b: Array, lower: Array, upper: Array) -> Solution | None:
        """Far from the box the problem is nearly an LP, on which Newton's method crawls.

        So approach y along a ray from 0, on which the duals grow about linearly.
        """
        inside = np.clip(y, lower, upper)
        distance = np.abs(y - inside).max() / (np.abs(inside).max() or np.inf)
        levels = int(np.log2(np.clip(distance / 2, 1, _FARTHEST)) / np.log2(_RAY_FACTOR))
        duals = np.zeros(len(b))
        for level in range(levels, -1, -1):
            found = self._iterate(y / _RAY_FACTOR**level, b, lower, upper, _RAY_FACTOR * duals)
            if found is None:
                return None
            duals = found.duals
        return found

    def _iterate(
        self, y: Array, b: Array, lower: Array, upper: Array, duals: Array
    ) -> Solution | None:
        """Damped Newton steps from `duals`."""
        duals = duals.copy()
        # Updating this, not recomputing it, keeps the digits of x when y is large.
        moved = y - self.rows.combine(duals)
        scale = np.abs(y).max()
        damping = _FIRST_DAMPING
        previous = np.inf  # the last step's error
        for _ in range(_ITERATIONS):
            x, free, size = _clip(moved, lower, upper)
            error, working, pull, floor, largest = _assess(self.rows.times(x), b, duals, self.equal)
            if _has_converged(error, previous, size, scale, len(y)):
                return Solution(x, duals)
            # Where the Hessian is singular, this keeps the step near the scale of the problem.
            ridge = max(damping * error / max(scale, size, error, largest), _LEAST_RIDGE)
            part = solve_direction(self.rows.gram(working, free), ridge, pull, floor)
            if part is None:
                return None
            direction, ascent = _spread(part, working, pull, floor, error, duals)
            change = self.rows.combine(direction)
            length = _line_search(moved, x, change, lower, upper, ascent)
            duals += length * direction
            if length > _LONG_STEP:
                damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            else:
                damping = min(damping * _DAMPING_FACTOR, _MOST_DAMPING)
            previous = error
        return None


@kernel
def _continue(
    matrix: Array, equal: Array, y: Array, b: Array, lower: Array, upper: Array, duals: Array
) -> Array:
    """Undamped steps from a warm start, compiled whole, as Python's share would be a third.

    Few entries change between free and clipped then, so the Hessian is updated, not rebuilt.
    Updates `duals`, and returns the projection or an empty array.
    """
    moved = dense_combine(matrix, duals)  # it becomes y − Aᵀλ
    scale = 0.0
    previous = np.inf  # the last step's error
    for j in range(len(y)):
        moved[j] = y[j] - moved[j]
        scale = max(scale, abs(y[j]))
    whole = np.zeros((0, 0))  # the Hessian of all rows, over the entries `counted`
    counted = np.zeros(0, np.int64)
    for _ in range(_WARM_ITERATIONS):
        x, free, size = _clip(moved, lower, upper)
        error, working, pull, floor, _ = _assess(dense_times(matrix, x), b, duals, equal)
        if _has_converged(error, previous, size, scale, len(y)):
            return x
        if len(working) < _MOST_ROWS * len(b):
            hessian = dense_gram(matrix, working, free)
        else:
            if len(whole) == 0 or not recount(matrix, counted, free, whole):
                whole = dense_gram(matrix, np.arange(len(b)), free)
            counted = free
            hessian = _among(whole, working)
        part, is_settled = exchange_pins(hessian, _LEAST_RIDGE, pull, floor)
        if not is_settled or np.abs(part).max() * error > _SINGULAR * max(scale, size):
            break  # the Hessian is singular, and needs damping
        direction, ascent = _spread(part, working, pull, floor, error, duals)
        length = _line_search(moved, x, dense_combine(matrix, direction), lower, upper, ascent)
        for i in range(len(duals)):
            duals[i] += length * direction[i]
        previous = error
    return np.zeros(0)


@kernel
def _among(matrix: Array, places: Array) -> Array:
    """The rows and columns at `places`. NumPy's indexing would take Numba long to compile."""
    part = np.empty((len(places), len(places)))
    for i in range(len(places)):
        for k in range(len(places)):
            part[i, k] = matrix[places[i], places[k]]
    return part


@helper
def _has_converged(error: float, previous: float, size: float, scale: float, n: int) -> bool:
    """Long rows cannot be summed to the tight tolerance, so a stalled error gets a looser one."""
    has_stalled = error > previous / 2
    roundings = _SUM_ROUNDINGS + n if has_stalled else _SUM_ROUNDINGS
    return error <= _EPS * (size + _EPS * scale) * roundings


@kernel
def _clip(moved: Array, lower: Array, upper: Array) -> tuple[Array, Array, float]:
    """The nearest point of the box, its unclipped entries, and its norm."""
    x, free = np.empty(len(moved)), np.empty(len(moved), np.int64)
    count, squares = 0, 0.0
    for j in range(len(moved)):
        x[j] = min(max(moved[j], lower[j]), upper[j])
        free[count] = j
        count += x[j] == moved[j]
        squares += x[j] * x[j]
    return x, free[:count], np.sqrt(squares)


@kernel
def _assess(
    loads: Array, b: Array, duals: Array, equal: Array
) -> tuple[float, Array, Array, Array, float]:
    """The optimality error, the rows that are binding or violated, and the largest dual.

    For those rows also the residual and the lowest step, in units of the error.
    """
    working, count = np.empty(len(b), np.int64), 0
    error = largest = 0.0
    for i in range(len(b)):
        if equal[i] or duals[i] > 0 or loads[i] > b[i]:
            working[count] = i
            count += 1
            error, largest = max(error, abs(loads[i] - b[i])), max(largest, abs(duals[i]))
    pull, floor = np.empty(count), np.empty(count)
    for k, i in enumerate(working[:count]):
        pull[k] = (loads[i] - b[i]) / error
        floor[k] = -np.inf if equal[i] else -duals[i] / error
    return error, working[:count], pull, floor, largest


@kernel
def _spread(
    part: Array, working: Array, pull: Array, floor: Array, unit: float, duals: Array
) -> tuple[Array, float]:
    """The direction over all rows, taking pinned duals exactly to 0, and the slope along it."""
    direction, ascent = np.zeros(len(duals)), 0.0
    for k, i in enumerate(working):
        direction[i] = -duals[i] if part[k] <= floor[k] else part[k] * unit
        ascent += direction[i] * pull[k] * unit
    return direction, ascent


@reduction
def _line_search(
    moved: Array, x: Array, change: Array, lower: Array, upper: Array, ascent: float
) -> float:
    """Advance `moved` by the step in [0, 1] at which the slope, `ascent` at 0, nearly vanishes."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(_LINE_TRIALS):
        slope, curvature = ascent, 0.0
        for j in range(len(x)):
            value = moved[j] - length * change[j]
            clipped = min(max(value, lower[j]), upper[j])
            slope += change[j] * (clipped - x[j])
            curvature += change[j] ** 2 if clipped == value else 0.0
        if abs(slope) <= _FLAT * ascent or (slope > 0 and length == 1):
            break
        low, high = (length, high) if slope > 0 else (low, length)
        length += slope / curvature
        if not low < length < high:
            length = (low + high) / 2
    for j in range(len(x)):
        moved[j] -= length * change[j]
    return length
