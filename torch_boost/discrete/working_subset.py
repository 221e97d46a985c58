"""A subset that is changed one item at a time: greedy filling, repair, and undoing."""

import math
from collections.abc import Callable

import numpy as np

from .._support.arrays import Array
from ..objectives import SubsetState
from .marginals import LazyMarginals, Marginals
from .problem import SubsetProblem
from .slack import NO_ITEM, LinearSlack, Slack

_FLIP_COST = 4_000  # nanoseconds in Python
_LOSS_COST = 40  # nanoseconds to list one member's loss
_NOISE = 1e-9  # times the usual marginal
_HEAVY = 1e7  # a change this many times the usual one leaves rounding errors that matter


class WorkingSubset:
    """Keeps an objective's state and a constraint's slack in step.

    Attributes:
        members: the chosen items that may leave.
        is_open: the items that may be added now.
        trail: each flip since it was last cleared, with the change in value.
        usual: the size of a typical member's marginal.
    """

    def __init__(
        self,
        state: SubsetState,
        problem: SubsetProblem,
        submodular: bool = True,
        monotone: bool = True,
    ) -> None:
        self.state, self.problem, self.monotone = state, problem, monotone
        self.chosen, self.is_open = np.zeros(problem.n, bool), problem.free.copy()
        self.slack = (LinearSlack if problem.is_linear else Slack)(problem, self.chosen)
        self.marginals = Marginals(state)
        if state.marginals is None:
            self.marginals = LazyMarginals(state, problem.n, submodular, monotone)
        self.members: list[int] = []
        self.trail: list[tuple[int, float]] = []
        self.usual, self._work = 0.0, 0.0
        self._places: dict[int, int] = {}  # of each item in `members`

    @property
    def work(self) -> float:
        return self._work + self.state.work + self.slack.work

    @property
    def noise(self) -> float:
        """A change in value that is this small may be rounding error."""
        return _NOISE * self.usual

    def spend(self, work: float) -> None:
        """Count work that was done on this subset's behalf."""
        self._work += work

    def flip(self, item: int) -> float:
        """Add or remove `item`; return the change in value. A removed item stays closed."""
        change = -self.marginals.exact(item) if self.chosen[item] else self.marginals.exact(item)
        self.toggle(item, change)
        self.trail.append((item, change))
        return change

    def move_to(self, subset: Array) -> None:
        # Adding first keeps every row served nearby, which makes a table's updates short.
        for items in (subset & ~self.chosen, self.chosen & ~subset):
            for item in np.flatnonzero(items).tolist():
                self.toggle(item)
        self.is_open[:] = self.problem.free & ~self.chosen
        self.trail.clear()
        self.slack.recompute()

    def best_addition(self, priority: Array, least: float) -> int:
        """As `Slack.best_addition`, with each bound that comes first made exact until one stays."""
        while True:
            item = self.slack.best_addition(self.marginals.bounds(), priority, self.is_open, least)
            if item == NO_ITEM or not self.marginals.tighten(item, priority, self.is_open):
                return item
            self._work += 2 * _FLIP_COST

    def add_best(self, priority: Array, least: float) -> float:
        """Add the best item that gains more than `least`; return its gain, or −inf for none."""
        item = self.best_addition(priority, least)
        return -math.inf if item == NO_ITEM else self.flip(item)

    def fill(
        self, priority: Array, least: float, tick: Callable[[], object] | None = None
    ) -> float:
        """Add the best item while one fits and gains, or brings the subset nearer to feasible.

        With `tick`, for a fill that may be long, it also clears the errors of heavy gains.
        """
        total = largest = 0.0
        while True:
            item = self.best_addition(priority, least)
            if item == NO_ITEM:
                return total
            if tick is not None:
                tick()
                if largest > _HEAVY * abs(self.marginals.exact(item)) > 0:
                    self.state.recompute()
                    largest = 0.0
                    continue
            gain = self.flip(item)
            total += gain
            largest = max(largest, gain)

    def repair(self, kept: int = NO_ITEM) -> float:
        """Drop items, but not `kept`, until the subset is feasible and none of them does harm."""
        total = 0.0
        while self.slack.is_broken or not self.monotone:
            items = np.array([item for item in self.members if item != kept], np.int64)
            losses = np.asarray(self.state.gains(items), np.float64) if len(items) else np.zeros(0)
            self._work += _LOSS_COST * len(items)
            item = self.slack.best_removal(items, losses, self.noise)
            if item == NO_ITEM:
                break
            total += self.flip(item)
        return total

    def settle(self, is_kept: bool) -> bool:
        """Keep the trail's flips if so told and they leave a feasible subset; else undo them."""
        is_kept = is_kept and not self.slack.is_broken
        is_heavy = False
        for item, change in reversed(self.trail):
            if not is_kept:
                self.toggle(item, -change)
            self.is_open[item] = not self.chosen[item]
            is_heavy |= abs(change) > _HEAVY * self.usual > 0
        self.trail.clear()
        if is_heavy:
            self.state.recompute()
        return is_kept

    def measure_usual(self) -> None:
        """Set `usual` from the present subset."""
        sizes = np.abs(self.marginals.bounds()[self.members])
        sizes = np.sort(sizes[(sizes > 0) & (sizes < math.inf)])
        self.usual = float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0

    def toggle(self, item: int, change: float | None = None) -> None:
        """Add or remove `item`, without asking for the change in value or leaving a trail."""
        is_added = not self.chosen[item]
        self.chosen[item] = is_added
        self.is_open[item] = False
        if is_added:
            self.state.add(item)
            if self.problem.free[item]:
                self._places[item] = len(self.members)
                self.members.append(item)
        else:
            self.state.remove(item)
            place, last = self._places.pop(item), self.members.pop()
            if last != item:  # the last member takes the item's place
                self.members[place] = last
                self._places[last] = place
        self.slack.flipped(item)
        self.marginals.flipped(item, change, is_added)
        self._work += _FLIP_COST
