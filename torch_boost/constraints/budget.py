"""One budget: cardinality, knapsack or simplex."""

import numpy as np

from .._support.arrays import ArrayLike
from .._support.inputs import as_array, as_data, refuse
from .._support.labels import first_labels, labels_of
from .._support.precision import precision_of
from .._support.torch_modes import built_outside_graphs
from .disjoint import DisjointBudgets
from .exact.budgets import Groups
from .linear import read_bounds


class Budget(DisjointBudgets):
    """A cardinality or knapsack constraint: Σ weights·x ≤ total, with lower ≤ x ≤ upper.

    Args:
        total: the most items, or with `weights` their total cost. A tensor that requires grad
            receives gradients.
        weights: the non-negative cost of each item, of shape (n,); 1 by default. An infinite cost
            keeps its entry at 0.
        lower: a finite number, or one for each item. It binds x, but not an optimizer's query
            points, which may be shrunk towards 0. So f must be defined below it too.
        upper: a number, one for each item, or None for no bound. The default suits subsets. For
            amounts, such as money, pass None or the ceilings.
        equal: spend the budget exactly. `Budget(1, equal=True)` is the simplex.
        backend: "auto" uses Newton's method; "cvxpylayers" solves the general quadratic program.

    Raises:
        ValueError: a weight is negative, the lengths differ, or the set is empty or unbounded.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Budget(1).project([0.9, 0.5, -1.0]).numpy()
        array([0.7, 0.3, 0. ])
    """

    @built_outside_graphs
    def __init__(
        self,
        total: ArrayLike,
        *,
        weights: ArrayLike = None,
        lower: ArrayLike = 0,
        upper: ArrayLike = 1,
        equal: bool = False,
        backend: str = "auto",
    ) -> None:
        self._precision = precision_of(weights), precision_of(total)
        self._bounds_precision = max(precision_of(lower), precision_of(upper))
        self._labels = first_labels(labels_of(weights), labels_of(upper), labels_of(lower))
        total = as_data(total, "total")
        if total.numel() != 1:
            raise ValueError(
                f"total must be one number, got shape {tuple(total.shape)}; "
                "for a budget per row, call project(y, total=...)"
            )
        lower, upper = read_bounds(lower, upper, self._labels)
        refuse(np.isinf(lower), "lower", "no finite value", "; a Polytope takes lower=None")
        size = upper.size if upper.ndim else None
        if weights is not None:
            weights = as_array(weights, "weights", infinite=True)
            if weights.ndim != 1 or size not in (None, weights.size):
                raise ValueError(
                    "weights must be a vector, as long as lower and upper if they are; "
                    f"got shapes {weights.shape} and {upper.shape}"
                )
            refuse(weights < 0, "weights", "a negative value", "; use a Polytope for mixed signs")
            unlimited = (weights == 0) & np.isinf(upper)
            refuse(
                unlimited,
                "weights",
                "a zero",
                " with no upper bound, so the set is unbounded; give that item a cost or a ceiling",
            )
            size = weights.size
            excluded = np.isinf(weights)
            if excluded.any():
                is_needed = excluded & ((lower > 0) | (upper < 0))
                refuse(is_needed, "weights", "an infinite cost", ", where the bounds exclude 0")
                weights, lower, upper = (np.where(excluded, 0, v) for v in (weights, lower, upper))
        groups = Groups(
            count=1,
            labels=None,
            weights=weights,
            upper=upper if upper.ndim else float(upper),
            equal=bool(equal),
            lower=lower if lower.ndim else float(lower),
        )
        super().__init__(groups, size, {"total": total}, backend)

    def __repr__(self) -> str:
        return f"Budget({self.rhs()[0]:g}, equal={self._groups.equal})"
