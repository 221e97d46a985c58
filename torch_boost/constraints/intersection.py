"""`a & b`: the points that are in both of two sets."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.labels import first_labels
from .._support.torch_modes import built_outside_graphs, is_eager
from .builtin import BuiltIn
from .convex import ConvexSet
from .form import LinearForm
from .interfaces import Expression, Statement
from .linear import LinearConstraint
from .solved import SolvedRows

_ROUNDING = 1e-9  # relative; by which the bounds that a solver has found may cross


class Intersection(BuiltIn):
    """Its right-hand sides are those of its two `parts`, one after the other.

    They keep their names, but a name that is taken gets a number: total, total_2, total_3.
    """

    parts: list[Any]

    @built_outside_graphs
    def __init__(self, first: BuiltIn, second: BuiltIn) -> None:
        sizes = {first.dimension, second.dimension} - {None}
        if len(sizes) > 1:
            raise ValueError(
                f"shape mismatch: {first!r} has size {first.dimension}, "
                f"but {second!r} has size {second.dimension}"
            )
        self._labels = first_labels(first.item_labels, second.item_labels)
        self.parts = [first, second.aligned_to(self._labels)]
        self._names: list[dict[str, str]] = []  # for each part, its own name for each of ours
        sides: dict[str, ArrayLike] = {}
        for part in self.parts:
            self._names.append({})
            for name, side in part.right_sides.items():
                ours = _unused(name, sides)
                self._names[-1][ours], sides[ours] = name, side
        backend = second.backend if first.backend == "auto" else first.backend
        BuiltIn.__init__(self, sizes.pop() if sizes else None, sides, backend)
        if self.dimension is not None:
            self.check_size(self.dimension, "the set")

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))

    def check_size(self, n: int, name: str) -> None:
        for part in self.parts:
            part.check_size(n, name)
        if is_eager():
            self._cached(("fits", n), lambda: self._require_a_point(n))

    def stack_rhs(self, batch: torch.Size, overrides: dict[str, ArrayLike]) -> Tensor:
        self._check_names(overrides)
        pieces = []
        for part, names in zip(self.parts, self._names):
            own = {names[name]: side for name, side in overrides.items() if name in names}
            is_fixed = not (own or part.is_learnable)
            piece = torch.from_numpy(part.rhs()[None]) if is_fixed else part.stack_rhs(batch, own)
            pieces.append(piece.expand(batch.numel() if overrides else 1, -1))
        return torch.cat(pieces, dim=1)

    def _require_a_point(self, n: int) -> None:
        first, second = self.parts
        clash = _clash_of_bounds(first, second, n)
        if clash is None:
            try:
                self.maximizer(np.zeros(n))
                return
            except ValueError:
                clash = _clash_of_totals(first, second, n) or _clash_of_totals(second, first, n)
        raise ValueError(f"the set {self!r} is empty: {clash or 'no point is in both parts'}")

    def _reordered(self, order: Array) -> dict[str, object]:
        return {"parts": [part.in_order(order) for part in self.parts]}


class LinearIntersection(Intersection, SolvedRows):
    """The rows of both parts, within the tighter of their bounds."""

    def _build_form(self, n: int) -> LinearForm:
        first, second = (part.linear_system(n)[0] for part in self.parts)
        matrix_precision, rhs_precision = map(max, first.precision, second.precision)
        form = LinearForm(
            _stacked(first.matrix, second.matrix),
            np.r_[first.equal, second.equal],
            np.maximum(first.lower, second.lower),
            np.minimum(first.upper, second.upper),
            (matrix_precision, rhs_precision),
        )
        form.discount_outliers(self.rhs())
        return form

    def rows_of_each_part(self) -> list[int]:
        return [count for part in self.parts for count in part.rows_of_each_part()]


class ConvexIntersection(Intersection, ConvexSet):
    """Both parts' statements, for cvxpy."""

    def statement(self, x: Expression, rhs: "Expression | Array") -> Statement:
        stated, start = [], 0
        for part in self.parts:
            end = start + len(part.rhs())
            stated += part.statement(x, rhs[start:end] if end > start else np.zeros(0))
            start = end
        return stated


def _intersect(first: BuiltIn, second: object) -> BuiltIn:
    for part in (first, second):
        if not (isinstance(part, BuiltIn) and part.has_own_projection):
            raise TypeError(
                f"& cannot combine a {type(part).__name__}, as its projection is your own; "
                "state it as a Polytope or a ConvexSet"
            )
    assert isinstance(second, BuiltIn)
    are_linear = isinstance(first, LinearConstraint) and isinstance(second, LinearConstraint)
    return (LinearIntersection if are_linear else ConvexIntersection)(first, second)


BuiltIn.intersect = _intersect


def _unused(name: str, taken: dict[str, ArrayLike]) -> str:
    if name not in taken:
        return name
    return next(
        f"{name}_{number}" for number in itertools.count(2) if f"{name}_{number}" not in taken
    )


def _stacked(first: Matrix, second: Matrix) -> Matrix:
    """Dense if most of it is filled, as for a few budgets, on which the solver is then quicker."""
    rows = sp.vstack([sp.csr_array(first), sp.csr_array(second)], format="csr")
    return rows.toarray() if 2 * rows.nnz >= np.prod(rows.shape) else rows


def _clash_of_bounds(first: BuiltIn, second: BuiltIn, n: int) -> str | None:
    for high, low in ((first, second), (second, first)):
        least, most = high.bounding_box(n)[0], low.bounding_box(n)[1]
        is_crossed = least > most + _ROUNDING * abs(most)
        if is_crossed.any():
            j = is_crossed.argmax()
            return (
                f"entry {j} is at least {least[j]:g} in {high!r}, "
                f"but at most {most[j]:g} in {low!r}"
            )
    return None


def _clash_of_totals(budget: BuiltIn, other: BuiltIn, n: int) -> str | None:
    """If `budget` is a single row: what the points of `other` can spend of it."""
    if not isinstance(budget, LinearConstraint) or len(budget.rhs()) != 1:
        return None
    form, (total,) = budget.linear_system(n)
    costs = form.matrix.T @ np.ones(1)
    least, most = -other.support_bound(-costs), other.support_bound(costs)
    if least > total:
        return f"the points of {other!r} spend at least {least:g}, but the limit is {total:g}"
    if form.equal[0] and most < total:
        return f"the points of {other!r} spend at most {most:g}, but must spend {total:g}"
    return None
