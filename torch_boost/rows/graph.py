"""A sparse graph from rows to their nearest candidates, and greedy on it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import HUGE, INT32_LIMIT, TINY, Array
from .._support.jit import borrowing, helper
from .limits import Limits, Room, fits, spend
from .tags import Tags

_NEAR_BEST = 0.98  # a sweep takes every candidate whose gain is this near the best
_CLOSED = -1.0  # in place of a candidate's gain


class Edges(NamedTuple):
    """Candidate j has an edge to the rows `rows[starts[j]:starts[j + 1]]`, at these distances."""

    starts: Array
    rows: Array
    distances: Array


class Graph(NamedTuple):
    """Row i is at `distances[i]` from the candidates `places[i]`; at inf where one is missing."""

    places: Array
    distances: Array
    weights: Array  # of the rows
    fallbacks: Array  # each row's distance while none of its candidates is picked

    def by_candidate(self, candidates: int) -> Edges:
        rows, width = self.places.shape
        starts = np.arange(rows + 1, dtype=np.int32 if self.places.size < INT32_LIMIT else np.int64)
        entries = self.distances.ravel(), self.places.ravel(), starts * width
        columns = sp.csr_array(entries, (rows, max(candidates, 1))).tocsc()
        return Edges(columns.indptr, columns.indices, columns.data)


def greedy(
    graph: Graph, edges: Edges, tags: Tags, limits: Limits, is_open: Array, most: int
) -> tuple[Array, Array]:
    """Up to `most` of the open candidates that fit, and the gain per cost of each."""
    picks, gains = np.empty(most, np.int64), np.empty(most)
    bounds = np.where(is_open, np.inf, _CLOSED)
    distances = graph.fallbacks.copy()
    size = _greedy(
        edges,
        graph.weights,
        distances,
        bounds,
        tags.classes,
        tags.costs,
        limits.room(),
        picks,
        gains,
    )
    return picks[:size], gains[:size]


@borrowing
def _greedy(
    edges: Edges,
    weights: Array,
    distances: Array,
    bounds: Array,
    classes: Array,
    costs: Array,
    room: Room,
    picks: Array,
    gains: Array,
) -> int:
    """Take each candidate whose gain per cost is near the best, in sweeps; return how many.

    `distances` are the rows' to the picks so far, and `bounds` at least each gain per cost.
    """
    size, bar = 0, np.inf
    while size < len(picks) and bar >= 0:
        best = _CLOSED
        for j in range(len(bounds)):
            if bounds[j] >= bar and size < len(picks):
                per_cost = min(_gain(j, edges, weights, distances) / (costs[j] + TINY), HUGE)
                bounds[j] = per_cost if fits(room, costs[j], classes[j]) else _CLOSED
                if bounds[j] >= bar:
                    picks[size], gains[size] = j, per_cost
                    size += 1
                    bounds[j] = _CLOSED
                    spend(room, costs[j], classes[j])
                    for e in range(edges.starts[j], edges.starts[j + 1]):
                        distances[edges.rows[e]] = min(distances[edges.rows[e]], edges.distances[e])
            best = max(best, bounds[j])
        bar = _NEAR_BEST * best
    return size


@helper
def _gain(j: int, edges: Edges, weights: Array, distances: Array) -> float:
    gain = 0.0
    for e in range(edges.starts[j], edges.starts[j + 1]):
        row = edges.rows[e]
        gain += weights[row] * max(distances[row] - edges.distances[e], 0.0)
    return gain
