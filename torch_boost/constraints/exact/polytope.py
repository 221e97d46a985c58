"""Projection onto a polytope: picks the solver for its size, and differentiates the answer."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import daqp
import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import Array, to_numpy
from ..._support.jit import kernel
from ..form import LinearForm, least_squares
from .direction import DAQP_INFINITY, DAQP_SOLVED
from .dual_newton import DualNewton
from .priced_quotas import PricedQuotas
from .row_by_row import project_row_by_row

_DAQP_FIRST_UP_TO = 80  # coordinates; up to here DAQP is quicker than Newton's method
_DAQP_SECOND_UP_TO = 1_000  # coordinates or rows; up to here it is quicker than the general QP
_DAQP_EQUALITY = 5  # its code for such a row
_DAQP_TOLERANCE = 1e-13


class _DaqpLimits(NamedTuple):
    """The bounds of each coordinate, followed by those of each row."""

    above: Array
    below: Array


class _Face(NamedTuple):
    """For each projected point, the entries that can move and the rows that hold them."""

    is_free: Array
    is_tight: Array


class PolytopeProjector:
    """Holds what the solvers can reuse; nothing in it changes from call to call."""

    def __init__(self, form: LinearForm, rhs: Tensor) -> None:
        self.form, self.rhs = form, rhs
        m, n = self.shape = form.matrix.shape
        self.target = rhs.numpy() / form.norms
        self.newton = DualNewton(form.unit, form.equal)
        self.small = n <= _DAQP_FIRST_UP_TO and m * n <= _DAQP_SECOND_UP_TO**2
        self.priced = None if self.small else PricedQuotas.find_in(form)
        self.limits = self._daqp_limits(self.target[0], form.lower, form.upper)

    def __call__(self, y: Tensor, rhs: Tensor, warm: Array | None) -> tuple[Tensor, Array] | None:
        """Return the projected rows and their duals, or None if a row has no answer."""
        points = y.numpy(force=True)
        has_own_rhs = rhs is self.rhs
        targets = self.target if has_own_rhs else to_numpy(rhs) / self.form.norms
        m, n = self.shape
        rows = points.reshape(-1, n)
        x, duals = np.empty(rows.shape, rows.dtype), np.empty((len(rows), m))
        if warm is not None and warm.shape != duals.shape:
            warm = None
        has_shortcut = self.small and has_own_rhs and not self.form.is_uneven
        for i in range(len(rows)):
            if has_shortcut and self._daqp(rows[i], self.limits, x[i], duals[i]):
                continue
            start = None if warm is None else warm[i]
            if not self._solve(rows[i], targets[i % len(targets)], start, x[i], duals[i]):
                return None
        result = torch.from_numpy(x.reshape(points.shape))
        if not y.is_cpu:
            result = result.to(y.device)
        if (y.requires_grad or rhs.requires_grad) and torch.is_grad_enabled():
            face = self._face(rows, x, duals)
            result = _Differentiate.apply(y, rhs.expand(len(x), m), result, self.form, face)
        return result, duals

    def _face(self, y: Array, x: Array, duals: Array) -> _Face:
        lower, upper = self.form.lower.astype(x.dtype), self.form.upper.astype(x.dtype)
        return _Face((x > lower) & (x < upper) & (y > -np.inf), (duals > 0) | self.form.equal)

    # Each of these writes one row's answer into `x` and `duals`, and returns whether it found one.

    def _solve(self, y: Array, target: Array, warm: Array | None, x: Array, duals: Array) -> bool:
        """The general path: masks, changed right-hand sides, and a second solver to try."""
        y, lower, upper = y.astype(np.float64), self.form.lower, self.form.upper
        found = self.priced and self.priced.solve(y, target, warm)
        if found:
            x[:], duals[:] = found
            return True
        if not np.isfinite(y).all():
            masked = y == -np.inf
            if not (y < np.inf).all() or (masked & ((lower > 0) | (upper < 0))).any():
                return False
            y, lower, upper = (np.where(masked, 0, array) for array in (y, lower, upper))
        if self.form.is_uneven:
            return self._solve_uneven(y, target, lower, upper, x, duals)
        if self.small and self._daqp(y, self._daqp_limits(target, lower, upper), x, duals):
            return True
        found = self.newton.solve(y, target, lower, upper, warm)
        if found is not None:
            x[:], duals[:] = found
            return True
        is_middling = not self.small and max(self.shape) <= _DAQP_SECOND_UP_TO
        return is_middling and self._daqp(y, self._daqp_limits(target, lower, upper), x, duals)

    def _solve_uneven(
        self, y: Array, target: Array, lower: Array, upper: Array, x: Array, duals: Array
    ) -> bool:
        """The solvers' tolerances follow the largest entries, so each answer is checked again."""
        form = self.form

        def answers() -> Iterator[tuple[Array, Array] | None]:
            point = np.empty(len(y))
            if self.small and self._daqp(y, self._daqp_limits(target, lower, upper), point, duals):
                yield point, duals
            yield self.newton.solve(y, target, lower, upper, None)
            yield project_row_by_row(form.unit, form.equal, y, target, lower, upper)

        for found in answers():
            if found is not None and form.holds(found[0], target * form.norms):
                x[:], duals[:] = found
                return True
        return False

    def _daqp(self, y: Array, limits: _DaqpLimits, x: Array, duals: Array) -> bool:
        identity, matrix, kinds = self._daqp_problem
        cost = np.negative(y, dtype=np.float64)
        found, _, status, info = daqp.solve(
            identity, cost, matrix, *limits, kinds, primal_tol=_DAQP_TOLERANCE
        )
        if status != DAQP_SOLVED:
            return False
        return _accept(cost, found, info["lam"], matrix, *limits, x, duals)

    def _daqp_limits(self, target: Array, lower: Array, upper: Array) -> _DaqpLimits:
        above = np.concatenate([upper, target])
        below = np.concatenate([lower, np.where(self.form.equal, target, -np.inf)])
        return _DaqpLimits(above.clip(max=DAQP_INFINITY), below.clip(min=-DAQP_INFINITY))

    @cached_property
    def _daqp_problem(self) -> tuple[Array, Array, Array]:
        """The Hessian, the dense rows, and the kind of each limit."""
        unit, n = self.form.unit, self.shape[1]
        matrix = np.ascontiguousarray(unit if isinstance(unit, np.ndarray) else unit.toarray())
        kinds = np.r_[np.zeros(n), self.form.equal * _DAQP_EQUALITY].astype(np.int32)
        return np.eye(n), matrix, kinds


@kernel
def _accept(
    cost: Array,
    found: Array,
    multipliers: Array,
    matrix: Array,
    above: Array,
    below: Array,
    x: Array,
    duals: Array,
) -> bool:
    """Put DAQP's answer exactly on its active bounds, check it, and copy it out."""
    m, n = matrix.shape
    for j in range(n):
        if not (abs(cost[j]) < np.inf and abs(found[j]) < np.inf):
            return False
        if multipliers[j] != 0:
            found[j] = above[j] if multipliers[j] > 0 else below[j]
        x[j] = found[j] = min(max(found[j], below[j]), above[j])
    for i in range(m):
        load = size = 0.0
        for j in range(n):
            load += matrix[i, j] * found[j]
            size += abs(matrix[i, j] * found[j])
        duals[i] = multipliers[n + i]
        least = above[n + i] if duals[i] > 0 else below[n + i]  # a row with a dual must be tight
        slack = _DAQP_TOLERANCE * size
        if not least - slack <= load <= above[n + i] + slack:
            return False
    return True


class _Differentiate(torch.autograd.Function):
    """The free entries move within the face on which the tight rows hold."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, rhs: Tensor, x: Tensor, form: LinearForm, face: _Face
    ) -> Tensor:
        ctx.form, ctx.face = form, face
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        form = ctx.form
        free_rows, tight_rows = ctx.face
        grad_y = to_numpy(grad).reshape(free_rows.shape) * free_rows
        grad_rhs = np.zeros(tight_rows.shape)
        for g, per_limit, free, tight in zip(grad_y, grad_rhs, free_rows, tight_rows):
            if free.any() and tight.any():
                normals = form.unit[tight][:, free].T
                per_limit[tight] = least_squares(normals, g[free])
                g[free] -= normals @ per_limit[tight]
        grad_point = torch.from_numpy(grad_y).reshape(grad.shape).to(grad)
        return grad_point, torch.from_numpy(grad_rhs / form.norms), None, None, None
