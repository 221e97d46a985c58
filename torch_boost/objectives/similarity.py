"""Facility location's similarities, from the distances between rows of features.

A similarity is a pair's worth above a base level. The two are kept apart for as long as possible,
because an outlier's distance, as the base, would round all the others away.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Points, to_numpy
from ..distances.metrics import LARGEST_COSINE_DISTANCE
from ..distances.nearest import nearest_with_gradient
from ..distances.pairwise import all_distances, all_distances_in_blocks
from .matrix import require_dense_fits, sparse_matrix
from .table import Table

_OUTLYING = 1e6  # times the usual distance
_SAMPLE = 1009  # distances; a prime, so that they come from all columns
_USUAL_DECILE = 10  # the usual distance is the one below which a tenth of them lie


class Wishes(NamedTuple):
    """The arguments of `from_features` that change what a thing is worth, as placed rows."""

    given: Points | None
    query: Points | None
    eta: float


class Similarity(NamedTuple):
    matrix: Tensor
    exact: Table | None = None  # if an outlier has set the base, with worth and base apart


def dense_similarity(things: Points, candidates: Points, metric: str, wishes: Wishes) -> Similarity:
    require_dense_fits((things.shape[0], candidates.shape[0]), "the similarity of features")
    distances = all_distances(things, candidates, metric)
    scale = distances.mean() if metric == "rbf" else distances.max()
    worth, base = _worth_and_base(distances, scale, things, metric, wishes)
    exact = None
    if _is_outlying(base, worth):
        base_levels = np.full(len(worth), float(base))
        exact = replace(Table.dense(to_numpy(worth).copy()), base_levels=base_levels)
    return Similarity(_above(worth, base), exact)


def near_similarity(
    things: Points, candidates: Points, metric: str, wishes: Wishes, count: int
) -> Similarity:
    """A sparse matrix, of each thing's `count` nearest candidates."""
    columns, distances = nearest_with_gradient(things, candidates, count, metric)
    scale = distances.mean() if metric == "rbf" else _ceilings(distances.amax(1, keepdim=True))
    worth, base = _worth_and_base(distances, scale, things, metric, wishes)
    positions = np.array([np.repeat(np.arange(len(columns)), count), columns.ravel()])
    shape = len(columns), candidates.shape[0]
    return Similarity(sparse_matrix(positions, _above(worth, base).flatten(), shape))


def _ceilings(tops: Tensor) -> Tensor:
    """The largest of the rows' `tops` that is no outlier; an outlier keeps its own."""
    usual = tops.median()
    return tops.maximum(tops.where((tops <= _OUTLYING * usual) | (usual == 0), 0).max())


def _to_nearest(things: Points, rows: Points | None, metric: str) -> Tensor | None:
    """A column of each thing's distance to the nearest of `rows`; None if there are no rows."""
    if rows is None or not rows.shape[0]:
        return None
    blocks = all_distances_in_blocks(things, rows, metric)
    return torch.cat([block.amin(1) for block in blocks])[:, None]


def _worth_and_base(
    distances: Tensor, scale: Tensor, things: Points, metric: str, wishes: Wishes
) -> tuple[Tensor, Tensor]:
    """What each pair is worth, at most what the query allows; and the level that counts as 0."""
    to_given = _to_nearest(things, wishes.given, metric)
    to_query = _to_nearest(things, wishes.query, metric)
    if metric != "rbf" and to_given is not None:  # a thing far from all that is held gains the more
        scale = scale.maximum(to_given.max().to(scale))
    has_scale = bool(scale.max() > 0)
    is_linear = has_scale and metric in ("euclidean", "manhattan")

    def worth_at(d: Tensor) -> Tensor:
        if is_linear:
            return -d if d.requires_grad else d.neg_()
        if metric == "jaccard":
            return 1 - d
        if metric == "cosine":
            return 1 - d / LARGEST_COSINE_DISTANCE
        # Without a scale the items are identical, and any one of them serves all.
        return (-d / scale).exp() if has_scale else (d == 0).to(d)

    worth = worth_at(distances)
    base = -scale if is_linear else torch.zeros_like(scale)
    if to_query is not None:
        wanted = worth_at(to_query).maximum(base)
        worth = worth.minimum(wishes.eta * wanted + (1 - wishes.eta) * base)
    if to_given is not None:
        base = worth_at(to_given).maximum(base)
    return worth, base


def _is_outlying(base: Tensor, worth: Tensor) -> bool:
    if worth.requires_grad or base.requires_grad or base.ndim or base == 0:
        return False
    sample = -to_numpy(worth.flatten()[:: max(worth.numel() // _SAMPLE, 1)])
    distances = np.sort(sample[sample > 0])
    if not len(distances):
        return False
    return -float(base) >= _OUTLYING * distances[len(distances) // _USUAL_DECILE]


def _above(worth: Tensor, base: Tensor) -> Tensor:
    if worth.requires_grad or base.requires_grad:
        return (worth - base).clamp_min(0)
    return worth.sub_(base).clamp_min_(0)
