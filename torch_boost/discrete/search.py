"""Local search over the feasible subsets, by greedy completion and by exchanges."""

import math
from collections.abc import Callable

import numpy as np

from .._support.arrays import Array
from .problem import SubsetProblem
from .working_subset import WorkingSubset

_LEAST_LIMIT = 0.5  # rows are scaled so that a limit is from 0.5 to 1, unless it is about 0
_FREE_COST = 1e-12  # times the least cost; it ranks the items that cost nothing by their gains


class Search:
    """Moves a `WorkingSubset`, and remembers the best subset that it has seen.

    Args:
        tick: called between moves. It returns True when the search should stop.

    Attributes:
        best_value: in the terms of the state's `value`.
        by_gain, per_cost: priorities, which are factors on the gains: all ones, and one over each
            item's cost. They are the same if no item is dearer than another.
        priorities: the distinct ones of those two.
    """

    def __init__(self, working: WorkingSubset, tick: Callable[[], bool] = lambda: False) -> None:
        self.working, self.problem, self.tick = working, working.problem, tick
        self.best, self.best_value = self.problem.chosen.copy(), -math.inf
        self.priorities = _priorities(self.problem)
        self.by_gain, self.per_cost = self.priorities[0], self.priorities[-1]
        self.candidates = np.flatnonzero(self.problem.free)
        # In a matroid, one item that leaves makes room for at most one other.
        self.swaps_suffice = self.problem.only_counts and working.monotone

    def complete(
        self, start: Array, priority: Array | None = None, gains_only: bool = True
    ) -> bool:
        """Repair `start` and fill it greedily, by default per cost; return if that is feasible."""
        working = self.working
        priority = self.per_cost if priority is None else priority
        working.move_to((start & self.problem.free) | self.problem.chosen)
        for _ in range(2):  # making up one row's shortfall can overload another
            working.repair()
            working.is_open[:] = self.problem.free & ~working.chosen
            working.fill(priority, working.noise if gains_only else -math.inf, self.tick)
            if not working.slack.is_broken:
                break
        working.measure_usual()
        return self.record(always=not gains_only)

    def record(self, always: bool = False) -> bool:
        """Return whether the present subset is feasible. If so, keep it if it is the best."""
        working = self.working
        working.slack.recompute()  # loads that were updated flip by flip have drifted
        if working.slack.is_broken:
            return False
        if always or self._beats_best():
            self.best = working.chosen.copy()
            self.best_value = float(working.state.value)
        return True

    def exchange(self, work: float) -> None:
        """Drop each member in turn and refill, until that gains nothing or `work` is spent.

        Under a cardinality limit this tries every single swap.
        """
        working = self.working
        limit = working.work + work
        was_best = (working.chosen == self.best).all()
        queue: list[int] = []
        failures = 0  # in a row
        working.trail.clear()
        while failures < len(working.members) and working.work < limit and not self.tick():
            queue = queue or sorted(working.members, reverse=True)
            item = queue.pop()
            failures += 1
            for priority in self.priorities:
                if working.chosen[item] and self._replace(item, priority):
                    failures = 0
        self.record(always=was_best)

    def enumerate(self) -> None:
        """Visit every subset of the free items, in an order that flips one at a time."""
        working, items = self.working, np.flatnonzero(self.problem.free).tolist()
        for step in range(1, 2 ** len(items)):
            if self.tick():
                break
            lowest_bit = (step & -step).bit_length() - 1  # the one that a Gray code flips
            working.toggle(items[lowest_bit])
            if not working.slack.is_broken and self._beats_best():
                working.state.recompute()
                self.record()
        working.move_to(self.best)
        working.state.recompute()

    def _beats_best(self) -> bool:
        return self.working.state.value > self.best_value + self.working.noise

    def _replace(self, member: int, priority: Array) -> bool:
        """Drop `member` and fill up. Keep that move if it gains, and return whether it did."""
        working = self.working
        change = working.flip(member)
        if self.swaps_suffice:
            change += working.add_best(priority, working.noise - change)
        else:
            change += working.fill(priority, working.noise)
        return working.settle(change > working.noise)


def _priorities(problem: SubsetProblem) -> list[Array]:
    by_gain, usage = np.ones(problem.n), problem.usage
    if not usage.nnz or problem.only_counts:
        return [by_gain]
    is_free = problem.free[problem.owners]
    rows, values = usage.indices[is_free], usage.data[is_free]
    # A row whose items all cost the same, such as a quota, makes none of them dearer.
    most = np.full(len(problem.limits), -np.inf)
    np.maximum.at(most, rows, values)
    is_uneven = np.bincount(rows, values != most[rows], len(most)) > 0
    shares = values.clip(0) * is_uneven[rows] / np.abs(problem.limits[rows]).clip(_LEAST_LIMIT)
    costs = np.bincount(problem.owners[is_free], shares, problem.n)
    if not costs.any():
        return [by_gain]
    return [by_gain, 1 / (costs + _FREE_COST * costs[costs > 0].min())]
