"""Sample the sets of nodes from which a cascade would reach a given node."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, Sparse
from .._support.jit import borrowing, helper

_CHUNK = 2**20  # entries between two returns to Python
_USUAL_SET = 64  # the entries that are allowed for each set, when only a few are drawn


class _Incoming(NamedTuple):
    """The arcs into node v are those from `starts[v]` to `starts[v + 1]`."""

    starts: Array
    sources: Array
    chances: Array
    greatest: Array  # each node's greatest chance


class ReverseSampler:
    """`arcs` is a COO matrix of chances, or for the threshold model of weights."""

    def __init__(self, arcs: sp.coo_array, is_threshold: bool) -> None:
        self.n, self.is_threshold = arcs.shape[0], is_threshold
        kept = np.flatnonzero(arcs.data > 0)
        order = kept[np.argsort(arcs.col[kept], kind="stable")]
        targets, self.chances = arcs.col[order], arcs.data[order]
        self.sources = arcs.row[order].astype(np.int32)
        self.starts = np.searchsorted(targets, np.arange(self.n + 1))
        self.greatest = np.zeros(self.n)
        np.maximum.at(self.greatest, targets, self.chances)

    def chunks(self, first: int, last: int, rng: np.random.Generator) -> Iterator[Sparse]:
        """Sets `first` to `last` − 1, as the rows of CSR matrices. Set i is for node i mod n."""
        seen_in = np.full(self.n, -1)
        arcs = _Incoming(self.starts, self.sources, self.chances, self.greatest)
        while first < last:
            ends = np.zeros(min(last - first, _CHUNK) + 1, np.int32)
            found = np.empty(min(_CHUNK, _USUAL_SET * len(ends)) + self.n, np.int32)
            count = _sample(arcs, self.is_threshold, first, seen_in, ends, found, rng)
            nodes = found[: ends[count]].copy()
            yield sp.csr_array(
                (np.ones(len(nodes), bool), nodes, ends[: count + 1]), (count, self.n)
            )
            first += count


@borrowing
def _sample(
    arcs: _Incoming,
    is_threshold: bool,
    first: int,
    seen_in: Array,
    ends: Array,
    found: Array,
    rng: np.random.Generator,
) -> int:
    """Fill `found` with sets while another is sure to fit; return their number.

    Each set is a breadth-first search backwards along live arcs, with `found` as its queue.
    `seen_in` has the last set that each node has joined.
    """
    n, size, count = len(seen_in), 0, 0
    while count + 1 < len(ends) and size + n <= len(found):
        sample, cursor = first + count, size
        size = _join(sample % n, sample, seen_in, found, size)
        while cursor < size:
            node = found[cursor]
            if is_threshold:
                size = _follow_one_arc(arcs, node, sample, seen_in, found, size, rng)
            else:
                size = _follow_each_arc(arcs, node, sample, seen_in, found, size, rng)
            cursor += 1
        count += 1
        ends[count] = size
    return count


@helper
def _join(node: int, sample: int, seen_in: Array, found: Array, size: int) -> int:
    """Add the node to the set unless it is there; return the new size of `found`."""
    if seen_in[node] == sample:
        return size
    found[size] = node
    seen_in[node] = sample
    return size + 1


@helper
def _follow_one_arc(
    arcs: _Incoming,
    node: int,
    sample: int,
    seen_in: Array,
    found: Array,
    size: int,
    rng: np.random.Generator,
) -> int:
    """In the threshold model at most one arc is live, each with the chance of its weight."""
    left = rng.random()
    for arc in range(arcs.starts[node], arcs.starts[node + 1]):
        left -= arcs.chances[arc]
        if left < 0:
            return _join(arcs.sources[arc], sample, seen_in, found, size)
    return size


@helper
def _follow_each_arc(
    arcs: _Incoming,
    node: int,
    sample: int,
    seen_in: Array,
    found: Array,
    size: int,
    rng: np.random.Generator,
) -> int:
    """In a cascade each arc fires by its own chance."""
    arc, end = arcs.starts[node], arcs.starts[node + 1]
    top = arcs.greatest[node]
    rate = -math.log1p(-top)
    while arc < end:
        # Skip to the next arc that would fire at the node's greatest chance, then thin that out.
        arc += int(min(-math.log(1 - rng.random()) / rate, end))
        if arc < end and (arcs.chances[arc] == top or rng.random() * top < arcs.chances[arc]):
            size = _join(arcs.sources[arc], sample, seen_in, found, size)
        arc += 1
    return size
