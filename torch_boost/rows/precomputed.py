"""A matrix with an entry for each pair of rows: whether it holds distances, and reading it so."""

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.inputs import as_floats, is_sparse, refuse, refuse_entries, shape_of
from .._support.labels import Labels, labels_of, matching_order
from .._support.messages import warn
from .source import read_rows, readable

DISTANCE, SIMILARITY = "precomputed_distance", "precomputed_similarity"
PRECOMPUTED = ("precomputed", DISTANCE, SIMILARITY)

_SAMPLE_ROWS = 32  # that a guess looks at
_LOW_DIAGONAL = 1 / 4  # of the mean entry; a kernel's diagonal is never below that mean
_ROUNDING = 0.01  # of the largest distance, which a float32 product stays within


def column_order(columns: Labels | None, rows: Labels | None) -> Array | None:
    """For each row of a table, the position of its column; None if that is its own."""
    return matching_order(columns, rows, "each column of X")


def squared_up(X: ArrayLike, given: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """Both with their columns in the order of the rows of X."""
    shape = shape_of(X, "X")
    if shape.rows != shape.width:
        raise ValueError(f"X must be square for a precomputed metric, got shape {tuple(shape)}")
    order = column_order(labels_of(X, -1), labels_of(X))
    if order is None:
        return X, given
    return X.iloc[:, order], None if given is None else readable(given, "given")[:, order]


def guessed_kind(X: ArrayLike, is_k_center: bool) -> str:
    """What "precomputed" stands for. It warns unless the matrix leaves no doubt."""
    n = shape_of(X, "X").rows
    at = np.unique(np.linspace(0, n - 1, _SAMPLE_ROWS).astype(np.int64))
    rows = as_floats(read_rows(readable(X), at), "X")
    if not np.isfinite(rows).all() or not has_low_diagonal(rows, at):
        return SIMILARITY
    keeps_triangles = _keeps_triangles(rows, at)
    if keeps_triangles and is_k_center:
        return DISTANCE
    if not keeps_triangles and np.isin(rows, (0, 1)).all():  # a graph without weights or loops
        return SIMILARITY
    warn(
        "X has about 0 on its diagonal, like a distance matrix or a similarity graph without "
        f"loops, and is read as {'distances' if is_k_center else 'similarities'}. Say which it "
        f"holds, with metric={DISTANCE!r} or {SIMILARITY!r}"
    )
    return DISTANCE if is_k_center else SIMILARITY


def has_low_diagonal(rows: Array, at: Array) -> bool:
    """For the rows `at` of a square matrix."""
    mean_entry = rows.sum(dtype=np.float64) / max(np.count_nonzero(rows), 1)
    return bool(np.abs(rows[np.arange(len(at)), at]).mean() <= _LOW_DIAGONAL * mean_entry)


def _keeps_triangles(rows: Array, at: Array) -> bool:
    """Whether d(i, k) ≤ 2·(d(i, j) + d(j, k)), as holds for distances and for their squares."""
    slack = _ROUNDING * rows.max()
    return all((row <= 2 * (row[at, None] + rows) + slack).all() for row in rows)


def read_distances(value: ArrayLike, name: str) -> Matrix:
    """In float64. A sparse matrix keeps its stored zeros, as they differ from its gaps."""
    if not is_sparse(value):
        matrix = as_floats(value, name).astype(np.float64)
        refuse(~(matrix >= -_ROUNDING * _largest(matrix)), name, "a negative distance or NaN")
        return matrix.clip(0, out=matrix)
    matrix = (
        sp.csr_array(value, dtype=np.float64, copy=True) if sp.issparse(value) else readable(value)
    )
    matrix.sum_duplicates()
    is_bad = ~(matrix.data >= -_ROUNDING * _largest(matrix))
    refuse_entries(matrix, is_bad, name, "a negative distance or NaN")
    matrix.data.clip(0, out=matrix.data)
    return matrix


def with_far_gaps(distances: Matrix) -> Array:
    """A dense matrix, with inf for each pair that a sparse one leaves out."""
    if isinstance(distances, np.ndarray):
        return distances
    dense, entries = np.full(distances.shape, np.inf), distances.tocoo()
    dense[entries.coords] = entries.data
    return dense


def _largest(distances: Matrix) -> float:
    values = distances if isinstance(distances, np.ndarray) else distances.data
    return float(values.max(initial=0, where=values < np.inf))


def to_held(given: ArrayLike, n: int) -> Array:
    """Each row's distance to the nearest of `given`, which is (held rows) × n, or None."""
    return (
        np.full(n, np.inf)
        if given is None
        else with_far_gaps(read_distances(given, "given")).min(0)
    )


def as_similarities(distances: Matrix, held: Array) -> tuple[Matrix, Array]:
    """Both, measured down from a level that is above every distance but inf."""
    level = 2 * max(_largest(distances), _largest(held)) or 1.0
    if isinstance(distances, np.ndarray):
        dense = (level - distances).clip(0)
        np.fill_diagonal(dense, level)
        return dense, (level - held).clip(0)
    stored = distances.copy()
    stored.data = (level - stored.data).clip(0)
    return stored.maximum(level * sp.eye_array(len(held))), (level - held).clip(0)


def as_distances(X: ArrayLike, given: ArrayLike, kind: str) -> tuple[Array, Array]:
    """A dense matrix, and the distances to `given`. Similarities count down from the largest."""
    n = shape_of(X, "X").rows
    if kind == DISTANCE:
        distances = with_far_gaps(read_distances(X, "X"))
        np.fill_diagonal(distances, 0)
        return distances, to_held(given, n)
    similarities = as_floats(X, "X").astype(np.float64)
    refuse(~np.isfinite(similarities), "X", "NaN or inf")
    top = similarities.max()
    held = None if given is None else (top - as_floats(given, "given")).clip(0)
    return top - similarities, to_held(held, n)


def nearest_columns(Z: ArrayLike, columns: Array, kind: str) -> Array:
    """For each row of Z, the place of its nearest among `columns`; −1 if all are at inf."""
    if kind == SIMILARITY:
        return as_floats(readable(Z)[:, columns], "X").argmax(axis=1)
    distances = with_far_gaps(read_distances(Z, "X")[:, columns])
    return np.where(distances.min(axis=1) < np.inf, distances.argmin(axis=1), -1)
