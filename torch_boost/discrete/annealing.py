"""Simulated annealing, which leaves a local optimum under any objective and constraint."""

import math
import random

from .._support.arrays import Array
from .search import Search
from .slack import NO_ITEM

_FIRST_RATE, _LAST_RATE = 0.1, 0.004  # the share of worsening moves that it accepts
_FIRST_TEMPERATURE = 0.01  # times the usual marginal
_STEERING = 0.05  # the most by which one move changes the temperature
_MOVES_PER_CHECK = 4  # of the clock and the work, which cost about as much as a move
_MOVES_PER_MEMBER = 15  # a run that can afford fewer has no time to cool, and is only a descent
_DROP_CHANCE = 0.5  # a move either drops members or forces an item in
_SINGLE_DROP_CHANCE = 0.7  # otherwise it drops two or three
_MOST_TRIED = 16  # the item to force in is the best of up to so many, and mostly of few


def anneal(search: Search, work: float, enough: float, rng: random.Random) -> None:
    """Anneal from the best subset for `work`, or until its value is `enough`.

    The temperature steers itself towards a falling acceptance rate, so no scale is assumed.
    A mere descent stops if a move for each member has gained nothing.
    """
    working = search.working
    working.move_to(search.best)
    work_before, value_before = working.work, search.best_value
    temperature = _FIRST_TEMPERATURE * working.usual
    lead = 0.0  # over the best subset; a sum of changes keeps more digits than the values do
    moves, share_spent = 0, 0.0
    while share_spent < 1 and search.best_value < enough and not search.tick():
        size = len(working.members)
        is_descent = moves < _MOVES_PER_MEMBER * size * share_spent
        if is_descent and moves >= size and search.best_value == value_before:
            break
        rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** share_spent
        for _ in range(_MOVES_PER_CHECK):
            least = temperature * math.log(1 - rng.random()) - working.noise
            change = _move(search, least, rng)
            if not working.settle(change > least):
                temperature *= 1 + _STEERING * rate
                continue
            if change < -working.noise:
                temperature *= 1 - _STEERING * (1 - rate)
            lead += change
            if lead > working.noise and search.record(always=True):
                lead = 0.0
        moves += _MOVES_PER_CHECK
        share_spent = (working.work - work_before) / work


def _move(search: Search, least: float, rng: random.Random) -> float:
    """Drop a few random members or force a promising item in, then repair and refill.

    Returns the change in value. One that cannot exceed `least` may be given as −inf.
    """
    working, members = search.working, search.working.members
    priority = search.priorities[int(rng.random() * len(search.priorities))]
    forced, change = NO_ITEM, 0.0
    if members and rng.random() < _DROP_CHANCE:
        count = 1 if rng.random() < _SINGLE_DROP_CHANCE else 2 + int(2 * rng.random())
        for _ in range(min(count, len(members))):
            change += working.flip(members[int(rng.random() * len(members))])
        if count == 1 and search.swaps_suffice:
            return change + working.add_best(priority, least - change)
    else:
        forced = _promising_item(search, priority, rng)
        if forced != NO_ITEM:
            change += working.flip(forced)
    change += working.repair(forced)
    return change + working.fill(priority, working.noise)


def _promising_item(search: Search, priority: Array, rng: random.Random) -> int:
    """The best of a few random candidates that are open."""
    working, candidates = search.working, search.candidates
    gains = working.marginals.bounds()
    best, best_score = NO_ITEM, -math.inf
    for _ in range(1 + int(_MOST_TRIED * rng.random() ** 2)):
        item = candidates.item(int(rng.random() * len(candidates)))
        score = gains.item(item) * priority.item(item)
        if working.is_open[item] and score > best_score:
            best, best_score = item, score
    return best
