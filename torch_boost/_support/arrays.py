"""The names of array types, and conversions between dtypes, devices and libraries."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

Array = np.ndarray
Sparse: TypeAlias = sp.csr_array
Matrix: TypeAlias = Array | Sparse
Points: TypeAlias = Tensor | Sparse  # rows to measure between; sparse ones are float64 on the CPU
# Data as a user holds it: a number, list, dict, array, tensor, table or sparse matrix. No static
# type covers all of those libraries, so `inputs` checks such a value when it reads it.
ArrayLike: TypeAlias = Any

TINY = 1e-300  # added to a float64 divisor that may be 0
HUGE = 1e300  # stands in for infinity where a later product must stay a number
LEAST_SQUARE, MOST_SQUARE = 1e-30, 1e30  # beyond these, a float32 sum of squares loses digits
INT32_LIMIT = 2**31  # the first number that does not fit an int32


def to_numpy(tensor: Tensor) -> Array:
    """Return the values in float64 on the CPU; they may share the tensor's memory."""
    return tensor.detach().cpu().double().numpy()


def on_host(points: Points) -> Matrix:
    """Return the values on the CPU, in their own dtype."""
    return points.cpu().numpy() if isinstance(points, Tensor) else points


def to_device_of(values: Matrix, points: Points) -> Points:
    """An array as a tensor that can index `points`, or be combined with them."""
    if sp.issparse(values):
        return values
    tensor = as_torch(values)
    if tensor.is_floating_point():
        tensor = tensor.to(points.dtype)
    return tensor.to(points.device)


def as_torch(values: Array) -> Tensor:
    """A contiguous tensor, which shares the array's memory if it can."""
    # NumPy calls a reversed view of one row contiguous, but torch refuses its negative stride.
    can_share = (
        values.flags.c_contiguous and values.flags.writeable and min((0, *values.strides)) == 0
    )
    return torch.from_numpy(values if can_share else values.copy())


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """The rows of all parts, which are all dense or all sparse."""
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def like(data: Tensor, model: Tensor) -> Tensor:
    """`data` with the dtype and device of `model`. Any float64 is made on the CPU's side."""
    if model.is_cpu:
        return data.cpu().to(model.dtype)
    return data.to(model.dtype).to(model.device)


def wide_dtype(device: torch.device) -> torch.dtype:
    """float64, on a device that is known to have it."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def working_dtype(tensor: Tensor) -> torch.dtype:
    """The tensor's own dtype, or float32 if that is wider."""
    return torch.promote_types(tensor.dtype, torch.float32)


def is_half(tensor: Tensor) -> bool:
    return tensor.element_size() < torch.float32.itemsize


def has_values(tensor: Tensor) -> bool:
    """A tensor of a subclass may name the meta device and still have values."""
    return not tensor.is_meta or type(tensor) not in (Tensor, torch.nn.Parameter)


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and 0 where `bottom` is 0."""
    return torch.where(bottom != 0, top / bottom, 0)


def clamped(values: Tensor, lower: Tensor | float, upper: Tensor | float | None = None) -> Tensor:
    """`values.clamp(lower, upper)`, in which an entry that is at a bound keeps its gradient.

    From torch 2.14 on, `clamp` gives it none or half, so that it could never leave the bound.
    """
    raised = torch.where(values < lower, lower, values)
    return raised if upper is None else torch.where(raised > upper, upper, raised)


def take(points: Points, at: Array | slice) -> Points:
    """The rows at positions that are held on the CPU."""
    if isinstance(at, slice) or not isinstance(points, Tensor):
        return points[at]
    return points.index_select(0, to_device_of(at, points))


def spans(length: int, step: int) -> Iterator[slice]:
    """Cut range(length) into consecutive slices of `step`; the last may be shorter."""
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def first_true(mask: Array) -> tuple[int, ...]:
    """The position of the first true entry, in row-major order."""
    return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))


def scores_by_rank(values: Array) -> Array:
    """n for the largest value, down to 1 for the least. Of equal ones, the first scores more."""
    return len(values) - 1.0 * np.argsort(np.argsort(-values, kind="stable"))
