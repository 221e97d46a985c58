"""The spread of a cascade through a graph."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike, Sparse
from .._support.inputs import integer, number, seed_or_draw
from .._support.messages import Progress, warn
from .base import read_items
from .cascades import ReverseSampler
from .coverage import Coverage
from .graphs import read_arcs

_LEAST_NODES = 250  # a smaller graph gets as many sets as one of this size
_MOST_ENTRIES = 30_000_000  # in all sets, unless the user asks for more samples
_PILOT_RUNS, _PILOT_LENGTH = 50, 8  # the sets of so many runs of nodes show how large sets are
_WEIGHT_ROUNDING = 1e-6  # by which float32 weights may sum to more than 1


class Estimate(NamedTuple):
    value: float
    standard_error: float


class Influence(Coverage):
    """Influence maximization: the expected number of nodes that the chosen seed nodes reach.

    It is a `Coverage` of fixed samples, so it is monotone, submodular and multilinear. Each sample
    is a reverse-reachable set: the nodes from which a cascade would have reached a given node.
    Values and upper bounds are those of the samples, and are slightly too high for a subset that
    was chosen on them. `estimate` draws fresh ones.

    Args:
        graph: a NetworkX graph or multigraph, a square matrix whose entry (u, v) is the chance that
            u activates v, or an `edge_index` of integers, of shape (2, arcs) or (arcs, 2). An array
            of two columns and one or two rows is a matrix unless you pass `num_nodes`. Parallel
            arcs fire independently.
        probability: one chance for every arc, in place of the weights, or "in_degree" for one over
            the number of arcs into its target.
        model: "cascade" is the independent cascade. "threshold" is the linear threshold model, in
            which the weights into a node sum to at most 1.
        weight: the edge attribute that holds the chances, or one for each arc of an `edge_index`.
        num_nodes: for an `edge_index`; by default its largest entry plus one.
        accuracy: bounds the relative standard error of any spread, and of a seed's gain of 1 or
            more. It draws 1 / (4·accuracy²) samples for each node, 400 by default. It stops at 30
            million entries, and then warns with the accuracy reached.
        samples: the number of samples, in place of `accuracy`; rounded up to a multiple of the
            nodes.
        seed: fixes the samples. By default it comes from torch's global generator.
        progress: as for `select`.

    Raises:
        ValueError: a chance is outside [0, 1], or under "threshold" those into a node sum to more
            than 1.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Influence([[0, 1, 0], [0, 0, 1], [0, 0, 0]], samples=3).value([1])
        2.0
    """

    _sampler: ReverseSampler | None = None

    def __init__(
        self,
        graph: ArrayLike,
        probability: float | str | None = None,
        *,
        model: str = "cascade",
        weight: ArrayLike = "weight",
        num_nodes: int | None = None,
        accuracy: float = 0.025,
        samples: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        if model not in ("cascade", "threshold"):
            raise ValueError(f"model must be 'cascade' or 'threshold', got {model!r}")
        arcs, labels, is_weighted = read_arcs(graph, weight, num_nodes)
        if probability is None and not is_weighted:
            warn("no arc of graph has a weight, so each is certain; pass probability= or weight=")
        _set_chances(arcs, probability, model)
        sampler, n = ReverseSampler(arcs, model == "threshold"), arcs.shape[0]
        rng = np.random.default_rng(seed_or_draw(seed))
        if samples is None:
            repeats = _repeats(sampler, number(accuracy, "accuracy", positive=True), rng)
        else:
            repeats = math.ceil(integer(samples, "samples") / n)
        sets, counts = _draw_sets(sampler, n * repeats, rng, progress)
        super().__init__(sets, counts / repeats)
        self._sampler = sampler
        self.samples = n * repeats
        self.item_labels = labels

    def estimate(
        self, indices: ArrayLike, samples: int | None = None, seed: int | None = None
    ) -> Estimate:
        """The spread of some seed nodes, on fresh samples.

        Args:
            indices: the nodes, as for `value`.
            samples: by default as many as the objective has.
            seed: fixes the samples.

        Returns:
            A named tuple of `value` and `standard_error`.
        """
        if self._sampler is None:
            raise ValueError("this Influence was pickled without its graph; build it again")
        chosen, n = read_items(self, indices, "indices"), self.n
        samples = integer(self.samples if samples is None else samples, "samples")
        repeats = max(math.ceil(samples / n), 2)  # a standard error takes two
        # A stream of its own, in case `seed` is the one that the objective was sampled with.
        rng = np.random.default_rng([seed_or_draw(seed), 1])
        reached, done = np.zeros(n), 0
        for sets in self._sampler.chunks(0, n * repeats, rng):
            reached += np.bincount((done + np.flatnonzero(sets @ chosen)) % n, minlength=n)
            done += sets.shape[0]
        chances = reached / repeats
        return Estimate(float(chances.sum()), math.sqrt(chances @ (1 - chances) / (repeats - 1)))


def _draw_sets(
    sampler: ReverseSampler, count: int, rng: np.random.Generator, progress: bool | None
) -> tuple[Sparse, Array]:
    """The sets as rows, and how often each was drawn. Those of a node alone share one row."""
    n = sampler.n
    larger, alone = [], np.zeros(n)
    with Progress("sampling", count, progress) as bar:
        for sets in sampler.chunks(0, count, rng):
            is_alone = np.diff(sets.indptr) == 1
            alone += np.bincount(sets.indices[sets.indptr[:-1][is_alone]], minlength=n)
            larger.append(sets[~is_alone])
            bar.update(sets.shape[0])
    singles = sp.eye_array(n, dtype=bool, format="csr")[alone > 0]
    rows = sp.vstack([singles, *larger], "csr")
    return rows, np.r_[alone[alone > 0], np.ones(rows.shape[0] - singles.shape[0])]


def _set_chances(arcs: sp.coo_array, probability: float | str | None, model: str) -> None:
    exists, n = arcs.data != 0, arcs.shape[0]
    if isinstance(probability, str):
        if probability != "in_degree":
            raise ValueError(f"probability must be a number or 'in_degree', got {probability!r}")
        arcs.data = exists / np.bincount(arcs.col, exists, n).clip(1)[arcs.col]
    elif probability is not None:
        if not 0 <= number(probability, "probability") <= 1:
            raise ValueError(f"probability must be in [0, 1], got {probability}")
        arcs.data = exists * float(probability)
    is_outside = (arcs.data < 0) | (arcs.data > 1)
    if is_outside.any():
        at = is_outside.argmax()
        raise ValueError(
            f"graph has a weight outside [0, 1] at row {arcs.row[at]}, column {arcs.col[at]}; "
            "pass probability="
        )
    totals = np.bincount(arcs.col, arcs.data, n)
    if model == "threshold" and totals.max() > 1 + _WEIGHT_ROUNDING:
        raise ValueError(
            f"the weights into the node at position {totals.argmax()} sum to {totals.max():g}, and "
            "the threshold model allows 1; scale them, or pass probability='in_degree'"
        )


def _repeats(sampler: ReverseSampler, accuracy: float, rng: np.random.Generator) -> int:
    """The sets for each node. A gain of g ≥ 1 then has a variance of at most (g − 1) / repeats."""
    n = sampler.n
    wanted = math.ceil(max(1, _LEAST_NODES / n) / (4 * accuracy**2))
    firsts = rng.integers(n, size=_PILOT_RUNS).tolist()
    pilot = [sets for first in firsts for sets in sampler.chunks(first, first + _PILOT_LENGTH, rng)]
    entries_per_repeat = n * sum(sets.nnz for sets in pilot) / (_PILOT_RUNS * _PILOT_LENGTH)
    affordable = max(int(_MOST_ENTRIES / entries_per_repeat), 1)
    if affordable < 1 / (4 * accuracy**2):
        warn(
            f"accuracy={accuracy} needs more memory than the default allows, so there are "
            f"{affordable} sets a node, for an accuracy of {0.5 / affordable**0.5:.2g}; "
            f"pass samples={wanted * n} to insist"
        )
    return min(wanted, affordable)
