"""The weight of the arcs that leave the chosen set."""

import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.indexing import entries_at, one_of_each_row
from .base import Minibatch
from .graphs import is_edge_list, is_graph, read_arcs
from .matrix import NEGATIVE_ADVICE, SquareObjective
from .quadratic import Pairs
from .sparse_rows import Entries, row_sums, times
from .state import SubsetState


class GraphCut(SquareObjective):
    """Maximum cut: the weight of the arcs that leave the chosen nodes.

    f(x) = Σ_{i≠j} adjacencyᵢⱼ · xᵢ·(1 − xⱼ). It is submodular and multilinear, but not monotone.

    Args:
        adjacency: a graph as for `Influence`, or matrices of shape (..., n, n). An undirected edge
            counts once, parallel arcs add up, and loops are ignored.
        weight: as for `Influence`.
        num_nodes: as for `Influence`.
        mask: of shape (..., n); false for padding.

    Raises:
        ValueError: a weight is negative or not finite.

    Examples:
        >>> import torch_boost as tb
        >>> tb.GraphCut([[0, 2, 0], [2, 0, 1], [0, 1, 0]]).value([1])
        3.0
    """

    _name = "adjacency"
    _negative_advice = NEGATIVE_ADVICE

    def __init__(
        self,
        adjacency: ArrayLike,
        *,
        weight: ArrayLike = "weight",
        num_nodes: int | None = None,
        mask: ArrayLike = None,
    ) -> None:
        labels = None
        if is_graph(adjacency) or is_edge_list(adjacency, weight, num_nodes):
            adjacency, labels, _ = read_arcs(adjacency, weight, num_nodes, self._name)
        super().__init__(adjacency, mask, monotone=False, rounding_keeps_value=True)
        self.item_labels = labels or self.item_labels

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        rows = self._select(batch, x)
        if batch is None:
            nodes = torch.arange(self.n, device=x.device)
        else:
            nodes = torch.as_tensor(batch, device=x.device)
        if isinstance(rows, Entries):
            is_loop = nodes[rows.rows] == rows.columns
            loops = row_sums(rows._replace(values=rows.values * is_loop))
        else:
            loops = one_of_each_row(rows, nodes)
        own = entries_at(x, nodes)  # a loop is never cut, so its term is taken out again
        return self._total(own * (times(rows, 1 - x) - loops * (1 - own)), batch)

    def subset_state(self) -> SubsetState:
        arcs = self._csr() - sp.diags_array(self._csr().diagonal())
        return Pairs(arcs.sum(axis=1), -(arcs + arcs.T))
