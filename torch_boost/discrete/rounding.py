"""Round a fractional point to a feasible subset."""

from typing import Any

import numpy as np

from .._support.arrays import Array, ArrayLike, scores_by_rank, to_numpy
from .._support.inputs import as_tensor, refuse, seed_or_draw
from .._support.labels import handed_out, labels_of
from .._support.torch_modes import eager_only
from ..constraints.base import Constraint, check_constraint
from ..objectives.serving import Serving
from ..objectives.table import Table
from .problem import SubsetProblem
from .search import Search
from .working_subset import WorkingSubset

# How far x may lie outside [0, 1], and outside the set, after arithmetic in float32.
_RANGE_TOLERANCE, _SET_TOLERANCE = 1e-6, 1e-4


@eager_only
def round_to_subset(x: ArrayLike, constraint: Constraint, *, seed: int | None = None) -> Any:
    """Round a fractional x to a random feasible subset.

    Under a box, a count or whole-number quotas, this is pipage rounding: item j is chosen with
    chance xⱼ, and a multilinear submodular objective loses nothing in expectation. Under any other
    constraint the draw is then repaired and filled, in order of x per cost.

    Args:
        x: feasible, with entries from 0 to 1, of shape (n,) or (..., n). Each row gets its own
            draw.
        constraint: one for all rows. Rows that were projected with their own `total=` each need
            their own call.
        seed: fixes the draws. By default it comes from torch's global generator.

    Returns:
        The sorted positions, as a NumPy array. For rows it is a list of those, nested like the
        leading dimensions, since their lengths may differ.

    Raises:
        ValueError: x is not feasible, or no feasible subset was found.

    Examples:
        >>> import torch_boost as tb
        >>> len(tb.round_to_subset([0.5, 0.5, 0.5, 0.5], tb.Budget(2)))
        2
        >>> tb.round_to_subset([[0, 1, 1], [1, 0, 0]], tb.Budget(2))
        [array([1, 2]), array([0])]
    """
    point = as_tensor(x, "x")
    if point.ndim == 0:
        raise ValueError("x must be a vector, or rows of them; got a number")
    chances = to_numpy(point)
    is_in_range = (chances >= -_RANGE_TOLERANCE) & (chances <= 1 + _RANGE_TOLERANCE)
    refuse(~is_in_range, "x", "a value outside [0, 1]")
    constraint = check_constraint(constraint).aligned_to(labels_of(x, 0 if point.ndim == 1 else -1))
    if not constraint.contains(point, atol=_SET_TOLERANCE):
        raise ValueError("x is not in the constraint; project it first")
    problem = SubsetProblem(constraint, chances.shape[-1])
    return _round_rows(chances, problem, np.random.default_rng(seed_or_draw(seed)))


def _round_rows(chances: Array, problem: SubsetProblem, rng: np.random.Generator) -> Any:
    if chances.ndim > 1:
        return [_round_rows(row, problem, rng) for row in chances]
    subset = draw(chances, problem, rng)
    if not problem.only_counts or problem.violation(subset) > 0:
        subset = completed(subset, chances.clip(0), problem)
    return handed_out(np.flatnonzero(subset))


def first_that_fit(order: Array, constraint: Constraint) -> Array:
    """A feasible subset, as a mask: the items in this order, each taken if it still fits."""
    problem = SubsetProblem(constraint, len(order))
    if problem.groups is not None:  # a budget or quotas, which need no search and no kernels
        subset = _first_within_groups(order, problem)
        if problem.violation(subset) == 0:  # it may fall short of an equality
            return subset
    return completed(problem.chosen, scores_by_rank(-np.argsort(order)), problem, per_cost=False)


def _first_within_groups(order: Array, problem: SubsetProblem) -> Array:
    assert problem.groups is not None
    subset, order = problem.chosen.copy(), order[problem.free[order]]
    costs = np.bincount(problem.owners, problem.usage.data.clip(0), problem.n)
    left = (problem.limits - problem.loads(subset)).tolist()
    for item, group, cost in zip(order, problem.groups[order].tolist(), costs[order].tolist()):
        if cost == 0:
            subset[item] = True
        elif cost <= left[group]:
            subset[item] = True
            left[group] -= cost
    return subset


def completed(start: Array, scores: Array, problem: SubsetProblem, per_cost: bool = True) -> Array:
    """`start`, repaired and filled with items of positive score."""
    search = Search(WorkingSubset(Serving(Table.modular(scores)), problem))
    is_feasible = search.complete(start, search.per_cost if per_cost else search.by_gain)
    return search.best if is_feasible else problem.solve_for_feasible(scores)


def draw(chances: Array, problem: SubsetProblem, rng: np.random.Generator) -> Array:
    """Pipage rounding within the constraint's groups, or over all items if it has none."""
    labels = np.zeros(problem.n, np.int64) if problem.groups is None else problem.groups
    chances = np.where(problem.free, chances.clip(0, 1), problem.chosen)
    coins, last_coins = rng.random((2, problem.n))
    order = rng.permutation(problem.n)
    fractional = order[(chances[order] > 0) & (chances[order] < 1)]
    chances[fractional] = _pipage(
        chances[fractional].tolist(), labels[fractional].tolist(), coins[fractional].tolist()
    )
    return last_coins < chances  # each group may have one fractional item left


def _pipage(x: list[float], labels: list[int], coins: list[float]) -> list[float]:
    """Trade mass between two fractional items of a group until one is whole, with no drift."""
    carriers: dict[int, int] = {}  # the item that each group's trades so far have left fractional
    for j, (group, coin) in enumerate(zip(labels, coins)):
        if group not in carriers:
            carriers[group] = j
            continue
        i = carriers.pop(group)
        total = x[i] + x[j]
        more, less = (1.0, total - 1) if total > 1 else (total, 0.0)
        x[i], x[j] = (more, less) if coin * (more - less) < x[i] - less else (less, more)
        if total != 1:  # at exactly 1, both have become whole
            carriers[group] = j if 0 < x[j] < 1 else i
    return x
