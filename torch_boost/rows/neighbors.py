"""Many picks: greedy on a graph of near neighbours, on one rank or several.

The graph knows only a row's nearest candidates. So greedy runs in phases, between which every row
learns its true distance to the picks so far, those of other ranks included. Swaps follow.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._distributed import OneRank
from .._jit import borrowing
from .._memory import require_memory
from .._progress import begin_stage
from .distances import beside, host, squares, take
from .limits import Limits
from .refinement import refine
from .sample import Sample, draw
from .search import Index
from .source import Picks, Source
from .swaps import by_candidate, swapped
from .tags import Tags

Array = np.ndarray
ROWS_PER_PICK = 20  # in the sample
REACH, _PAIRS = 2_048, 3e8  # a row is compared with at least so many; effort buys so many pairs
_PICKS_IN_SIGHT = 3  # a row's neighbours hold about this many picks in the end
_LEAST_NEIGHBORS, _MOST_NEIGHBORS = 12, 200
_NEAR_BEST = 0.98
_PHASES = (1 / 16, 1 / 4, 1 / 2)  # the shares of the picks at which they end


def select_by_neighbors(
    source: Source, limits: Limits, effort: float, rng: np.random.Generator, neighbors: int | None
) -> Picks:
    count = limits.expected_count(source.tags)
    size = source.n if neighbors else sample_size(count, source.n)
    require_room(min(size, source.n), source.width, count, neighbors)
    begin_stage("sampling", 0.05)
    sample = Sample.of(draw(source, size, limits.shares(), rng))
    chosen = choose_on_graph(
        sample, sample, limits, count, source.space.metric, effort, OneRank(), neighbors
    )
    picks = source.picks(np.searchsorted(source.positions, np.sort(sample.positions[chosen])))
    steps = rounds(effort) if len(sample) < source.n else 0  # only unseen rows can do better
    del sample
    begin_stage("refining", 0.8)
    return refine(source, picks, steps, OneRank())


def sample_size(count: int, rows: int) -> int:
    """In many dimensions the best picks are rare central rows, which a small sample would miss."""
    return max(ROWS_PER_PICK * count, min(max(rows // 5, 30_000), 200_000))


def rounds(effort: float) -> int:
    """Of swaps, and of refinement."""
    return int(np.ceil(4 * effort**0.5))


def require_room(rows: int, width: int, count: int, neighbors: int | None = None) -> None:
    size = rows * (4 * width + 24 * (neighbors or _neighbors(rows, count)) + 100)
    what = f"choosing {count} of {rows} rows"
    require_memory(size, what, "use fewer columns, or spread the rows over ranks with fit_shards")


def _neighbors(candidates: int, count: float) -> int:
    wanted = _PICKS_IN_SIGHT * candidates / count
    return int(np.clip(wanted, _LEAST_NEIGHBORS, _MOST_NEIGHBORS))


def choose_on_graph(
    served: Sample,
    candidates: Sample,
    limits: Limits,
    count: int,
    metric: str,
    effort: float,
    ranks: OneRank,
    neighbors: int | None = None,
) -> Array:
    """The places of this rank's candidates that are among about `count` picks on all ranks."""
    begin_stage("neighbours", 0.4)
    everyone = int(ranks.sum(np.array([len(candidates)]))[0])
    count = max(min(count, everyone), 1)
    neighbors = max(min(neighbors or _neighbors(everyone, count), len(candidates)), 1)
    reach = max(REACH, 10 * neighbors, int(effort * _PAIRS / max(len(served), 1)))
    index = Index(candidates.points, candidates.tags.classes, metric, reach)
    owners, edges = index.search(served.points, served.tags.classes, neighbors)
    del index
    begin_stage("picking", 0.6)
    ceiling, unit = _scales(served, metric, ranks)
    owners, edges = owners.clip(0, out=owners), _as_costs(edges, unit)  # a missing one is at inf
    floors = _as_costs(np.minimum(served.floors, ceiling), unit)

    def nearest_picks(own: Array, count: int) -> tuple[Array, Array]:
        """Among all ranks' picks; those of others are −1."""
        parts = ranks.gather((host(take(candidates.points, own)), candidates.tags.classes[own]))
        points, classes = map(np.concatenate, zip(*parts))
        places = np.full(len(classes) + 1, -1, np.int32)
        places[sum(len(part[1]) for part in parts[: ranks.rank]) :][: len(own)] = own
        index = Index(beside(points, served.points), classes, metric, REACH)
        found, distances = index.search(served.points, served.tags.classes, count)
        return places[found], _as_costs(distances, unit)

    graph = by_candidate(owners, edges, len(candidates))
    rows = served.tags.weights, floors
    picks = _in_phases(graph, *rows, candidates.tags, limits, count, nearest_picks, ranks)
    del graph
    if not (sweeps := rounds(effort)):
        return picks
    begin_stage("swapping", 0.7)
    # With edges to its nearest picks as well, no row's loss is taken for less than it is.
    near, distances = nearest_picks(picks, _PICKS_IN_SIGHT)
    if not len(picks):
        return picks
    floors = np.minimum(floors, np.where(near < 0, distances, np.inf).min(axis=1))
    is_known = np.stack(
        [((owners == c[:, None]) & (edges < np.inf)).any(axis=1) for c in near.T], 1
    )
    distances[(near < 0) | is_known] = np.inf
    owners, edges = np.hstack([owners, near.clip(0)]), np.hstack([edges, distances])
    return swapped(owners, edges, served.tags.weights, floors, candidates.tags, picks, sweeps)


def _in_phases(
    graph: Any,
    weights: Array,
    floors: Array,
    tags: Tags,
    limits: Limits,
    count: int,
    nearest_picks: Callable[[Array, int], tuple[Array, Array]],
    ranks: OneRank,
) -> Array:
    is_open, picks, done = limits.admits(tags), np.zeros(0, np.int64), 0
    new = None
    while ranks.sum(np.array([is_open.sum()]))[0]:
        floors = floors if new is None else np.minimum(floors, nearest_picks(new, 1)[1][:, 0])
        ends = (share * count for share in _PHASES if int(share * count) > done)
        most = int(next(ends, done + count)) - done
        # A rank may deserve more than its share, but not all of them can offer everything.
        size = min(most, 3 * most // ranks.size + 8, is_open.sum())
        offered, gains, bounds = (
            np.empty(size, np.int64),
            np.empty(size),
            np.where(is_open, np.inf, -1),
        )
        state = weights, floors.copy(), bounds, tags.classes, tags.costs, *limits.as_arrays()
        size = _greedy(graph.indptr, graph.indices, graph.data, *state, offered, gains)
        own, taken = _agree(tags[offered[:size]], gains[:size], limits, most, ranks)
        if not len(taken.costs):
            break
        picks, limits, done = (
            np.r_[picks, new := offered[own]],
            limits.after(taken),
            done + len(taken.costs),
        )
        is_open[new] = False
        is_open &= limits.admits(tags)
    return picks


def _scales(served: Sample, metric: str, ranks: OneRank) -> tuple[float, float | None]:
    """More than any distance; and for "rbf", the mean squared distance."""
    points, weights = served.points, served.tags.weights
    radii = host(torch.sum(points.abs(), 1) if metric == "manhattan" else _squares(points))
    ceiling = 1.0 if metric == "jaccard" else -4 * ranks.min(-np.array([radii.max(initial=0.0)]))[0]
    if metric != "rbf":
        return ceiling, None
    sums = host((points * beside(weights[:, None], points)).sum(0))
    *first, second, mass = ranks.sum(np.r_[sums, (weights * radii).sum(), weights.sum()])
    return ceiling, 2 * (second - np.square(first).sum() / mass) / mass or 1.0


def _squares(points: torch.Tensor) -> torch.Tensor:
    return torch.cat([squares(block) for block in points.split(2**15)])


def _as_costs(distances: Array, rbf_unit: float | None) -> Array:
    return distances if rbf_unit is None else -np.expm1(-distances / rbf_unit)


def _agree(
    offers: Tags, gains: Array, limits: Limits, most: int, ranks: OneRank
) -> tuple[Array, Tags]:
    """The best of all ranks' offers that fit: the places of this rank's, and the tags of all."""
    parts = ranks.gather((offers, gains))
    tags = Tags.join([part for part, _ in parts])
    order = np.argsort(-np.concatenate([part for _, part in parts]), kind="stable")
    taken = order[limits.in_order(tags[order], most)]
    own = taken - sum(len(part) for _, part in parts[: ranks.rank])
    return own[(own >= 0) & (own < len(gains))], tags[taken]


@borrowing
def _greedy(
    starts: Array,
    rows: Array,
    edges: Array,
    weights: Array,
    now: Array,
    bounds: Array,
    classes: Array,
    costs: Array,
    total: Array,
    quotas: Array,
    picks: Array,
    gains: Array,
) -> int:
    """Take each candidate whose gain per cost is near the best, in sweeps; return how many.

    `bounds` is at least each one's gain per cost, or −1 if it is closed.
    """
    size, bar = 0, np.inf
    while size < len(picks) and bar >= 0:
        best = -1.0
        for j in range(len(bounds)):
            if bounds[j] >= bar and size < len(picks):
                gain = 0.0
                for entry in range(starts[j], starts[j + 1]):
                    gain += weights[rows[entry]] * max(now[rows[entry]] - edges[entry], 0.0)
                fits = costs[j] <= total[0] and quotas[classes[j]] >= 1
                bounds[j] = min(gain / (costs[j] + 1e-300), 1e300) if fits else -1.0
                if bounds[j] >= bar:
                    picks[size], gains[size], bounds[j], size = j, bounds[j], -1.0, size + 1
                    total[0] -= costs[j]
                    quotas[classes[j]] -= 1
                    for entry in range(starts[j], starts[j + 1]):
                        now[rows[entry]] = min(now[rows[entry]], edges[entry])
            best = max(best, bounds[j])
        bar = _NEAR_BEST * best
    return size
