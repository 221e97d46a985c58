"""Swap picks for candidates wherever that helps, as FasterPAM does, but on a sparse graph.

Each row knows its two nearest picks among its own edges, so one pass over a candidate's edges
prices its swap with every pick.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .._support.jit import borrowing, helper
from .._support.messages import tick
from .graph import Edges, Graph
from .tags import Tags

_NO_PICK = -1  # as an index, it is the spare last entry of the arrays by candidate
_LEAST_SAVING = 1e-6  # of the gain, so that rounding errors cannot swap back and forth


class _State(NamedTuple):
    is_pick: Array
    servers: Array  # each row's nearest pick, and its second nearest
    levels: Array  # its distances to those two
    losses: Array  # by how much the error would grow without each pick


class _Spares(NamedTuple):
    """The picks by class, then by loss. A candidate may replace its class's next, however far."""

    picks: Array
    next_of_class: Array  # a place in `picks`


def swapped(graph: Graph, tags: Tags, picks: Array, sweeps: int) -> Array:
    """A candidate replaces only a pick of its own class that costs as much or more."""
    rows, n = len(graph.places), len(tags.costs)
    edges = graph.by_candidate(n)
    state = _State(
        is_pick=np.isin(np.arange(n), picks),
        servers=np.full((rows, 2), _NO_PICK, np.int32),
        levels=np.zeros((rows, 2)),
        losses=np.zeros(n + 1),
    )
    _serve_again(np.arange(rows, dtype=edges.rows.dtype), graph, state)
    for _ in range(sweeps):
        tick()
        spares, relief = _spares(state, tags.classes), np.zeros(n + 1)
        if not _sweep(graph, edges, state, spares, tags.classes, tags.costs, relief):
            break
    return np.flatnonzero(state.is_pick)


def _spares(state: _State, classes: Array) -> _Spares:
    at = np.flatnonzero(state.is_pick)
    picks = at[np.lexsort((state.losses[at], classes[at]))]
    firsts = np.searchsorted(classes[picks], np.arange(classes.max() + 1))
    return _Spares(np.r_[picks, _NO_PICK], firsts)


@borrowing
def _serve_again(rows: Array, graph: Graph, state: _State) -> None:
    """Find these rows' two nearest picks, and keep the picks' losses current."""
    is_pick, servers, levels, losses = state
    for i in rows:
        losses[servers[i, 0]] -= graph.weights[i] * (levels[i, 1] - levels[i, 0])
        first = second = graph.fallbacks[i]
        server = backup = _NO_PICK
        for e in range(graph.places.shape[1]):
            j, distance = graph.places[i, e], graph.distances[i, e]
            if distance < first and is_pick[j]:
                second, backup = first, server
                first, server = distance, j
            elif distance < second and is_pick[j]:
                second, backup = distance, j
        servers[i, 0], servers[i, 1] = server, backup
        levels[i, 0], levels[i, 1] = first, second
        losses[server] += graph.weights[i] * (second - first)


@borrowing
def _sweep(
    graph: Graph,
    edges: Edges,
    state: _State,
    spares: _Spares,
    classes: Array,
    costs: Array,
    relief: Array,
) -> int:
    """Swap in each candidate that gains more than some pick would lose; return how many were."""
    is_pick, servers, _, losses = state
    swaps = 0
    for j in range(len(is_pick)):
        if is_pick[j]:
            continue
        gain = _price(j, edges, graph.weights, state, relief)
        leaving, least = _NO_PICK, gain * (1 - _LEAST_SAVING)
        spare = spares.picks[spares.next_of_class[classes[j]]]
        is_better = losses[spare] - relief[spare] < least
        if is_better and _may_replace(j, spare, classes, costs, is_pick):
            leaving, least = spare, losses[spare] - relief[spare]
        for e in range(edges.starts[j], edges.starts[j + 1]):
            near = servers[edges.rows[e], 0]
            is_better = relief[near] > 0 and losses[near] - relief[near] < least
            if is_better and _may_replace(j, near, classes, costs, is_pick):
                leaving, least = near, losses[near] - relief[near]
            relief[near] = 0.0
        if leaving == _NO_PICK or gain <= 0:
            continue
        is_pick[leaving], is_pick[j] = False, True
        swaps += 1
        if leaving == spare:
            spares.next_of_class[classes[j]] += 1
        for changed in (np.int64(leaving), j):
            _serve_again(
                edges.rows[edges.starts[changed] : edges.starts[changed + 1]], graph, state
            )
    return swaps


@helper
def _price(j: int, edges: Edges, weights: Array, state: _State, relief: Array) -> float:
    """Return the candidate's gain, and add to `relief` by how much it lowers each pick's loss."""
    gain = 0.0
    for e in range(edges.starts[j], edges.starts[j + 1]):
        i, distance = edges.rows[e], edges.distances[e]
        first, second = state.levels[i, 0], state.levels[i, 1]
        if distance < second:
            gain += weights[i] * max(first - distance, 0.0)
            relief[state.servers[i, 0]] += weights[i] * (second - max(distance, first))
    return gain


@helper
def _may_replace(j: int, pick: int, classes: Array, costs: Array, is_pick: Array) -> bool:
    is_real = pick != _NO_PICK and is_pick[pick]
    return is_real and classes[pick] == classes[j] and costs[pick] >= costs[j]
