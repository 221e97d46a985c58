"""Tabu search on a small `Table` under counts: each move is the best of all the swaps.

A move of annealing tries one swap, and on a small table most of its time is Python's.
"""

import random

import numpy as np

from .._jit import borrowing
from ..objectives.serving import Serving
from .search import Search

Array = np.ndarray
_MOVE_COST, _DEAREST_MOVE = 6_000, 60_000  # nanoseconds; annealing does better than dearer moves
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
    working, problem, state, n = (
        search.working,
        search.problem,
        search.working.state,
        search.problem.n,
    )
    assert isinstance(state, Serving) and problem.groups is not None
    working.move_to(search.best)
    members, table = np.array(working.members, np.int64), state.table
    places = np.full(n, -1)
    places[members] = np.arange(len(members))
    groups = np.where(np.diff(problem.usage.indptr) > 0, problem.groups, -1)
    held_until, overlaps = np.where(problem.free, 0, _NEVER), np.empty((len(members), n))
    rows = table.starts, table.items, table.values, table.weights, state.best, state.servers
    swaps = overlaps, state.marginals, members, places, groups, held_until
    # Coverage has wide plateaus, on which a fixed order of ties would working in circles.
    jitter = 1e-6 * working.usual * np.random.default_rng(rng.getrandbits(62)).random(2 * n)
    limit, cost, move, lead = working.work + work, _move_cost(state, len(members)), 0, 0.0
    while working.work < limit and search.best_value < enough and not search.tick():
        move += 1
        working.spend(cost)
        _write_overlaps(*rows, places, overlaps)
        ties = jitter[int(rng.random() * n) :]
        place, item = _best_swap(*swaps, ties, move, 2e-6 * working.usual - lead)
        if item < 0:
            continue
        leaving = members.item(place)
        lead += working.flip(item) + working.flip(leaving)
        working.settle(True)
        members[place], places[item], places[leaving] = item, place, -1
        held_until[leaving] = move + 2 + int(8 * rng.random())
        held_until[item] = move + int((1 + len(members) / 5) * rng.random())
        if lead > working.noise and search.record(always=True):
            lead = 0.0


def _move_cost(state: Serving, size: int) -> float:
    table = state.table
    scanning = len(table.values) * (0.4 if table.is_dense else 1)
    return _MOVE_COST + scanning + 0.5 * size * len(table.linear)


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
        first, second, weight, server = best[row, 0], best[row, 1], weights[row], servers[row, 0]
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
    """A member's place and an item of its group, or −1. A change above `record` lifts a hold."""
    best, best_place, best_item = -np.inf, -1, -1
    for place in range(len(members)):
        leaving = members[place]
        loss, group, may_leave = marginals[leaving], groups[leaving], held_until[leaving] < move
        for j in range(len(marginals)):
            change = marginals[j] + overlaps[place, j] - loss + ties[j]
            if change <= best or places[j] >= 0 or groups[j] != group or held_until[j] == _NEVER:
                continue
            if change > record or (may_leave and held_until[j] < move):
                best, best_place, best_item = change, place, j
    return best_place, best_item
