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
from .._support.torch_modes import is_eager, require_eager
from .._support.torch_private import untraced
from ..distances.metrics import LARGEST_COSINE_DISTANCE
from ..distances.nearest import nearest_with_gradient
from ..distances.pairwise import all_distances, all_distances_in_blocks, are_plain_matrices
from .data import require_dense_fits
from .padding import real_pairs, zero_padding
from .sparse_rows import sparse_matrix
from .table import Table

_OUTLYING = 1e6  # times the usual distance
_PAIRS = (-2, -1)  # the dimensions of one problem
_LINEAR = ("euclidean", "manhattan")
_MOST_PAIRS_IN_A_GRAPH = 2**25
_SAMPLE = 1009  # distances; a prime, so that they come from all columns
_USUAL_DECILE = 10  # the usual distance is the one below which a tenth of them lie


class Wishes(NamedTuple):
    """The arguments of `from_features` that change what a thing is worth, as placed rows."""

    given: Points | None
    query: Points | None
    eta: float


class Masks(NamedTuple):
    """True for the real things, and for the real candidates."""

    served_mask: Tensor | None = None
    mask: Tensor | None = None


class Similarity(NamedTuple):
    matrix: Tensor
    exact: Table | None = None  # if an outlier has set the base, with worth and base apart


def similarity_of(
    things: Points, candidates: Points, metric: str, wishes: Wishes, masks: Masks, count: int | None
) -> Similarity:
    """With a `count`, only so many candidates serve each thing. Padding is left to the caller."""
    parts = [rows for rows in (things, candidates, wishes.given, wishes.query) if rows is not None]
    is_one = all(rows.ndim == 2 for rows in parts) and all(mask is None for mask in masks)
    if count is None or not is_one or _fits_in_a_graph(things, candidates):
        return _dense_similarity(things, candidates, metric, wishes, masks, count)
    require_eager("the search for so many rows' neighbors", "build the objective before")
    return _near_similarity(things, candidates, metric, wishes, count)


def _fits_in_a_graph(things: Points, candidates: Points) -> bool:
    """Under torch's tools, which cannot carry the search, all pairs are formed if they are few."""
    return not is_eager() and things.shape[0] * candidates.shape[0] <= _MOST_PAIRS_IN_A_GRAPH


def _dense_similarity(
    things: Points, candidates: Points, metric: str, wishes: Wishes, masks: Masks, count: int | None
) -> Similarity:
    if is_eager():
        require_dense_fits((things.shape[-2], candidates.shape[-2]), "the similarity of features")
    distances = all_distances(things, candidates, metric)
    kept = real_pairs(distances, *masks)
    if count is not None:
        kept = _among_nearest(distances.detach(), kept, count, things is candidates)
    distances = zero_padding(distances, kept)
    if metric == "rbf":
        scale = _mean(distances, kept)
    elif count is None:
        scale = distances.amax(_PAIRS, keepdim=True)
    else:
        scale = _ceilings(distances.amax(-1, keepdim=True), masks.served_mask)
    worth, base = _worth_and_base(distances, scale, things, metric, wishes, masks.served_mask)
    exact = None
    if kept is None and _is_outlying(base, worth):
        base_levels = np.full(len(worth), float(base))
        exact = replace(Table.dense(to_numpy(worth).copy()), base_levels=base_levels)
    return Similarity(zero_padding(_above(worth, base), None if count is None else kept), exact)


@untraced
def _near_similarity(
    things: Points, candidates: Points, metric: str, wishes: Wishes, count: int
) -> Similarity:
    """A sparse matrix, of each thing's `count` nearest candidates."""
    columns, distances = nearest_with_gradient(things, candidates, count, metric)
    scale = distances.mean() if metric == "rbf" else _ceilings(distances.amax(1, keepdim=True))
    worth, base = _worth_and_base(distances, scale, things, metric, wishes)
    positions = np.array([np.repeat(np.arange(len(columns)), count), columns.ravel()])
    shape = len(columns), candidates.shape[0]
    return Similarity(sparse_matrix(positions, _above(worth, base).flatten(), shape))


def _among_nearest(
    distances: Tensor, real: Tensor | None, count: int, are_the_same: bool
) -> Tensor:
    """True for each row's `count` least distances, of the real ones."""
    ranking = distances
    if are_the_same:  # a row is its own nearest, which its copies must not crowd out
        ranking = ranking - torch.eye(ranking.shape[-1], device=ranking.device)
    if real is not None:
        ranking = ranking.where(real, torch.inf)
    places = ranking.topk(count, largest=False, sorted=False).indices
    is_near = torch.zeros_like(ranking).scatter(-1, places, 1) > 0
    return is_near if real is None else is_near & real


def _mean(distances: Tensor, kept: Tensor | None) -> Tensor:
    if kept is None:
        return distances.mean(_PAIRS, keepdim=True)
    count = kept.expand_as(distances).sum(_PAIRS, keepdim=True)
    return distances.sum(_PAIRS, keepdim=True) / count.clamp_min(1)


def _ceilings(tops: Tensor, served_mask: Tensor | None = None) -> Tensor:
    """The largest of the rows' `tops` that is no outlier; an outlier keeps its own."""
    real = tops if served_mask is None else tops.where(served_mask.unsqueeze(-1), torch.nan)
    usual = real.detach().nanmedian(-2, keepdim=True).values
    is_usual = (tops <= _OUTLYING * usual) | (usual == 0)
    return tops.maximum(tops.where(is_usual, 0).amax(-2, keepdim=True))


def _to_nearest(things: Points, rows: Points | None, metric: str) -> Tensor | None:
    """A column of each thing's distance to the nearest of `rows`; None if there are no rows."""
    if rows is None or not rows.shape[-2]:
        return None
    if not are_plain_matrices(things, rows):
        return all_distances(things, rows, metric).amin(-1, keepdim=True)
    blocks = all_distances_in_blocks(things, rows, metric)
    return torch.cat([block.amin(1) for block in blocks])[:, None]


def _worth_and_base(
    distances: Tensor,
    scale: Tensor,
    things: Points,
    metric: str,
    wishes: Wishes,
    served_mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """What each pair is worth, at most what the query allows; and the level that counts as 0."""
    to_given = _to_nearest(things, wishes.given, metric)
    to_query = _to_nearest(things, wishes.query, metric)
    if metric in _LINEAR and to_given is not None:  # a thing far from all that is held gains more
        farthest = zero_padding(to_given, served_mask, -2).amax(-2, keepdim=True)
        scale = scale.maximum(farthest.to(scale))
    # Without a scale the items are identical. Any one of them serves all, and no other row does.
    has_scale = scale > 0
    scale = scale.where(has_scale, 1)

    def worth_at(d: Tensor) -> Tensor:
        if metric in _LINEAR:
            return d.neg_() if _are_fixed(d) else -d
        if metric == "jaccard":
            return 1 - d
        return 1 - d / LARGEST_COSINE_DISTANCE if metric == "cosine" else (-d / scale).exp()

    def worth_of_others(d: Tensor) -> Tensor:
        is_scaled = metric in (*_LINEAR, "rbf")
        return worth_at(d.where(has_scale | (d == 0), torch.inf) if is_scaled else d)

    worth = worth_at(distances)
    base = -scale if metric in _LINEAR else torch.zeros_like(scale)
    if to_query is not None:
        wanted = worth_of_others(to_query).maximum(base)
        worth = worth.minimum(wishes.eta * wanted + (1 - wishes.eta) * base)
    if to_given is not None:
        base = worth_of_others(to_given).maximum(base)
    return worth, base


def _are_fixed(*matrices: Tensor) -> bool:
    """Whether they may be read, and overwritten to spare a large matrix its copies."""
    return are_plain_matrices(*matrices) and not any(matrix.requires_grad for matrix in matrices)


def _is_outlying(base: Tensor, worth: Tensor) -> bool:
    if not _are_fixed(worth, base) or base.numel() > 1 or base == 0:
        return False
    sample = -to_numpy(worth.flatten()[:: max(worth.numel() // _SAMPLE, 1)])
    distances = np.sort(sample[sample > 0])
    if not len(distances):
        return False
    return -float(base) >= _OUTLYING * distances[len(distances) // _USUAL_DECILE]


def _above(worth: Tensor, base: Tensor) -> Tensor:
    return worth.sub_(base).clamp_min_(0) if _are_fixed(worth, base) else (worth - base).relu_()
