"""Objectives that are defined by a matrix, dense or sparse, which may require grad."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array, ArrayLike, Sparse, like, to_numpy, wide_dtype, working_dtype
from .._support.inputs import as_checked_csr, as_csr, as_tensor, is_sparse, refuse, refuse_entries
from .._support.labels import aligned, labels_of
from .._support.memory import require_memory
from .._support.torch_private import MoveAware, version_of
from .base import GRADIENT_COST, Objective

T = TypeVar("T")
_BYTES_PER_ENTRY = 32  # the matrix and its sorted rows, with room to build them
_ENTRY_WORK = 4  # nanoseconds for each entry, in a gradient
_RANGE_ROUNDINGS = 4  # by which an entry may lie outside its range, as 1.0000001 for a cosine
_SYMMETRY_ROUNDINGS = 64  # by which an entry may differ from its mirror image
_LEAST_ASYMMETRY = 1e-6  # a float64 matrix may have been computed in float32
_CANCELLATION = 1e-14  # of the usual row's size; what is left in a row that should be 0
NEGATIVE_ADVICE = (
    "; similarities must be non-negative. Shift them (S - S.min()), clip them at 0, use "
    "(1 + cos) / 2 for cosines, or D.max() - D for distances"
)
SPARSE_ADVICE = (
    "pass a SciPy sparse matrix, or use FacilityLocation.from_features(features, neighbors=k)"
)


class Adopted(NamedTuple):
    """A tensor that nothing else holds, so that it need not be copied."""

    tensor: Tensor


def require_dense_fits(shape: tuple[int, ...], name: str, advice: str = SPARSE_ADVICE) -> None:
    if len(shape) == 2:
        what = f"{name}, a dense {shape[0]} × {shape[1]} matrix,"
        require_memory(_BYTES_PER_ENTRY * float(shape[0]) * float(shape[1]), what, advice)


@torch.inference_mode(False)  # inference tensors could not be used in gradients later
def read_data(value: ArrayLike, name: str, memory_advice: str = SPARSE_ADVICE) -> Tensor:
    """A float tensor, dense or sparse COO. It is a copy, unless it requires grad."""
    if isinstance(value, Adopted):
        return value.tensor.clone() if value.tensor.is_inference() else value.tensor
    if isinstance(value, Tensor) and value.requires_grad:
        return value if not is_sparse(value) or value.is_sparse else value.to_sparse_coo()
    if hasattr(value, "sparse") and hasattr(value.sparse, "to_coo"):  # a sparse DataFrame
        value = value.sparse.to_coo()
    if not is_sparse(value):
        require_dense_fits(getattr(value, "shape", ()), name, memory_advice)
        if not isinstance(value, Tensor):
            return as_tensor(value, name)
        wide = torch.float64 if value.is_cpu else torch.float32
        return value.clone() if value.is_floating_point() else value.to(wide)
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {tuple(value.shape)}")
    entries = as_csr(value).tocoo()  # in row-major order
    positions = torch.from_numpy(np.array(entries.coords, np.int64))
    values = torch.from_numpy(entries.data)
    matrix = torch.sparse_coo_tensor(
        positions, values, entries.shape, check_invariants=False, is_coalesced=True, device="cpu"
    )
    if isinstance(value, Tensor) and not value.is_cpu:
        return matrix.to(working_dtype(value)).to(value.device)
    return matrix


def sparse_matrix(positions: Array | Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    positions = torch.as_tensor(positions, dtype=torch.int64, device=values.device)
    return torch.sparse_coo_tensor(
        positions, values, shape, check_invariants=False, device=values.device
    ).coalesce()


class DataObjective(Objective, MoveAware):
    """A built-in objective, whose tensors are plain attributes.

    As buffers, DDP would overwrite each rank's shard of the data with rank 0's, and every
    checkpoint would carry them.
    """

    submodular = is_proven = True

    def _after_move(self, move: Callable[[Tensor], Tensor]) -> None:
        """Make `.to()` and its relatives reach the data."""
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                dtype = value.dtype
                if dtype == torch.float64 and value.is_cpu:  # some devices have no float64
                    dtype = wide_dtype(move(torch.zeros(0, device="cpu")).device)
                setattr(self, name, move(value.to(dtype)))


class CachingObjective(DataObjective):
    """Keeps what it derives from its data, until that is moved or an optimizer changes it."""

    def __init__(self, n: int, **traits: bool) -> None:
        super().__init__(n, **traits)
        self._cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def _after_move(self, move: Callable[[Tensor], Tensor]) -> None:
        self._cache.clear()
        super()._after_move(move)

    def _cached(self, key: str, build: Callable[[], T]) -> T:
        stamp = [(id(t), version_of(t)) for t in self._data() if t.requires_grad]
        if self._cache.get("stamp") != stamp:
            self._cache = {"stamp": stamp}
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def _data(self) -> list[Tensor]:
        raise NotImplementedError


class MatrixObjective(CachingObjective):
    """Holds `matrix`, and optional row `weights`."""

    _name = "matrix"
    _negative_advice = _largest_advice = ""
    _allows_negative = False
    _largest = math.inf

    def __init__(self, matrix: ArrayLike, weights: ArrayLike = None, **traits: bool) -> None:
        data = read_data(matrix, self._name)
        if data.ndim != 2 or 0 in data.shape:
            raise ValueError(f"{self._name} must be a non-empty matrix, got {tuple(data.shape)}")
        super().__init__(data.shape[1], **traits)
        self.matrix = data
        self.rows = len(data)
        self.item_labels = labels_of(matrix, -1)
        weights = aligned(weights, labels_of(matrix), "weights")
        self.weights = None if weights is None else read_data(weights, "weights")
        if self.weights is not None and self.weights.shape != (self.rows,):
            raise ValueError(
                f"weights must have one entry for each of the {self.rows} rows of {self._name}, "
                f"got shape {tuple(self.weights.shape)}"
            )

        self._check()

    def _replace_matrix(self, matrix: Tensor) -> None:
        del self.matrix  # it may be a parameter, to which torch assigns no plain tensor
        self.matrix = matrix
        self._cache = {}

    def _data(self) -> list[Tensor]:
        return [self.matrix] if self.weights is None else [self.matrix, self.weights]

    def _csr(self) -> Sparse:
        """The checked matrix, for the routines that work on sets."""
        self._check()
        return self._cached("csr", lambda: as_csr(self.matrix))

    def _check(self) -> None:
        self._cached("checked", self._check_data)

    def _check_data(self) -> None:
        matrix, name = self.matrix.detach(), self._name
        entries = matrix.coalesce().values() if matrix.is_sparse else matrix
        low, high = map(float, entries.aminmax()) if entries.numel() else (0, 0)
        least = -math.inf if self._allows_negative else 0
        excess = max(least - low, high - self._largest)
        rounding = _RANGE_ROUNDINGS * torch.finfo(entries.dtype).eps * min(high, 1)
        if 0 < excess <= rounding and not self.matrix.requires_grad:
            entries.clamp_(least, self._largest)  # the data is our copy
        elif excess > 0 or not math.isfinite(low + high):
            csr = as_checked_csr(matrix, name)  # slow, but it says where
            negative = (csr.data < 0) & (not self._allows_negative)
            refuse_entries(csr, negative, name, "a negative value", self._negative_advice)
            above = f"a value above {self._largest}"
            refuse_entries(csr, csr.data > self._largest, name, above, self._largest_advice)
        weights = self._row_weights()
        refuse(~np.isfinite(weights), "weights", "a non-finite value (NaN or inf)")
        refuse(weights < 0, "weights", "a negative value")

    def _row_weights(self) -> Array:
        return np.ones(len(self.matrix)) if self.weights is None else to_numpy(self.weights)

    def _require_square(self) -> None:
        if len(self.matrix) != self.n:
            raise ValueError(f"{self._name} must be square, got shape {tuple(self.matrix.shape)}")

    def _require_symmetric(self) -> None:
        """Rounding is judged against the smaller of the two rows, so a huge entry hides nothing."""
        self._require_square()
        tolerance = max(_SYMMETRY_ROUNDINGS * torch.finfo(self.matrix.dtype).eps, _LEAST_ASYMMETRY)

        def allowance(sizes: Array) -> Array:
            return tolerance * sizes + _CANCELLATION * np.median(sizes)

        if self.matrix.is_sparse:
            skew = abs(self._csr() - self._csr().T)
            allowed = allowance(abs(self._csr()).max(axis=1).toarray().ravel())
            rows, columns = skew.tocoo().coords
            is_skewed = skew.data > np.minimum(allowed[rows], allowed[columns])
            refuse_entries(skew, is_skewed, self._name, "an asymmetric entry")
        else:
            dense = to_numpy(self.matrix)
            allowed = allowance(np.maximum(dense.max(axis=1), -dense.min(axis=1)))
            is_skewed = np.abs(dense - dense.T) > np.minimum.outer(allowed, allowed)
            refuse(is_skewed, self._name, "an asymmetric entry")

    def _select(self, batch: Array | None, x: Tensor) -> Tensor:
        """The rows in `batch`, in the dtype and device of `x`."""
        matrix = self.matrix
        if batch is not None:
            matrix = matrix.index_select(0, torch.from_numpy(batch).to(matrix.device))
        return like(matrix, x).coalesce() if matrix.is_sparse else like(matrix, x)

    def _total(self, per_row: Tensor, batch: Array | None) -> Tensor:
        """The weighted sum of the rows' values, scaled up to all rows."""
        if self.weights is not None:
            weights = self.weights if batch is None else self.weights[batch]
            per_row = per_row * like(weights, per_row)
        return per_row.sum(-1) * (len(self.matrix) / per_row.shape[-1])

    def gradient_cost(self) -> float:
        size = self._csr().nnz if self.matrix.is_sparse else self.matrix.numel()
        return GRADIENT_COST + _ENTRY_WORK * size


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix·x along x's last dimension, differentiable twice also when the matrix is sparse."""
    if not matrix.is_sparse:
        return x @ matrix.T
    rows, columns = matrix.indices()
    products = x.index_select(-1, columns) * matrix.values()
    return x.new_zeros(*x.shape[:-1], len(matrix)).index_add(-1, rows, products)
