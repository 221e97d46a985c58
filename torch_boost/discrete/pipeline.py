"""The stages of `select`, each of which may improve the best subset or the bound."""

import contextlib
import functools
import math
import random
import time
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.arrays import TINY, Array, scores_by_rank
from .._support.inputs import SEEDS
from ..objectives import Objective
from ..objectives.serving import Serving
from ..objectives.state import OutOfEvaluations, SubsetState
from .annealing import anneal
from .dual_bound import DualBound
from .effort import deserved_work
from .problem import SubsetProblem
from .relaxation import ascend_relaxation
from .rounding import completed, draw
from .search import Search
from .tabu import suits_tabu, tabu_search
from .working_subset import WorkingSubset

# The stages' shares of the deserved work. Exploring takes what the others have left.
_EXCHANGE_SHARE = 1 / 3  # for a full round of exchanges
_POLISH_SHARE = 1 / 8  # for exchanges from a subset that is good already
_DUAL_SHARE = 0.4
_RELAXATION_SHARE = 1 / 8
_LEAST_EXPLORING_SHARE = 1 / 4
_LEAST_OPEN_SHARE = 0.15  # of that, when the bound shows that little is left to gain

# Even a small effort should reach a subset that no single exchange improves. So the first
# exchanges may take this many times greedy's work, for each unit of effort and at most.
_PASSES_PER_EFFORT, _MOST_PASSES = 100, 10

# The dual's steps come in rounds, after each of which its average may start an exchange.
_DUAL_ROUNDS = 8
_LEAST_ROUND, _MOST_ROUND = 25, 50  # steps; an effort above 1 raises the most
_LEAST_DUAL_STEPS = 10  # fewer would hardly move the bound
# Finding out if a table's values are whole takes a pass, which only a near bound repays.
_SMALL_TABLE, _NEAR_BOUND = 100_000, 20

_RELAXATION_STEPS, _MOST_EXTRA_STEPS = 20, 80  # the extra ones are one for each item
_ENUMERATED_BELOW, _SUBSET_WORK = 20, 10_000  # free items, and the work for each of their subsets

_KEPT_SERVERS = 3  # a pruned row keeps the entries above this many of the best subset's
_PRUNED_FROM = 50_000  # entries; a smaller table is quick as it is
_SCAN_WORK, _SORT_WORK = 2, 60  # of pruning: for each entry, and for each that is kept

_PROVEN_GAP = 1e-6  # times the usual marginal; a subset this near the bound is optimal
_BOUND_ROUNDING, _SIZE_ROUNDING = 1e-12, 1e-6
_REPORT_SECONDS = 0.1
_NANOSECONDS = 1e9  # in a second


class Answer(NamedTuple):
    """In the objective's own terms."""

    subset: Array
    value: float
    bound: float | None


class Pipeline:
    """Values and bounds are in the terms of the state's `value`, which lacks its `offset`.

    Attributes:
        whole: the search on the objective itself.
        search: the one that the stages move. It is `whole`, or one on a pruned table.
        work: how much the search deserves; 0 until greedy has run.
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
        self.evaluations = evaluations
        self.rng = np.random.default_rng(seed)
        self.deadline = math.inf
        self.report: Callable[[float], None] = lambda share: None

        self.table = objective.as_table()
        self.state = objective.subset_state() if self.table is None else Serving(self.table)
        self.state.limit_evaluations(evaluations - 1)  # one is kept for a subset that is cut short
        self.whole = self._search(self.state)
        self.search = self.whole

        self.has_bound = objective.submodular and objective.monotone
        self.bound = math.inf
        self.work = 0.0
        self.greedy_value = -math.inf
        self.order: list[tuple[int, float]] = []
        self._dual_work = 0.0
        self._subset_work: float = _SUBSET_WORK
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
        marginals = self.state.marginals
        if marginals is not None:
            self._first_gains = np.array(marginals)
        if self.has_bound:
            working.best_addition(search.by_gain, -math.inf)  # so that all gains are known
            self._bound_by_marginals()
        for priority in search.priorities:
            before = search.best_value
            search.complete(problem.chosen, priority)
            if search.best_value > before:
                self.order = list(working.trail)
        if search.best_value == -math.inf:  # greedy found nothing feasible
            working.move_to(problem.chosen)
            preference = self.state.gains(np.arange(problem.n))
            search.complete(problem.solve_for_feasible(np.asarray(preference)))
        working.move_to(search.best)
        self._bound_by_marginals()
        self.greedy_value = search.best_value
        self.work = deserved_work(
            problem,
            self.effort,
            picks=len(working.members),
            greedy_work=working.work / len(search.priorities),
            has_table=self.table is not None,
            gains_can_grow=self.objective.gains_can_grow,
        )
        if self.objective.gains_can_grow:  # a least-squares fit may take far longer
            self._subset_work = max(_SUBSET_WORK, self.state.work / problem.n)
        self._bound_by_size()

    def exchange(self) -> None:
        passes = min(_PASSES_PER_EFFORT * self.effort, _MOST_PASSES)
        work = max(_EXCHANGE_SHARE * self.work, passes * self.search.working.work)
        self._prune(max(self.work, work) / 2)
        self.search.exchange(work)
        self._verify()

    def start_from_integer_program(self) -> None:
        """Where exchanges are hemmed in: the best subset for the present marginals.

        For a linear objective that is the optimum.
        """
        search, problem = self.search, self.problem
        is_linear = self.table is not None and not len(self.table.weights)
        if not (problem.is_tangled or (is_linear and problem.rows_overlap)):
            return
        search.working.move_to(search.best)
        marginals = np.asarray(search.working.state.gains(np.arange(problem.n)), np.float64)
        try:
            subset = problem.solve_for_best(marginals, max(self.deadline - time.monotonic(), 0))
        except ValueError:  # it ran out of time
            return
        if search.complete(subset):
            search.exchange(_POLISH_SHARE * self.work)
            self._verify()

    def start_from_dual(self) -> None:
        """Alternate subgradient steps with exchanges from their rounded average."""
        search, state = self.search, self.search.working.state
        if not isinstance(state, Serving) or not len(state.table.weights):
            return
        search.working.move_to(search.best)
        dual = DualBound(state.table, self.problem, state.best.mean(axis=1))
        work_before = search.working.work
        dual.improve(1, search.best_value, self._tick)  # which shows what a step costs
        self.bound = min(self.bound, dual.proof())
        steps = _DUAL_SHARE * self.work / dual.work
        rounds = max(int(min(steps / _LEAST_ROUND, _DUAL_ROUNDS)), int(steps >= _LEAST_DUAL_STEPS))
        # One round gives a rough start. It is not worth a descent if greedy's has gained nothing.
        may_start = rounds > 1 or search.best_value > self.greedy_value + search.working.noise
        for done in range(1, rounds + 1):
            count = int(min(steps / rounds, _MOST_ROUND * max(self.effort, 1)))
            dual.improve(count, search.best_value, self._tick)
            self.bound = min(self.bound, _proof(dual, search.best_value))
            self._dual_work = dual.work
            if self._is_done():
                return
            allowed_so_far = _EXCHANGE_SHARE * self.work * done / rounds
            is_due = search.working.work - work_before < allowed_so_far or done == rounds
            if may_start and is_due and search.complete(draw(dual.average, self.problem, self.rng)):
                search.exchange(_EXCHANGE_SHARE * self.work)
                self._verify()
        search.candidates = np.flatnonzero(dual.promising(search.best_value))

    def explore(self) -> None:
        """Leave the local optimum by tabu search or annealing, or try all of a few subsets."""
        search, count = self.search, int(self.problem.free.sum())
        is_tiny = count < _ENUMERATED_BELOW and 2**count * self._subset_work <= self.work
        if is_tiny and self.problem.is_linear and search is self.whole:
            search.enumerate()
            return
        rng, value_before = random.Random(self._draw_seed()), search.best_value
        if len(search.candidates):
            unspent = self.work - self._dual_work - search.working.work
            work = max(unspent, _LEAST_EXPLORING_SHARE * self.work) * self._share_open()
            wander = tabu_search if suits_tabu(search) else anneal
            wander(search, work, self._enough(), rng)
        search.working.move_to(search.best)
        if search.best_value > value_before:  # the old best has had its exchanges
            search.exchange(_POLISH_SHARE * self.work)
            self._verify()

    def bound_by_relaxation(self) -> None:
        """Without a table, the gradients at the relaxation's peak give the best bound."""
        if self.table is not None or not (self.has_bound and self.objective.is_proven):
            return
        remaining = self.deadline - time.monotonic()
        work = _RELAXATION_SHARE * min(self.work, remaining * _NANOSECONDS)
        wanted = _RELAXATION_STEPS + min(self.problem.n, _MOST_EXTRA_STEPS)
        steps = min(work / self.objective.gradient_cost(), wanted)
        if steps < 2:
            return
        seed = self._draw_seed()
        seconds = remaining if remaining < math.inf else None
        chances, bound = ascend_relaxation(self.objective, self.problem, int(steps), seed, seconds)
        self.bound = min(self.bound, bound - self.state.offset)
        if self.search.complete(draw(chances, self.problem, self.rng)):
            self.search.exchange(_POLISH_SHARE * self.work)

    def finish(self) -> Answer:
        search = self.whole
        self.state.limit_evaluations(self.evaluations)
        with contextlib.suppress(OutOfEvaluations):
            if self.objective.monotone:
                search.complete(self._topped_up(), gains_only=False)
                self._bound_by_marginals()
        value = search.best_value + self.state.offset
        if self.objective.is_proven:  # free of the errors that the updates have gathered
            value = self.objective.value(search.best)
        if self.objective.gains_can_grow:  # its own bound does not share the state's errors
            bound = max(value, self.bound + self.state.offset)
        else:
            bound = value + max(self.bound - search.best_value, 0)
        return Answer(search.best, value, bound if bound < math.inf else None)

    def _topped_up(self) -> Array:
        """The best subset, with any room that is left given to the items worth most alone."""
        search, first = self.whole, self._first_gains
        search.working.move_to(search.best)
        if first is None or search.working.best_addition(search.by_gain, -math.inf) < 0:
            return search.best
        search.complete(search.best)
        return completed(search.best, scores_by_rank(first), self.problem, per_cost=False)

    def _draw_seed(self) -> int:
        return int(self.rng.integers(SEEDS))

    def _search(self, state: SubsetState) -> Search:
        traits = self.objective.submodular, self.objective.monotone
        # Weakly, or the cycle would hold a dropped objective's matrix until a garbage collection.
        tick = functools.partial(Pipeline._tick, weakref.proxy(self))
        return Search(WorkingSubset(state, self.problem, *traits), tick)

    def _tick(self) -> bool:
        """Report the progress now and then; return whether the time is up."""
        now = time.monotonic()
        if now > self._next_report:
            self._next_report = now + _REPORT_SECONDS
            done = self._dual_work + self.search.working.work
            expected = self.work or done + _NANOSECONDS  # greedy's is not known beforehand
            self.report(done / expected)
        return now > self.deadline

    def _share_open(self) -> float:
        """1, or less once half of the gap between greedy and the bound is closed."""
        gap = self.bound - self.greedy_value
        if not 0 < gap < math.inf:
            return 1.0
        return min(max(2 * (self.bound - self.search.best_value) / gap, _LEAST_OPEN_SHARE), 1)

    def _enough(self) -> float:
        """The value at which the search can stop."""
        return self.bound - _PROVEN_GAP * self.search.working.usual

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
            most_added = self.problem.support(gains) * (1 + _BOUND_ROUNDING)
            self.bound = min(self.bound, state.value + most_added)

    def _bound_by_size(self) -> None:
        """Where gains can grow, only the objective itself may know a bound."""
        if self.objective.gains_can_grow:
            size = int(self.problem.support(np.ones(self.problem.n)) + _SIZE_ROUNDING)
            self.bound = self.objective.bound_for_size(size, self.work) - self.state.offset

    def _prune(self, work: float) -> None:
        """Go on in a sparse table that is never below the dense one, and equal near the best."""
        table, members = self.table, np.flatnonzero(self.search.best)
        if table is None or not table.is_dense or len(members) <= 2 * _KEPT_SERVERS:
            return
        entries = len(table.values)
        kept = entries * _KEPT_SERVERS / len(members)
        if entries >= _PRUNED_FROM and _SORT_WORK * kept + _SCAN_WORK * entries <= work:
            servers = np.partition(table.matrix[:, members], -_KEPT_SERVERS, axis=1)
            base_levels = np.maximum(servers[:, -_KEPT_SERVERS], table.base_levels)
            self.search = self._search(Serving(table.above(base_levels)))
            self.search.complete(self.whole.best)
            self.search.working.spend(self.whole.working.work)

    def _verify(self) -> None:
        """Take a subset from the pruned table at its true value, which may be less."""
        search, whole = self.search, self.whole
        if search is not whole and (search.best != whole.best).any():
            assert self.table is not None
            value = self.table.state_value(search.best)
            if value > whole.best_value:
                whole.best, whole.best_value = search.best, value
            search.best, search.best_value = whole.best, whole.best_value

    def _guess_the_rest(self) -> None:
        """Out of evaluations in mid-greedy: fill up by the last gains that were seen."""
        working = self.search.working
        guesses = np.nan_to_num(working.marginals.bounds(), posinf=0).clip(TINY)
        best = completed(working.chosen, guesses * self.objective.monotone, self.problem)
        self.search.best = best
        self.search.best_value = self.objective.value(best) - self.state.offset
        self.evaluations -= 1


STAGES = (
    Pipeline.exchange,
    Pipeline.start_from_integer_program,
    Pipeline.start_from_dual,
    Pipeline.bound_by_relaxation,
    Pipeline.explore,
)


def _proof(dual: DualBound, best_value: float) -> float:
    """The dual's bound, rounded down if all values are whole and that is worth finding out."""
    table, bound = dual.table, dual.proof()
    if len(table.values) > _SMALL_TABLE and bound - best_value > _NEAR_BOUND:
        return bound
    return math.floor(bound) if table.is_whole else bound
