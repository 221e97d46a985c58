"""One matrix: read it into a source, send that through one method, and return one result."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._distributed import OneRank
from .._inputs import as_csr, as_floats, is_sparse, refuse, shape_of
from .._labels import aligned, labels_of
from .._memory import require_memory
from .._progress import Stages, begin_stage
from ..objectives.graphs import square
from .exact import select_exactly
from .job import FEW_PICKS, Job
from .k_center import farthest_first, proven_radius, with_radius
from .limits import Limits
from .neighbors import require_room, sample_size, select_by_neighbors
from .refinement import filled
from .result import Result, assess, serve
from .sample import Sample
from .sampled import select_sampled
from .source import Picks, Source, as_matrix, is_too_wide, narrowed, read_rows
from .tags import Tags

Array = np.ndarray
_DENSE_UP_TO = 4_000


def fit(job: Job, X: Any, include: Array, given: Any) -> Result:
    """`include` are positions in X, and `given` is None or rows like those of X."""
    (n, width), left = shape_of(X, "X"), job.limits.after(job.tags[include])
    if min(array.min() for array in left.as_arrays()) < 0:
        raise ValueError("include has more rows than the budget or a quota allows")
    given = _checked(given, X)
    if not (job.has_features or job.is_k_center):
        return select_exactly(job, X, None, include, given)
    is_small = job.neighbors is None or (job.neighbors == "auto" and n <= _DENSE_UP_TO)
    # A search over all rows would not find a rare class's neighbours within that class.
    is_searched = isinstance(job.neighbors, int) and not job.tags.classes.any()
    if (is_small or is_searched) and not job.is_k_center:
        return select_exactly(job, X, _read(job, X, given), include, given)
    if job.is_k_center and not is_too_wide(X):
        require_memory(6.0 * n * width, "k-center on X", "use partial_fit or fit_shards")
    elif (count := left.expected_count(job.tags)) > FEW_PICKS and not is_too_wide(X):
        require_room(min(sample_size(count, n), n), width, count)
    with Stages("select", job.progress):
        return _fit_in_passes(job, _read(job, X, given), include, left)


def _fit_in_passes(job: Job, source: Source, include: Array, left: Limits) -> Result:
    held, rng, alone = source.picks(include), job.rng(), OneRank()
    rest = source.part(np.setdiff1d(np.arange(source.n), include, assume_unique=True))
    if len(held):
        floors = serve(source, source.placed(held.raw), held.tags.classes, len(held), True)[1]
        rest.floors = floors[rest.positions]
    rows = rest.distinct()
    if job.is_k_center:
        sample = Sample.of(rows)
        order, owners, distances = farthest_first(sample, left, job.metric, alone)
        proven = proven_radius(sample, distances, left, job.metric, alone)
        picks = source.picks(order)
    elif not left.admits(rows.tags).any() or not rows.tags.weights.any():
        picks = source.picks(include[:0])
    elif left.expected_count(rows.tags) <= FEW_PICKS and job.neighbors == "auto":
        picks = select_sampled(rows, left, job.effort, rng)
    else:
        neighbors = job.neighbors if isinstance(job.neighbors, int) else None
        picks = select_by_neighbors(rows, left, job.effort, rng, neighbors)
    chosen = len(picks)
    for pool in (rows, rest):  # copies come last
        picks = filled(pool, picks, left, rng, alone)
    begin_stage("serving", 1)
    # Farthest-first has served every row already, unless it saw only some of them.
    is_served = job.is_k_center and rows.n == source.n and len(picks) == chosen
    result = assess(Picks.join([picks, held]), source, alone, owners if is_served else None)
    return with_radius(result, proven, job.metric) if job.is_k_center else result


def _checked(given: Any, X: Any) -> Any:
    if given is None or (given.shape[0] if hasattr(given, "shape") else len(given)) == 0:
        return None
    if (width := shape_of(given, "given")[1]) != shape_of(X, "X")[1]:
        raise ValueError(f"shape mismatch: given has {width} columns, not {shape_of(X, 'X')[1]}")
    return aligned(given, labels_of(X, -1), "given", axis=-1)


def _read(job: Job, X: Any, given: Any) -> Source:
    begin_stage("reading", 0.03)
    if job.metric == "precomputed":
        return _read_precomputed(job, X, given)
    if is_too_wide(X):
        rows = [
            as_csr(m if is_sparse(m) else as_floats(m, "given"))
            for m in (X, given)
            if m is not None
        ]
        both = narrowed(sp.vstack(rows, format="csr"), job.metric, job.seed)
        X, given = both[: X.shape[0]], None if given is None else both[X.shape[0] :]
    source = Source(X, job.tags, job.metric)
    if given is not None:  # they have no class, and serve all
        ones = np.ones(shape_of(given, "given")[0])
        held = Source(
            given, Tags(ones, ones.astype(np.int64), ones), job.metric, source.space, name="given"
        )
        source.space, alike = held.space, source.part(np.arange(source.n))
        alike.space, alike.tags.classes = held.space, np.ones(source.n, np.int64)
        centres = held.all_points().to(source.points(slice(0, 0)).dtype).to(source.device)
        source.floors = serve(alike, centres, held.tags.classes, reach=held.n, exactly=True)[1]
    return source


def _read_precomputed(job: Job, X: Any, given: Any) -> Source:
    """Similarities become distances, below the largest. With a diagonal of 0 they are distances."""
    matrix = as_floats(square(X, "X"), "X").astype(np.float64)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"X must be square for metric='precomputed', got shape {matrix.shape}")
    refuse(~np.isfinite(matrix), "X", "NaN or inf")
    sign, top = (1, 0) if not matrix.diagonal().any() and matrix.min() >= 0 else (-1, matrix.max())
    source = Source(np.c_[top + sign * matrix, np.arange(len(matrix))], job.tags, job.metric)
    if given is not None:
        source.floors = (top + sign * as_floats(given, "given")).min(axis=0).clip(0).astype(float)
    return source


def predict(Z: Any, rows: Any, positions: Array, metric: str) -> Array:
    """The place among `rows`, which were at `positions`, of the one nearest to each row of Z."""
    if metric == "precomputed":
        own = read_rows(as_matrix(rows), slice(None), dense=True)[:, positions]
        sign = 1 if own.diagonal().any() or own.min() < 0 else -1  # else they are distances
        return (sign * as_floats(Z, "X")[:, positions]).argmax(axis=1)
    if is_too_wide(Z) or is_too_wide(rows):
        from sklearn.metrics import pairwise_distances_argmin

        if metric != "jaccard":
            both = (sp.csr_matrix(m if is_sparse(m) else as_floats(m, "X")) for m in (Z, rows))
            return pairwise_distances_argmin(
                *both, metric="euclidean" if metric == "rbf" else metric
            )
    ones, picks = np.ones(shape_of(Z, "X", empty=True)[0]), as_matrix(rows)
    known = read_rows(picks, slice(None), dense=True)
    tags = Tags(ones, ones.astype(np.int64), ones)
    space = Source(known, Tags(*np.ones((3, len(known)))), metric).space
    source = Source(Z, tags, metric, space)
    return serve(source, source.placed(known), np.ones(len(known), np.int64))[0]
