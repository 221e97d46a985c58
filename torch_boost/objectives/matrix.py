"""Objectives that are defined by a matrix, dense or sparse, or by a batch of dense ones."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Sparse, like, to_numpy
from .._support.indexing import entries_at
from .._support.inputs import as_csr, refuse, require_finite
from .._support.labels import aligned, labels_of
from .._support.messages import warn
from .._support.shapes import Argument, sizes
from .._support.torch_modes import outside_inference_mode
from .base import GRADIENT_COST, Minibatch
from .checks import epsilon_of, extremes, refuse_where, stored_values
from .data import Adopted, CachingObjective, read_data
from .graphs import square
from .padding import read_mask, real_pairs, zero_padding
from .sparse_rows import Entries

_ENTRY_WORK = 4  # nanoseconds for each entry, in a gradient
_RANGE_ROUNDINGS = 4  # by which an entry may lie outside its range, as 1.0000001 for a cosine
NEGATIVE_ADVICE = (
    "; similarities must be non-negative. Shift them (S - S.min()), clip them at 0, use "
    "(1 + cos) / 2 for cosines, or D.max() - D for distances"
)


class MatrixObjective(CachingObjective):
    """Holds `matrix`, and optional row `weights`.

    Both keep their padding, as they may be parameters. Read them through `_real_matrix` and
    `_real_weights`, in which it is 0.
    """

    _name = "matrix"
    _negative_advice = _largest_advice = ""
    _allows_negative = False
    _largest = math.inf
    _rows_may_be_items = True
    _entries: Entries | None = None  # of a sparse matrix that takes no gradient
    _real_rows: Tensor | None = None

    def __init__(
        self,
        matrix: ArrayLike,
        weights: ArrayLike = None,
        *,
        mask: ArrayLike = None,
        served_mask: ArrayLike = None,
        **traits: bool,
    ) -> None:
        data = read_data(matrix, self._name)
        shape = sizes(data)
        if len(shape) < 2 or shape[-2] == 0 or shape[-1] == 0:
            raise ValueError(f"{self._name} must be a non-empty matrix, got {shape}")
        super().__init__(shape[-1], **traits)
        self.matrix = data
        self.rows = shape[-2]
        self._note_leading(self._name, data, 2)
        is_users = not isinstance(matrix, Adopted)
        self.item_labels = labels_of(matrix, -1) if is_users else None
        row_labels = labels_of(matrix) if is_users else None
        self.weights = self._read_for_each_row(aligned(weights, row_labels, "weights"), "weights")
        if mask is not None or served_mask is not None:
            mask = aligned(mask, self.item_labels, "mask")
            served_mask = aligned(served_mask, row_labels, "served_mask")
            self._read_masks(mask, served_mask, is_users)
        self._derive_from_data()
        if self._may_read_data():
            self._check()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_entries": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derive_from_data()

    def _after_move(self, move: Callable[[Tensor], Tensor]) -> None:
        super()._after_move(move)
        self._derive_from_data()

    def _read_for_each_row(self, value: ArrayLike, name: str) -> Tensor | None:
        if value is None:
            return None
        vector, shape = read_data(value, name, dims=1), sizes(self.matrix)
        if sizes(vector)[-1:] != shape[-2:-1]:
            raise ValueError(
                f"{name} must have one entry for each of the {shape[-2]} rows of {self._name}, "
                f"which has shape {shape}; got shape {sizes(vector)}"
            )
        self._note_leading(name, vector, 1)
        return vector

    def _read_masks(self, mask: ArrayLike, served_mask: ArrayLike, is_users: bool) -> None:
        if self.matrix.is_sparse:
            raise ValueError(f"mask needs a dense {self._name}; a sparse one needs no padding")
        data = Argument(self._name, sizes(self.matrix), 2)
        self._real_items = read_mask(mask, "mask", data, -1)
        self._real_rows = read_mask(served_mask, "served_mask", data, -2)
        self._note_leading("mask", self._real_items, 1)
        self._note_leading("served_mask", self._real_rows, 1)
        has_bare_rows = served_mask is None and self.weights is None
        may_be_forgotten = is_users and self._rows_may_be_items and has_bare_rows
        if may_be_forgotten and not torch.compiler.is_compiling() and self.rows == self.n:
            warn(
                f"{self._name} is square, but mask covers only its columns. If its rows are the "
                "same items, pass served_mask=mask too; if not, a served_mask of your own"
            )

    def _real_matrix(self) -> Tensor:
        return zero_padding(self.matrix, real_pairs(self.matrix, self._real_rows, self._real_items))

    def _real_weights(self) -> Tensor | None:
        return None if self.weights is None else zero_padding(self.weights, self._real_rows)

    def _replace_matrix(self, matrix: Tensor) -> None:
        del self.matrix  # it may be a parameter, to which torch assigns no plain tensor
        self.matrix = matrix
        self._cache = {}
        self._derive_from_data()

    def _derive_from_data(self) -> None:
        """Make what a graph needs, and could not make itself."""
        self._entries = None
        if self.matrix.is_sparse and not self.matrix.requires_grad:
            with outside_inference_mode():
                self._entries = Entries.of(self.matrix)

    def _data(self) -> list[Tensor]:
        return [self.matrix] if self.weights is None else [self.matrix, self.weights]

    def _may_read_data(self) -> bool:
        return all(self._may_read(tensor) for tensor in self._data())

    def _csr(self) -> Sparse:
        """The checked matrix, for the routines that work on sets."""
        self._check()
        return self._cached("csr", lambda: as_csr(self._real_matrix()))

    def _check(self) -> None:
        self._cached("checked", self._check_data)

    def _extremes(self) -> tuple[float, float]:
        return self._cached("extremes", lambda: extremes(self._real_matrix()))

    def _check_data(self) -> None:
        low, high = self._extremes()
        least = -math.inf if self._allows_negative else 0
        excess = max(least - low, high - self._largest)
        rounding = _RANGE_ROUNDINGS * epsilon_of(self.matrix) * min(high, 1)
        is_rounding = 0 < excess <= rounding
        is_harmless = is_rounding and self.batched_arguments  # only the routines on sets mind it
        if is_rounding and not self._can_change(self.matrix):
            stored_values(self.matrix).clamp_(least, self._largest)  # the data is our copy
        elif (excess > 0 and not is_harmless) or not math.isfinite(low + high):
            matrix, name = self._real_matrix().detach(), self._name
            negative, above = "a negative value", f"a value above {self._largest}"
            refuse_where(matrix, np.isnan, name, "NaN")
            refuse_where(matrix, np.isinf, name, "an infinite value")
            refuse_where(matrix, lambda v: v < least, name, negative, self._negative_advice)
            refuse_where(matrix, lambda v: v > self._largest, name, above, self._largest_advice)
        weights = self._real_weights()
        if weights is not None:
            require_finite(weights, "weights")
            refuse(to_numpy(weights) < 0, "weights", "a negative value")

    def _row_weights(self) -> Array:
        weights = self._real_weights()
        return np.ones(len(self.matrix)) if weights is None else to_numpy(weights)

    def _select(self, batch: Minibatch, x: Tensor) -> Tensor | Entries:
        """The rows in `batch`, in the dtype and device of `x`."""
        entries = self._as_entries()
        if entries is None:
            return like(rows_of(self._real_matrix(), batch), x)
        return (entries if batch is None else entries.take(batch)).like(x)

    def _as_entries(self) -> Entries | None:
        """The matrix, if it is sparse."""
        if self._entries is not None or not self.matrix.is_sparse:
            return self._entries
        return Entries.of(self.matrix)

    def _total(self, per_row: Tensor, batch: Minibatch) -> Tensor:
        """The weighted sum of the rows' values, scaled up to all rows."""
        weights = self._real_weights()
        if weights is not None:
            per_row = per_row * like(rows_of(weights, batch, -1), per_row)
        if batch is None:
            return per_row.sum(-1)
        return per_row.sum(-1) * (cast(int, self.rows) / per_row.shape[-1])

    def gradient_cost(self) -> float:
        size = self._csr().nnz if self.matrix.is_sparse else self.matrix.numel()
        return GRADIENT_COST + _ENTRY_WORK * size


class SquareObjective(MatrixObjective):
    """The matrix's rows are the candidates too, so one mask covers both."""

    def __init__(self, matrix: ArrayLike, mask: ArrayLike, **traits: bool) -> None:
        super().__init__(square(matrix, self._name), mask=mask, served_mask=mask, **traits)
        if self.rows != self.n:
            raise ValueError(f"{self._name} must be square, got shape {sizes(self.matrix)}")

    def _for_costly_checks(self, matrix: Tensor) -> Tensor:
        """A model makes a new batch in every pass, and all alike, so its first problem will do."""
        comes_from_a_model = self.matrix.requires_grad and matrix.ndim > 2
        return matrix.flatten(end_dim=-3)[:1] if comes_from_a_model else matrix


def rows_of(data: Tensor, batch: Minibatch, axis: int = -2) -> Tensor:
    if batch is None:
        return data
    return entries_at(data, torch.as_tensor(batch, device=data.device), axis)
