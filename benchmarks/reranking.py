"""`rerank` beside pyversity, and beside plain loops over a batch.

python benchmarks/reranking.py DATA [speed quality batches]
"""

from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch
from pretrained import Encoder
from pyversity import diversify
from report import duration, repeated, run_parts, table
from torch import Tensor

import torch_boost as tb


def speed(data: Path) -> None:
    rng, rows = np.random.default_rng(0), []
    for n, k in ((100, 10), (1000, 20)):
        for width in (64, 384, 1536):
            given = rng.standard_normal((n, width), np.float32), rng.random(n), k
            turns = [
                [repeated(partial(way, *given), 30)[1] for way in (tb.rerank, diversify)]
                for _ in range(10)
            ]
            ours, peer = np.median(turns, axis=0)
            rows.append([f"{k} of {n:,}", width, duration(ours), f"{ours / peer:.2f}"])
    table(["Results", "Dimensions", "Time", "Time / pyversity's"], rows)


def quality(data: Path, k: int = 10) -> None:
    """Every tenth text asks for its 50 nearest others, and those are stored once or twice."""
    texts, intents = datasets.banking(data)
    vectors = Encoder().eval().encode(texts).numpy()

    def peer(*given: Any, **options: Any) -> np.ndarray:
        return diversify(*given, **options).indices

    ways = {
        "Top k": partial(tb.rerank, diversity=0),
        "`rerank`": tb.rerank,
        '`rerank`, `"coverage"`': partial(tb.rerank, method="coverage"),
        "pyversity": peer,
        "pyversity, MMR": partial(peer, strategy="mmr"),
    }

    def judge(way: Any, query: int, copies: int) -> list[float]:
        hits = np.repeat(np.argsort(-vectors @ vectors[query])[1:51], copies)
        picks = hits[way(vectors[hits], vectors[hits] @ vectors[query], k)]
        cosines = (vectors[picks] @ vectors[picks].T)[np.triu_indices(k, 1)]
        return [np.mean(intents[picks] == intents[query]), 1 - cosines.mean(), len(set(picks)) < k]

    rows = []
    for name, way in ways.items():
        once, twice = (
            np.mean([judge(way, q, c) for q in range(0, len(texts), 10)], 0) for c in (1, 2)
        )
        rows.append([name, *(f"{value:.3f}" for value in (*once[:2], *twice))])
    header = [
        "Precision",
        "Diversity",
        "Stored twice: precision",
        "Diversity",
        "Queries with a copy",
    ]
    table(["10 of 50 hits", *header], rows)


def cosines_of(tokens: Tensor) -> Tensor:
    units = torch.nn.functional.normalize(tokens, dim=-1)
    return units @ units.mT


def plain_coverage(tokens: Tensor, k: int) -> Tensor:
    cosines, each, picks = cosines_of(tokens).clamp_min_(0), torch.arange(len(tokens)), []
    served, scratch = torch.zeros(tokens.shape[:2]), torch.empty_like(cosines)
    for _ in range(k):
        picks.append(torch.maximum(cosines, served[:, None], out=scratch).sum(2).argmax(1))
        served = served.maximum(cosines[each, picks[-1]])
    return torch.stack(picks, 1)


def plain_log_det(tokens: Tensor, k: int) -> Tensor:
    kernel, each, picks = cosines_of(tokens).mul_(10), torch.arange(len(tokens)), []
    variances, factor = (
        torch.full(tokens.shape[:2], 11.0),
        torch.zeros(len(tokens), k, tokens.shape[1]),
    )
    for size in range(k):
        picks.append(item := variances.argmax(1))
        row = kernel[each, item] - (factor[each, None, :size, item] @ factor[:, :size])[:, 0]
        factor[:, size] = row = row * variances[each, item, None].rsqrt()
        variances -= row * row
        variances[each, item] = -1
    return torch.stack(picks, 1)


def worth(method: str, tokens: Tensor, picks: Tensor) -> float:
    rows = cosines_of(tokens).take_along_dim(picks[..., None], 1)
    if method == "coverage":
        return rows.amax(1).clamp_min(0).sum().item()
    return (
        (torch.eye(picks.shape[1]) + 10 * rows.take_along_dim(picks[:, None], 2))
        .logdet()
        .sum()
        .item()
    )


def batches(data: Path, k: int = 64) -> None:
    torch.manual_seed(0)
    rows = []
    for width in (128, 1024):
        tokens = torch.randn(8, 40, width)[:, torch.randint(40, (576,))] + torch.randn(
            8, 576, width
        )
        for method, plain in (("coverage", plain_coverage), ("log_det", plain_log_det)):
            picks, spent = repeated(partial(tb.rerank, tokens, k=k, method=method), 15)
            theirs, peer = repeated(partial(plain, tokens, k), 15)
            value = worth(method, tokens, picks) / worth(method, tokens, theirs)
            rows.append(
                [f'`"{method}"`', width, duration(spent), f"{spent / peer:.2f}", f"{value:.4f}"]
            )
    table(
        ["64 of 576, in batches of 8", "Dimensions", "Time", "Time / the loop's", "Value / its"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, [speed, quality, batches])
