"""The weight of the arcs that leave the chosen set."""

import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike
from .graphs import is_edge_list, is_graph, read_arcs, square
from .matrix import NEGATIVE_ADVICE, MatrixObjective, times
from .quadratic import Pairs
from .state import SubsetState


class GraphCut(MatrixObjective):
    """f(x) = Σ_{i≠j} adjacencyᵢⱼ · xᵢ·(1 − xⱼ), the expected cut. It is not monotone.

    Args:
        adjacency: a NetworkX graph, an `edge_index`, or a non-negative square matrix. An
            undirected edge counts once, parallel arcs add up, and loops are ignored.
        weight, num_nodes: as for `Influence`.

    >>> GraphCut([[0, 2, 0], [2, 0, 1], [0, 1, 0]]).value([1])
    3.0
    """

    _name = "adjacency"
    _negative_advice = NEGATIVE_ADVICE

    def __init__(
        self, adjacency: ArrayLike, *, weight: ArrayLike = "weight", num_nodes: int | None = None
    ) -> None:
        labels = None
        if is_graph(adjacency) or is_edge_list(adjacency, weight, num_nodes):
            adjacency, labels, _ = read_arcs(adjacency, weight, num_nodes, self._name)
        super().__init__(square(adjacency, self._name), monotone=False, rounding_keeps_value=True)
        self.item_labels = labels or self.item_labels
        self._require_square()

    def _evaluate(self, x: Tensor, batch: Array | None) -> Tensor:
        rows = self._select(batch, x)
        nodes = torch.arange(self.n, device="cpu") if batch is None else torch.from_numpy(batch)
        nodes = nodes.to(x.device)
        if rows.is_sparse:
            source, target = rows.indices()
            on_loop = rows.values() * (nodes[source] == target)
            loops = x.new_zeros(len(nodes)).index_add(0, source, on_loop)
        else:
            loops = rows.gather(1, nodes[:, None])[:, 0]
        own = x[..., nodes]  # a loop is never cut, so its term is taken out again
        return self._total(own * (times(rows, 1 - x) - loops * (1 - own)), batch)

    def subset_state(self) -> SubsetState:
        arcs = self._csr() - sp.diags_array(self._csr().diagonal())
        return Pairs(arcs.sum(axis=1), -(arcs + arcs.T))
