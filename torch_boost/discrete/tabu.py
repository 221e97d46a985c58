"""Tabu search on a small `Table` under counts: each move is the best of all the swaps.

A move of annealing tries one swap, and on a small table most of its time is Python's.
"""

import random

import numpy as np

from .._support.arrays import Array
from .._support.inputs import SEED_BITS
from .._support.jit import borrowing
from ..objectives.serving import Serving
from .search import Search
from .slack import NO_ITEM

_MOVE_COST, _DEAREST_MOVE = 6_000, 60_000  # nanoseconds; annealing does better than dearer moves
_DENSE_ENTRY_WORK, _SWAP_WORK = 0.4, 0.5  # nanoseconds; an entry of a sparse table takes 1
_JITTER = 1e-6  # times the usual marginal, to break ties
_LEAST_BAN, _BAN_SPREAD = 2, 8  # the moves for which an item that has left may not return
_MEMBERS_PER_HOLD = 5  # a new member is held for up to one move for each so many members
_NEVER = np.iinfo(np.int64).max


def suits_tabu(search: Search) -> bool:
    state, size = search.working.state, int((search.best & search.problem.free).sum())
    if not (isinstance(state, Serving) and search.swaps_suffice and size):
        return False
    return _move_cost(state, size) <= _DEAREST_MOVE


def tabu_search(search: Search, work: float, enough: float, rng: random.Random) -> None:
    """Search from the best subset for `work`, or until its value is `enough`.

    For a few moves, an item that has left may not return, nor a new one leave, unless that gives
    the best subset yet.
    """
    working, problem = search.working, search.problem
    state, n = working.state, problem.n
    assert isinstance(state, Serving)
    assert problem.groups is not None
    working.move_to(search.best)
    members, table = np.array(working.members, np.int64), state.table
    places = np.full(n, -1)  # of each item in `members`
    places[members] = np.arange(len(members))
    groups = np.where(np.diff(problem.usage.indptr) > 0, problem.groups, -1)
    held_until = np.where(problem.free, 0, _NEVER)  # the last move at which an item may not flip
    overlaps = np.empty((len(members), n))
    # The first arguments of the two kernels, which all change in place.
    rows = table.starts, table.items, table.values, table.weights, state.best, state.servers
    swaps = overlaps, state.marginals, members, places, groups, held_until
    # Coverage has wide plateaus, on which a fixed order of ties would go in circles.
    jitter_rng = np.random.default_rng(rng.getrandbits(SEED_BITS))
    jitter = _JITTER * working.usual * jitter_rng.random(2 * n)

    limit, cost = working.work + work, _move_cost(state, len(members))
    move = 0
    lead = 0.0  # over the best subset
    while working.work < limit and search.best_value < enough and not search.tick():
        move += 1
        working.spend(cost)
        _write_overlaps(*rows, places, overlaps)
        ties = jitter[int(rng.random() * n) :]
        record = 2 * _JITTER * working.usual - lead
        place, item = _best_swap(*swaps, ties, move, record)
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


def _move_cost(state: Serving, size: int) -> float:
    table = state.table
    scanning = len(table.values) * (_DENSE_ENTRY_WORK if table.is_dense else 1)
    return _MOVE_COST + scanning + _SWAP_WORK * size * len(table.linear)


@borrowing
def _write_overlaps(
    starts: Array,
    items: Array,
    values: Array,
    weights: Array,
    best: Array,
    servers: Array,
    places: Array,
    overlaps: Array,
) -> None:
    """For each member and each item, how much of the member's loss the item would make up."""
    for place in range(len(overlaps)):
        for j in range(overlaps.shape[1]):
            overlaps[place, j] = 0.0
    for row in range(len(weights)):
        first, second = best[row, 0], best[row, 1]
        weight, server = weights[row], servers[row, 0]
        if server < 0 or places[server] < 0 or first == second:
            continue
        made_up = overlaps[places[server]]
        start, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if len(items) < len(values):
            for k in range(stop - start):
                level = values[start + k] if values[start + k] > second else second
                made_up[k] += weight * ((level if level < first else first) - second)
            continue
        while start < stop and values[start] > second:
            level = values[start]
            made_up[items[start]] += weight * ((level if level < first else first) - second)
            start += np.uint64(1)


@borrowing
def _best_swap(
    overlaps: Array,
    marginals: Array,
    members: Array,
    places: Array,
    groups: Array,
    held_until: Array,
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
