"""The steps around every method that works in passes over the rows, of a matrix or of shards."""

from typing import cast

import numpy as np

from .._support.arrays import Array
from .._support.distributed import ALONE, GroupRanks, Ranks
from .._support.messages import begin_stage
from .job import Job, Method
from .k_center import farthest_first, proven_radius, with_radius
from .refinement import filled
from .result import Outcome, assess, serve
from .sample import Sample
from .sampled import select_sampled
from .shards import select_from_shards
from .source import Picks, Source


def select_in_passes(
    job: Job, source: Source, include: Array, rng: np.random.Generator, ranks: Ranks
) -> Outcome:
    """Set the included rows aside, choose among the distinct others, fill up, and serve all."""
    included = source.picks(include)
    limits = job.limits.after(included.tags)
    others = _without(source, include, included)
    distinct = others.distinct()

    servers = proven = None
    if job.method is Method.K_CENTER:
        begin_stage("picking", until=0.9)
        sample = Sample.of(distinct)
        held = source.as_points(included.raw) if len(included) else None
        cover = farthest_first(sample, limits, source.space.metric, ranks, held)
        proven = proven_radius(sample, cover, limits, source.space.metric, ranks)
        chosen = distinct.fetch(cover.positions, ranks)
        if ranks is ALONE and distinct.n == source.n:  # it has served every row
            servers = np.r_[cover.positions, -1][cover.labels]
    elif job.method is Method.SHARDED:
        chosen = select_from_shards(distinct, job, rng, cast(GroupRanks, ranks))
    elif limits.admits(distinct.tags).any() and distinct.tags.weights.any():
        chosen = select_sampled(distinct, limits, job, rng)
    else:
        chosen = distinct.picks(np.arange(0))

    picks = filled(distinct, chosen, limits, rng, ranks)
    picks = filled(others, picks, limits, rng, ranks)  # copies come last
    if len(picks) > len(chosen):
        servers = None
    begin_stage("serving", until=1)
    result = assess(Picks.join([picks, included]), source, ranks, servers)
    return with_radius(result, proven, job.metric) if job.method is Method.K_CENTER else result


def _without(source: Source, include: Array, included: Picks) -> Source:
    """The other rows, for which the included ones count as held."""
    others = source.part(np.setdiff1d(np.arange(source.n), include, assume_unique=True))
    if len(included):
        centres, classes = source.as_points(included.raw), included.tags.classes
        held = serve(source, centres, classes, reach=len(included), exactly=True)
        others.held_distances = held.distances[others.positions]
    return others
