"""Representatives of rows that are spread over the processes of `torch.distributed`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, on_host, take, to_device_of
from .._support.distributed import GroupRanks
from .._support.inputs import count_rows, shape_of
from .._support.labels import Labels, aligned, labels_of
from .._support.messages import begin_stage
from . import kmeans
from .job import Job
from .limits import Limits
from .neighbors import choose_on_graph, require_room, rounds
from .refinement import refine
from .sample import Sample, Task, draw
from .sampled import sample_size, shortlisted
from .source import Picks, Source
from .space import Ranges, Space, fingerprints
from .stream import FEW_PICKS, Summary
from .tags import Classes, RowArguments, Tags, read_tags

_REFINEMENTS = 4  # a summary is coarser than the sample of one fit, so it gets one more
_CELLS_PER_RANK = 32  # of k-means; enough to give the ranks regions of about equal size
_SAMPLE_PER_CELL = 16
_LARGE_CELL = 4  # one with more than this part of a rank's share may be split between two ranks


class Shard(NamedTuple):
    """This rank's rows, and what all ranks have agreed on. `starts` ends with the total of rows."""

    source: Source
    classes: Classes
    cost: float | None  # of all rows, if they have costs
    starts: Array


class _Report(NamedTuple):
    """What a rank tells the others about its shard."""

    rows: int
    width: int
    columns: Labels | None
    classes: Classes
    has_costs: bool
    cost: float


def read_shard(X: ArrayLike, arguments: RowArguments, metric: str, ranks: GroupRanks) -> Shard:
    n, width = shape_of(X, "X") if count_rows(X) else (0, 0)
    tags, own_classes = read_tags(X, n, arguments)
    has_costs = arguments.costs is not None
    reports = ranks.gather(
        _Report(n, width, labels_of(X, -1), own_classes, has_costs, tags.finite_cost())
    )
    model = _first_with_rows(reports)
    classes = Classes()
    for report in reports:
        classes = classes.with_more(report.classes.sizes)
    classes.renumber(tags, own_classes)

    X = aligned(X, model.columns, "X", axis=-1) if n else np.zeros((0, model.width), np.float32)
    sizes = [report.rows for report in reports]
    source = Source(X, tags, metric, start=ranks.own_start(sizes))
    all_ranges = [ranges for ranges, size in zip(ranks.gather(source.ranges), sizes) if size]
    source.space = Space.around(metric, Ranges.join(all_ranges))
    cost = sum(report.cost for report in reports) if model.has_costs else None
    return Shard(source, classes, cost, np.cumsum([0, *sizes]))


def _first_with_rows(reports: list[_Report]) -> _Report:
    """The first shard that is not empty, once the ranks are seen to agree."""
    with_rows = [report for report in reports if report.rows]
    if not with_rows:
        raise ValueError("X has no rows on any rank")
    if len({(report.width, report.has_costs) for report in with_rows}) > 1:
        raise ValueError(
            "the ranks differ in X's columns, or in whether they have costs; pass the same on each"
        )
    return with_rows[0]


def require_same_job(job: Job, ranks: GroupRanks) -> None:
    """The arguments are compared by what they mean, so a dict's order does not count."""
    quotas = None if job.limits.quotas is None else tuple(job.limits.quotas)
    own = job.objective, job.metric, float(job.effort), job.limits.total, quotas
    if len(set(ranks.gather(own))) > 1:
        raise ValueError("the ranks differ in the selector's arguments; build it alike on each")


def select_from_shards(
    source: Source, job: Job, rng: np.random.Generator, ranks: GroupRanks
) -> Picks:
    count = max(ranks.gather(job.limits.expected_count(source.tags) if source.n else 1))
    if count <= FEW_PICKS:
        return _by_summaries(source, job, rng, ranks)
    return _by_regions(source, job, count, rng, ranks)


def _by_summaries(source: Source, job: Job, rng: np.random.Generator, ranks: GroupRanks) -> Picks:
    """Summarise each shard, merge up a tree, and choose on rank 0."""
    begin_stage("summarising", until=0.7)
    summary = Summary.empty(source, job).extended(source, job, rng)
    stride = 1
    while stride < ranks.size:
        received = ranks.pass_down(summary, stride)
        if received is not None:
            summary = summary.merged(received, job.limits, rng)
        stride *= 2
    picks = None
    if ranks.rank == 0:
        picks, _ = summary.choose(job)
    return refine(source, ranks.from_first(picks), _REFINEMENTS, ranks)


def _by_regions(
    source: Source, job: Job, count: int, rng: np.random.Generator, ranks: GroupRanks
) -> Picks:
    """Give each rank one region of a sample, so that a row's neighbours are on its own rank."""
    begin_stage("exchanging", until=0.1)
    region = _own_region(source, job.limits, count, rng, ranks)
    task = shortlisted(Task(region, region, job.limits, count, job.metric), rng, ranks)
    own = task.candidates.positions[choose_on_graph(task, job.effort, ranks)]
    del region, task
    picks = source.fetch(np.concatenate(ranks.gather(own)), ranks)
    return refine(source, picks, rounds(job.effort), ranks)


def _own_region(
    source: Source, limits: Limits, count: int, rng: np.random.Generator, ranks: GroupRanks
) -> Sample:
    """Draw a sample and exchange it. Each large copy is dropped as soon as the next is made."""
    all_rows = int(ranks.total(source.n))
    size = sample_size(count, all_rows)
    require_room(size // ranks.size, source.width, max(count // ranks.size, 1))
    own = Sample.of(draw(source, np.ceil(size * source.n / all_rows), limits.shares(), rng))
    homes = _homes(own, rng, ranks)
    parts = [np.flatnonzero(homes == rank) for rank in range(ranks.size)]
    outgoing = [(on_host(take(own.points, at)), own.positions[at], own.tags[at]) for at in parts]
    del own
    blocks, positions, tags = zip(*ranks.exchange(outgoing))
    del outgoing
    points = source.alike(torch.from_numpy(np.concatenate(blocks)))
    del blocks
    distinct, merged = Tags.join(tags).merged(fingerprints(points))
    return Sample.of_points(take(points, distinct), merged, np.concatenate(positions)[distinct])


def _homes(rows: Sample, rng: np.random.Generator, ranks: GroupRanks) -> Array:
    """A rank for each row. They get equal numbers, in order of class and then of k-means cell."""
    count, all_rows = _CELLS_PER_RANK * ranks.size, ranks.total(len(rows))
    centres = _shared_centres(rows, count, all_rows, rng, ranks)
    keys = rows.tags.classes * count + kmeans.assign(rows.points, centres).places
    all_keys = np.unique(np.concatenate(ranks.gather(np.unique(keys))))
    cells = np.searchsorted(all_keys, keys)
    sizes = ranks.sum(np.bincount(cells, minlength=len(all_keys)))

    # The cells lie end to end on a line, which is cut into equal shares. The rows of a small cell
    # all stand at its middle, and those of a large one anywhere in it.
    ends = sizes.cumsum()[cells]
    at_random = ends - rng.random(len(rows)) * sizes[cells]
    is_large = sizes[cells] * _LARGE_CELL * ranks.size > all_rows
    spots = np.where(is_large, at_random, ends - sizes[cells] / 2)
    return (spots * ranks.size // all_rows).clip(0, ranks.size - 1).astype(np.int64)


def _shared_centres(
    rows: Sample, count: int, all_rows: float, rng: np.random.Generator, ranks: GroupRanks
) -> Tensor:
    """Those of k-means on a few rows of every rank, with near ones next to each other."""
    some = np.flatnonzero(rng.random(len(rows)) < _SAMPLE_PER_CELL * count / all_rows)
    points = torch.from_numpy(np.concatenate(ranks.gather(on_host(take(rows.points, some)))))
    centres = None
    if ranks.rank == 0:
        centres = on_host(_in_a_line(kmeans.centres(points, np.ones(len(points)), count, rng)))
    return to_device_of(ranks.from_first(centres), rows.points)


def _in_a_line(centres: Tensor) -> Tensor:
    """Ordered so that near ones stay together, by halving along the widest direction."""
    if len(centres) <= 2:
        return centres
    spread = centres - centres.mean(0)
    order = torch.linalg.svd(spread, full_matrices=False).U[:, 0].argsort()
    return torch.cat([_in_a_line(centres[half]) for half in order.chunk(2)])
