"""Facility location's similarities, from the distances between rows of features.

A similarity is a pair's worth above a floor. The two are kept apart for as long as possible,
because an outlier's distance, as the floor, would round all the others away. `others` holds the
rows that are "given", and those of the "query".
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import to_numpy
from .distances import all_distances, nearest
from .matrix import require_dense_fits, sparse_matrix
from .table import Table

METRICS = ("euclidean", "cosine", "rbf", "manhattan", "jaccard")
_OUTLYING = 1e6  # times the usual distance


def dense_similarity(
    things: Any, candidates: Any, others: dict[str, Any], metric: str, eta: float
) -> tuple[Tensor, Table | None]:
    """The matrix, and if an outlier has set the floor, a table that has the two apart."""
    require_dense_fits((things.shape[0], candidates.shape[0]), "the similarity of features")
    distances = all_distances(things, candidates, metric)
    scale = distances.mean() if metric == "rbf" else distances.max()
    worth, floor = _worth_and_floor(distances, scale, _least(things, others, metric), metric, eta)
    exact = None
    if _is_outlying(floor, worth):
        floors = np.full(len(worth), float(floor))
        exact = replace(Table.dense(to_numpy(worth).copy()), floors=floors)
    return _above(worth, floor), exact


def near_similarity(
    things: Any, candidates: Any, others: dict[str, Any], metric: str, eta: float, count: int
) -> Tensor:
    """A sparse matrix, of each thing's `count` nearest candidates."""
    distances, columns = nearest(things, candidates, count, metric)
    scale = distances.mean() if metric == "rbf" else _ceilings(distances.amax(1, keepdim=True))
    worth, floor = _worth_and_floor(distances, scale, _least(things, others, metric), metric, eta)
    positions = np.array([np.repeat(np.arange(len(columns)), count), columns.ravel()])
    shape = len(columns), candidates.shape[0]
    return sparse_matrix(positions, _above(worth, floor).flatten(), shape)


def _ceilings(tops: Tensor) -> Tensor:
    """The largest of the rows' `tops` that is no outlier; an outlier keeps its own."""
    usual = tops.median()
    return tops.maximum(tops.where((tops <= _OUTLYING * usual) | (usual == 0), 0).max())


def _least(things: Any, others: dict[str, Any], metric: str) -> dict[str, Tensor]:
    """For each of `others`, a column of each thing's distance to its nearest row."""

    def least(rows: Any) -> Tensor:
        step = max(2**22 // rows.shape[0], 1)
        blocks = (things[start : start + step] for start in range(0, things.shape[0], step))
        return torch.cat([all_distances(block, rows, metric).amin(1) for block in blocks])

    return {name: least(rows)[:, None] for name, rows in others.items() if rows.shape[0]}


def _worth_and_floor(
    distances: Tensor, scale: Tensor, least: dict[str, Tensor], metric: str, eta: float
) -> tuple[Tensor, Tensor]:
    if metric != "rbf" and "given" in least:  # a thing far from all that is held gains the more
        scale = scale.maximum(least["given"].max().to(scale))
    has_scale = bool(scale.max() > 0)
    is_linear = has_scale and metric not in ("cosine", "rbf", "jaccard")

    def convert(d: Tensor) -> Tensor:
        if is_linear:
            return -d if d.requires_grad else d.neg_()
        if metric == "jaccard":
            return 1 - d
        if metric == "cosine":  # between unit vectors, d² = 2 − 2·cos
            return 1 - d / 4
        # Without a scale the items are identical, and any one of them serves all.
        return (-d / scale).exp() if has_scale else (d == 0).to(d)

    worth, floor = convert(distances), -scale if is_linear else torch.zeros_like(scale)
    if "query" in least:
        worth = worth.minimum(eta * convert(least["query"]).maximum(floor) + (1 - eta) * floor)
    return worth, convert(least["given"]).maximum(floor) if "given" in least else floor


def _is_outlying(floor: Tensor, worth: Tensor) -> bool:
    if worth.requires_grad or floor.requires_grad or floor.ndim or floor == 0:
        return False
    gaps = -to_numpy(worth.flatten()[:: max(worth.numel() // 1009, 1)])
    gaps = np.sort(gaps[gaps > 0])
    return len(gaps) > 0 and -float(floor) >= _OUTLYING * gaps[len(gaps) // 10]


def _above(worth: Tensor, floor: Tensor) -> Tensor:
    if worth.requires_grad or floor.requires_grad:
        return (worth - floor).clamp_min(0)
    return worth.sub_(floor).clamp_min_(0)
