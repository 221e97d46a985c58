"""Greedy for one list of results, in NumPy, so that nothing compiles."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._inputs import as_floats, integer, number, precision_of, refuse
from ..constraints.form import rounding_error
from ..constraints.partition import read_labels
from .constants import COPY, COPY_PENALTY, LEAST_RELEVANCE, MASK_GAP, MASKED, NOISE

Array = np.ndarray
_COPYS_VARIANCE = 1.01 + 1 / NOISE - (COPY / NOISE) ** 2 / (1 + 1 / NOISE)  # at most
_WHOLE_KERNEL_FROM = 1 / 12  # of the results; from so many picks on, one product is quicker


def rerank_one(
    vectors: Array,
    scores: Array,
    k: int | None,
    diversity: float,
    method: str,
    allowance: "Allowance",
) -> Array:
    relevance, has_masks = _relevance(scores)
    count = len(scores) if k is None else min(k, len(scores))
    if has_masks:  # padding may hold anything, and is nothing that the picks should resemble
        vectors = np.where(relevance[:, None] >= 0, vectors, 0)
    vectors, inverse = _with_inverse_lengths(vectors)
    if diversity == 0:  # by the scores themselves, as scaling could make near ones equal
        return _greedy(scores.astype(np.float64), None, count, allowance)[0]
    weight = max(1 - diversity, LEAST_RELEVANCE)
    relevance = (
        np.where(relevance < 0, relevance, relevance * weight) if has_masks else relevance * weight
    )

    def run(base: Array, priority: Array | None = None) -> tuple[Array, float]:
        novelty = METHODS[method](
            vectors, inverse, count if allowance.costs is None else 1, diversity
        )
        return _greedy(base, novelty, count, allowance, priority)

    picks, total = run(relevance)
    if allowance.costs is None:
        return picks
    cheap, cheap_total = run(relevance, 1 / allowance.costs.clip(1e-300, 1e300))
    if cheap_total <= total:
        return picks
    return run(np.where(np.isin(np.arange(len(scores)), cheap), relevance, -np.inf))[
        0
    ]  # best first


def _relevance(scores: Array) -> tuple[Array, bool]:
    """From 0 to 1, and whether some scores are masks, such as −1e9, which do not set that scale."""
    values = scores.astype(np.float64)
    high, low = float(values.max()), float(values.min())
    if not high < np.inf:
        refuse(~(values < np.inf), "scores", "NaN or +inf")
    if high - low <= MASK_GAP * max(abs(high), 1) < np.inf:
        return (values - low) / (high - low or 1), False
    relevance, ranked = (
        np.where(values > -np.inf, MASKED, -np.inf),
        np.sort(values[values > -np.inf])[::-1],
    )
    if len(ranked):
        sizes = np.maximum(np.abs(ranked[:-1]), max(abs(high), 1))
        is_cliff = (-np.diff(ranked / MASK_GAP) > sizes) & (ranked[:-1] < high)
        low = ranked[np.r_[is_cliff, True].argmax()]
        relevance[values >= low] = (values[values >= low] - low) / (high - low or 1)
    return relevance, True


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


class Allowance:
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


class Novelty(NamedTuple):
    gains: Callable[[int], Array]  # each result's, when told of the last pick (−1 at first)
    is_copy: Callable[[int, list[int]], bool]  # whether a result is one of any of these picks


def _greedy(
    relevance: Array,
    novelty: Novelty | None,
    count: int,
    allowance: Allowance,
    priority: Array | None = None,
) -> tuple[Array, float]:
    picks: list[int] = []
    base, left, caps = relevance.copy(), allowance.budget, allowance.caps.copy()
    costs, sources, copies, total, item = allowance.costs, allowance.sources, set(), 0.0, -1
    for _ in range(count):
        if costs is not None:
            base[costs > left] = -np.inf
        if sources is not None:
            base[caps[sources] <= 0] = -np.inf
        gains = base if novelty is None else base + novelty.gains(item)
        if costs is not None and not picks:
            ranks = base  # no number of cheap results makes up for the best one
        else:
            ranks = gains if priority is None else np.where(gains < 0, gains, gains * priority)
        item = int(ranks.argmax())
        while (
            novelty and base[item] > -np.inf and item not in copies and novelty.is_copy(item, picks)
        ):
            copies.add(item)
            base[item] -= COPY_PENALTY if costs is None else np.inf
            ranks[item] -= COPY_PENALTY if costs is None else np.inf
            item = int(ranks.argmax())
        if base[item] == -np.inf:
            break
        picks.append(item)
        total, base[item] = total + max(gains.item(item), 0), -np.inf
        if costs is not None:
            left -= costs[item]
        if sources is not None:
            caps[sources[item]] -= 1
    return np.array(picks, np.int64), total


def _log_det(vectors: Array, inverse: Array, count: int, weight: float) -> Novelty:
    """An incremental Cholesky factor of I + cosines / noise."""
    n, dtype = len(vectors), vectors.dtype
    factor, size, gains = np.empty((min(count, 128), n), dtype), 0, np.empty(n, dtype)
    variances, unit = (1 + (inverse > 0) / NOISE).astype(dtype), weight / math.log1p(1 / NOISE)

    kernel = None
    if count > max(_WHOLE_KERNEL_FROM * n, 32) and n <= 4096:
        units = vectors * (inverse * NOISE**-0.5)[:, None]
        kernel = units @ units.T

    def novelty(item: int) -> Array:
        nonlocal factor, size
        if item >= 0:
            factor = factor if size < len(factor) else np.concatenate([factor, factor])
            if kernel is None:
                row = np.dot(vectors, vectors[item] * (inverse.item(item) / NOISE), factor[size])
                row *= inverse
            else:
                row = np.positive(kernel[item], factor[size])
            row -= np.dot(factor[:size, item], factor[:size])
            row *= variances.item(item) ** -0.5
            np.subtract(variances, row * row, variances)
            np.maximum(variances, 1.0, out=variances)
            size += 1
        return np.multiply(np.log(variances, gains), unit, gains)

    def is_copy(item: int, picks: list[int]) -> bool:
        if variances.item(item) > _COPYS_VARIANCE or not picks:
            return False
        return (vectors[picks] @ vectors[item] * inverse[picks]).max() * inverse[item] > COPY

    return Novelty(novelty, is_copy)


def _coverage(vectors: Array, inverse: Array, count: int, weight: float) -> Novelty:
    units = vectors * inverse[:, None]
    cosines, served = units @ units.T, np.zeros(len(units), units.dtype)
    gains = np.maximum(cosines, 0, out=cosines).sum(0).astype(np.float64)
    unit, ones = weight / (gains.max() or 1), np.ones(len(units), units.dtype)

    def novelty(item: int) -> Array:
        if item >= 0:  # only the results that the pick serves better change any gain
            (rows,) = (cosines[item] > served).nonzero()
            before, after, block = served[rows], cosines[item, rows], cosines.take(rows, 0)
            np.maximum(block, before[:, None], out=block)
            np.minimum(block, after[:, None], out=block)
            np.subtract(gains, ones[: len(rows)] @ block - before.sum(), gains)
            served[rows] = after
        return gains * unit

    return Novelty(novelty, lambda item, picks: served.item(item) > COPY)


METHODS = {"log_det": _log_det, "coverage": _coverage}
