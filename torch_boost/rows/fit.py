"""One matrix: read it into a source, send that through one method, and return one result."""

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.distributed import ALONE
from .._support.inputs import as_csr, as_floats, count_rows, is_sparse, refuse, shape_of
from .._support.labels import aligned, labels_of
from .._support.memory import require_memory
from .._support.messages import Stages, begin_stage
from ..objectives.graphs import square
from .exact import select_exactly
from .job import Job, Method, Origin
from .neighbors import require_room, sample_size
from .passes import select_in_passes
from .result import Outcome, serve
from .source import Source, is_too_wide, narrowed, read_rows, readable
from .tags import Tags

_K_CENTER_BYTES = 6.0  # for each entry of X: its float32 copy, and the blocks at work


def fit(job: Job, X: ArrayLike, include: Array, given: ArrayLike) -> Outcome:
    """`include` are positions in X, and `given` is None or rows like those of X."""
    n, width = shape_of(X, "X")
    left = job.limits.after(job.tags[include])
    if left.is_exceeded:
        raise ValueError("include has more rows than the budget or a quota allows")
    given = _checked(given, X)
    picks = left.expected_count(job.tags)
    method = job.method(Origin.MATRIX, rows=n, picks=picks)
    if method is Method.EXACT:
        source = _read(job, X, given) if job.has_features else None
        return select_exactly(job, X, source, include, given)
    if not is_too_wide(X):  # which would be narrowed first
        _refuse_before_reading(method, n, width, picks)
    with Stages("select", job.progress):
        return select_in_passes(job, _read(job, X, given), include, job.rng(), ALONE)


def _refuse_before_reading(method: Method, n: int, width: int, picks: int) -> None:
    """Raise MemoryError for work that cannot fit."""
    if method is Method.K_CENTER:
        size = _K_CENTER_BYTES * n * width
        require_memory(size, "k-center on X", "use partial_fit or fit_shards")
    elif method is Method.GRAPH:
        require_room(sample_size(picks, n), width, picks)


def _checked(given: ArrayLike, X: ArrayLike) -> ArrayLike:
    """`given` with its columns in the order of X's; None if it has no rows."""
    if given is None or count_rows(given) == 0:
        return None
    own_width, width = shape_of(given, "given").width, shape_of(X, "X").width
    if own_width != width:
        raise ValueError(f"shape mismatch: given has {own_width} columns, not {width}")
    return aligned(given, labels_of(X, -1), "given", axis=-1)


def _read(job: Job, X: ArrayLike, given: ArrayLike) -> Source:
    begin_stage("reading", until=0.03)
    if job.metric == "precomputed":
        return _read_precomputed(job, X, given)
    if is_too_wide(X):
        X, given = _narrowed_together(X, given, job)
    source = Source(X, job.tags, job.metric)
    if given is not None:
        tags = Tags.plain(shape_of(given, "given").rows)
        held = Source(given, tags, job.metric, source.space, name="given")
        source.space = held.space  # the same, unless the held rows need a wider dtype
        rows = source.without_classes(np.arange(source.n))  # a held row serves every class
        centres = source.alike(held.all_points())
        source.held_distances = serve(rows, centres, tags.classes, held.n, exactly=True).distances
    return source


def _narrowed_together(X: ArrayLike, given: ArrayLike, job: Job) -> tuple[Matrix, Matrix | None]:
    parts = [as_csr(X)]
    if given is not None:
        parts.append(as_csr(given if is_sparse(given) else as_floats(given, "given")))
    both = narrowed(sp.vstack(parts, format="csr"), job.metric, job.seed)
    n = X.shape[0]
    return both[:n], None if given is None else both[n:]


def _read_precomputed(job: Job, X: ArrayLike, given: ArrayLike) -> Source:
    """Similarities become distances, below the largest. Each row ends with its own position."""
    matrix = as_floats(square(X, "X"), "X").astype(np.float64)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"X must be square for metric='precomputed', got shape {matrix.shape}")
    refuse(~np.isfinite(matrix), "X", "NaN or inf")
    sign, top = (1, 0) if _holds_distances(matrix) else (-1, matrix.max())
    source = Source(np.c_[top + sign * matrix, np.arange(len(matrix))], job.tags, job.metric)
    if given is not None:
        to_given = top + sign * as_floats(given, "given")
        source.held_distances = to_given.min(axis=0).clip(0).astype(float)
    return source


def _holds_distances(matrix: Array) -> bool:
    """A precomputed matrix is taken for distances if its diagonal is 0 and nothing is below."""
    return not matrix.diagonal().any() and matrix.min() >= 0


def predict(Z: ArrayLike, rows: ArrayLike, positions: Array, metric: str) -> Array:
    """The place among `rows`, which were at `positions`, of the one nearest to each row of Z."""
    if metric == "precomputed":
        among_picks = read_rows(readable(rows), slice(None), dense=True)[:, positions]
        to_picks = as_floats(Z, "X")[:, positions]
        return to_picks.argmin(axis=1) if _holds_distances(among_picks) else to_picks.argmax(axis=1)
    if (is_too_wide(Z) or is_too_wide(rows)) and metric != "jaccard":
        return _predict_sparse(Z, rows, metric)
    picks = read_rows(readable(rows), slice(None), dense=True)
    tags = Tags.plain(len(picks))
    space = Source(picks, tags, metric).space
    source = Source(Z, Tags.plain(shape_of(Z, "X", empty=True).rows), metric, space)
    return serve(source, source.as_points(picks), tags.classes).places


def _predict_sparse(Z: ArrayLike, rows: ArrayLike, metric: str) -> Array:
    from sklearn.metrics import pairwise_distances_argmin

    both = (sp.csr_matrix(each if is_sparse(each) else as_floats(each, "X")) for each in (Z, rows))
    return pairwise_distances_argmin(*both, metric="euclidean" if metric == "rbf" else metric)
