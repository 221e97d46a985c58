"""`rerank`: its arguments, and the routine for each kind of input."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import as_floats, as_tensor, integer, like, number
from .._labels import aligned, first_labels, labels_of
from . import on_device
from .single import METHODS, Allowance, rerank_one


def rerank(
    embeddings: Any,
    scores: Any = None,
    k: int | None = None,
    diversity: float = 0.5,
    *,
    method: str = "log_det",
    costs: Any = None,
    budget: float | None = None,
    sources: Any = None,
    per_source: Any = None,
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
            cost together. The best result that fits comes first, and none is spent on copies.
        sources, per_source: a label for each result, and the most picks with one label: a number,
            or a dict in which a missing label has no cap.

    >>> rerank([[1, 0], [1, 0.01], [0, 1], [-1, 0]], [0.9, 0.85, 0.7, 0.1], k=2)
    array([0, 2])
    """
    if not 0 <= (diversity := number(diversity, "diversity")) <= 1:
        raise ValueError(f"diversity must be in [0, 1], got {diversity}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {[*METHODS]}, got {method!r}")
    if k is None and budget is None and per_source is None:
        raise ValueError("k is needed, unless budget or per_source limits the results")
    k = None if k is None else integer(k, "k", at_least=0)
    diversity, limits = 1.0 if scores is None else diversity, (costs, budget, sources, per_source)
    if isinstance(embeddings, Tensor) and embeddings.ndim > 2:
        return _batch(embeddings, scores, k, diversity, method, limits)
    labels = first_labels(labels_of(embeddings), labels_of(scores))
    vectors = as_floats(embeddings, "embeddings")
    if vectors.ndim > 2:
        return _batch(
            torch.tensor(vectors, device="cpu"), scores, k, diversity, method, limits
        ).numpy()
    scores = np.zeros(vectors.shape[:1]) if scores is None else aligned(scores, labels, "scores")
    worth = as_floats(scores, "scores")
    if worth.ndim == 2 and 1 in worth.shape:  # as from embeddings @ query.T
        worth = worth.ravel()
    if worth.ndim != 1 or vectors.shape[:1] != worth.shape or (vectors.ndim != 2 and len(worth)):
        raise _mismatch(vectors, worth)
    if not len(worth):
        return np.zeros(0, np.int64)
    costs, sources = aligned(costs, labels, "costs"), aligned(sources, labels, "sources")
    allowance = Allowance(len(worth), costs, budget, sources, per_source)
    return rerank_one(vectors, worth, k, diversity, method, allowance)


def _batch(
    embeddings: Tensor, scores: Any, k: int | None, diversity: float, method: str, limits: Any
) -> Tensor:
    vectors = as_tensor(embeddings, "embeddings").detach()
    worth = vectors.new_zeros(vectors.shape[:-1]) if scores is None else as_tensor(scores, "scores")
    if worth.shape != vectors.shape[:-1]:
        raise _mismatch(vectors, worth)
    *problems, n = worth.shape
    count, (costs, budget, sources, per_source) = n if k is None else min(k, n), limits
    vectors, worth = vectors.flatten(end_dim=-3), worth.detach().flatten(end_dim=-2)
    if not vectors.is_cpu and worth.numel() and all(limit is None for limit in limits):
        vectors = vectors.to(torch.promote_types(vectors.dtype, torch.float32))
        found = on_device.rerank_all(vectors, like(worth, vectors), count, diversity, method)
        return found.reshape(*problems, count)
    # On the CPU, one problem at a time stays in the cache, and updates only what a pick changes.
    picks = np.full((len(worth), count), -1)
    columns = [
        _each(values, (*problems, n), name)
        for name, values in (("costs", costs), ("sources", sources))
    ]
    for row, rows, values, own_costs, own_sources in (
        zip(picks, vectors, worth, *columns) if n else ()
    ):
        allowance = Allowance(n, own_costs, budget, own_sources, per_source)
        given = as_floats(rows, "embeddings"), as_floats(values, "scores")
        own = rerank_one(*given, count, diversity, method, allowance)
        row[: len(own)] = own
    return torch.from_numpy(picks).reshape(*problems, count).to(vectors.device)


def _each(values: Any, shape: tuple[int, ...], name: str) -> Any:
    """A row of `values` for each problem."""
    count = int(np.prod(shape[:-1]))
    if values is None:
        return [None] * count
    is_tensor = isinstance(values, Tensor)
    values = values if is_tensor else np.asarray(values)
    if tuple(values.shape) not in (shape, shape[-1:]):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but scores has {shape}")
    return [values] * count if values.ndim == 1 else values.reshape(count, shape[-1])


def _mismatch(vectors: Any, scores: Any) -> ValueError:
    return ValueError(
        "embeddings must have a row for each entry of scores, as (..., n, d) and (..., n); "
        f"got shapes {tuple(vectors.shape)} and {tuple(scores.shape)}"
    )
