"""The stages of `select`, each of which may improve the best subset or the bound."""

import contextlib
import functools
import math
import random
import time
import weakref
from collections.abc import Callable

import numpy as np

from ..objectives import Objective
from ..objectives.serving import Serving
from ..objectives.state import OutOfEvaluations, SubsetState
from .dual_bound import DualBound
from .problem import SubsetProblem
from .relaxation import ascend_relaxation
from .rounding import completed, draw
from .search import Search
from .tabu import suits_tabu, tabu_search
from .working_subset import WorkingSubset

Array = np.ndarray
_WORK = 5e8  # the nanoseconds, roughly, that one unit of effort buys on a middling problem
_DUAL_ROUNDS = 8
_KEPT_SERVERS = 3  # a pruned row keeps the entries above this many of the best subset's


class Pipeline:
    """Values and bounds are in the terms of the state's `value`, which lacks its `offset`.

    Attributes:
        order: greedy's items and their gains, as it took them.
        report: called now and then with the share of the work that is done.
    """

    def __init__(
        self,
        objective: Objective,
        problem: SubsetProblem,
        effort: float,
        seed: int,
        evaluations: float = math.inf,
    ) -> None:
        self.objective, self.problem, self.effort = objective, problem, effort
        self.rng, self.table = np.random.default_rng(seed), objective.as_table()
        self.state = objective.subset_state() if self.table is None else Serving(self.table)
        self.state.limit_evaluations(evaluations - 1)  # one is kept for a subset that is cut short
        self.evaluations, self.deadline, self.bound = evaluations, math.inf, math.inf
        self.search = self.whole = self._search(self.state)
        self.has_bound = objective.submodular and objective.monotone
        self.work, self.greedy_value, self._work_elsewhere = 0.0, -math.inf, 0.0
        self.order: list[tuple[int, float]] = []
        self.report: Callable[[float], None] = lambda share: None
        self._next_report = 0.0
        self._first_gains: Array | None = None

    def run(self, *stages: Callable[["Pipeline"], None]) -> None:
        """Greedy, and then `stages` or all, while the answer may still improve."""
        try:
            self.start_from_greedy()
            for stage in stages or STAGES:
                if self.effort > 0 and not self._is_done():
                    stage(self)
        except OutOfEvaluations:
            if self.search.best_value == -math.inf:
                self._guess_the_rest()

    def start_from_greedy(self) -> None:
        search, working, problem = self.search, self.search.working, self.problem
        working.move_to(problem.chosen)
        if (marginals := self.state.marginals) is not None:
            self._first_gains = np.array(marginals)
        if self.has_bound:
            working.best_addition(search.priorities[0], -math.inf)
            self._bound_by_marginals()
        for priority in range(len(search.priorities)):
            before = search.best_value
            search.complete(problem.chosen, priority)
            self.order = list(working.trail) if search.best_value > before else self.order
        if search.best_value == -math.inf:
            working.move_to(problem.chosen)
            preference = self.state.gains(np.arange(problem.n))
            search.complete(problem.solve_for_feasible(np.asarray(preference)))
        working.move_to(search.best)
        self._bound_by_marginals()
        self.greedy_value, self.work = search.best_value, self._deserved_work()

    def exchange(self) -> None:
        # Even a small effort should reach a subset that no single exchange improves.
        work = max(self.work / 3, min(100 * self.effort, 10) * self.search.working.work)
        self._prune(max(self.work, work) / 2)
        self.search.exchange(work)
        self._verify()

    def start_from_dual(self) -> None:
        """Alternate subgradient steps with exchanges from their rounded average."""
        search, state = self.search, self.search.working.state
        if not isinstance(state, Serving) or not len(state.table.weights):
            return
        search.working.move_to(search.best)
        dual = DualBound(state.table, self.problem, state.best.mean(axis=1))
        start = search.working.work
        dual.improve(1, search.best_value, self._tick)
        self.bound, steps = min(self.bound, dual.proof()), 0.4 * self.work / dual.work
        rounds = int(min(steps / 25, _DUAL_ROUNDS)) or int(steps >= 10)
        for done in range(rounds):
            count = int(min(steps / rounds, 50 * max(self.effort, 1)))
            dual.improve(count, search.best_value, self._tick)
            self.bound = min(self.bound, _proof(dual, search.best_value))
            self._work_elsewhere = dual.work
            if self._is_done():
                return
            spare = self.work * (done + 1) / rounds / 3 - (search.working.work - start)
            is_due = spare > 0 or done == rounds - 1
            if is_due and search.complete(draw(dual.average, self.problem, self.rng)):
                search.exchange(self.work / 3)
                self._verify()
        search.candidates = np.flatnonzero(dual.promising(search.best_value))

    def explore(self) -> None:
        """Leave the local optimum by tabu search or annealing, or try all of a few subsets."""
        count = int(self.problem.free.sum())
        is_tiny = count < 20 and 2**count * 10_000 <= self.work
        if is_tiny and self.problem.is_linear and self.search is self.whole:
            self.search.enumerate()
            return
        rng = random.Random(int(self.rng.integers(2**62)))
        if len(self.search.candidates):
            left = max(self.work - self._work_elsewhere - self.search.working.work, self.work / 4)
            wander = tabu_search if suits_tabu(self.search) else Search.anneal
            wander(self.search, left * self._share_open(), self._enough(), rng)
        self.search.working.move_to(self.search.best)
        self.search.exchange(self.work / 8)
        self._verify()

    def bound_by_relaxation(self) -> None:
        """Without a table, the gradients at the relaxation's peak give the best bound."""
        if self.table is not None or not (self.has_bound and self.objective.is_proven):
            return
        remaining = self.deadline - time.monotonic()
        affordable = min(self.work, remaining * 1e9) / self.objective.gradient_cost() / 8
        steps = min(affordable, 20 + min(self.problem.n, 80))
        if steps < 2:
            return
        seed, seconds = int(self.rng.integers(2**62)), remaining if remaining < math.inf else None
        chances, bound = ascend_relaxation(self.objective, self.problem, int(steps), seed, seconds)
        self.bound = min(self.bound, bound - self.state.offset)
        if self.search.complete(draw(chances, self.problem, self.rng)):
            self.search.exchange(self.work / 8)

    def finish(self) -> tuple[Array, float, float | None]:
        """The best subset, its value and the bound, in the objective's own terms."""
        search = self.whole
        self.state.limit_evaluations(self.evaluations)
        with contextlib.suppress(OutOfEvaluations):
            if self.objective.monotone:
                search.complete(self._topped_up(), gains_only=False)
                self._bound_by_marginals()
        value = search.best_value + self.state.offset
        if self.objective.is_proven:  # free of the errors that the updates have gathered
            value = self.objective.value(search.best)
        bound = value + max(self.bound - search.best_value, 0)
        return search.best, value, bound if bound < math.inf else None

    def _topped_up(self) -> Array:
        """The best subset, with any room that is left given to the items worth most alone."""
        search, first = self.whole, self._first_gains
        search.working.move_to(search.best)
        if first is None or search.working.best_addition(search.priorities[0], -math.inf) < 0:
            return search.best
        search.complete(search.best)
        return completed(
            search.best,
            len(first) - 1.0 * (-first).argsort(kind="stable").argsort(),
            self.problem,
            0,
        )

    def _search(self, state: SubsetState) -> Search:
        traits = self.objective.submodular, self.objective.monotone
        # Weakly, or the cycle would hold a dropped objective's matrix until a garbage collection.
        tick = functools.partial(Pipeline._tick, weakref.proxy(self))
        return Search(WorkingSubset(state, self.problem, *traits), tick)

    def _tick(self) -> bool:
        now = time.monotonic()
        if now > self._next_report:
            self._next_report, done = now + 0.1, self._work_elsewhere + self.search.working.work
            self.report(done / (done + 1e9) if self.work == 0 else done / self.work)
        return now > self.deadline

    def _deserved_work(self) -> float:
        """Small problems get small searches, and large ones a multiple of what greedy took.

        Costs make a move take several flips, and the best subset harder to find.
        """
        problem, effort, greedy = self.problem, self.effort, self.search.working.work
        n, k = int(problem.free.sum()), len(self.search.working.members) + 1
        kinds = 6 if problem.cardinality is None else 4 if self.table is None else 1
        small = kinds * max(2e6, 2.5 * n * n * min(n, 10 * k) * max(1, k / 10))
        middling = _WORK * (1 if problem.only_counts else 2.5) * min(max(n / 5000, 1), 4)
        per_pass = greedy / len(self.search.priorities)
        large = max(min(10 * per_pass, 10 * _WORK), per_pass)
        usual = min(small * max(effort, effort**0.25), middling * min(effort, effort**1.3))
        return max(usual, effort * large)

    def _share_open(self) -> float:
        """Less, once most of the gap between greedy and the bound is closed."""
        gap = self.bound - self.greedy_value
        if not 0 < gap < math.inf:
            return 1.0
        return min(max(2 * (self.bound - self.search.best_value) / gap, 0.15), 1)

    def _enough(self) -> float:
        return self.bound - 1e-6 * self.search.working.usual

    def _is_done(self) -> bool:
        is_proved = self.search.best_value >= self._enough()
        return is_proved or not self.problem.free.any() or self._tick()

    def _bound_by_marginals(self) -> None:
        """No subset adds more to the present one than the sum of its items' gains."""
        working, state = self.whole.working, self.state
        if not self.has_bound:
            return
        gains, outside = working.marginals.bounds().copy(), ~working.chosen & self.problem.free
        if state.marginals is None and self.objective.is_proven:
            gains[outside] = state.gains(np.flatnonzero(outside))
        gains = np.where(outside, gains.clip(0), 0)
        if np.isfinite(gains).all():
            self.bound = min(self.bound, state.value + self.problem.support(gains) * (1 + 1e-12))

    def _prune(self, work: float) -> None:
        """Go on in a sparse table that is never below the dense one, and equal near the best."""
        table, members = self.table, np.flatnonzero(self.search.best)
        if table is None or not table.is_dense or len(members) <= 2 * _KEPT_SERVERS:
            return
        entries = len(table.values) * _KEPT_SERVERS / len(members)
        if len(table.values) >= 50_000 and 60 * entries + 2 * len(table.values) <= work:
            servers = np.partition(table.matrix[:, members], -_KEPT_SERVERS, axis=1)
            floors = np.maximum(servers[:, -_KEPT_SERVERS], table.floors)
            self.search = self._search(Serving(table.above(floors)))
            self.search.complete(self.whole.best)
            self.search.working.spend(self.whole.working.work)

    def _verify(self) -> None:
        """Take a subset from the pruned table at its true value, which may be less."""
        search, whole = self.search, self.whole
        if search is not whole and (search.best != whole.best).any():
            assert self.table is not None
            if (value := self.table.state_value(search.best)) > whole.best_value:
                whole.best, whole.best_value = search.best, value
            search.best, search.best_value = whole.best, whole.best_value

    def _guess_the_rest(self) -> None:
        """Out of evaluations in mid-greedy: fill up by the last gains that were seen."""
        working = self.search.working
        guesses = np.nan_to_num(working.marginals.bounds(), posinf=0).clip(1e-300)
        best = completed(working.chosen, guesses * self.objective.monotone, self.problem)
        self.search.best = best
        self.search.best_value = self.objective.value(best) - self.state.offset
        self.evaluations -= 1


STAGES = (
    Pipeline.exchange,
    Pipeline.start_from_dual,
    Pipeline.bound_by_relaxation,
    Pipeline.explore,
)


def _proof(dual: DualBound, best_value: float) -> float:
    """The dual's bound, rounded down if all values are whole and that is worth finding out."""
    table, bound = dual.table, dual.proof()
    if len(table.values) > 100_000 and bound - best_value > 20:
        return bound
    return math.floor(bound) if table.is_whole else bound
