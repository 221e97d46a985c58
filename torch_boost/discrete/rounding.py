"""Round a fractional point to a feasible subset."""

from typing import Any

import numpy as np

from .._inputs import as_tensor, refuse, seed_or_draw, to_numpy
from .._jit import borrowing
from .._labels import labels_of
from ..constraints.base import Constraint, check_constraint
from ..objectives.serving import Serving
from ..objectives.table import Table
from .problem import SubsetProblem
from .search import Search
from .working_subset import WorkingSubset

Array = np.ndarray


def round_to_subset(x: Any, constraint: Constraint, *, seed: int | None = None) -> Array:
    """Return the sorted indices of a random feasible subset near `x`, a point of the set.

    Under a box, or whole-number limits on counts, this is pipage rounding: item j is chosen with
    chance xⱼ, and a multilinear submodular objective loses nothing in expectation. Under any other
    constraint the draw is then repaired and filled, in order of x per cost.

    >>> import torch_boost as tb
    >>> len(round_to_subset([0.5, 0.5, 0.5, 0.5], tb.Budget(2)))
    2
    """
    point = as_tensor(x, "x")
    if point.ndim != 1:
        raise ValueError(f"x must be a vector, got shape {tuple(point.shape)}")
    chances = to_numpy(point)
    refuse(~(abs(chances - 0.5) <= 0.5 + 1e-6), "x", "a value outside [0, 1]")
    constraint = check_constraint(constraint).aligned_to(labels_of(x))
    if not constraint.contains(point, atol=1e-4):
        raise ValueError("x is not in the constraint; project it first")
    problem = SubsetProblem(constraint, len(chances))
    subset = draw(chances, problem, np.random.default_rng(seed_or_draw(seed)))
    if not problem.only_counts or problem.violation(subset) > 0:
        subset = completed(subset, chances.clip(0), problem)
    return np.flatnonzero(subset)


def largest_that_fit(x: Array, constraint: Constraint) -> Array:
    """The sorted indices of a feasible subset: x's largest entries, in order, while they fit."""
    problem = SubsetProblem(constraint, len(x))
    scores = len(x) - np.argsort(np.argsort(-x, kind="stable")) * 1.0
    return np.flatnonzero(completed(problem.chosen, scores, problem, priority=0))


def completed(start: Array, scores: Array, problem: SubsetProblem, priority: int = -1) -> Array:
    """`start`, repaired and filled with items of positive score, by default per cost."""
    search = Search(WorkingSubset(Serving(Table.modular(scores)), problem))
    return search.best if search.complete(start, priority) else problem.solve_for_feasible(scores)


def draw(chances: Array, problem: SubsetProblem, rng: np.random.Generator) -> Array:
    """Pipage rounding within the constraint's groups, or over all items if it has none."""
    labels = np.zeros(problem.n, np.int64) if problem.groups is None else problem.groups
    chances = np.where(problem.free, chances.clip(0, 1), problem.chosen)
    carriers, (coins, last_coins) = np.full(labels.max() + 1, -1), rng.random((2, problem.n))
    order = rng.permutation(problem.n)
    _pipage(chances, labels, order[(chances[order] > 0) & (chances[order] < 1)], coins, carriers)
    return last_coins < chances


@borrowing
def _pipage(x: Array, labels: Array, order: Array, coins: Array, carriers: Array) -> None:
    """Trade mass between two fractional items of a group until one is whole, with no drift."""
    for j in order:
        i = carriers[labels[j]]
        if i >= 0:
            total = x[i] + x[j]
            more, less = (1.0, total - 1) if total > 1 else (total, 0.0)
            x[i], x[j] = (more, less) if coins[j] * (more - less) < x[i] - less else (less, more)
        carriers[labels[j]] = j if 0 < x[j] < 1 else i if i >= 0 and 0 < x[i] < 1 else -1
