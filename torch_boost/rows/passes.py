"""The steps around every method that works in passes over the rows, of a matrix or of shards."""

import numpy as np

from .._support.arrays import Array
from .._support.distributed import GroupRanks, Ranks
from .._support.messages import begin_stage
from .job import Job, Method, Origin
from .k_center import farthest_first, proven_radius, with_radius
from .limits import Limits
from .neighbors import select_by_neighbors
from .refinement import filled
from .result import Outcome, assess, serve
from .sample import Sample
from .sampled import select_sampled
from .shards import select_by_regions, select_by_summaries
from .source import Picks, Source


def select_in_passes(
    job: Job, source: Source, include: Array, rng: np.random.Generator, ranks: Ranks
) -> Outcome:
    """Set the included rows aside, choose among the distinct others, fill up, and serve all."""
    included = source.picks(include)
    limits = job.limits.after(included.tags)
    others = _without(source, include, included)
    distinct = others.distinct()
    count = max(ranks.gather(limits.expected_count(distinct.tags) if distinct.n else 1))
    origin = Origin.SHARDS if isinstance(ranks, GroupRanks) else Origin.MATRIX
    method = job.method(origin, rows=source.n, picks=count)

    servers = proven = None
    if method is Method.K_CENTER:
        begin_stage("picking", until=0.9)
        sample = Sample.of(distinct)
        held = source.as_points(included.raw) if len(included) else None
        cover = farthest_first(sample, limits, source.space.metric, ranks, held)
        proven = proven_radius(sample, cover, limits, source.space.metric, ranks)
        chosen = distinct.fetch(cover.positions, ranks)
        if origin is Origin.MATRIX and distinct.n == source.n:  # it has served every row
            servers = np.r_[cover.positions, -1][cover.labels]
    elif isinstance(ranks, GroupRanks):
        chosen = _from_shards(method, job, distinct, count, rng, ranks)
    else:
        chosen = _from_matrix(method, job, distinct, limits, rng)

    picks = filled(distinct, chosen, limits, rng, ranks)
    picks = filled(others, picks, limits, rng, ranks)  # copies come last
    if len(picks) > len(chosen):
        servers = None
    begin_stage("serving", until=1)
    result = assess(Picks.join([picks, included]), source, ranks, servers)
    return with_radius(result, proven, job.metric) if job.is_k_center else result


def _without(source: Source, include: Array, included: Picks) -> Source:
    """The other rows, for which the included ones count as held."""
    others = source.part(np.setdiff1d(np.arange(source.n), include, assume_unique=True))
    if len(included):
        centres, classes = source.as_points(included.raw), included.tags.classes
        held = serve(source, centres, classes, reach=len(included), exactly=True)
        others.held_distances = held.distances[others.positions]
    return others


def _from_matrix(
    method: Method, job: Job, rows: Source, limits: Limits, rng: np.random.Generator
) -> Picks:
    if not limits.admits(rows.tags).any() or not rows.tags.weights.any():
        return rows.picks(np.arange(0))
    if method is Method.CANDIDATES:
        return select_sampled(rows, limits, job.effort, rng)
    return select_by_neighbors(rows, limits, job.effort, rng, job.neighbor_count)


def _from_shards(
    method: Method, job: Job, rows: Source, count: int, rng: np.random.Generator, ranks: GroupRanks
) -> Picks:
    if method is Method.CANDIDATES:
        return select_by_summaries(rows, job, rng, ranks)
    return select_by_regions(rows, job, count, rng, ranks)
