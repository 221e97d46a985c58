"""Greedy for one list of results, in NumPy, so that nothing compiles."""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import HUGE, TINY, Array, ArrayLike
from .._support.classes import read_classes
from .._support.inputs import as_floats, integer, number, refuse
from .._support.precision import least_meant, most_meant, precision_of
from .objective import COPY_PENALTY, LEAST_RELEVANCE, METHODS, Directions, Novelty, relevance_of

# Each short fragment is novel, so by gain per cost many of them would outweigh any answer. A result
# gives way to a cheaper one only if that has this share of its relevance.
_NEARLY_AS_RELEVANT = 0.8


class Request(NamedTuple):
    """The arguments of `rerank` that are the same for every list."""

    k: int | None
    diversity: float
    method: str

    def most_picks(self, results: int) -> int:
        return results if self.k is None else min(self.k, results)


class Restrictions(NamedTuple):
    """The budget and the caps, as `rerank` was given them."""

    costs: ArrayLike
    budget: float | None
    sources: ArrayLike
    per_source: ArrayLike


class Allowance:
    """The budget and the caps for `n` results, checked."""

    def __init__(self, n: int, limits: Restrictions) -> None:
        costs, budget, sources, per_source = limits
        if (costs is None) != (budget is None) or (sources is None) != (per_source is None):
            raise ValueError(
                "costs and budget must be given together, as must sources and per_source"
            )
        self.costs: Array | None = None
        self.sources: Array | None = None
        self.budget, self.caps = math.inf, np.zeros(0)
        if costs is not None:
            values = as_floats(costs, "costs").astype(np.float64)
            refuse(~(values >= 0), "costs", "a negative value or NaN")
            self.costs = least_meant(values, precision_of(costs))
            self.budget = most_meant(number(budget, "budget", at_least=0), precision_of(budget))
        if sources is not None:
            names, self.sources = read_classes(sources, "sources")
            is_by_name = hasattr(per_source, "keys")
            caps = [per_source.get(name, n) if is_by_name else per_source for name in names]
            self.caps = np.array([integer(cap, "per_source", at_least=0) for cap in caps])
        for name, column in (("costs", self.costs), ("sources", self.sources)):
            if column is not None and column.shape != (n,):
                raise ValueError(f"{name} has shape {column.shape}, but there are {n} results")


class _Ranking(NamedTuple):
    picks: Array
    total_gain: float


def rerank_one(vectors: Array, scores: Array, request: Request, allowance: Allowance) -> Array:
    relevance, has_masks = relevance_of(scores)
    count = request.most_picks(len(scores))
    if has_masks:  # padding may hold anything, and is nothing that the picks should resemble
        vectors = np.where(relevance[:, None] >= 0, vectors, 0)
    directions = Directions.of(vectors)
    if request.diversity == 0:
        return _top(scores, count, allowance)
    weighted = relevance * max(1 - request.diversity, LEAST_RELEVANCE)
    if has_masks:
        weighted = np.where(relevance < 0, relevance, weighted)

    def run(worth: Array, priority: Array | None = None) -> _Ranking:
        expected_picks = count if allowance.costs is None else 1
        novelty = METHODS[request.method](directions, expected_picks, request.diversity)
        return _greedy(worth, novelty, count, allowance, priority)

    by_gain = run(weighted)
    if allowance.costs is None:
        return by_gain.picks
    per_cost = run(weighted, 1 / allowance.costs.clip(TINY, HUGE))
    if per_cost.total_gain <= by_gain.total_gain:
        return by_gain.picks
    # Once more among those picks alone, to put the best first.
    is_picked = np.isin(np.arange(len(scores)), per_cost.picks)
    return run(np.where(is_picked, weighted, -np.inf)).picks


def _top(scores: Array, count: int, allowance: Allowance) -> Array:
    """By the scores themselves, as scaling could make near ones equal; then the cheaper first."""
    costs = np.zeros(len(scores)) if allowance.costs is None else allowance.costs
    budget, caps = allowance.budget, allowance.caps.copy()
    picks: list[int] = []
    for item in np.lexsort((costs, -scores)):
        if len(picks) == count or scores[item] == -np.inf:
            break
        source = None if allowance.sources is None else allowance.sources[item]
        if costs[item] <= budget and (source is None or caps[source] > 0):
            picks.append(item)
            budget -= costs[item]
            if source is not None:
                caps[source] -= 1
    return np.array(picks, np.int64)


def _greedy(
    relevance: Array, novelty: Novelty, count: int, allowance: Allowance, priority: Array | None
) -> _Ranking:
    """Pick by relevance plus novelty.

    With a `priority`, that result's place goes to the best by gain times priority among those that
    are nearly as relevant.
    """
    costs, sources = allowance.costs, allowance.sources
    budget, caps = allowance.budget, allowance.caps.copy()
    worth = relevance.copy()  # −inf for a result that is picked or does not fit
    picks: list[int] = []
    copies: set[int] = set()
    copy_penalty = COPY_PENALTY if costs is None else np.inf  # no budget is spent on copies
    total_gain = 0.0
    while len(picks) < count:
        if costs is not None:
            worth[costs > budget] = -np.inf
        if sources is not None:
            worth[caps[sources] <= 0] = -np.inf
        gains = worth + novelty.gains()
        if costs is not None and not picks:  # no number of cheap results makes up for the best
            gains[worth < worth.max()] = -np.inf
        item = _best(gains, worth, novelty, picks, copies, copy_penalty)
        if worth[item] == -np.inf:
            break
        if priority is not None and worth[item] >= 0:
            is_eligible = worth >= _NEARLY_AS_RELEVANT * worth[item]
            ranks = np.where(is_eligible, gains * priority, -np.inf)
            item = _best(ranks, worth, novelty, picks, copies, copy_penalty)

        picks.append(item)
        total_gain += max(gains.item(item), 0)
        worth[item] = -np.inf
        if costs is not None:
            budget -= costs[item]
        if sources is not None:
            caps[sources[item]] -= 1
        if len(picks) < count:
            novelty.add(item)
    return _Ranking(np.array(picks, np.int64), total_gain)


def _best(
    ranks: Array,
    worth: Array,
    novelty: Novelty,
    picks: list[int],
    copies: set[int],
    penalty: float,
) -> int:
    """The result that ranks first. One that turns out to be a copy pays the penalty, once."""
    while True:
        item = int(ranks.argmax())
        is_settled = worth[item] == -np.inf or item in copies
        if is_settled or not novelty.is_copy(item, picks):
            return item
        copies.add(item)
        worth[item] -= penalty
        ranks[item] -= penalty
