"""The projection that every set has: a cvxpylayers QP that checks its own answer."""

import threading
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, to_numpy
from .._support.memory import require_memory
from .._support.messages import recorded_warnings
from .base import ProjectionError
from .derivative import Differentiate, LayerCall, Solved
from .interfaces import Expression, Statement

Options = dict[str, str | float]
# The default tolerances leave points infeasible by 1e-4, and each solver has sets that defeat it.
_CLARABEL = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_SOLVERS: tuple[Options, ...] = (
    {"solve_method": "SCS", "eps": 1e-11, "max_iters": 20_000},
    {"solve_method": "Clarabel"},
    {"solve_method": "SCS", "eps": 1e-9, "max_iters": 200_000},
)
# What an answer must meet, relative to the set's size.
_FEASIBILITY = 1e-8
_OPTIMALITY = 1e-7
_LEAST_SIZE = 1e-9  # a smaller set may be a single point at 0, with the solver's error
# diffcp's dense derivative is cubic in the size, and its default, LSQR, is only good to 1e-2.
_DENSE_UP_TO = 2_000
_BYTES_PER_PAIR = 16  # cvxpy's compiler indexes every pair of a variable and a parameter


class Stated(Protocol):
    """What the QP needs of a set; `BuiltIn` describes the methods."""

    def rhs(self) -> Array: ...
    def statement(self, x: Expression, rhs: "Expression | Array") -> Statement: ...
    def violation(self, x: Array, rhs: Array, eps: float) -> float: ...
    def maximizer(self, g: Array, rhs: Array | None = None) -> Array: ...
    def polish(self, x: Array, rhs: Array, masked: Array) -> Array: ...
    def forget_warm_start(self) -> None: ...


class ProjectionQP:
    """One compiled layer for a set in n dimensions, with or without masked entries."""

    def __init__(self, constraint: Stated, n: int, masked: bool) -> None:
        import cvxpy as cp
        from cvxpylayers.torch import CvxpyLayer

        require_memory(
            _BYTES_PER_PAIR * n * n,
            f"the QP for n={n}",
            "use Box, Budget, Partition or Polytope with backend='auto'",
        )
        self.constraint = constraint
        self.radius = _typical_size(constraint, n)
        x, y, curvature = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
        self.parameters = {"y": y, "curvature": curvature}
        width = len(constraint.rhs())
        if width:
            self.parameters["rhs"] = cp.Parameter(width)
        stated = constraint.statement(self.radius * x, self.parameters.get("rhs"))
        for index, row in enumerate(stated):
            if isinstance(row, cp.constraints.Inequality):
                stated[index] = row.expr / self.radius <= 0
            elif isinstance(row, cp.constraints.Equality):
                stated[index] = row.expr / self.radius == 0
        if masked:
            self.parameters["mask"] = cp.Parameter(n)
            stated.append(cp.multiply(self.parameters["mask"], x) == 0)
        # Stated as ‖x − y‖², the size of y would enter a cone and ruin the solver's accuracy.
        problem = cp.Problem(cp.Minimize(curvature * cp.sum_squares(x) / 2 - y @ x), stated)
        self.problem, self.x = problem, x
        self.lock = threading.Lock()
        # Our options are diffcp's, which another default solver would ignore.
        self.layer = CvxpyLayer(problem, list(self.parameters.values()), [x], solver=cp.DIFFCP)
        cones = self.layer.ctx.solver_ctx.dims
        self.has_power_cone = bool(cones.p3d)
        # One second-order cone is the objective's own.
        self.is_curved = bool(cones.exp or cones.psd or len(cones.soc) > 1)
        rows = sum(row.size for row in stated)
        self.mode = "dense" if 2 * n + rows <= _DENSE_UP_TO else "lsmr"

    def __call__(self, y: Tensor, rhs: Tensor) -> Tensor:
        points = y.cpu().double()
        sides = rhs.expand(len(points), -1)
        solved = [self._solve(row, *pair) for row, pair in enumerate(zip(points, sides))]
        return torch.stack(solved).to(y)

    def _solve(self, row: int, y: Tensor, rhs: Tensor) -> Tensor:
        masked = y == -torch.inf
        y = y.masked_fill(masked, 0)
        needs_grad = torch.is_grad_enabled() and (y.requires_grad or rhs.requires_grad)
        x, graph = self._find(row, y, rhs, masked, needs_grad and not self.has_power_cone)
        if not needs_grad:
            return torch.from_numpy(x)

        def project(point: Array, sides: Array) -> Array:
            other, _ = self._find(row, torch.from_numpy(point), torch.from_numpy(sides), masked)
            return other

        solved = Solved(x, graph, project, self.radius, self.is_curved, self.has_power_cone)
        return Differentiate.apply(y, rhs, solved)

    def _find(
        self, row: int, y: Tensor, rhs: Tensor, masked: Tensor, with_graph: bool = False
    ) -> tuple[Array, LayerCall | None]:
        """The first answer that passes the checks, and the layer's graph for it if it has one."""
        from diffcp import SolverError

        failures = []
        for solver in _SOLVERS:
            try:
                return self._try_solver(solver, y, rhs, masked, with_graph)
            except (SolverError, ProjectionError) as error:
                failures.append(str(error))
        if "infeasible" in failures[0].lower():
            cause = "too few unmasked entries" if masked.any() else "these right-hand sides"
            raise ValueError(f"the set is empty for row {row} of y, with {cause}")
        raise ProjectionError(f"the projection of row {row} failed: {'; '.join(failures)}")

    def _try_solver(
        self, solver: Options, y: Tensor, rhs: Tensor, masked: Tensor, with_graph: bool
    ) -> tuple[Array, LayerCall | None]:
        options = {**solver, "mode": self.mode} if with_graph else dict(solver)
        with recorded_warnings() as caught, torch.enable_grad():
            y, rhs = y.detach().requires_grad_(with_graph), rhs.detach().requires_grad_(with_graph)
            output = self._call_layer(y, rhs, masked, options)
        x, sides, mask = to_numpy(output), to_numpy(rhs), masked.numpy()
        if any("Inaccurate" in str(warning.message) for warning in caught):
            raise ProjectionError("the iteration limit was reached")
        if not np.isfinite(x).all():
            raise ProjectionError("the answer is not finite")
        polished = self.constraint.polish(np.where(mask, 0, x), sides, mask)
        self._check(x, polished, to_numpy(y), sides, mask)
        return polished, LayerCall(output, [y, rhs]) if output.requires_grad else None

    def _call_layer(self, y: Tensor, rhs: Tensor, masked: Tensor, options: Options) -> Tensor:
        # Dividing the objective by the size of y changes no answer and keeps its terms near 1.
        size = max(1.0, float(y.detach().abs().max()) / self.radius)
        values = {
            "y": y / (self.radius * size),
            "curvature": y.new_tensor(1 / size),
            "rhs": rhs,
            "mask": masked.double(),
        }
        if options["solve_method"] == "Clarabel":
            arrays = {name: to_numpy(value) for name, value in values.items()}
            return torch.from_numpy(self._call_clarabel(arrays))
        (x,) = self.layer(*(values[name] for name in self.parameters), solver_args=options)
        return self.radius * x

    def _call_clarabel(self, values: dict[str, Array]) -> Array:
        """Through cvxpy, because diffcp passes Clarabel's answer on whatever its status."""
        import cvxpy as cp

        with recorded_warnings(), self.lock:
            for name, parameter in self.parameters.items():
                parameter.value = values[name]
            try:
                self.problem.solve(cp.CLARABEL, warm_start=False, **_CLARABEL)
            except cp.SolverError as error:
                raise ProjectionError(str(error)) from error
            if self.problem.status != cp.OPTIMAL:
                raise ProjectionError(f"Clarabel ended with status {self.problem.status}")
            return self.radius * self.x.value

    def _check(
        self,
        x: Array,
        polished: Array,
        y: Array,
        rhs: Array,
        masked: Array,
    ) -> None:
        """Raise if `x` is not the projection of `y`; solvers do not always report failure."""
        tolerance = _FEASIBILITY * self.radius
        violation = self.constraint.violation(polished, rhs, _FEASIBILITY)
        if not violation <= tolerance or (np.abs(x[masked]) > tolerance).any():
            raise ProjectionError(f"the answer is outside the set by {violation:.1e}")
        if masked.any():  # the set's linear oracle knows nothing of the mask
            return
        pull = y - x
        gap = pull @ (self.constraint.maximizer(pull, rhs) - x)
        if gap > _OPTIMALITY * self.radius * (np.abs(pull).sum() + self.radius):
            raise ProjectionError(f"a nearer point exists (gap {gap:.1e})")


def _typical_size(constraint: Stated, n: int) -> float:
    """The unit in which x is solved for. Taken from points, as stated bounds may be very loose."""
    constraint.forget_warm_start()
    ramp = np.linspace(1, 2, n)
    size = max(np.abs(constraint.maximizer(sign * ramp)).max() for sign in (1, -1))
    return float(size) if size > _LEAST_SIZE else 1.0
