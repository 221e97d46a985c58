"""Tabu search under counts, for a state that prices all swaps: each move is the best of them."""

import math
import random

import numpy as np

from .._support.arrays import Array
from .._support.inputs import SEED_BITS
from .._support.jit import borrowing
from ..objectives.state import SwapPricing
from .search import Search
from .slack import NO_ITEM

_JITTER = 1e-6  # times the usual marginal, to break ties
_LEAST_BAN, _BAN_SPREAD = 2, 8  # the moves for which an item that has left may not return
_MEMBERS_PER_HOLD = 5  # a new member is held for up to one move for each so many members
_NEVER = np.iinfo(np.int64).max


def suits_tabu(search: Search) -> bool:
    state, size = search.working.state, int((search.best & search.problem.free).sum())
    if not (isinstance(state, SwapPricing) and search.swaps_suffice and size):
        return False
    return state.pricing_work(size) < math.inf


def tabu_search(search: Search, work: float, enough: float, rng: random.Random) -> None:
    """Search from the best subset for `work`, or until its value is `enough`.

    For a few moves, an item that has left may not return, nor a new one leave, unless that gives
    the best subset yet.
    """
    working, problem = search.working, search.problem
    state, n = working.state, problem.n
    assert isinstance(state, SwapPricing)
    assert problem.groups is not None
    working.move_to(search.best)
    members = np.array(working.members, np.int64)
    places = np.full(n, -1)  # of each item in `members`
    places[members] = np.arange(len(members))
    groups = np.where(np.diff(problem.usage.indptr) > 0, problem.groups, -1)
    held_until = np.where(problem.free, 0, _NEVER)  # the last move at which an item may not flip
    overlaps = np.empty((len(members), n))
    swaps = overlaps, members, places, groups, held_until  # these change in place
    # Coverage has wide plateaus, on which a fixed order of ties would go in circles.
    jitter_rng = np.random.default_rng(rng.getrandbits(SEED_BITS))
    jitter = _JITTER * working.usual * jitter_rng.random(2 * n)

    limit, cost = working.work + work, state.pricing_work(len(members))
    move = 0
    lead = 0.0  # over the best subset
    while working.work < limit and search.best_value < enough and not search.tick():
        move += 1
        working.spend(cost)
        state.write_overlaps(members, overlaps)
        ties = jitter[int(rng.random() * n) :]
        record = 2 * _JITTER * working.usual - lead
        place, item = _best_swap(*swaps, state.marginals, ties, move, record)
        if item == NO_ITEM:
            continue
        leaving = members.item(place)
        lead += working.flip(item) + working.flip(leaving)
        working.settle(is_kept=True)
        members[place] = item
        places[item], places[leaving] = place, -1
        held_until[leaving] = move + _LEAST_BAN + int(_BAN_SPREAD * rng.random())
        held_until[item] = move + int((1 + len(members) / _MEMBERS_PER_HOLD) * rng.random())
        if lead > working.noise and search.record(always=True):
            lead = 0.0


@borrowing
def _best_swap(
    overlaps: Array,
    members: Array,
    places: Array,
    groups: Array,
    held_until: Array,
    marginals: Array,
    ties: Array,
    move: int,
    record: float,
) -> tuple[int, int]:
    """A member's place and an item of its group, if any. A change above `record` lifts a hold."""
    best, best_place, best_item = -np.inf, -1, NO_ITEM
    for place in range(len(members)):
        leaving = members[place]
        loss, group = marginals[leaving], groups[leaving]
        may_leave = held_until[leaving] < move
        for j in range(len(marginals)):
            change = marginals[j] + overlaps[place, j] - loss + ties[j]
            if change <= best or places[j] >= 0 or groups[j] != group or held_until[j] == _NEVER:
                continue
            if change > record or (may_leave and held_until[j] < move):
                best, best_place, best_item = change, place, j
    return best_place, best_item
