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
    """Choose results that are relevant and unlike each other, best first.

    Each choice maximizes (1 − diversity)·relevance + diversity·novelty among the results that still
    fit. Both are scaled to at most 1. Among equal scores, novelty and cost decide, and then
    position. It compiles nothing.

    Args:
        embeddings: of shape (n, d), or (..., n, d) for independent problems. Only their directions
            count.
        scores: the relevance of each, of shape (..., n). Larger is better, on any scale. −inf
            excludes a result, such as padding. None chooses by novelty alone.
        k: the most results to return. It may be None if there is a `budget` or `per_source`.
        diversity: from 0, which is the top k by score, to 1.
        method: "log_det" takes as novelty the gain in log det(I + 10·cosines). "coverage" takes the
            gain in Σᵢ max_{j∈S} cosineᵢⱼ over all the results, which favours typical ones and takes
            n² memory.
        costs: each result's cost, such as its tokens.
        budget: the most that the chosen results may cost together.
        sources: a label for each result, such as its document.
        per_source: the most results with one label: a number, or a dict in which a missing label
            has no cap.

    Returns:
        Positions, in the order of choice. One matrix gives a NumPy vector. A batch gives shape
        (..., k), on a tensor's own device, with −1 where a problem runs out of results.

    Raises:
        ValueError: the shapes do not match, an entry is NaN, or nothing limits the results.

    Examples:
        >>> import torch_boost as tb
        >>> tb.rerank([[1, 0], [1, 0.01], [0, 1], [-1, 0]], [0.9, 0.85, 0.7, 0.1], k=2)
        array([0, 2])

    Duplicates:
        A result whose cosine to a chosen one is above 0.99 is a duplicate. Unless `diversity` is 0,
        duplicates come after all other results, and get none of a `budget`.

    Under a budget:
        The best result that fits comes first. The rest are chosen by gain or by gain per cost,
        whichever is worth more. A result gives way to a cheaper one only if that has at least 0.8
        of its relevance, so short fragments cannot crowd out the answers.

    Scores that are masks:
        Scores such as −1e9 come last, and change nothing for the rest. They are known by a gap
        above them of at least 500, and of 500 times the size of the scores beyond it. If only the
        best score is beyond the gap, those below must also lie within a 500th of the gap of each
        other.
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
