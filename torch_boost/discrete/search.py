"""Local search over the feasible subsets: exchanges and annealing."""

import math
import random
from collections.abc import Callable

import numpy as np

from .problem import SubsetProblem
from .working_subset import WorkingSubset

Array = np.ndarray
_FIRST_RATE, _LAST_RATE = 0.1, 0.004  # the share of worsening moves that annealing accepts
_MOVES_PER_MEMBER = 15  # a run with fewer is only a descent, whose start shows what it is worth
_PATIENCE = 7e8  # nanoseconds


class Search:
    """Moves a `WorkingSubset`, and remembers the best subset that it has seen.

    Args:
        tick: called between moves. It returns True when the search should stop.

    Attributes:
        best_value: in the terms of the state's `value`.
        priorities: factors on the gains: all ones, then one over each item's cost.
    """

    def __init__(self, working: WorkingSubset, tick: Callable[[], bool] = lambda: False) -> None:
        self.working, self.problem, self.tick = working, working.problem, tick
        self.best, self.best_value = self.problem.chosen.copy(), -math.inf
        self.priorities = _priorities(self.problem)
        self.candidates = np.flatnonzero(self.problem.free)
        # In a matroid, one item that leaves makes room for at most one other.
        self.swaps_suffice = self.problem.only_counts and working.monotone

    def complete(self, start: Array, priority: int = -1, gains_only: bool = True) -> bool:
        """Repair `start` and fill it greedily; return whether that gave a feasible subset."""
        working = self.working
        working.move_to(start & self.problem.free | self.problem.chosen)
        for _ in range(2):  # making up one row's shortfall can overload another
            working.repair()
            working.is_open[:] = self.problem.free & ~working.chosen
            working.fill(
                self.priorities[priority], working.noise if gains_only else -math.inf, self.tick
            )
            if not working.slack.is_broken:
                break
        working.measure_usual()
        return self.record(always=not gains_only)

    def record(self, always: bool = False) -> bool:
        """Keep the present subset if it is the best; return whether it is feasible."""
        working = self.working
        working.slack.recompute()  # loads that were updated flip by flip have drifted
        if not working.slack.is_broken and (
            always or working.state.value > self.best_value + working.noise
        ):
            self.best, self.best_value = working.chosen.copy(), float(working.state.value)
        return not working.slack.is_broken

    def exchange(self, work: float) -> None:
        """Drop each member in turn and refill, until that gains nothing or `work` is spent.

        Under a cardinality limit this tries every single swap.
        """
        working, limit, failures = self.working, self.working.work + work, 0
        was_best = (working.chosen == self.best).all()
        queue: list[int] = []
        working.trail.clear()
        while failures < len(working.members) and working.work < limit and not self.tick():
            queue = queue or sorted(working.members, reverse=True)
            item, failures = queue.pop(), failures + 1
            for priority in self.priorities:
                if working.chosen[item] and self._refill(
                    working.flip(item), priority, working.noise
                ):
                    failures = 0
        self.record(always=was_best)

    def anneal(self, work: float, enough: float, rng: random.Random) -> None:
        """Anneal from the best subset for `work`, or until its value is `enough`.

        The temperature steers itself towards a falling acceptance rate, so no scale is assumed.
        """
        working = self.working
        working.move_to(self.best)
        start, temperature, spent = working.work, 0.01 * working.usual, 0.0
        lead = 0.0  # over the best subset; a sum of changes keeps more digits than the values do
        moves, first_value = 0, self.best_value
        while spent < 1 and self.best_value < enough and not self.tick():
            is_fruitless = spent * work > _PATIENCE and self.best_value == first_value
            if is_fruitless and moves < _MOVES_PER_MEMBER * len(working.members) * spent:
                break
            moves += 4
            rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** spent
            for _ in range(4):
                change = self._perturb(
                    temperature * math.log(1 - rng.random()) - working.noise, rng
                )
                if change is None:
                    temperature *= 1 + 0.05 * rate
                    continue
                if change < -working.noise:
                    temperature *= 1 - 0.05 * (1 - rate)
                lead += change
                if lead > working.noise and self.record(always=True):
                    lead = 0.0
            spent = (working.work - start) / work

    def enumerate(self) -> None:
        """Visit every subset of the free items, in an order that flips one at a time."""
        working, items = self.working, np.flatnonzero(self.problem.free).tolist()
        for step in range(1, 2 ** len(items)):
            if self.tick():
                break
            working.toggle(items[(step & -step).bit_length() - 1])
            if (
                not working.slack.is_broken
                and working.state.value > self.best_value + working.noise
            ):
                working.state.recompute()
                self.record()
        working.move_to(self.best)
        working.state.recompute()

    def _refill(self, change: float, priority: Array, least: float) -> bool:
        """Fill up after a removal, and keep the move if it adds more than `least` in all."""
        working = self.working
        if not self.swaps_suffice:
            return working.settle(change + working.fill(priority, working.noise) > least)
        item = working.best_addition(priority, least - change)
        return working.settle(item >= 0 and change + working.flip(item) > least)

    def _perturb(self, least: float, rng: random.Random) -> float | None:
        """Drop a few random items or force a promising one in, then repair and refill.

        Returns the change in value, or None if it was below `least` and has been undone.
        """
        working, members, kept, change = self.working, self.working.members, -1, 0.0
        priority = self.priorities[int(rng.random() * len(self.priorities))]
        if members and rng.random() < 0.5:
            count = 1 if rng.random() < 0.7 else 2 + int(2 * rng.random())
            for _ in range(min(count, len(members))):
                change += working.flip(members[int(rng.random() * len(members))])
            if count == 1 and self.swaps_suffice:
                item = working.best_addition(priority, least - change)
                change += working.flip(item) if item >= 0 else -math.inf
                return change if working.settle(change > least) else None
        else:
            bounds, candidates, best_score = working.marginals.bounds(), self.candidates, -math.inf
            for _ in range(1 + int(16 * rng.random() ** 2)):
                item = candidates.item(int(rng.random() * len(candidates)))
                score = bounds.item(item) * priority.item(item)
                if working.is_open[item] and score > best_score:
                    kept, best_score = item, score
            change += working.flip(kept) if kept >= 0 else 0.0
        change += working.repair(kept)
        change += working.fill(priority, working.noise)
        return change if working.settle(change > least) else None


def _priorities(problem: SubsetProblem) -> list[Array]:
    priorities, usage = [np.ones(problem.n)], problem.usage
    if usage.nnz and not problem.only_counts:
        # A row whose items all cost the same, such as a quota, makes none of them dearer.
        is_free, most = problem.free[problem.owners], np.full(len(problem.limits), -np.inf)
        rows, values = usage.indices[is_free], usage.data[is_free]
        np.maximum.at(most, rows, values)
        is_uneven = np.bincount(rows, values != most[rows], len(most)) > 0
        shares = values.clip(0) * is_uneven[rows] / np.abs(problem.limits[rows]).clip(0.5)
        costs = np.bincount(problem.owners[is_free], shares, problem.n)
        if costs.any():
            priorities.append(1 / (costs + 1e-12 * costs[costs > 0].min()))
    return priorities
