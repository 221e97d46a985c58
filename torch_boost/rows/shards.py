"""Representatives of rows that are spread over the processes of `torch.distributed`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._distributed import Ranks
from .._inputs import shape_of
from .._labels import Labels, aligned, labels_of
from .._progress import begin_stage
from . import kmeans, neighbors
from .distances import beside, fingerprints, host, take
from .job import FEW_PICKS, Job
from .k_center import farthest_first, proven_radius, with_radius
from .refinement import filled, refine
from .result import Result, assess
from .sample import Sample, draw
from .source import Picks, Source
from .stream import Summary
from .tags import Classes, Tags, read_tags

Array = np.ndarray
_REFINEMENTS = 4
_CELLS_PER_RANK = 32


class Shard(NamedTuple):
    """This rank's rows, and what all ranks have agreed on. `starts` ends with the total of rows."""

    source: Source
    classes: Classes
    cost: float | None  # of all rows, if they have costs
    starts: Array


class _Report(NamedTuple):
    rows: int
    classes: Classes
    settings: str
    layout: tuple[int, bool]  # the number of columns, and whether there are costs
    columns: Labels | None
    cost: float


def read_shard(
    X: Any, columns: tuple[Any, Any, Any, bool], metric: str, settings: str, ranks: Ranks
) -> Shard:
    """`columns` are the last arguments of `read_tags`. `settings` must be the same on all ranks."""
    is_empty = (X.shape[0] if hasattr(X, "shape") else len(X)) == 0
    n, width = (0, 0) if is_empty else shape_of(X, "X")
    tags, own = read_tags(X, n, *columns)
    layout = width, columns[1] is not None
    reports = ranks.gather(_Report(n, own, settings, layout, labels_of(X, -1), tags.finite_cost()))
    if not (with_rows := [report for report in reports if report.rows]):
        raise ValueError("X has no rows on any rank")
    if len({r.settings for r in reports}) > 1 or len({r.layout for r in with_rows}) > 1:
        raise ValueError("the ranks differ in the selector's arguments, costs or X's columns")
    classes, (width, has_costs) = Classes(), with_rows[0].layout
    for report in with_rows:
        classes = classes.with_more(report.classes.sizes)
    classes.renumber(tags, own)
    sizes = np.array([report.rows for report in reports])
    X = np.zeros((0, width), "f4") if is_empty else aligned(X, with_rows[0].columns, "X", axis=-1)
    source = Source(X, tags, metric, start=int(sizes[: ranks.rank].sum()))
    shared = ranks.gather(source.space)[sizes.argmax()]
    source.space = max(ranks.gather(source.fitted(shared)), key=lambda s: s.centre.itemsize)
    cost = sum(report.cost for report in reports) if has_costs else None
    return Shard(source, classes, cost, np.r_[0, sizes.cumsum()])


def select_sharded(source: Source, job: Job, ranks: Ranks) -> Result:
    rows, limits, rng = source.distinct(), job.limits, job.rng(ranks.rank)
    count = max(ranks.gather(limits.expected_count(rows.tags) if rows.n else 1))
    if job.is_k_center:
        sample = Sample.of(rows)
        positions, _, distances = farthest_first(sample, limits, job.metric, ranks)
        proven, picks = (
            proven_radius(sample, distances, limits, job.metric, ranks),
            _fetch(rows, positions, ranks),
        )
    elif count > FEW_PICKS:
        picks = _by_neighbors(rows, job, count, rng, ranks)
        picks = refine(rows, picks, neighbors.rounds(job.effort), ranks)
    else:
        picks = refine(rows, _by_summaries(rows, job, rng, ranks), _REFINEMENTS, ranks)
    for pool in (rows, source):
        picks = filled(pool, picks, limits, rng, ranks)
    begin_stage("serving", 1)
    result = assess(picks, source, ranks)
    return with_radius(result, proven, job.metric) if job.is_k_center else result


def _by_summaries(source: Source, job: Job, rng: np.random.Generator, ranks: Ranks) -> Picks:
    """Summarise each shard, merge up a tree, and choose on rank 0."""
    begin_stage("summarising", 0.7)
    summary, stride = Summary.of(source, np.arange(0), job).extended(source, job, rng), 1
    while stride < ranks.size:
        if (received := ranks.pass_down(summary, stride)) is not None:
            summary = summary.merged(received, job.limits, rng)
        stride *= 2
    return ranks.from_first(summary.choose(job)[0] if ranks.rank == 0 else None)  # type: ignore[return-value]


def _by_neighbors(
    source: Source, job: Job, count: int, rng: np.random.Generator, ranks: Ranks
) -> Picks:
    """Give each rank one region of a sample, so that a row's neighbours are on its own rank."""
    begin_stage("exchanging", 0.1)
    everyone = int(ranks.sum(np.array([source.n]))[0])
    size = min(neighbors.sample_size(count, everyone), everyone)
    neighbors.require_room(size // ranks.size, source.width, max(count // ranks.size, 1))
    own = Sample.of(draw(source, np.ceil(size * source.n / everyone), job.limits.shares(), rng))
    homes, model = _homes(own, rng, ranks), own.points[:0].clone()
    parts = [np.flatnonzero(homes == rank) for rank in range(ranks.size)]
    outgoing = [(host(take(own.points, at)), own.positions[at], own.tags[at]) for at in parts]
    del own
    points, positions, tags = zip(*ranks.exchange(outgoing))
    del outgoing
    points = beside(np.concatenate(points), model)
    at, merged = Tags.join([*tags]).merged(fingerprints(points))
    region = Sample(
        take(points, at), np.concatenate(positions)[at], merged, np.full(len(at), np.inf)
    )
    del points
    chosen = neighbors.choose_on_graph(
        region, region, job.limits, count, job.metric, job.effort, ranks
    )
    return _fetch(source, np.concatenate(ranks.gather(region.positions[chosen])), ranks)


def _homes(rows: Sample, rng: np.random.Generator, ranks: Ranks) -> Array:
    """A rank for each row. They get equal numbers, in order of class and then of k-means cell."""
    count, everyone = _CELLS_PER_RANK * ranks.size, ranks.sum(np.array([len(rows)]))[0]
    some = np.flatnonzero(rng.random(len(rows)) < 16 * count / everyone)
    points = torch.from_numpy(np.concatenate(ranks.gather(host(take(rows.points, some)))))
    centres = None
    if ranks.rank == 0:
        centres = host(_in_a_line(kmeans.centres(points, np.ones(len(points)), count, rng)))
    cells = kmeans.assign(rows.points, beside(ranks.from_first(centres), rows.points))[0]  # type: ignore[arg-type]
    keys = rows.tags.classes * count + cells
    known = np.unique(np.concatenate(ranks.gather(np.unique(keys))))
    places = np.searchsorted(known, keys)
    sizes = ranks.sum(np.bincount(places, minlength=len(known)))
    # A cell that straddles two ranks' shares is split between them.
    ends = sizes.cumsum()[places] - rng.random(len(rows)) * sizes[places]
    middles = (sizes.cumsum() - sizes / 2)[places]
    spots = np.where(sizes[places] * 4 * ranks.size > everyone, ends, middles)
    return (spots * ranks.size // everyone).clip(0, ranks.size - 1).astype(np.int64)


def _in_a_line(centres: Tensor) -> Tensor:
    """Ordered so that near ones stay together, by halving along the widest direction."""
    if len(centres) <= 2:
        return centres
    spread = centres - centres.mean(0)
    order = torch.linalg.svd(spread, full_matrices=False).U[:, 0].argsort()
    return torch.cat([_in_a_line(centres[half]) for half in order.chunk(2)])


def _fetch(source: Source, positions: Array, ranks: Ranks) -> Picks:
    own = source.picks(np.flatnonzero(np.isin(source.positions, positions)))
    return Picks.join(ranks.gather(own))
