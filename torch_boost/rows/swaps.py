"""Swap picks for candidates wherever that helps, as FasterPAM does, but on a sparse graph.

Each row knows its two nearest picks among its own edges, so one pass over a candidate's edges
prices its swap with every pick.
"""

import numpy as np
import scipy.sparse as sp

from .._jit import borrowing, helper
from .._progress import tick
from .tags import Tags

Array = np.ndarray


def swapped(
    owners: Array,
    edges: Array,
    weights: Array,
    floors: Array,
    tags: Tags,
    picks: Array,
    sweeps: int,
) -> Array:
    """Row i is at `edges[i]` from the candidates `owners[i]`, and at `floors[i]` without a pick.

    A candidate replaces only a pick of its own class that costs as much or more.
    """
    rows, n = len(owners), len(tags.costs)
    graph = by_candidate(owners, edges, n)
    is_pick, losses = np.isin(np.arange(n), picks), np.zeros(n + 1)  # the last is for "no pick"
    servers, levels = np.full((rows, 2), -1, np.int32), np.zeros((rows, 2))
    state = owners, edges, weights, floors, is_pick, servers, levels, losses
    _serve_again(np.arange(rows, dtype=graph.indices.dtype), *state)
    for _ in range(sweeps):
        tick()
        # Each class's picks, in the order in which they are offered to far candidates.
        at = np.flatnonzero(is_pick)
        spare = np.r_[at[np.lexsort((losses[at], tags.classes[at]))], n]
        firsts = np.searchsorted(tags.classes[spare[:-1]], np.arange(tags.classes.max() + 1))
        columns, scratch = (graph.indptr, graph.indices, graph.data), np.zeros(n + 1)
        if not _sweep(*columns, tags.classes, tags.costs, spare, firsts, scratch, *state):
            break
    return np.flatnonzero(is_pick)


def by_candidate(owners: Array, edges: Array, candidates: int) -> sp.csc_array:
    """Column j has the rows that have an edge to candidate j."""
    starts = np.arange(len(owners) + 1, dtype=np.int32 if owners.size < 2**31 else np.int64)
    entries = edges.ravel(), owners.ravel(), starts * owners.shape[1]
    return sp.csr_array(entries, (len(owners), max(candidates, 1))).tocsc()


@borrowing
def _serve_again(
    rows: Array,
    owners: Array,
    edges: Array,
    weights: Array,
    floors: Array,
    is_pick: Array,
    servers: Array,
    levels: Array,
    losses: Array,
) -> None:
    for i in rows:
        losses[servers[i, 0]] -= weights[i] * (levels[i, 1] - levels[i, 0])
        first, second, server, backup = floors[i], floors[i], -1, -1
        for e in range(owners.shape[1]):
            if edges[i, e] < second and is_pick[owners[i, e]]:
                if edges[i, e] < first:
                    first, second, server, backup = edges[i, e], first, owners[i, e], server
                else:
                    second, backup = edges[i, e], owners[i, e]
        servers[i, 0], servers[i, 1], levels[i, 0], levels[i, 1] = server, backup, first, second
        losses[server] += weights[i] * (second - first)


@helper
def _may_replace(j: int, pick: int, classes: Array, costs: Array, is_pick: Array) -> bool:
    is_real = 0 <= pick < len(is_pick) and is_pick[pick]
    return is_real and classes[pick] == classes[j] and costs[pick] >= costs[j]


@borrowing
def _sweep(
    starts: Array,
    rows: Array,
    distances: Array,
    classes: Array,
    costs: Array,
    spare: Array,
    firsts: Array,
    relief: Array,
    owners: Array,
    edges: Array,
    weights: Array,
    floors: Array,
    is_pick: Array,
    servers: Array,
    levels: Array,
    losses: Array,
) -> int:
    """`relief` is by how much the candidate at hand lowers each pick's loss."""
    swaps = 0
    for j in range(len(is_pick)):
        if is_pick[j]:
            continue
        gain, own = 0.0, range(starts[j], starts[j + 1])
        for e in own:
            i = rows[e]
            if distances[e] < levels[i, 1]:
                gain += weights[i] * max(levels[i, 0] - distances[e], 0.0)
                relief[servers[i, 0]] += weights[i] * (
                    levels[i, 1] - max(distances[e], levels[i, 0])
                )
        out, least = -1, gain * (1 - 1e-6)
        far = spare[firsts[classes[j]]]
        if _may_replace(j, far, classes, costs, is_pick) and losses[far] - relief[far] < least:
            out, least = far, losses[far] - relief[far]
        for e in own:
            near = servers[rows[e], 0]
            is_better = relief[near] > 0 and losses[near] - relief[near] < least
            if is_better and _may_replace(j, near, classes, costs, is_pick):
                out, least = near, losses[near] - relief[near]
            relief[near] = 0.0
        if out >= 0 and gain > 0:
            is_pick[out], is_pick[j], swaps = False, True, swaps + 1
            firsts[classes[j]] += out == far
            for changed in (np.int64(out), j):
                touched = rows[starts[changed] : starts[changed + 1]]
                _serve_again(
                    touched, owners, edges, weights, floors, is_pick, servers, levels, losses
                )
    return swaps
