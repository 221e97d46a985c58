"""A weighted summary of a stream of rows, which takes in more of them and stays the same size."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from .._distributed import OneRank
from .._memory import require_memory
from . import kmeans
from .distances import Space, fingerprints, host, nearest, paired, take
from .job import FEW_PICKS, Job
from .k_center import farthest_first, proven_radius, with_radius
from .limits import Limits
from .neighbors import choose_on_graph
from .refinement import filled
from .result import Result, as_radius, assess
from .sample import Sample
from .sampled import choose
from .search import EXACT_UP_TO, Index
from .source import Picks, Source
from .tags import Classes, Tags

Array = np.ndarray
_LEAST_SIZE = 3_000
_SIZE_PER_PICK, _SIZE_PER_MANY = 20, 3  # for the first FEW_PICKS picks, and for the rest
_SLACK = 1.25  # it may grow by this factor, so that small chunks are reduced together


@dataclass
class Summary:
    """Small clusters, each as its mean and a real row, with the cluster's weight.

    Attributes:
        within: the weighted squared distance from all the rows to their clusters' means.
        spans: for k-center, how far a cluster's rows may be from its mean, unsquared.
    """

    space: Space
    means: Array
    rows: Picks
    within: float = 0.0
    spans: Array | None = None

    @classmethod
    def of(cls, source: Source, at: Array, job: Job) -> "Summary":
        spans = np.zeros(len(at)) if job.is_k_center else None
        return cls(source.space, host(source.points(at)), source.picks(at), spans=spans)

    @classmethod
    def join(cls, parts: list["Summary"]) -> "Summary":
        means, rows = np.concatenate([p.means for p in parts]), Picks.join([p.rows for p in parts])
        spans = None if parts[0].spans is None else np.concatenate([p.spans for p in parts])
        return cls(parts[0].space, means, rows, sum(part.within for part in parts), spans)

    def extended(self, source: Source, job: Job, rng: np.random.Generator) -> "Summary":
        if (self.spans is not None) != job.is_k_center:
            raise ValueError("objective cannot change in the middle of a stream")
        # The source's space is this one, perhaps in a wider dtype.
        summary, step = (
            replace(self, space=source.space),
            4 * max(_LEAST_SIZE, len(self.means) // 8),
        )
        size = 48 * (len(self.means) + min(source.n, step)) * source.width
        require_memory(size, "a dense summary of X", "reduce its columns, as by TruncatedSVD")
        for first in range(0, source.n, step):
            block = Summary.of(source, np.arange(first, min(first + step, source.n)), job)
            summary = summary.merged(block, job.limits, rng)
        return summary

    def merged(self, other: "Summary", limits: Limits, rng: np.random.Generator) -> "Summary":
        whole = Summary.join([self, other])
        tags, count = whole.rows.tags, limits.expected_count(whole.rows.tags)
        size = max(
            _LEAST_SIZE,
            _SIZE_PER_PICK * min(count, FEW_PICKS) + _SIZE_PER_MANY * max(count - FEW_PICKS, 0),
        )
        if len(whole.means) <= _SLACK * size:
            return whole
        strata, shares = tags.strata(), limits.shares()
        weights = np.array([tags.weights[at].sum() for at in strata]) / (tags.weights.sum() or 1)
        firsts = tags.classes[[at[0] for at in strata]]
        quotas = (
            np.ones(len(strata)) if limits.quotas is None else limits.quotas[firsts].clip(1, count)
        )
        own = shares[firsts] if limits.quotas is not None else 0
        sizes = np.maximum(size * np.maximum(weights, own), quotas).astype(int)
        if len(whole.means) <= _SLACK * np.minimum(sizes, [*map(len, strata)]).sum():
            return whole
        joined = Summary.join([whole.reduced(at, each, rng) for at, each in zip(strata, sizes)])
        joined.within += whole.within
        return joined

    def reduced(self, at: Array, size: int, rng: np.random.Generator) -> "Summary":
        """The clusters `at`, which are of one class, merged into `size` or fewer."""
        rows, spans = self.rows[at], None if self.spans is None else self.spans[at]
        if len(at) <= size:
            return Summary(self.space, self.means[at], rows, spans=spans)
        placed, weights, metric = self.space.place(rows.raw), rows.tags.weights, self.space.metric
        points = torch.from_numpy(self.means[at]).to(placed)
        plain = Tags(weights + 1e-30, np.zeros(len(at), np.int64), np.ones(len(at)))
        real = Sample(placed, np.arange(len(at)), plain, np.full(len(at), np.inf))
        if spans is None:
            owners = _clusters(replace(real, points=points), real, size, rng)
        else:
            kept, owners, _ = farthest_first(real, Limits(size, None, False), metric, OneRank())
        means = kmeans.means(points, plain.weights, owners, points[: owners.max() + 1])
        if spans is None:
            order = np.lexsort((paired(placed, take(means, owners), "euclidean"), owners))
            kept = order[np.searchsorted(owners[order], np.arange(len(means)))]
        else:
            means = take(placed, kept) if metric == "jaccard" else means  # sets have no mean
            reach = spans + _unsquared(paired(points, take(means, owners), metric), metric)
            np.maximum.at(spans := np.zeros(len(kept)), owners, reach)
        rows = rows[kept]
        rows.tags.weights = np.bincount(owners, weights)
        within = float((weights * paired(points, take(means, owners), "euclidean")).sum())
        return Summary(self.space, host(means), rows, within, spans)

    def choose(self, job: Job) -> tuple[Picks, float | None]:
        """The picks, and for k-center the radius that farthest-first has proven."""
        rows, limits, metric, alone = self.rows, job.limits, self.space.metric, OneRank()
        placed, floors = self.space.place(rows.raw), np.full(len(rows), np.inf)
        served = Sample(torch.from_numpy(self.means).to(placed), rows.positions, rows.tags, floors)
        at, tags = rows.tags.merged(fingerprints(placed))
        candidates, proven = Sample(take(placed, at), at, tags, floors[at]), None
        count = limits.expected_count(rows.tags)
        if job.is_k_center:
            chosen, _, distances = farthest_first(candidates, limits, metric, alone)
            proven = proven_radius(candidates, distances, limits, metric, alone)
        elif count > FEW_PICKS and len(at) > _LEAST_SIZE:
            chosen = at[
                choose_on_graph(served, candidates, limits, count, metric, job.effort, alone)
            ]
        else:
            chosen = at[choose(served, candidates, limits, count, metric, job.effort, job.seed)]
        source = Source(rows.raw, rows.tags, metric, self.space)
        picks = filled(source, source.picks(chosen), limits, job.rng(), alone)
        return rows[picks.positions], proven

    def result(self, job: Job) -> Result:
        """As if all the rows of a cluster were served by its mean's nearest pick."""
        (picks, proven), metric = self.choose(job), self.space.metric
        # The means are placed already, and so is the other side of each distance.
        inner = Space("euclidean" if metric == "cosine" else metric, np.zeros_like(self.means[0]))
        placed = Picks(picks.positions, host(self.space.place(picks.raw)), picks.tags)
        is_squared = metric not in ("manhattan", "jaccard")
        rows = self.means if is_squared else self.rows.raw
        source = Source(rows, self.rows.tags, metric, inner if is_squared else self.space)
        result = assess(
            placed if is_squared else picks, source, OneRank(), slack=self.within * is_squared
        )
        result.picks, result.labels = picks[np.argsort(picks.positions)], None
        if metric == "cosine" and result.error is not None:
            result.upper_bound = float(self.rows.tags.weights.sum())
            result.value = max(result.upper_bound - result.error / 4, 0)
        if self.spans is None:
            return result
        result.radius = self._radius(picks)
        return with_radius(result, proven, metric)

    def _radius(self, picks: Picks) -> float:
        """At least the true radius, by the triangle inequality."""
        if not len(picks):
            return np.inf
        metric, tags = self.space.metric, self.rows.tags
        centres = self.space.place(picks.raw)
        means = torch.from_numpy(self.means).to(centres)
        owners = Index(centres, picks.tags.classes, metric, len(picks)).search(means, tags.classes)[
            0
        ][:, 0]
        if (owners < 0).any():  # a class has no pick
            anywhere = nearest(means, centres, 1, metric)[0][:, 0]
            owners = np.where(owners < 0, anywhere, owners)
        gaps = paired(means, take(centres, owners), metric)
        reach = float((_unsquared(gaps, metric) + self.spans)[tags.weights > 0].max(initial=0))
        return as_radius(reach if metric in ("manhattan", "jaccard") else reach**2, metric)


@dataclass
class Stream:
    """What a selector keeps between two chunks."""

    summary: Summary
    classes: Classes
    limits: Limits
    seed: int
    cost: float = 0.0  # of all rows so far


def _clusters(served: Sample, real: Sample, size: int, rng: np.random.Generator) -> Array:
    """A cluster for each point, numbered from 0 with none left out."""
    points, classes = served.points, served.tags.classes
    if size <= _SIZE_PER_PICK * FEW_PICKS:
        centres = kmeans.centres(points, served.tags.weights, size, rng, steps=1)
    else:  # k-means would compare each point with too many centres
        limits = Limits(size, None, False)
        centres = take(
            real.points, choose_on_graph(served, real, limits, size, "euclidean", 0, OneRank())
        )
    owners = Index(centres, classes[: len(centres)], "euclidean", EXACT_UP_TO).search(
        points, classes
    )[0]
    return np.unique(owners[:, 0], return_inverse=True)[1]


def _unsquared(distances: Array, metric: str) -> Array:
    return distances if metric in ("manhattan", "jaccard") else np.sqrt(distances)
