"""The greedy of `single`, for a batch in torch operations. Its loop reads nothing back."""

import math

import torch
from torch import Tensor

from .._support.arrays import quotient
from .._support.torch_modes import in_full_precision
from ..distances.metrics import unit_rows
from .objective import COPY, COPY_PENALTY, LEAST_RELEVANCE, MASK_GAP, MASKED, NOISE
from .single import Request


def rerank_all(vectors: Tensor, scores: Tensor, request: Request) -> Tensor:
    """(problems, n, d) and (problems, n) give (problems, picks)."""
    count = request.most_picks(scores.shape[1])
    vectors = vectors.where((scores != -torch.inf)[..., None], 0)
    is_valid = (scores < torch.inf).all() & vectors.isfinite().all()
    if not is_valid:
        raise ValueError("embeddings has NaN or inf, or scores has NaN or +inf")
    if request.diversity == 0:
        ranked, order = scores.sort(descending=True, stable=True)
        return order.where(ranked > -torch.inf, -1)[:, :count]
    relevance = _relevance(scores).to(vectors.dtype)
    is_masked = relevance < 0
    units = unit_rows(vectors * ~is_masked[..., None])
    worth = relevance.where(is_masked, relevance * max(1 - request.diversity, LEAST_RELEVANCE))
    with in_full_precision(units.device):
        kind = _Coverage if request.method == "coverage" else _LogDet
        return _greedy(units, worth, count, kind(units, count, request.diversity))


class _LogDet:
    def __init__(self, units: Tensor, count: int, weight: float) -> None:
        self._factor = units.new_zeros(len(units), count, units.shape[1])
        self._size = 0
        self._variances = 1 + units.any(-1).to(units) / NOISE
        self._unit = weight / math.log1p(1 / NOISE)

    def gains(self, closest: Tensor) -> Tensor:
        return self._variances.log() * self._unit

    def add(self, item: Tensor, cosines: Tensor) -> None:
        """One more row of the Cholesky factor of I + cosines / noise."""
        earlier = self._factor[:, : self._size]
        row = cosines / NOISE - (earlier.take_along_dim(item[..., None], 2) * earlier).sum(1)
        row = row * self._variances.gather(1, item).rsqrt()
        self._factor[:, self._size] = row
        self._variances = (self._variances - row * row).clamp_min_(1)
        self._size += 1


class _Coverage:
    def __init__(self, units: Tensor, count: int, weight: float) -> None:
        self._cosines = (units @ units.mT).clamp_min_(0)
        most = self._cosines.sum(2).amax(1, keepdim=True)
        self._unit = quotient(units.new_full((), weight), most)

    def gains(self, closest: Tensor) -> Tensor:
        return (self._cosines - closest[:, None]).clamp_min_(0).sum(2) * self._unit

    def add(self, item: Tensor, cosines: Tensor) -> None:
        """`closest` is all the state that it needs."""


def _greedy(units: Tensor, worth: Tensor, count: int, novelty: _LogDet | _Coverage) -> Tensor:
    picks = worth.new_empty(len(worth), count, dtype=torch.int64)
    closest = torch.zeros_like(worth)  # each result's greatest cosine to a pick
    for size in range(count):
        gains = worth + novelty.gains(closest) - COPY_PENALTY * (closest > COPY)
        gain, item = gains.max(1, keepdim=True)
        picks[:, size : size + 1] = item.where(gain > -torch.inf, -1)
        cosines = (units.take_along_dim(item[..., None], 1) @ units.mT)[:, 0]
        worth = worth.scatter(1, item, -torch.inf)
        closest = closest.maximum(cosines)
        novelty.add(item, cosines)
    return picks


def _relevance(scores: Tensor) -> Tensor:
    """`objective.relevance_of`, for each row."""
    ranked = scores.sort(descending=True).values
    high = ranked[:, :1]
    below = torch.cat([ranked[:, 1:], high - torch.inf], 1)  # the next score, or −inf
    is_cliff = ranked - below > MASK_GAP * ranked.abs().maximum(high.abs()).clamp_min(1)
    is_cliff |= below == -torch.inf

    def best_of(is_eligible: Tensor) -> Tensor:
        return ranked.where(is_eligible, -torch.inf).amax(1, keepdim=True)

    second, last = best_of(ranked < high), best_of(is_cliff & (ranked < high))
    lie_together = (high - second > MASK_GAP * (second - last)) | (second == -torch.inf)
    low = best_of(is_cliff & ((ranked < high) | lie_together))
    relevance = quotient(scores - low, high - low).where(scores >= low, MASKED)
    return relevance.where(scores > -torch.inf, -torch.inf)
