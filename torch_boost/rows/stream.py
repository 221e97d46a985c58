"""A weighted summary of a stream of rows, which takes in more of them and stays the same size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, on_host, take
from .._support.distributed import ALONE
from .._support.memory import require_memory
from ..distances.metrics import as_radius, is_squared, unsquared
from ..distances.nearest import nearest
from ..distances.pairwise import paired
from . import kmeans
from .job import Job, Method
from .k_center import farthest_first, proven_radius, with_radius
from .limits import Limits
from .neighbors import choose_on_graph
from .refinement import filled
from .result import Outcome, assess, cosine_value
from .sample import Sample, Task
from .sampled import choose
from .search import EXACT_UP_TO, Index
from .source import Picks, Source
from .space import Space, fingerprints
from .tags import Classes, Tags

FEW_PICKS = 200
_LEAST_SIZE = 3_000  # clusters, on which `select` is still quick
_SIZE_PER_PICK, _SIZE_PER_MANY = 20, 3  # clusters: for the first FEW_PICKS picks, and for the rest
_SLACK = 1.25  # it may grow by this factor, so that small chunks are reduced together
# A block of new rows is four times a small summary's size, or about half of a large one's.
_BLOCK_FACTOR, _BLOCK_PART = 4, 8
_BYTES_PER_ENTRY = 48  # of the means and the rows, with their copies during a merge
_LEAST_WEIGHT = 1e-30  # so that a cluster of rows without weight still has a mean


class _Clusters(NamedTuple):
    """How some clusters are merged into fewer."""

    owners: Array  # for each old cluster, the number of its new one
    means: Tensor
    kept: Array  # for each new cluster, the old one whose real row it keeps
    spans: Array | None = None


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
    def empty(cls, source: Source, job: Job) -> "Summary":
        return cls.of(source, np.arange(0), job)

    @classmethod
    def of(cls, source: Source, at: Array, job: Job) -> "Summary":
        """With each of these rows as a cluster of its own."""
        spans = np.zeros(len(at)) if job.method is Method.K_CENTER else None
        return cls(source.space, on_host(source.points(at)), source.picks(at), spans=spans)

    @classmethod
    def join(cls, parts: list["Summary"]) -> "Summary":
        means = np.concatenate([part.means for part in parts])
        rows = Picks.join([part.rows for part in parts])
        spans = None if parts[0].spans is None else np.concatenate([p.spans for p in parts])
        return cls(parts[0].space, means, rows, sum(part.within for part in parts), spans)

    def extended(self, source: Source, job: Job, rng: np.random.Generator) -> "Summary":
        if (self.spans is not None) != (job.method is Method.K_CENTER):
            raise ValueError(
                "objective cannot change in the middle of a stream; start again with a new selector"
            )
        summary = replace(self, space=source.space)  # the same space, perhaps in a wider dtype
        step = _BLOCK_FACTOR * max(_LEAST_SIZE, len(self.means) // _BLOCK_PART)
        size = _BYTES_PER_ENTRY * (len(self.means) + min(source.n, step)) * source.width
        require_memory(size, "a dense summary of X", "reduce its columns, as by TruncatedSVD")
        for first in range(0, source.n, step):
            block = Summary.of(source, np.arange(first, min(first + step, source.n)), job)
            summary = summary.merged(block, job.limits, rng)
        return summary

    def merged(self, other: "Summary", limits: Limits, rng: np.random.Generator) -> "Summary":
        """Both summaries as one, reduced if that has grown too large."""
        whole = Summary.join([self, other])
        tags = whole.rows.tags
        picks = limits.expected_count(tags)
        if len(whole.means) <= _SLACK * _size_for(picks):
            return whole
        strata = tags.strata()
        sizes = _sizes_of_strata(tags, strata, limits, picks)
        if len(whole.means) <= _SLACK * np.minimum(sizes, [len(at) for at in strata]).sum():
            return whole
        joined = Summary.join([whole.reduced(at, size, rng) for at, size in zip(strata, sizes)])
        joined.within += whole.within
        return joined

    def reduced(self, at: Array, size: int, rng: np.random.Generator) -> "Summary":
        """The clusters `at`, which are of one class, merged into `size` or fewer."""
        rows = self.rows[at]
        spans = None if self.spans is None else self.spans[at]
        if len(at) <= size:
            return Summary(self.space, self.means[at], rows, spans=spans)
        weights = rows.tags.weights
        tags = replace(Tags.plain(len(at)), weights=weights + _LEAST_WEIGHT)
        real = Sample.of_points(self.space.place(rows.raw), tags)
        means = replace(real, points=torch.from_numpy(self.means[at]).to(real.points))
        if spans is None:
            merged = _for_facility_location(means, real, size, rng)
        else:
            merged = _for_k_center(means, real, spans, size, self.space.metric)
        kept = rows[merged.kept]
        kept.tags.weights = np.bincount(merged.owners, weights)
        within = float((weights * paired(means.points, take(merged.means, merged.owners))).sum())
        return Summary(self.space, on_host(merged.means), kept, within, merged.spans)

    def choose(self, job: Job) -> tuple[Picks, float | None]:
        """The picks, and for k-center the radius that farthest-first has proven."""
        rows, limits, metric = self.rows, job.limits, self.space.metric
        real = self.space.place(rows.raw)
        served = Sample.of_points(torch.from_numpy(self.means).to(real), rows.tags)
        distinct, tags = rows.tags.merged(fingerprints(real))
        candidates = Sample.of_points(take(real, distinct), tags, distinct)
        task = Task(served, candidates, limits, limits.expected_count(rows.tags), metric)

        proven = None
        if job.method is Method.K_CENTER:
            cover = farthest_first(candidates, limits, metric, ALONE)
            chosen = cover.positions
            proven = proven_radius(candidates, cover, limits, metric, ALONE)
        else:
            chosen = distinct[choose(task, job.effort, job.seed)]
        source = Source(rows.raw, rows.tags, metric, self.space)
        picks = filled(source, source.picks(chosen), limits, job.rng(), ALONE)
        return rows[picks.positions], proven

    def result(self, job: Job) -> Outcome:
        """As if all the rows of a cluster were served by its mean's nearest pick."""
        picks, proven = self.choose(job)
        metric = self.space.metric
        if is_squared(metric):
            result = self._assess_means(picks)
        else:  # other distances do not add up around a mean, so each real row stands in
            result = assess(picks, Source(self.rows.raw, self.rows.tags, metric, self.space), ALONE)
        result.picks = picks[np.argsort(picks.positions)]
        result.labels = None
        if self.spans is None:
            return result
        result.radius = self._radius(picks)
        return with_radius(result, proven, metric)

    def _assess_means(self, picks: Picks) -> Outcome:
        """The means are placed already, so they and the picks get a space that moves nothing."""
        metric, tags = self.space.metric, self.rows.tags
        unmoved = Space("euclidean" if metric == "cosine" else metric, np.zeros_like(self.means[0]))
        points = replace(picks, raw=on_host(self.space.place(picks.raw)))
        source = Source(self.means, tags, metric, unmoved)
        result = assess(points, source, ALONE, within=self.within)
        if metric == "cosine" and result.error is not None:
            result.upper_bound = float(tags.weights.sum())
            result.value = cosine_value(result.error, result.upper_bound)
        return result

    def _radius(self, picks: Picks) -> float:
        """At least the true radius, by the triangle inequality."""
        if not len(picks):
            return np.inf
        metric, tags = self.space.metric, self.rows.tags
        centres = self.space.place(picks.raw)
        means = torch.from_numpy(self.means).to(centres)
        index = Index(centres, picks.tags.classes, metric, reach=len(picks))
        owners = index.search(means, tags.classes).first().places
        if (owners < 0).any():  # a class has no pick
            of_any_class = nearest(means, centres, 1, metric).first().places
            owners = np.where(owners < 0, of_any_class, owners)
        reaches = unsquared(paired(means, take(centres, owners), metric), metric) + self.spans
        reach = float(reaches[tags.weights > 0].max(initial=0))
        return as_radius(reach**2 if is_squared(metric) else reach, metric)


@dataclass
class Stream:
    """What a selector keeps between two chunks."""

    summary: Summary
    classes: Classes
    limits: Limits
    seed: int
    cost: float = 0.0  # of all rows so far


def _size_for(picks: int) -> int:
    """The clusters that a summary keeps."""
    size = _SIZE_PER_PICK * min(picks, FEW_PICKS) + _SIZE_PER_MANY * max(picks - FEW_PICKS, 0)
    return max(size, _LEAST_SIZE)


def _sizes_of_strata(tags: Tags, strata: list[Array], limits: Limits, picks: int) -> Array:
    """Each stratum's clusters: its share by weight or by quota, and enough to fill that quota."""
    shares = np.array([tags.weights[at].sum() for at in strata]) / (tags.weights.sum() or 1)
    least = np.ones(len(strata))
    if limits.quotas is not None:
        classes = tags.classes[[at[0] for at in strata]]
        shares = np.maximum(shares, limits.shares()[classes])
        least = limits.quotas[classes].clip(1, picks)
    return np.maximum(_size_for(picks) * shares, least).astype(int)


def _for_facility_location(
    means: Sample, real: Sample, size: int, rng: np.random.Generator
) -> _Clusters:
    """Clusters of small squared error. Each keeps the real row that is nearest to its mean."""
    points, tags = means.points, means.tags
    if size <= _size_for(FEW_PICKS):
        centres = kmeans.centres(points, tags.weights, size, rng, steps=1)
    else:  # k-means would compare each point with too many centres
        task = Task(means, real, Limits.of_count(size), size, "euclidean")
        centres = take(real.points, choose_on_graph(task, effort=0, ranks=ALONE))
    index = Index(centres, tags.classes[: len(centres)], "euclidean", EXACT_UP_TO)
    _, owners = np.unique(index.search(points, tags.classes).first().places, return_inverse=True)
    new_means = _means_of(means, owners)
    order = np.lexsort((paired(real.points, take(new_means, owners)), owners))
    firsts = np.searchsorted(owners[order], np.arange(len(new_means)))
    return _Clusters(owners, new_means, kept=order[firsts])


def _for_k_center(means: Sample, real: Sample, spans: Array, size: int, metric: str) -> _Clusters:
    """Clusters of small radius, around the real rows that farthest-first picks."""
    kept, owners, _ = farthest_first(real, Limits.of_count(size), metric, ALONE)
    are_sets = metric == "jaccard"  # which have no mean
    new_means = take(real.points, kept) if are_sets else _means_of(means, owners)
    moves = unsquared(paired(means.points, take(new_means, owners), metric), metric)
    new_spans = np.zeros(len(kept))
    np.maximum.at(new_spans, owners, spans + moves)
    return _Clusters(owners, new_means, kept, new_spans)


def _means_of(sample: Sample, owners: Array) -> Tensor:
    return kmeans.means(sample.points, sample.tags.weights, owners)
