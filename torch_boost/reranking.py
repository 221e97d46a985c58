"""Rerank retrieved results for diversity. It is greedy in NumPy, so nothing compiles."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._inputs import as_floats, integer, number, precision_of, refuse
from ._labels import aligned, first_labels, labels_of
from .constraints.form import rounding_error
from .constraints.partition import read_labels

Array = np.ndarray
_FAR_BELOW = 1e4  # times the range of the best quarter of the scores
_NOISE = 0.1  # the kernel is the cosine over this, so that a near copy adds little


def rerank(
    embeddings: Any,
    scores: Any,
    k: int | None = None,
    diversity: float = 0.5,
    *,
    method: str = "log_det",
    costs: Any = None,
    budget: float | None = None,
    sources: Any = None,
    per_source: Any = None,
) -> Array:
    """Return the positions of relevant results that are unlike each other, best first.

    Each pick maximizes (1 − diversity)·relevance + diversity·novelty among those that still fit.
    Relevance is the score, scaled to run from 0 to 1, and novelty is 1 at most.

    Args:
        embeddings: (results) × (dimensions), NumPy or torch. Only their directions count.
        scores: the relevance of each; larger is better, on any scale. −inf excludes a result.
        k: the most results to return. It may be None if there is a `budget` or `per_source`.
        diversity: from 0, which is the top k by score, to 1.
        method: "log_det" takes as novelty the gain in log det(I + 10·cosines); "coverage" takes
            the gain in Σᵢ max_{j∈S} cosineᵢⱼ over all the results, which favours typical ones.
        costs, budget: each result's cost, such as its tokens, and the most that the picks may
            cost together. Unless `diversity` is 0, picking by gain per cost is tried as well.
        sources, per_source: a label for each result, and the most picks with one label: a number,
            or a dict in which a missing label has no cap.

    >>> rerank([[1, 0], [1, 0.01], [0, 1], [-1, 0]], [0.9, 0.85, 0.7, 0.1], k=2)
    array([0, 2])
    """
    labels = first_labels(labels_of(embeddings), labels_of(scores))
    vectors = as_floats(embeddings, "embeddings")
    worth = as_floats(aligned(scores, labels, "scores"), "scores")
    if worth.ndim == 2 and 1 in worth.shape:  # as from embeddings @ query.T
        worth = worth.ravel()
    n = len(worth) if worth.ndim == 1 else -1
    if n < 0 or len(vectors) != n or (vectors.ndim != 2 and n):
        raise ValueError(
            "embeddings must be a matrix with a row for each entry of the vector scores, "
            f"got shapes {vectors.shape} and {worth.shape}"
        )
    if not 0 <= number(diversity, "diversity") <= 1:
        raise ValueError(f"diversity must be in [0, 1], got {diversity}")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {[*_METHODS]}, got {method!r}")
    if k is None and budget is None and per_source is None:
        raise ValueError("k is needed, unless budget or per_source limits the results")
    count = n if k is None else min(integer(k, "k", at_least=0), n)
    if n == 0:
        return np.zeros(0, np.int64)
    costs, sources = aligned(costs, labels, "costs"), aligned(sources, labels, "sources")
    room, relevance = _Room(n, costs, budget, sources, per_source), _relevance(worth)
    vectors, inverse = _with_inverse_lengths(vectors)
    if diversity == 0:  # by the scores themselves, as scaling could make near ones equal
        return _greedy(worth.astype(np.float64), None, count, room, None)[0]
    relevance *= max(1 - diversity, 1e-6)  # a little is kept at diversity=1, to break ties

    def run(priority: Array | None) -> tuple[Array, float]:
        novelty = _METHODS[method](vectors, inverse, count, float(diversity))
        return _greedy(relevance, novelty, count, room, priority)

    if room.costs is None:
        return run(None)[0]
    return max(run(None), run(1 / room.costs.clip(1e-300, 1e300)), key=lambda pair: pair[1])[0]


def _relevance(scores: Array) -> Array:
    """From 0 to 1. A score far below the rest, such as a mask of −1e9, does not set the scale."""
    ranked = np.sort(scores).astype(np.float64)
    if not ranked[-1] < np.inf:
        refuse(~(scores < np.inf), "scores", "NaN or +inf")
    high, usual = ranked.item(-1), ranked.item(-1 - len(ranked) // 4)
    floor = high - _FAR_BELOW * (high - usual) if high > usual > -np.inf else -np.inf
    low = ranked.item(ranked[:-1].searchsorted(floor, "right"))
    if low == ranked.item(0) > -np.inf:
        return (scores.astype(np.float64) - low) / (high - low or 1)
    relevance, is_kept = np.where(scores > -np.inf, 0.0, -np.inf), scores > low
    relevance[is_kept] = (scores[is_kept].astype(np.float64) - low) / (high - low or 1)
    return relevance


def _with_inverse_lengths(vectors: Array) -> tuple[Array, Array]:
    """The rows, rescaled where their squares would leave the dtype's range. 0 has the inverse 0."""
    vectors = vectors if vectors.itemsize >= 4 else vectors.astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.vecdot(vectors, vectors)
    if squares.min() > 1e-30 and squares.max() < 1e30:
        return vectors, squares**-0.5
    refuse(~np.isfinite(vectors), "embeddings", "NaN or inf")
    sizes = np.abs(vectors).max(axis=1, keepdims=True, initial=0)
    vectors = vectors / np.where(sizes > 0, sizes, 1)
    return vectors, np.vecdot(vectors, vectors).clip(1) ** -0.5 * (sizes[:, 0] > 0)


class _Room:
    """The budget and the caps."""

    def __init__(self, n: int, costs: Any, budget: Any, sources: Any, per_source: Any) -> None:
        if (costs is None) != (budget is None) or (sources is None) != (per_source is None):
            raise ValueError(
                "costs and budget must be given together, as must sources and per_source"
            )
        self.costs: Array | None = None
        self.sources: Array | None = None
        self.budget, self.caps = math.inf, np.zeros(0)
        if costs is not None:
            values = as_floats(costs, "costs").astype(np.float64)
            refuse(~(values >= 0), "costs", "a negative value or NaN")
            self.costs = values - rounding_error(
                np.where(values < np.inf, values, 0), precision_of(costs)
            )
            self.budget = number(budget, "budget", at_least=0)
            self.budget += float(rounding_error(np.array(self.budget), precision_of(budget)))
        if sources is not None:
            names, self.sources = read_labels(sources, "sources")
            caps = [
                per_source.get(name, n) if hasattr(per_source, "keys") else per_source
                for name in names
            ]
            self.caps = np.array([integer(cap, "per_source", at_least=0) for cap in caps])
        for name, column in (("costs", self.costs), ("sources", self.sources)):
            if column is not None and column.shape != (n,):
                raise ValueError(f"{name} has shape {column.shape}, but there are {n} results")


Novelty = Callable[[int], Array]  # told of the last pick (−1 at first), it gives each result's gain


def _greedy(
    relevance: Array, novelty: Novelty | None, count: int, room: _Room, priority: Array | None
) -> tuple[Array, float]:
    picks, total, item = [], 0.0, -1
    base, left, caps = relevance.copy(), room.budget, room.caps.copy()
    for _ in range(count):
        if room.costs is not None:
            base[room.costs > left] = -np.inf
        if room.sources is not None:
            base[caps[room.sources] <= 0] = -np.inf
        gains = base if novelty is None else base + novelty(item)
        item = int(
            (gains if priority is None else np.where(base < 0, -1, gains * priority)).argmax()
        )
        if base[item] == -np.inf:
            break
        picks.append(item)
        total, base[item] = total + gains[item], -np.inf
        if room.costs is not None:
            left -= room.costs[item]
        if room.sources is not None:
            caps[room.sources[item]] -= 1
    return np.array(picks, np.int64), total


def _log_det(vectors: Array, inverse: Array, count: int, weight: float) -> Novelty:
    """An incremental Cholesky factor of I + cosines / noise."""
    n, dtype = len(vectors), vectors.dtype
    factor, size, gains = np.empty((min(count, 32), n), dtype), 0, np.empty(n, dtype)
    variances, unit = (1 + (inverse > 0) / _NOISE).astype(dtype), weight / math.log1p(1 / _NOISE)

    def novelty(item: int) -> Array:
        nonlocal factor, size
        if item >= 0:
            factor = factor if size < len(factor) else np.concatenate([factor, factor])
            row = np.dot(vectors, vectors[item] * (inverse.item(item) / _NOISE), factor[size])
            row *= inverse
            row -= np.dot(factor[:size, item], factor[:size])
            row *= variances.item(item) ** -0.5
            np.subtract(variances, row * row, variances)
            np.maximum(variances, 1.0, out=variances)
            size += 1
        return np.multiply(np.log(variances, gains), unit, gains)

    return novelty


def _coverage(vectors: Array, inverse: Array, count: int, weight: float) -> Novelty:
    units = vectors * inverse[:, None]
    cosines, served = np.maximum(units @ units.T, 0), np.zeros(len(units), units.dtype)
    gains = cosines.sum(0, dtype=np.float64)
    unit = weight / (gains.max() or 1)

    def novelty(item: int) -> Array:
        if item >= 0:
            rows = np.flatnonzero(cosines[item] > served)
            before, served[rows] = served[rows, None], cosines[item, rows]
            gains[:] -= np.maximum(np.minimum(cosines[rows], served[rows, None]) - before, 0).sum(0)
        return np.maximum(gains, 0) * unit

    return novelty


_METHODS = {"log_det": _log_det, "coverage": _coverage}
