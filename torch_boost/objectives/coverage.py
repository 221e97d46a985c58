"""The expected weight of the things covered."""

import numpy as np
import scipy.sparse as sp

from .._support.arrays import ArrayLike, Sparse
from .._support.labels import Labels, aligned
from .first_hit import FirstHit
from .graphs import is_graph, read_arcs
from .loads import Curve, Loads
from .state import SubsetState
from .table import Table

_CERTAIN = 45  # a hazard, −log(chance of a miss); a miss of 3e-20 is none


class Coverage(FirstHit):
    """Maximum coverage: the expected weight of the things that the chosen items cover.

    f(x) = Σᵢ wᵢ · (1 − Πⱼ (1 − pᵢⱼ·xⱼ)). It is monotone, submodular and multilinear.

    Args:
        probabilities: of shape (..., m, n), or sparse: the chance that item j covers thing i. Use 0
            and 1 for plain set cover. A NetworkX graph stands for `Coverage.from_graph` of it.
        weights: the worth of each thing, of shape (..., m); 1 by default.
        mask: of shape (..., n); false for items that are padding.
        served_mask: of shape (..., m); false for things that are padding.

    Raises:
        ValueError: an entry is outside [0, 1], or the shapes do not match.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Coverage([[1, 0], [0.5, 0.5]], weights=[1, 4]).value([0, 1])
        4.0
    """

    _name = "probabilities"
    _entries_are_chances = True
    _largest = 1
    _largest_advice = "; for an edge_index, use Coverage.from_graph"

    def __init__(
        self,
        probabilities: ArrayLike,
        weights: ArrayLike = None,
        *,
        mask: ArrayLike = None,
        served_mask: ArrayLike = None,
    ) -> None:
        labels = None
        if is_graph(probabilities):
            probabilities, labels = _neighbourhoods(probabilities, weight=None, num_nodes=None)
        weights = aligned(weights, labels, "weights")
        super().__init__(probabilities, weights, mask=mask, served_mask=served_mask)
        self.item_labels = labels or self.item_labels

    @staticmethod
    def from_graph(
        graph: ArrayLike,
        weights: ArrayLike = None,
        *,
        weight: ArrayLike = None,
        num_nodes: int | None = None,
    ) -> "Coverage":
        """Each node covers itself and the nodes that its arcs lead to.

        Args:
            graph: as for `Influence`.
            weights: the worth of each node, of shape (n,).
            weight: as for `Influence`, but by default every arc is certain.
            num_nodes: as for `Influence`.
        """
        matrix, labels = _neighbourhoods(graph, weight, num_nodes)
        objective = Coverage(matrix, aligned(weights, labels, "weights"))
        objective.item_labels = labels
        return objective

    def as_table(self) -> Table | None:
        def is_certain() -> bool:
            values = self._unweighted_table().values
            return bool(((values == 0) | (values == 1)).all())

        return super().as_table() if self._cached("is certain", is_certain) else None

    def subset_state(self) -> SubsetState:
        if self.as_table() is not None:
            return super().subset_state()
        hazards = self._csr().copy()
        with np.errstate(divide="ignore"):
            hazards.data = np.minimum(-np.log1p(-hazards.data), _CERTAIN)
        return Loads(hazards, self._row_weights(), Curve.HIT)


def _neighbourhoods(
    graph: ArrayLike, weight: ArrayLike, num_nodes: int | None
) -> tuple[Sparse, Labels | None]:
    """The chance that each node (a column) covers each other (a row), and the nodes' names."""
    arcs, labels, _ = read_arcs(graph, weight, num_nodes)
    if ((arcs.data < 0) | (arcs.data > 1)).any():
        raise ValueError(
            "graph has a weight outside [0, 1], which cannot be a chance; scale the weights, or "
            "pass weight=None"
        )
    with np.errstate(divide="ignore"):  # parallel arcs cover independently
        hazards = sp.csr_array((-np.log1p(-arcs.data), (arcs.col, arcs.row)), arcs.shape)
    chances = hazards + sp.diags_array(np.full(arcs.shape[0], np.inf))
    chances.data = -np.expm1(-chances.data)
    return chances, labels
