"""The greedy of `single`, for a batch in torch operations. Its loop reads nothing back."""

import math

import torch
from torch import Tensor

from .._inputs import quotient, without_autocast
from .constants import COPY, COPY_PENALTY, LEAST_RELEVANCE, MASK_GAP, MASKED, NOISE


def rerank_all(
    vectors: Tensor, scores: Tensor, count: int, diversity: float, method: str
) -> Tensor:
    """(problems, n, d) and (problems, n) give (problems, count)."""
    vectors = vectors.where((scores != -torch.inf)[..., None], 0)
    if not (scores < torch.inf).all() & vectors.isfinite().all():
        raise ValueError("embeddings has NaN or inf, or scores has NaN or +inf")
    if diversity == 0:
        ranked, order = scores.sort(descending=True, stable=True)
        return order.where(ranked > -torch.inf, -1)[:, :count]
    base = _relevance(scores)
    vectors = quotient(vectors, vectors.abs().amax(-1, keepdim=True)) * (base >= 0)[..., None]
    units = quotient(vectors, vectors.norm(dim=-1, keepdim=True))
    base = base.where(base < 0, base * max(1 - diversity, LEAST_RELEVANCE))
    with without_autocast(units.device):
        return _greedy(units, base, count, diversity, method == "coverage")


def _greedy(units: Tensor, base: Tensor, count: int, weight: float, covers: bool) -> Tensor:
    picks, closest = base.new_empty(len(base), count, dtype=torch.int64), torch.zeros_like(base)
    if covers:
        cosines = (units @ units.mT).clamp_min_(0)
        unit = quotient(base.new_full((), weight), cosines.sum(2).amax(1, keepdim=True))
    else:
        factor = base.new_zeros(len(base), count, base.shape[1])
        variances = 1 + units.any(-1).to(base) / NOISE
    for size in range(count):
        if covers:
            novelty = (cosines - closest[:, None]).clamp_min_(0).sum(2) * unit
        else:
            novelty = variances.log() * (weight / math.log1p(1 / NOISE))
        gain, item = (base + novelty - COPY_PENALTY * (closest > COPY)).max(1, keepdim=True)
        picks[:, size : size + 1] = item.where(gain > -torch.inf, -1)
        row = (units.take_along_dim(item[..., None], 1) @ units.mT)[:, 0]
        base, closest = base.scatter(1, item, -torch.inf), closest.maximum(row)
        if not covers:  # one more row of the Cholesky factor of I + cosines / noise
            known = factor[:, :size]
            row = row / NOISE - (known.take_along_dim(item[..., None], 2) * known).sum(1)
            factor[:, size] = row = row * variances.gather(1, item).rsqrt()
            variances = (variances - row * row).clamp_min_(1)
    return picks


def _relevance(scores: Tensor) -> Tensor:
    ranked = scores.sort(descending=True).values
    high, below = ranked[:, :1], torch.cat([ranked[:, 1:], ranked[:, :1] - torch.inf], 1)
    is_cliff = ranked - below > MASK_GAP * ranked.abs().maximum(high.abs()).clamp_min(1)
    is_last = (is_cliff & (ranked < high)) | (below == -torch.inf)
    low = ranked.where(is_last, -torch.inf).amax(1, keepdim=True)
    relevance = quotient(scores - low, high - low).where(scores >= low, MASKED)
    return relevance.where(scores > -torch.inf, -torch.inf)
