"""`rerank`: its arguments, and the routine for each kind of input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, as_torch, wide_dtype, working_dtype
from .._support.inputs import as_data, as_floats, integer, number
from .._support.labels import Labels, aligned, first_labels, labels_of
from . import on_device
from .objective import METHODS
from .single import Allowance, Request, Restrictions, rerank_one


def rerank(
    embeddings: ArrayLike,
    scores: ArrayLike = None,
    k: int | None = None,
    diversity: float = 0.5,
    *,
    method: str = "log_det",
    costs: ArrayLike = None,
    budget: float | None = None,
    sources: ArrayLike = None,
    per_source: ArrayLike = None,
) -> Any:
    """Return the positions of relevant results that are unlike each other, best first.

    Each pick maximizes (1 − diversity)·relevance + diversity·novelty among those that still fit.
    Relevance is the score, scaled to run from 0 to 1, and novelty is 1 at most. Copies of a pick
    come last.

    Args:
        embeddings: (results) × (dimensions), which gives a NumPy vector. Only their directions
            count. Leading dimensions are independent problems: (..., n, d) gives (..., k), on a
            tensor's own device, with −1 where a problem runs out of results.
        scores: the relevance of each; larger is better, on any scale. −inf excludes a result, such
            as padding. None picks by novelty alone.
        k: the most results to return. It may be None if there is a `budget` or `per_source`.
        diversity: from 0, which is the top k by score, to 1.
        method: "log_det" takes as novelty the gain in log det(I + 10·cosines); "coverage" takes
            the gain in Σᵢ max_{j∈S} cosineᵢⱼ over all the results, which favours typical ones.
        costs, budget: each result's cost, such as its tokens, and the most that the picks may
            cost together. The best result that fits comes first, none gives way to a much less
            relevant one for being cheaper, and nothing is spent on copies.
        sources, per_source: a label for each result, and the most picks with one label: a number,
            or a dict in which a missing label has no cap.

    >>> rerank([[1, 0], [1, 0.01], [0, 1], [-1, 0]], [0.9, 0.85, 0.7, 0.1], k=2)
    array([0, 2])
    """
    diversity = number(diversity, "diversity")
    if not 0 <= diversity <= 1:
        raise ValueError(f"diversity must be in [0, 1], got {diversity}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {[*METHODS]}, got {method!r}")
    if k is None and budget is None and per_source is None:
        raise ValueError("k is needed, unless budget or per_source limits the results")
    k = None if k is None else integer(k, "k", at_least=0)
    request = Request(k, 1.0 if scores is None else diversity, method)
    limits = Restrictions(costs, budget, sources, per_source)
    if isinstance(embeddings, Tensor) and embeddings.ndim > 2:
        return _batch(embeddings, scores, request, limits)
    labels = first_labels(labels_of(embeddings), labels_of(scores))
    vectors = as_floats(embeddings, "embeddings")
    if vectors.ndim > 2:
        return _batch(as_torch(vectors), scores, request, limits).numpy()
    return _single(vectors, scores, labels, request, limits)


def _single(
    vectors: Array, scores: ArrayLike, labels: Labels | None, request: Request, limits: Restrictions
) -> Array:
    scores = np.zeros(vectors.shape[:1]) if scores is None else aligned(scores, labels, "scores")
    scores = as_floats(scores, "scores")
    if scores.ndim == 2 and 1 in scores.shape:  # as from embeddings @ query.T
        scores = scores.ravel()
    if scores.ndim != 1 or vectors.shape[:1] != scores.shape or (vectors.ndim != 2 and len(scores)):
        raise _mismatch(vectors, scores)
    if not len(scores):
        return np.zeros(0, np.int64)
    costs = aligned(limits.costs, labels, "costs")
    sources = aligned(limits.sources, labels, "sources")
    allowance = Allowance(
        len(scores), Restrictions(costs, limits.budget, sources, limits.per_source)
    )
    return rerank_one(vectors, scores, request, allowance)


def _batch(embeddings: Tensor, scores: ArrayLike, request: Request, limits: Restrictions) -> Tensor:
    vectors = as_data(embeddings, "embeddings").detach()
    shape = tuple(vectors.shape[:-1])
    scores = vectors.new_zeros(shape) if scores is None else as_data(scores, "scores")
    if scores.shape != shape:
        raise _mismatch(vectors, scores)
    *problems, n = shape
    count = request.most_picks(n)
    vectors, scores = vectors.flatten(end_dim=-3), scores.detach().flatten(end_dim=-2)
    if not vectors.is_cpu and scores.numel() and all(limit is None for limit in limits):
        vectors = vectors.to(working_dtype(vectors))
        dtype = wide_dtype(vectors.device) if scores.dtype == torch.float64 else torch.float32
        found = on_device.rerank_all(vectors, scores.to(dtype).to(vectors.device), request)
        return found.reshape(*problems, count)

    # On the CPU, one problem at a time stays in the cache, and updates only what a pick changes.
    costs, sources = _each(limits.costs, shape, "costs"), _each(limits.sources, shape, "sources")
    picks = np.full((len(scores), count), -1)
    if n > 0:
        for i, (rows, values) in enumerate(zip(vectors, scores)):
            allowance = Allowance(n, limits._replace(costs=costs[i], sources=sources[i]))
            own_rows, own_scores = as_floats(rows, "embeddings"), as_floats(values, "scores")
            own = rerank_one(own_rows, own_scores, request, allowance)
            picks[i, : len(own)] = own
    return torch.from_numpy(picks).reshape(*problems, count).to(vectors.device)


def _each(values: ArrayLike, shape: tuple[int, ...], name: str) -> Sequence[ArrayLike]:
    """A row of `values` for each problem."""
    count = int(np.prod(shape[:-1]))
    if values is None:
        return [None] * count
    if not isinstance(values, Tensor):
        values = np.asarray(values)
    if tuple(values.shape) not in (shape, shape[-1:]):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but scores has {shape}")
    return [values] * count if values.ndim == 1 else values.reshape(count, shape[-1])


def _mismatch(vectors: Array | Tensor, scores: Array | Tensor) -> ValueError:
    return ValueError(
        "embeddings must have a row for each entry of scores, as (..., n, d) and (..., n); "
        f"got shapes {tuple(vectors.shape)} and {tuple(scores.shape)}"
    )
