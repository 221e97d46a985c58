"""Read a graph: NetworkX, an `edge_index`, or a square matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import as_array, as_csr, as_indices, as_matrix, integer, number
from .._support.labels import Labels, aligned, labels_of
from .._support.messages import warn
from .._support.shapes import sizes
from .._support.tables import unpacked
from .._support.torch_modes import require_eager
from .._support.torch_private import untraced


class Arcs(NamedTuple):
    """`matrix` is COO, with an entry for each of several parallel arcs."""

    matrix: sp.coo_array
    labels: Labels | None
    is_weighted: bool


def is_graph(value: ArrayLike) -> bool:
    return hasattr(type(value), "is_multigraph") or hasattr(type(value), "edge_index")


def is_edge_list(value: ArrayLike, weight: ArrayLike, num_nodes: int | None) -> bool:
    """Whether an array has an arc in each column or row. (2, 2) is a matrix, unless told not."""
    if isinstance(value, Tensor):
        shape = sizes(value)
    else:
        shape = tuple(value.shape if hasattr(value, "shape") else np.shape(value))
    is_told = num_nodes is not None or not (weight is None or isinstance(weight, str))
    if len(shape) != 2 or (not isinstance(value, Tensor) and sp.issparse(value)):
        return False
    rows, columns = shape
    if columns == 2:
        return rows > 2 or is_told
    return rows == 2


@untraced
def read_arcs(
    graph: ArrayLike, weight: ArrayLike, num_nodes: int | None, name: str = "graph"
) -> Arcs:
    """`weight` names the edge attribute, or has a number for each column of an `edge_index`."""
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph, weight)
    require_eager(f"reading the arcs of {name}", "build the objective before, or from a matrix")
    if hasattr(type(graph), "edge_index"):  # as in PyTorch Geometric
        if isinstance(weight, str):
            is_default = weight == "weight"
            weight = getattr(graph, "edge_weight", None) if is_default else getattr(graph, weight)
        return _from_edge_index(graph.edge_index, weight, num_nodes or graph.num_nodes, name)
    if is_edge_list(graph, weight, num_nodes):
        return _from_edge_index(graph, None if isinstance(weight, str) else weight, num_nodes, name)
    matrix = as_csr(as_matrix(square(graph, name), name)).tocoo()
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(
            f"{name} must be a square matrix, or have shape (2, arcs) or (arcs, 2); "
            f"got shape {matrix.shape}"
        )
    return Arcs(matrix, labels_of(graph), is_weighted=True)


def square(matrix: ArrayLike, name: str) -> ArrayLike:
    """A DataFrame with its columns in the order of its index; anything else as it is."""
    return aligned(matrix, labels_of(matrix), f"each column of {name}", axis=-1)


def _from_networkx(graph: ArrayLike, weight: str | None) -> Arcs:
    if not len(graph):
        raise ValueError("graph has no nodes")
    place = {node: index for index, node in enumerate(graph)}
    edges = [(u, v, data.get(weight)) for u, v, data in graph.edges(data=True)]
    missing = sum(value is None for *_, value in edges)
    if weight not in (None, "weight") and missing == len(edges) > 0:
        raise ValueError(
            f"weight is {weight!r}, but no edge of graph has that attribute; pass the name of one "
            "that they have"
        )
    if 0 < missing < len(edges):
        warn(
            f"{missing} of {len(edges)} edges have no {weight!r} attribute, and get the weight 1; "
            "give them one"
        )
    arcs = [
        (place[u], place[v], 1.0 if value is None else number(value, f"the weight of edge {u, v}"))
        for u, v, value in edges
    ]
    if not graph.is_directed():
        arcs += [(v, u, value) for u, v, value in arcs if u != v]
    sources, targets, values = np.array(arcs).reshape(-1, 3).T
    matrix = sp.coo_array((values, (sources.astype(int), targets.astype(int))), (len(graph),) * 2)
    return Arcs(matrix, Labels.of_keys(graph), is_weighted=missing < len(edges) or not edges)


def _from_edge_index(
    edges: ArrayLike, weights: ArrayLike, num_nodes: int | None, name: str
) -> Arcs:
    ends = np.asarray(edges.cpu() if hasattr(edges, "cpu") else unpacked(edges, name))
    if ends.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a square matrix or an integer edge_index, got {ends.shape}"
        )
    ends = ends if len(ends) == 2 else ends.T
    n = int(ends.max(initial=0)) + 1 if num_nodes is None else integer(num_nodes, "num_nodes")
    sources, targets = (as_indices(row, "edge_index", n) for row in ends)
    values = np.ones(len(sources)) if weights is None else as_array(weights, "weight")
    if values.size != len(sources):
        raise ValueError(f"weight has shape {values.shape}, but there are {len(sources)} arcs")
    matrix = sp.coo_array((values.ravel(), (sources, targets)), (n, n))
    return Arcs(matrix, labels=None, is_weighted=weights is not None)
