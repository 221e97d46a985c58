"""Few picks of many rows, with no n × n matrix and no neighbour search over all rows.

Under squared distances a cluster's best representative is the row nearest its mean. So the
candidates are the rows nearest the centres of k-means at several resolutions, `select` chooses
among those for a sample, and passes over all rows improve its choice and that of k-means itself.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._distributed import OneRank
from .._progress import begin_stage
from ..discrete import select
from ..objectives import FacilityLocation
from ..objectives.matrix import Adopted
from . import kmeans
from .distances import between, nearest, take
from .limits import Limits
from .refinement import refine
from .result import serve
from .sample import Sample, draw
from .search import EXACT_UP_TO, Index
from .source import Picks, Source
from .tags import Tags

Array = np.ndarray
_CANDIDATES = 2_700
_ROWS_PER_CENTRE = 256  # in the sample
_SERVERS_KEPT = 6  # a sparse row keeps enough candidates to hold about this many picks


def select_sampled(
    source: Source, limits: Limits, effort: float, rng: np.random.Generator
) -> Picks:
    count, metric = min(limits.expected_count(source.tags), source.n), source.space.metric
    seed, shares = int(rng.integers(2**31)), limits.shares()
    begin_stage("clustering", 0.45)
    drawn = draw(source, max(_ROWS_PER_CENTRE * count, 20_000), shares, rng)
    sample, strata = Sample.of(drawn), source.tags.strata()
    found, by_kmeans = [], None
    if len(strata) > 1:
        found = _within_strata(source, strata, limits, count, rng)
    if limits.quotas is None or len(strata) == 1:
        few = sample.thinned(max(40 * count, 10_000), shares, rng)
        centres, near = _clustered(sample, few, count, seed, rng)
        by_kmeans = _nearest_rows(source, centres)
        found += [by_kmeans, np.searchsorted(source.positions, few.positions[near])]
    begin_stage("picking", 0.75)
    at = np.unique(np.concatenate(found))
    candidates, served = (
        Sample.of(source.part(at)),
        sample.thinned(max(100 * count, 20_000), shares, rng),
    )
    # With few picks an exchange moves many rows, so the search needs more work for as many moves.
    effort *= min(max(15 / count, 0.5), 1.5)
    finalists = [at[choose(served, candidates, limits, count, metric, effort, seed)]]
    is_plain = limits.quotas is None and not limits.has_costs and metric != "rbf"
    if by_kmeans is not None and is_plain and limits.total:
        own = np.unique(by_kmeans)  # several centres may have the same nearest row
        finalists.append(np.r_[own, np.setdiff1d(finalists[0], own)][:count])
    begin_stage("refining", 0.9)

    def error(picks: Picks) -> float:
        distances = serve(source, source.placed(picks.raw), picks.tags.classes)[1]
        return float((source.tags.weights * distances).sum())

    refined = [refine(source, source.picks(at), 3, OneRank()) for at in finalists]
    return min(refined, key=error) if len(refined) > 1 else refined[0]


def choose(
    served: Sample,
    candidates: Sample,
    limits: Limits,
    count: int,
    metric: str,
    effort: float,
    seed: int,
) -> Array:
    """The places of about `count` candidates that serve the sample best, by `select`."""
    shape, kept = (len(served), len(candidates)), _SERVERS_KEPT * len(candidates) // count + 2
    is_sparse = metric != "rbf" and 8 * kept < shape[1] and shape[0] * shape[1] > 2**22
    build = _sparse_similarity if is_sparse else _dense_similarity
    objective = FacilityLocation(build(served, candidates, metric, kept), served.tags.weights)
    constraint = limits.on(candidates.tags)
    return select(objective, constraint, effort=effort, seed=seed, progress=False).indices


def _sparse_similarity(served: Sample, candidates: Sample, metric: str, kept: int) -> sp.csr_array:
    index = Index(candidates.points, candidates.tags.classes, metric, EXACT_UP_TO)
    owners, least = index.search(served.points, served.tags.classes, kept)
    tops = np.where(least < np.inf, least, 0).max(axis=1).astype(np.float64)
    # Among near copies a row's own farthest candidate is no measure of what it has to lose.
    tops = np.minimum(np.maximum(tops, np.quantile(tops, 0.95)), served.floors)
    entries = (tops[:, None] - least).clip(0).ravel(), owners.clip(0).ravel()
    return sp.csr_array(
        (*entries, np.arange(len(served) + 1) * kept), (len(served), len(candidates))
    )


def _dense_similarity(served: Sample, candidates: Sample, metric: str, kept: int) -> Adopted:
    matrix, weights = (
        between(served.points, candidates.points, metric),
        served.tags.weights + 1e-300,
    )
    mean = kmeans.means(served.points, weights, np.zeros(len(served), np.int64), served.points[:1])
    unit = 2 * np.average(kmeans.assign(served.points, mean)[1], weights=weights) or 1.0
    for first in range(0, len(matrix), 1024):
        block, part = matrix[first : first + 1024], slice(first, first + 1024)
        floors = served.floors[part, None]
        if metric == "rbf":
            block[:] = (np.exp(-block / unit) - np.exp(-floors / unit)).clip(0)
        else:  # a ceiling set by one far outlier would round the near distances away
            usual = np.median(block[:, :: max(block.shape[1] // 15, 1)], axis=1, keepdims=True)
            top = block.max(axis=1, keepdims=True)
            top = np.minimum(np.minimum(top, np.maximum(1e3 * usual, 1e-4 * top)), floors)
            np.subtract(top.astype(block.dtype), block, out=block).clip(0, out=block)
        if candidates.tags.classes.any() or served.tags.classes.any():
            block *= served.tags.classes[part, None] == candidates.tags.classes
    return Adopted(torch.from_numpy(matrix))


def _clustered(
    sample: Sample, few: Sample, count: int, seed: int, rng: np.random.Generator
) -> tuple[Tensor, Array]:
    """The centres of k-means, and the places in `few` of rows near them and near finer centres."""
    points, weights = few.points, few.tags.weights
    fine = kmeans.centres(points, weights, 3 * count + 30, rng)
    ones = np.ones(len(fine))
    tags = Tags(ones, np.full(len(fine), few.tags.classes[0]), ones)
    offered = Sample(fine, np.arange(len(fine)), tags, ones)
    seeds = choose(few, offered, Limits(count, None, False), count, "euclidean", 0.02, seed)
    centres = kmeans.lloyd(sample.points, sample.tags.weights, take(fine, seeds), 12)
    sizes = len(fine), len(centres)
    repeats = range(min(_CANDIDATES // (3 * sum(sizes)), 6))  # more clusterings, if they are cheap
    every = torch.cat(
        [fine, centres, *(kmeans.centres(points, weights, sizes[i % 2], rng) for i in repeats)]
    )
    places, distances = nearest(every, points, 1 + 6 * _CANDIDATES // len(every))
    by_rank = np.take_along_axis(places, distances.argsort(axis=1), axis=1).T.ravel()
    return centres, by_rank[np.sort(np.unique(by_rank, return_index=True)[1])[:_CANDIDATES]]


def _nearest_rows(source: Source, targets: Tensor) -> Array:
    best, least = np.zeros(len(targets), np.int64), np.full(len(targets), np.inf)
    for span in source.spans():
        places, found = kmeans.assign(targets, source.points(span))
        best, least = np.where(found < least, span.start + places, best), np.minimum(found, least)
    return best


def _within_strata(
    source: Source, strata: list[Array], limits: Limits, count: int, rng: np.random.Generator
) -> list[Array]:
    """Candidates from each class and band of costs, enough to fill its quota."""
    plans, found = [], []
    for rows in strata:
        quota = (
            0 if limits.quotas is None else min(limits.quotas[source.tags.classes[rows[0]]], count)
        )
        size = max(_CANDIDATES // len(strata) // 2, 2 * int(quota), 1)
        plans.append(
            (np.sort(rng.permutation(rows)[: max(40 * size, 2_000)]), size, int(quota) or count)
        )
    every = np.unique(np.concatenate([rows for rows, _, _ in plans]))
    sample = Sample.of(source.part(every))  # in one pass, as X may be on disk
    for rows, size, spare in plans:
        own = sample[np.searchsorted(every, rows)]
        # The middle of the whole stratum too, which is its best single pick.
        both = [kmeans.centres(own.points, own.tags.weights, each, rng) for each in (size, 1)]
        near = nearest(torch.cat(both), own.points, 2)[0].ravel()
        cheapest = np.argsort(own.tags.costs, kind="stable")[: spare * limits.has_costs]
        found.append(rows[np.r_[near, cheapest]])
    return found
