"""Picks of many rows, with no n × n matrix: choose for a sample, then refine on all rows.

The graph of near neighbours serves if a row's neighbours hold a few picks. With fewer picks they
do not, so the candidates are first cut down to a shortlist, whose members lie further apart.
"""

import numpy as np

from .._support.arrays import Array
from .._support.distributed import ALONE, Ranks
from .._support.messages import begin_stage
from ..distances.nearest import nearest
from . import kmeans
from .candidates import SMALL_MATRIX, choose_by_select
from .job import Job
from .limits import Limits
from .neighbors import MOST_PER_PICK, choose_on_graph, require_room, rounds, rows_per_pick
from .refinement import refine
from .sample import Sample, Task, draw
from .source import Picks, Source

# In many dimensions the best picks are rare central rows, which a small sample would miss. So it
# has some rows for each pick, and also a part of all rows, within limits.
_ROWS_PER_PICK = 20
_SAMPLED_PART, _LEAST_SAMPLE, _MOST_SAMPLE = 5, 30_000, 200_000
_LEAST_SERVED = 20_000  # rows, for which a few picks are chosen
_LEAST_SHORTLIST = 1_500  # from greedy, with up to half as many from k-means: quick for `select`
_MOST_CENTRES = 200  # of k-means; more would take longer than greedy


def select_sampled(source: Source, limits: Limits, job: Job, rng: np.random.Generator) -> Picks:
    begin_stage("sampling", until=0.05)
    task = _drawn(source, limits, job.neighbor_count, rng)
    if job.neighbor_count:
        at = choose_on_graph(task, job.effort, ALONE, job.neighbor_count)
    else:
        task = shortlisted(task, rng, ALONE)
        at = choose(task, job.effort, job.seed)
    picks = source.fetch(task.candidates.positions[at], ALONE)
    has_unseen_rows = len(task.candidates) < source.n  # only those can do better than the swaps did
    del task
    begin_stage("refining", until=0.8)
    return refine(source, picks, rounds(job.effort) if has_unseen_rows else 0, ALONE)


def sample_size(picks: int, rows: int) -> int:
    part = min(max(rows // _SAMPLED_PART, _LEAST_SAMPLE), _MOST_SAMPLE)
    return min(max(_ROWS_PER_PICK * picks, part), rows)


def _drawn(source: Source, limits: Limits, neighbors: int | None, rng: np.random.Generator) -> Task:
    """Fewer picks than the graph can see need fewer rows to serve, and more to choose from."""
    count = limits.expected_count(source.tags)
    size = source.n if neighbors else sample_size(count, source.n)
    require_room(size, source.entries_per_row, count, neighbors)
    excess = 1 if neighbors else max(size / (MOST_PER_PICK * count), 1)
    to_serve = min(max(size / excess, _LEAST_SERVED), size)
    to_choose_from = max(min(size * excess, _MOST_SAMPLE, source.n), size)
    candidates = served = Sample.of(draw(source, to_choose_from, limits.shares(), rng))
    if to_serve < to_choose_from:
        served = Sample.of(draw(source, to_serve, limits.shares(), rng))
    return Task(served, candidates, limits, count, source.space.metric)


def shortlisted(task: Task, rng: np.random.Generator, ranks: Ranks) -> Task:
    """If there are too many candidates for each pick, keep two kinds of them.

    Greedy's picks for a larger budget cover all rows, outliers and small classes included. Rows
    near the centres of k-means are the best picks of large clusters, which greedy cannot see.
    """
    times = max(_ROWS_PER_PICK, _LEAST_SHORTLIST // task.picks)
    if rows_per_pick(task, ranks) <= max(MOST_PER_PICK, times):
        return task
    served, candidates = task.served, task.candidates
    is_open = task.limits.admits(candidates.tags)
    if not is_open.all():
        candidates = candidates[np.flatnonzero(is_open)]
    wider = Task(served, candidates, task.limits.times(times), times * task.picks, task.metric)
    at = choose_on_graph(wider, effort=0, ranks=ranks)
    if served.tags.weights.any() and len(candidates):  # a rank may have none
        count = min(task.picks, _MOST_CENTRES)
        centres = kmeans.centres(served.points, served.tags.weights, count, rng)
        at = np.union1d(at, nearest(centres, candidates.points, times // 2).places)
    return task._replace(candidates=candidates[at])


def choose(task: Task, effort: float, seed: int) -> Array:
    """The places of the picks: by `select` where that is quick, or the graph would be too wide."""
    is_small = len(task.served) * len(task.candidates) <= SMALL_MATRIX
    has_few_picks = task.picks * MOST_PER_PICK < len(task.candidates)
    if is_small or has_few_picks:
        begin_stage("picking", until=0.7)
        return choose_by_select(task, effort, seed)
    return choose_on_graph(task, effort, ALONE)
