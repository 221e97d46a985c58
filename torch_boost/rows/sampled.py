"""Few picks of many rows, with no n × n matrix and no neighbour search over all rows.

Under squared distances a cluster's best representative is the row nearest its mean. So the
candidates are the rows nearest the centres of k-means at several resolutions, `select` chooses
among those for a sample, and passes over all rows improve its choice and that of k-means itself.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import INT32_LIMIT, Array, take
from .._support.distributed import ALONE
from .._support.messages import begin_stage
from ..distances.nearest import nearest
from . import kmeans
from .candidates import choose_by_select
from .limits import Limits
from .refinement import refine
from .result import serve
from .sample import Sample, Task, draw
from .source import Picks, Source
from .tags import Tags


class _Size(NamedTuple):
    """A sample has so many rows for each pick or centre, and at least so many."""

    each: int
    least: int

    def of(self, count: int) -> int:
        return max(self.each * count, self.least)


_SAMPLE = _Size(256, 20_000)  # on which k-means ends
_SERVED = _Size(100, 20_000)  # the part of that for which `select` chooses
_SEEDING = _Size(40, 10_000)  # the part on which k-means starts, which has the candidates
_STRATUM = _Size(40, 2_000)
_CANDIDATES = 2_700  # about as many as `select` searches quickly
# With few picks an exchange moves many rows, so the search needs more work for as many moves.
_USUAL_PICKS, _LEAST_EFFORT, _MOST_EFFORT = 15, 0.5, 1.5
_FINE_PER_PICK, _EXTRA_FINE = 3, 30  # the centres of the finer clustering
_SEEDING_EFFORT = 0.02  # of `select`, which picks the seeds of k-means among those
_LLOYD_STEPS = 12
_ROWS_PER_CENTRE, _MOST_REPEATS = 3, 6  # there are more clusterings while each gets so many rows
_OVERLAP = 6  # near centres share their nearest rows, so this many times more are looked up
_REFINEMENTS = 3


def select_sampled(
    source: Source, limits: Limits, effort: float, rng: np.random.Generator
) -> Picks:
    count, metric = min(limits.expected_count(source.tags), source.n), source.space.metric
    seed, shares = int(rng.integers(INT32_LIMIT)), limits.shares()
    begin_stage("clustering", until=0.45)
    sample = Sample.of(draw(source, _SAMPLE.of(count), shares, rng))
    strata = source.tags.strata()
    found = _within_strata(source, strata, limits, count, rng) if len(strata) > 1 else []
    by_kmeans = None
    if limits.quotas is None or len(strata) == 1:
        few = sample.thinned(_SEEDING.of(count), shares, rng)
        centres, near = _clustered(sample, few, count, seed, rng)
        by_kmeans = _nearest_rows(source, centres)
        found += [by_kmeans, np.searchsorted(source.positions, few.positions[near])]

    begin_stage("picking", until=0.75)
    at = np.unique(np.concatenate(found))
    candidates = Sample.of(source.part(at))
    served = sample.thinned(_SERVED.of(count), shares, rng)
    effort *= min(max(_USUAL_PICKS / count, _LEAST_EFFORT), _MOST_EFFORT)
    by_select = at[choose_by_select(Task(served, candidates, limits, count, metric), effort, seed)]

    begin_stage("refining", until=0.9)
    picks = refine(source, source.picks(by_select), _REFINEMENTS, ALONE)
    is_plain = limits.quotas is None and not limits.has_costs and metric != "rbf"
    if by_kmeans is None or not is_plain or not limits.total:
        return picks
    distinct = np.unique(by_kmeans)  # several centres may have the same nearest row
    topped_up = np.r_[distinct, np.setdiff1d(by_select, distinct)][:count]
    rival = refine(source, source.picks(topped_up), _REFINEMENTS, ALONE)
    return min(picks, rival, key=partial(_error, source))


def _error(source: Source, picks: Picks) -> float:
    distances = serve(source, source.as_points(picks.raw), picks.tags.classes).distances
    return float((source.tags.weights * distances).sum())


def _clustered(
    sample: Sample, few: Sample, count: int, seed: int, rng: np.random.Generator
) -> tuple[Tensor, Array]:
    """The centres of k-means, and the places in `few` of rows near them and near finer centres."""
    points, weights = few.points, few.tags.weights
    fine = kmeans.centres(points, weights, _FINE_PER_PICK * count + _EXTRA_FINE, rng)
    tags = replace(Tags.plain(len(fine)), classes=np.full(len(fine), few.tags.classes[0]))
    seeding = Task(few, Sample.of_points(fine, tags), Limits.of_count(count), count, "euclidean")
    seeds = take(fine, choose_by_select(seeding, _SEEDING_EFFORT, seed))
    centres = kmeans.lloyd(sample.points, sample.tags.weights, seeds, _LLOYD_STEPS)

    sizes = len(fine), len(centres)
    repeats = min(_CANDIDATES // (_ROWS_PER_CENTRE * sum(sizes)), _MOST_REPEATS)
    more = [kmeans.centres(points, weights, sizes[i % 2], rng) for i in range(repeats)]
    return centres, _rows_near(torch.cat([fine, centres, *more]), points)


def _rows_near(centres: Tensor, points: Tensor) -> Array:
    """Each centre's nearest point, then each one's second nearest, and so on, without repeats."""
    places, distances = nearest(centres, points, 1 + _OVERLAP * _CANDIDATES // len(centres))
    by_rank = np.take_along_axis(places, distances.argsort(axis=1), axis=1).T.ravel()
    _, first_mentions = np.unique(by_rank, return_index=True)
    return by_rank[np.sort(first_mentions)[:_CANDIDATES]]


def _nearest_rows(source: Source, centres: Tensor) -> Array:
    """For each centre, the place of its nearest row in the whole source."""
    best, least = np.zeros(len(centres), np.int64), np.full(len(centres), np.inf)
    for span in source.spans():
        places, distances = kmeans.assign(centres, source.points(span))
        best = np.where(distances < least, span.start + places, best)
        least = np.minimum(distances, least)
    return best


class _Stratum(NamedTuple):
    rows: Array  # a sample of them
    centres: int
    cheapest: int  # how many of its cheapest rows are candidates too


def _within_strata(
    source: Source, strata: list[Array], limits: Limits, count: int, rng: np.random.Generator
) -> list[Array]:
    """Candidates from each class and band of costs, enough to fill its quota."""
    plans = []
    for rows in strata:
        row_class = source.tags.classes[rows[0]]
        quota = 0 if limits.quotas is None else int(min(limits.quotas[row_class], count))
        centres = max(_CANDIDATES // len(strata) // 2, 2 * quota, 1)  # each brings two rows
        drawn = np.sort(rng.permutation(rows)[: _STRATUM.of(centres)])
        plans.append(_Stratum(drawn, centres, (quota or count) if limits.has_costs else 0))
    all_drawn = np.unique(np.concatenate([plan.rows for plan in plans]))
    sample = Sample.of(source.part(all_drawn))  # in one pass, as X may be on disk
    found = []
    for plan in plans:
        own = sample[np.searchsorted(all_drawn, plan.rows)]
        clusters = kmeans.centres(own.points, own.tags.weights, plan.centres, rng)
        middle = kmeans.centres(own.points, own.tags.weights, 1, rng)  # the best single pick
        near = nearest(torch.cat([clusters, middle]), own.points, 2).places.ravel()
        cheapest = np.argsort(own.tags.costs, kind="stable")[: plan.cheapest]
        found.append(plan.rows[np.r_[near, cheapest]])
    return found
