"""Linear inequalities and equalities within bounds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.inputs import as_data, as_matrix, refuse
from .._support.labels import Labels, aligned, first_labels, labels_of
from .._support.precision import precision_of
from .._support.torch_modes import built_outside_graphs
from .form import LinearForm
from .linear import read_bounds
from .solved import SolvedRows


class _Rows(NamedTuple):
    """The inequalities, or the equalities."""

    matrix: Matrix
    limits: Tensor  # one for each row, or one for all
    are_equalities: bool


class Polytope(SolvedRows):
    """Linear constraints: A·x ≤ b and A_eq·x = b_eq, with lower ≤ x ≤ upper.

    Args:
        A: of shape (m, n), or None for no inequalities. A sparse matrix stays sparse. An entry of
            +inf keeps its item at 0.
        b: of shape (m,), or one number for all rows. A tensor that requires grad receives
            gradients.
        A_eq: like `A`, for the equalities.
        b_eq: like `b`, for the equalities.
        lower: a number, one for each entry, or None where the rows bound the set.
        upper: likewise.
        backend: "auto" uses DAQP on small sets, and Newton's method on the dual of large ones;
            "cvxpylayers" solves the general quadratic program.

    Raises:
        ValueError: the shapes do not match, or the set is empty or unbounded.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Polytope([[1, 1, 0], [0, 1, 1]], [1, 1]).project([1.0, 1.0, 1.0]).numpy().round(3)
        array([0.667, 0.333, 0.667])
    """

    _row_labels: Mapping[str, Labels | None] = {}

    @built_outside_graphs
    def __init__(
        self,
        A: ArrayLike,
        b: ArrayLike,
        *,
        A_eq: ArrayLike = None,
        b_eq: ArrayLike = None,
        lower: ArrayLike = 0,
        upper: ArrayLike = 1,
        backend: str = "auto",
    ) -> None:
        self._row_labels = {"b": labels_of(A), "b_eq": labels_of(A_eq)}
        self._labels = first_labels(*(labels_of(part, -1) for part in (A, A_eq, lower, upper)))
        blocks = {}
        if A is not None or b is not None:
            blocks["b"] = self._read_rows(A, b, are_equalities=False)
        if A_eq is not None or b_eq is not None:
            blocks["b_eq"] = self._read_rows(A_eq, b_eq, are_equalities=True)
        if not blocks:
            raise ValueError("A or A_eq is needed; use a Box for bounds alone")
        lower, upper = read_bounds(lower, upper, self._labels)
        precision = max(map(precision_of, (A, A_eq))), max(map(precision_of, (b, b_eq)))
        self._linear = _stacked([*blocks.values()], lower, upper, precision)
        self._limit_index = _limit_index([*blocks.values()])
        self._n = len(self._linear.lower)
        super().__init__(self._n, {name: rows.limits for name, rows in blocks.items()}, backend)

        self._linear.discount_outliers(self.rhs())
        origin = np.zeros(self._n)
        if not self.contains(origin.clip(self._linear.lower, self._linear.upper), atol=0):
            self.maximizer(origin)  # refuses an empty set
        self.bounding_box(self._n)  # refuses an unbounded one

    def _read_rows(self, matrix: ArrayLike, limits: ArrayLike, are_equalities: bool) -> _Rows:
        left, right = ("A_eq", "b_eq") if are_equalities else ("A", "b")
        if matrix is None or limits is None:
            raise ValueError(f"{left} and {right} must be given together")
        limits = as_data(aligned(limits, labels_of(matrix), right), right)
        matrix = aligned(matrix, self._labels, left, axis=-1)
        matrix = as_matrix(matrix, left, infinite=not are_equalities)
        if limits.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"shape mismatch: {left} has {matrix.shape[0]} rows, "
                f"but {right} has shape {tuple(limits.shape)}"
            )
        return _Rows(matrix, limits, are_equalities)

    def __repr__(self) -> str:
        return f"Polytope({len(self._linear.equal)} rows, n={self._n})"

    def _in_own_order(self, data: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        return {
            name: aligned(side, self._row_labels.get(name), name, axis=-1)
            for name, side in data.items()
        }

    def stack_rhs(self, batch: torch.Size, overrides: dict[str, ArrayLike]) -> Tensor:
        return super().stack_rhs(batch, overrides)[:, self._limit_index]

    def _build_form(self, n: int) -> LinearForm:
        return self._linear

    def _reordered(self, order: Array) -> dict[str, object]:
        old = self._linear
        form = LinearForm(
            old.matrix[:, order], old.equal, old.lower[order], old.upper[order], old.precision
        )
        form.discount_outliers(self.rhs())
        return {"_linear": form}


def _stacked(
    blocks: list[_Rows], lower: Array, upper: Array, precision: tuple[float, float]
) -> LinearForm:
    matrices = [rows.matrix for rows in blocks]
    sizes = {matrix.shape[1] for matrix in matrices} | set(lower.shape)
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"shape mismatch: A, A_eq, lower and upper have sizes {sorted(sizes)}")
    n = sizes.pop()
    has_sparse = any(map(sp.issparse, matrices))
    matrix = sp.vstack(matrices, format="csr") if has_sparse else np.vstack(matrices)
    equal = np.concatenate([np.full(rows.matrix.shape[0], rows.are_equalities) for rows in blocks])
    lower, upper = _exclude_infinite(matrix, lower + np.zeros(n), upper + np.zeros(n))
    return LinearForm(matrix, equal, lower, upper, precision)


def _limit_index(blocks: list[_Rows]) -> Array:
    """Where each row finds its limit in the flat data, which may hold one number for many."""
    places, start = [], 0
    for rows in blocks:
        count = rows.matrix.shape[0]
        places.append(start + np.arange(count) if rows.limits.ndim else np.full(count, start))
        start += rows.limits.numel()
    return np.concatenate(places)


def _exclude_infinite(matrix: Matrix, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Zero the infinite entries of `matrix`; return bounds that keep their coordinates at 0."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if (values == -np.inf).any():
        raise ValueError(
            "A has an infinite value, -inf; only +inf, which excludes an item, will do"
        )
    infinite = values == np.inf
    excluded = np.zeros(len(lower), bool)
    excluded[infinite.any(0) if isinstance(matrix, np.ndarray) else matrix.indices[infinite]] = True
    refuse(excluded & (lower > 0), "lower", "a positive value", ", where A has an infinite cost")
    values[infinite] = 0
    return np.where(excluded, 0, lower), np.where(excluded, 0, upper)
