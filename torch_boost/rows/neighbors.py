"""Greedy on a graph of near neighbours, on one rank or several.

The graph knows only a row's nearest candidates. So greedy runs in phases, between which every row
learns its true distance to the picks so far, those of other ranks included. Swaps follow.
"""

import math

import numpy as np

from .._support.arrays import Array, on_host, stacked, take, to_device_of
from .._support.distributed import Ranks
from .._support.memory import require_memory
from .._support.messages import begin_stage
from ..distances.metrics import from_origin, rbf_scale
from ..distances.nearest import Nearest
from .graph import Graph, greedy
from .sample import Task
from .search import REACH, Index
from .swaps import swapped

_REACH_PER_NEIGHBOR = 10  # candidates that a row is compared with, if that is more than `REACH`
_PAIRS = 3e8  # that one unit of effort may compare, if that is more
_PICKS_IN_SIGHT = 3  # a row's neighbours hold about this many picks in the end
_LEAST_NEIGHBORS, _MOST_NEIGHBORS = 12, 200
_CHEAP_EDGES = 300_000  # a small graph has so many, for the rows in crowds that get few picks
MOST_PER_PICK = _MOST_NEIGHBORS / _PICKS_IN_SIGHT  # candidates; with more, a row sees too few picks
_PHASES = (1 / 16, 1 / 4, 1 / 2)  # the shares of the picks at which they end
# A rank may deserve more than its share of a phase, but not all of them can offer everything.
_OFFERED_SHARES, _EXTRA_OFFERS = 3, 8
_ROUNDS = 4  # at an effort of 1
_BYTES_PER_COLUMN, _BYTES_PER_EDGE, _BYTES_PER_ROW = 4, 24, 100
_CEILING = 4  # times the greatest distance from the centre; no two rows are further apart


def rounds(effort: float) -> int:
    """Of swaps, and of refinement."""
    return math.ceil(_ROUNDS * effort**0.5)


def require_room(rows: int, width: int, picks: int, neighbors: int | None = None) -> None:
    edges = neighbors or _neighbors(rows, rows / picks)
    size = rows * (_BYTES_PER_COLUMN * width + _BYTES_PER_EDGE * edges + _BYTES_PER_ROW)
    what = f"choosing {picks} of {rows} rows"
    require_memory(size, what, "use fewer columns, or spread the rows over ranks with fit_shards")


def rows_per_pick(task: Task, ranks: Ranks) -> float:
    """The candidates for each pick; in the usual candidate's class, if its quota leaves more."""
    sizes, quotas = _class_sizes(task, ranks), task.limits.room().quotas
    in_class = np.divide(sizes, quotas, out=np.zeros(len(quotas)), where=quotas >= 1)
    return max(sizes.sum() / task.picks, sizes @ in_class / max(sizes.sum(), 1))


def _class_sizes(task: Task, ranks: Ranks) -> Array:
    """The candidates of each class, on all ranks."""
    count = len(task.limits.room().quotas)
    return ranks.sum(np.bincount(task.candidates.tags.classes, minlength=count))


def _neighbors(rows: int, per_pick: float) -> int:
    wanted = max(_PICKS_IN_SIGHT * per_pick, _CHEAP_EDGES / max(rows, 1))
    return int(np.clip(wanted, _LEAST_NEIGHBORS, _MOST_NEIGHBORS))


def choose_on_graph(task: Task, effort: float, ranks: Ranks, neighbors: int | None = None) -> Array:
    """The places of this rank's candidates that are among the picks of all ranks."""
    begin_stage("neighbours", until=0.4)
    all_rows = int(ranks.total(len(task.served)))
    most_picks = np.minimum(_class_sizes(task, ranks), task.limits.room().quotas).sum()
    task = task._replace(picks=max(int(min(task.picks, most_picks)), 1))
    search = _GraphSearch(task, ranks)
    graph = search.graph(neighbors or _neighbors(all_rows, rows_per_pick(task, ranks)), effort)
    begin_stage("picking", until=0.6)
    picks = search.in_phases(graph)
    if not rounds(effort):
        return picks
    begin_stage("swapping", until=0.7)
    near = search.nearest_picks(picks, _PICKS_IN_SIGHT)  # even without picks, as others wait for it
    if not len(picks):
        return picks
    graph = _with_edges_to(near, graph)
    return swapped(graph, task.candidates.tags, picks, rounds(effort))


class _GraphSearch:
    """Builds a task's graph and runs greedy on it. For "rbf", a distance is 1 − the similarity."""

    def __init__(self, task: Task, ranks: Ranks) -> None:
        self.task, self.ranks = task, ranks
        self._rbf_scale = None
        if task.metric == "rbf":
            self._rbf_scale = rbf_scale([(task.served.points, task.served.tags.weights)], ranks)

    def graph(self, neighbors: int, effort: float) -> Graph:
        served, candidates, metric = self.task.served, self.task.candidates, self.task.metric
        neighbors = max(min(neighbors, len(candidates)), 1)
        affordable = int(effort * _PAIRS / max(len(served), 1))
        reach = max(REACH, _REACH_PER_NEIGHBOR * neighbors, affordable)
        index = Index(candidates.points, candidates.tags.classes, metric, reach)
        places, distances = index.search(served.points, served.tags.classes, neighbors)
        places.clip(0, out=places)  # a missing neighbour is at inf, so any place will do
        fallbacks = np.minimum(served.held_distances, self._ceiling())
        return Graph(places, self._scaled(distances), served.tags.weights, self._scaled(fallbacks))

    def in_phases(self, graph: Graph) -> Array:
        """The places of this rank's picks."""
        tags, limits, ranks = self.task.candidates.tags, self.task.limits, self.ranks
        edges = graph.by_candidate(len(tags.costs))
        is_open = limits.admits(tags)
        picks = new = np.zeros(0, np.int64)
        done = 0  # the picks of all ranks
        while ranks.total(is_open.sum()):
            if done:
                to_new = self.nearest_picks(new, 1).first().distances
                graph = graph._replace(fallbacks=np.minimum(graph.fallbacks, to_new))
            most = self._end_of_phase(done) - done
            size = min(most, _OFFERED_SHARES * most // ranks.size + _EXTRA_OFFERS, is_open.sum())
            offers, gains = greedy(graph, edges, tags, limits, is_open, size)
            accepted = limits.accept(tags[offers], gains, ranks, most)
            if not len(accepted.tags.costs):
                break
            new = offers[accepted.own]
            picks = np.r_[picks, new]
            done += len(accepted.tags.costs)
            limits = limits.after(accepted.tags)
            is_open[new] = False
            is_open &= limits.admits(tags)
        return picks

    def nearest_picks(self, own: Array, count: int) -> Nearest:
        """For each row, among the picks `own` of all ranks. Those of others have the place −1."""
        served, candidates = self.task.served, self.task.candidates
        offer = on_host(take(candidates.points, own)), candidates.tags.classes[own]
        points, classes = zip(*self.ranks.gather(offer))
        counts = [len(each) for each in classes]
        start = self.ranks.own_start(counts)
        places = np.full(sum(counts) + 1, -1, np.int32)  # the last is for "none was found"
        places[start : start + len(own)] = own
        targets = to_device_of(stacked(points), served.points)
        index = Index(targets, np.concatenate(classes), self.task.metric, REACH)
        found = index.search(served.points, served.tags.classes, count)
        return Nearest(places[found.places], self._scaled(found.distances))

    def _end_of_phase(self, done: int) -> int:
        """After the listed phases, each has as many picks as were expected in all."""
        ends = (int(share * self.task.picks) for share in _PHASES)
        return next((end for end in ends if end > done), done + self.task.picks)

    def _ceiling(self) -> float:
        """At least the distance between any two rows."""
        if self.task.metric == "jaccard":
            return 1.0
        extent = from_origin(self.task.served.points, self.task.metric).max(initial=0)
        return _CEILING * self.ranks.largest(extent)

    def _scaled(self, distances: Array) -> Array:
        return distances if self._rbf_scale is None else -np.expm1(-distances / self._rbf_scale)


def _with_edges_to(near: Nearest, graph: Graph) -> Graph:
    """With edges to its nearest picks as well, no row's loss is taken for less than it is."""
    is_foreign = near.places < 0
    to_foreign = np.where(is_foreign, near.distances, np.inf).min(axis=1)
    is_real = graph.distances < np.inf
    is_known = [((graph.places == pick[:, None]) & is_real).any(axis=1) for pick in near.places.T]
    distances = np.where(is_foreign | np.stack(is_known, axis=1), np.inf, near.distances)
    return Graph(
        np.hstack([graph.places, near.places.clip(0)]),
        np.hstack([graph.distances, distances]),
        graph.weights,
        np.minimum(graph.fallbacks, to_foreign),
    )
