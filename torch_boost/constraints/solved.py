"""Linear rows that overlap, and so need solvers: one to project, and HiGHS for `linear_max`."""

import numpy as np
from torch import Tensor

from .._support.arrays import Array, to_numpy
from .base import ProjectionError
from .exact.polytope import PolytopeProjector
from .interfaces import Duals
from .linear import LinearConstraint
from .lp import LinearProgram


class SolvedRows(LinearConstraint):
    def _program(self, n: int) -> LinearProgram:
        programs: dict[int, LinearProgram] = self._cached("warm", dict)
        if n not in programs:
            programs[n] = LinearProgram(self._form(n), self.rhs())
        return programs[n]

    def _projector(self, n: int) -> PolytopeProjector:
        return self._cached(("exact", n), lambda: PolytopeProjector(self._form(n), self._fixed_rhs))

    def _exact(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        return self._projector(y.shape[-1])(y, rhs, warm)

    def normal_squares(self, g: Tensor, duals: Duals) -> Array:
        squares, n = np.zeros((len(g), 2)), g.shape[1]
        for index, row in enumerate(to_numpy(g)):
            squares[index, 0] = (row * row).sum()
            if duals is not None and duals.shape == (len(g), len(self._form(n).equal)):
                normal = self._projector(n).newton.rows.combine(duals[index])
                squares[index, 1] = (normal * row).sum() ** 2 / ((normal * normal).sum() or 1)
        return squares

    def maximizer(self, g: Array, rhs: Array | None = None) -> Array:
        rhs = self.rhs() if rhs is None else rhs
        form, x = self._form(len(g)), self._program(len(g)).maximize(g, rhs).x
        if form.is_uneven and not form.holds(x, rhs):
            raise ProjectionError(
                "the solver's answer is not feasible, as the constraint's numbers span too many "
                "magnitudes; rescale them"
            )
        return x

    def support_bound(self, g: Array) -> float:
        # Weak duality holds for any multipliers, so the solver's tolerance cannot falsify this.
        rhs, n = self.rhs(), len(g)
        duals = self._program(n).maximize(g, rhs).duals
        reduced = g - self._form(n).matrix.T @ duals
        lower, upper = self.bounding_box(n)
        return float(duals @ rhs + np.maximum(reduced * lower, reduced * upper).sum())

    def bounding_box(self, n: int) -> tuple[Array, Array]:
        return self._derived(("bounds", n), lambda: self._find_bounds(n))

    def _find_bounds(self, n: int) -> tuple[Array, Array]:
        form = self._form(n)
        lower = form.lower.copy()
        self._solve_for_missing(lower, -1)
        upper = form.implied_upper(self.rhs(), lower)
        self._solve_for_missing(upper, 1)
        return lower, upper
