"""Any bounded convex set that cvxpy can state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import Array, ArrayLike
from .._support.inputs import integer
from .._support.pickling import Portable
from .._support.torch_modes import built_outside_graphs
from .builtin import BuiltIn
from .conic import ConicProgram
from .interfaces import Expression, Statement

_BOUND_MARGIN = 1e-7  # far more than the solver's duality gap, so that a bound stays one
_BREAKS_DPP = (
    "but its use of data breaks cvxpy's DPP rules. Data may not multiply other data or a curved "
    "term, nor be a divisor or the matrix of a quadratic form: move it to the other side, or pass "
    "the product, the inverse or a square root as data"
)


class ConvexSet(BuiltIn):
    """Any bounded convex set that cvxpy can state. It is projected onto by cvxpylayers.

    Args:
        n: the length of its points.
        constraints: maps a cvxpy vector to a list of cvxpy constraints. It is called several times,
            and must state the same set each time. The domains of its functions count, but no bounds
            are implied.
        data: named arrays, passed to `constraints` as keywords. They can receive gradients, and
            must be used by cvxpy's rules for parameters (DPP).
        backend: accepted for symmetry with the other sets; both values use cvxpylayers.

    Raises:
        ValueError: the set is empty, unbounded or not convex by cvxpy's rules.
        TypeError: `constraints` is no function, or returns something else than constraints.

    Examples:
        >>> import cvxpy as cp, torch_boost as tb
        >>> ball = tb.ConvexSet(2, lambda x: [x >= 0, cp.norm(x) <= 1])
        >>> ball.project([3.0, 4.0]).numpy().round(6)
        array([0.6, 0.8])
    """

    _places: Array | None = None  # where x has each entry of the user's own vector, if reordered

    @built_outside_graphs
    def __init__(
        self,
        n: int,
        constraints: Callable[..., Any],
        *,
        data: dict[str, ArrayLike] | None = None,
        backend: str = "auto",
    ) -> None:
        if not callable(constraints):
            raise TypeError("constraints must be a function from x to a list of cvxpy constraints")
        size = integer(n, "n")
        self._constraints = Portable(constraints)
        super().__init__(size, data or {}, backend)
        self.bounding_box(size)  # refuses an empty or unbounded set

    def __repr__(self) -> str:
        return f"ConvexSet(n={self.dimension})"

    def statement(self, x: Expression, rhs: "Expression | Array") -> Statement:
        import cvxpy as cp

        data = self._named(rhs)
        try:
            stated = self._constraints(x if self._places is None else x[self._places], **data)
        except Exception as error:
            if isinstance(rhs, np.ndarray) or not data:
                raise
            self.statement(x, self.rhs())  # raises if it fails even for fixed data
            raise ValueError(f"constraints is convex, {_BREAKS_DPP}") from error
        stated = [stated] if isinstance(stated, cp.Constraint) else list(stated or [])
        for index, row in enumerate(stated):
            _require_convex(row, index)
            if not row.is_dcp(dpp=True):
                self.statement(x, self.rhs())  # raises if it is not convex even for fixed data
                raise ValueError(f"constraints: entry {index} is convex, {_BREAKS_DPP}")
        return stated + _domains(stated)

    def _named(self, rhs: "Expression | Array") -> dict[str, Expression]:
        """The flat right-hand sides, as the named arrays that the user's function takes."""
        import cvxpy as cp

        data, start = {}, 0
        for name, tensor in self.right_sides.items():
            piece, shape = rhs[start : start + tensor.numel()], tuple(tensor.shape)
            start += tensor.numel()
            if isinstance(rhs, np.ndarray):
                data[name] = cp.Constant(piece.reshape(shape))
            else:
                data[name] = cp.reshape(piece, shape, "C")
        return data

    def _reordered(self, order: Array) -> dict[str, object]:
        places = np.argsort(order)
        return {"_places": places if self._places is None else places[self._places]}

    def _program(self, n: int) -> ConicProgram:
        width = self._fixed_rhs.shape[1]
        return self._cached("program", lambda: ConicProgram(self.statement, n, width))

    def maximizer(self, g: Array, rhs: Array | None = None) -> Array:
        return self._program(len(g)).maximize(g, self.rhs() if rhs is None else rhs)

    def support_bound(self, g: Array) -> float:
        best = self.maximizer(g)
        return float(g @ best + _BOUND_MARGIN * np.abs(g).max() * (1 + np.abs(best).sum()))

    def violation(self, x: Array, rhs: Array, eps: float) -> float:
        return self._program(len(x)).violation(x, rhs, eps)

    def total_violation(self, x: Array) -> float:
        return self._program(len(x)).total_violation(x, self.rhs())

    def polish(self, x: Array, rhs: Array, masked: Array) -> Array:
        # Utilities such as sqrt(x) are undefined even 1e-12 outside a stated bound.
        return np.clip(x, *self._program(len(x)).stated_bounds(rhs))

    def bounding_box(self, n: int) -> tuple[Array, Array]:
        return self._derived("bounds", lambda: self._find_bounds(n))

    def _find_bounds(self, n: int) -> tuple[Array, Array]:
        rhs = self.rhs()
        self.maximizer(np.zeros(n))  # refuses an empty set
        lower, upper = (bound.copy() for bound in self._program(n).stated_bounds(rhs))
        self._solve_for_missing(lower, -1)
        self._solve_for_missing(upper, 1)
        reach = self.support_bound(np.ones(n)) - lower.sum()
        return lower, np.clip(upper, lower, lower + max(reach, 0))


def _require_convex(row: object, index: int) -> None:
    import cvxpy as cp

    if not isinstance(row, cp.Constraint):
        raise TypeError(f"constraints returned {row!r}, which is not a cvxpy constraint")
    is_discrete = any(v.attributes["boolean"] or v.attributes["integer"] for v in row.variables())
    if is_discrete or not (row.is_dcp() or row.parameters()):
        raise ValueError(
            f"constraints: entry {index} is not convex by cvxpy's DCP rules; rewrite it with "
            "cvxpy's atoms"
        )


def _domains(stated: Statement) -> Statement:
    """An atom such as power(x, 1.5) implies x ≥ 0, which cvxpy's canonical form may not state."""
    limits = [limit for row in stated for side in row.args for limit in side.domain]
    return [
        limit
        for limit in limits
        if limit.variables() and limit.is_dcp(dpp=True) and limit.args[-1].is_affine()
    ]
