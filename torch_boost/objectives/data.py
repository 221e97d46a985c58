"""How the built-in objectives read and hold their data, which may require grad."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array, ArrayLike, has_values, wide_dtype, working_dtype
from .._support.inputs import as_csr, as_data, as_tensor, is_sparse
from .._support.memory import require_memory
from .._support.shapes import Argument, require_one_batch, sizes
from .._support.torch_modes import is_eager, outside_inference_mode
from .._support.torch_private import MoveAware, version_of
from .base import Objective
from .checks import stored_values
from .padding import zero_padding

T = TypeVar("T")
_BYTES_PER_ENTRY = 32  # the matrix and its sorted rows, with room to build them
SPARSE_ADVICE = (
    "pass a SciPy sparse matrix, or use FacilityLocation.from_features(features, neighbors=k)"
)


class Adopted(NamedTuple):
    """A tensor that nothing else holds, so that it need not be copied."""

    tensor: Tensor


def require_dense_fits(shape: tuple[int, ...], name: str, advice: str = SPARSE_ADVICE) -> None:
    if is_eager() and len(shape) == 2:
        what = f"{name}, a dense {shape[0]} × {shape[1]} matrix,"
        require_memory(_BYTES_PER_ENTRY * float(shape[0]) * float(shape[1]), what, advice)


def read_data(
    value: ArrayLike, name: str, memory_advice: str = SPARSE_ADVICE, dims: int = 2
) -> Tensor:
    """A float tensor, dense or sparse COO, of which one problem has `dims` dimensions.

    It is a copy, unless it is a tensor that requires grad or holds a batch of problems.
    """
    with outside_inference_mode():
        if isinstance(value, Adopted):
            return _lasting(value.tensor)
        if isinstance(value, Tensor) and value.ndim > dims:
            if is_sparse(value):
                raise ValueError(f"{name} is a sparse batch of shape {sizes(value)}; make it dense")
            return _lasting(as_data(value, name))
        if isinstance(value, Tensor) and value.requires_grad:
            return value if not is_sparse(value) or value.is_sparse else value.to_sparse_coo()
        return _copy_of(value, name, memory_advice)


def _lasting(tensor: Tensor) -> Tensor:
    return tensor.clone() if is_eager() and tensor.is_inference() else tensor


def _copy_of(value: ArrayLike, name: str, memory_advice: str) -> Tensor:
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


class DataObjective(Objective, MoveAware):
    """A built-in objective, whose tensors are plain attributes.

    As buffers, DDP would overwrite each rank's shard of the data with rank 0's, and every
    checkpoint would carry them.
    """

    submodular = is_proven = True
    _real_items: Tensor | None = None  # the mask

    def padded_items(self) -> Array:
        real = self._real_items
        return super().padded_items() if real is None else ~real.cpu().numpy()

    def _without_padding(self, per_item: Tensor) -> Tensor:
        return zero_padding(per_item, self._real_items)

    def _note_leading(self, name: str, data: Tensor | None, dims: int) -> None:
        """Record an argument's leading dimensions, or raise if they do not fit the others'."""
        if data is not None and data.ndim > dims:
            self.batched_arguments += (Argument(name, sizes(data), dims),)
            require_one_batch(*self.batched_arguments)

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
        stamp = [(id(t), version_of(t)) for t in self._data() if self._can_change(t)]
        trained = self._trained_values()
        is_stale = self._cache.get("stamp") != stamp
        if is_stale or not all(map(_are_equal, trained, self._cache["trained"])):
            self._cache = {"stamp": stamp, "trained": [values.clone() for values in trained]}
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def _trained_values(self) -> list[Tensor]:
        """Fused optimizers, and writes through `.data`, raise no version: only values show them."""
        if self.batched_arguments:  # it then keeps no order, and is checked only when it is built
            return []
        return [stored_values(t) for t in self._data() if t.requires_grad and has_values(t)]

    def _can_change(self, data: Tensor) -> bool:
        """Whether it may be the user's own tensor, and not our copy."""
        return data.requires_grad or (bool(self.batched_arguments) and not data.is_inference())

    def _data(self) -> list[Tensor]:
        raise NotImplementedError


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)
