"""Turn what users pass into clean numbers and arrays, or say what is wrong with it."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .arrays import Array, ArrayLike, Matrix, Sparse, first_true, to_numpy, wide_dtype
from .labels import Labels, aligned, is_dict, is_pandas, values_of, was_handed_out
from .messages import warn
from .shapes import sizes
from .tables import holds_vectors, unpacked
from .torch_modes import is_eager

SEED_BITS = 62  # of a seed that we draw, which every generator takes
SEEDS = 2**SEED_BITS
_FLOATS = (np.float16, np.float32, np.float64)
# These are in scikit-learn's words, which its checks of an estimator look for.
_NO_COMPLEX = "Complex data not supported"
_NO_FEATURES = ": 0 feature(s) (shape={}) while a minimum of 1 is required."
_NO_MATRIX = ". Reshape your data, to (-1, 1) for one column or (1, -1) for one row"


def number(value: Any, name: str, *, at_least: float = -math.inf, positive: bool = False) -> float:
    """Return `value` as a finite float in the stated range."""
    if not isinstance(value, (float, int)):
        if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
            value = value.item()
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not -math.inf < result < math.inf:  # the compiler cannot follow `isfinite`
        raise ValueError(f"{name} must be finite, got {value}")
    if result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {value}")
    if positive and result <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return result


def fixed_number(value: Any, name: str, **limits: Any) -> float:
    """`number`, for one in a formula, which a user may expect a tensor to vary or to learn."""
    if isinstance(value, Tensor) and (value.requires_grad or not is_eager()):
        warn(
            f"{name} is read once, as a constant: it gets no gradient, and a graph cannot vary it; "
            "pass a plain number"
        )
    return number(value, name, **limits)


def integer(value: Any, name: str, *, at_least: float = 1) -> int:
    """Return `value` as an int; 3.0 will do, 3.5 will not."""
    if not number(value, name, at_least=at_least).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def seed_or_draw(seed: int | None) -> int:
    """Return `seed`, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(SEEDS, (), device="cpu"))
    return integer(seed, "seed", at_least=-math.inf) % 2**64


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """Return a dense float tensor. A tensor keeps its graph; other input keeps its precision."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got dtype {value.dtype}")
        if value.layout != torch.strided:
            value = value.to_dense()
        return value if value.is_floating_point() else value.to(torch.get_default_dtype())
    return torch.from_numpy(as_floats(value, name, copy=True))


def as_data(value: ArrayLike, name: str) -> Tensor:
    """Like `as_tensor`, for counts, costs and timestamps: an integer tensor keeps its digits."""
    if isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex()):
        fits_float32 = value.element_size() < torch.float32.itemsize
        value = value.to(torch.float32 if fits_float32 else wide_dtype(value.device))
    return as_tensor(value, name)


def as_floats(value: ArrayLike, name: str, *, copy: bool = False) -> Array:
    """Return a dense array in the data's own float dtype, or else in float64."""
    value = _unwrapped(value, name)
    if np.ma.is_masked(value):
        warn(f"{name} is a masked array, and its mask is ignored; pass {name}.filled(...)")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"got {type(value).__name__} of dtype {array.dtype}")
        dtype = array.dtype if array.dtype in _FLOATS else np.float64
        array = np.array(array, dtype=dtype, order="C", copy=copy or None)
    except (TypeError, ValueError) as error:
        _refuse_cell(value, name, error)
        raise TypeError(f"{name} must be an array of real numbers: {error}") from error
    if is_pandas(value) and np.isnan(array).any():
        raise ValueError(f"{name} has NaN{_describe(first_true(np.isnan(array)), value)}")
    return array


def _unwrapped(value: ArrayLike, name: str) -> ArrayLike:
    """A tensor, dict, table or sparse matrix as something that `np.asarray` can read."""
    if isinstance(value, Tensor):
        tensor = as_data(value.detach().cpu(), name)
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    if type(value) is not np.ndarray or value.dtype == object:
        value = unpacked(values_of(value), name)
    if sp.issparse(value):
        return (value.tocsr() if value.ndim == 2 else value).toarray()
    return value


def _refuse_cell(value: ArrayLike, name: str, cause: Exception) -> None:
    """Name the first entry that is missing, complex or text."""
    try:
        cells = np.asarray(value, dtype=object)
    except ValueError:
        return
    if cells.ndim == 0:
        return
    for position, cell in np.ndenumerate(cells):
        if type(cell).__name__ in ("NAType", "NaTType"):
            raise EntryError(f"{name} has {cell} (NaN){_describe(position, value)}")
        is_complex = isinstance(cell, complex)
        if is_complex or (not isinstance(cell, numbers.Number | np.bool_) and np.ndim(cell) == 0):
            raise EntryError(
                f"{name} must be an array of real numbers, but has {cell!r}"
                f"{_describe(position, value)} ({_NO_COMPLEX if is_complex else cause})"
            )


class EntryError(TypeError, ValueError):
    """An entry such as pd.NA or 1j is of the wrong type, and to scikit-learn a wrong value."""


def as_array(value: ArrayLike, name: str, *, infinite: bool = False) -> Array:
    """Return a float64 copy of data that takes no gradient."""
    _refuse_gradient(value, name)
    array = as_floats(value, name).astype(np.float64)
    refuse(np.isnan(array), name, "NaN")
    if not infinite:
        refuse(np.isinf(array), name, "an infinite value")
    return array


def as_indices(value: ArrayLike, name: str, size: int) -> Array:
    """Return positions in range(size), from integers, a boolean mask or a slice."""
    if isinstance(value, slice):
        return np.arange(size)[value]
    if isinstance(value, Tensor):
        value = value.cpu()
    array = np.atleast_1d(sorted(value) if isinstance(value, set | frozenset) else value)
    if array.dtype == bool and array.shape == (size,):
        return np.flatnonzero(array)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be a vector of integers, or a boolean mask of length {size}")
    refuse((array < 0) | (array >= size), name, f"a value outside 0 to {size - 1}")
    return array.astype(np.int64)


def as_positions(
    items: ArrayLike, name: str, size: int, labels: Labels | None, for_labels: str
) -> Array:
    """Like `as_indices`, for items with `labels`: also from any of those but integers.

    Args:
        for_labels: what the user should pass instead, if the integers are meant as labels.
    """
    if is_pandas(items) and items.ndim == 1 and items.dtype.kind == "b":
        items = aligned(items, labels, name).to_numpy(bool)
    elif is_dict(items) and labels is not None:  # its keys, unless it is a mask
        left_out = {key for key, value in items.items() if value is False or value is np.False_}
        return labels.find([key for key in items if key not in left_out], name)
    if labels is None:
        return as_indices(items, name, size)
    advice = f"{name} is read as positions; for labels, use {for_labels}"
    try:
        positions = as_indices(items, name, size)
    except TypeError:
        return labels.find(items, name)
    except ValueError as error:
        raise ValueError(f"{error}. {advice}") from None
    if labels.name_other_items(positions) and not _is_plainly_positions(items):
        warn(f"{advice}. Its integers are also other items' labels; a mask leaves no doubt")
    return positions


def _is_plainly_positions(items: ArrayLike) -> bool:
    if isinstance(items, Tensor):
        return items.dtype == torch.bool
    return isinstance(items, slice) or was_handed_out(items) or np.asarray(items).dtype == bool


def as_mask(indices: ArrayLike, name: str, size: int) -> Array:
    """Like `as_indices`, but as a boolean for each position."""
    mask = np.zeros(size, bool)
    positions = as_indices(indices, name, size)
    mask[positions] = True
    # With only two items, [0, 1] is as likely to mean both of them.
    if size > 2 and len(positions) == size and positions.max() <= 1:
        warn(f"{name} looks like a 0/1 mask, but is read as positions; pass booleans for a mask")
    return mask


def as_matrix(value: ArrayLike, name: str, *, infinite: bool = False) -> Matrix:
    """Return a float64 matrix that takes no gradient; sparse input becomes CSR."""
    _refuse_gradient(value, name)
    read = as_checked_csr if is_sparse(value) else as_array
    matrix = read(value, name, infinite=infinite)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}")
    return matrix


class Shape(NamedTuple):
    rows: int
    width: int


def shape_of(value: ArrayLike, name: str, *, empty: bool = False, batch: bool = False) -> Shape:
    """The shape of a matrix, or of each in a `batch`. It may have no rows only if `empty`."""
    if isinstance(value, Tensor):
        shape = sizes(value)
    else:
        has_shape = hasattr(value, "shape") and not holds_vectors(value)
        shape = tuple((value if has_shape else as_floats(value, name)).shape)
    if batch:
        shape = shape[-2:]
    if len(shape) != 2 or shape[1] == 0 or (shape[0] == 0 and not empty):
        raise ValueError(f"{name} must be a non-empty matrix, got shape {shape}{_advice_on(shape)}")
    return Shape(*shape)


def _advice_on(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return _NO_MATRIX
    if len(shape) > 2:
        return "; flatten or embed each example, so that it is one row"
    return _NO_FEATURES.format(shape) if shape[1] == 0 else ""


def count_rows(value: ArrayLike) -> int:
    """Like `len`, which a sparse matrix refuses, as does one that only converts to an array."""
    if hasattr(value, "shape"):
        return value.shape[0]
    return len(value if hasattr(value, "__len__") else np.asarray(value))


def is_sparse(value: ArrayLike) -> bool:
    return value.layout != torch.strided if isinstance(value, Tensor) else sp.issparse(value)


def as_csr(value: ArrayLike) -> Sparse:
    """Return a float64 CSR copy of a matrix, with no repeated entry and no stored zero."""
    if isinstance(value, Tensor) and is_sparse(value) and value.ndim == 2:
        entries = value.detach().cpu().to_sparse_coo().coalesce()  # so in row-major order
        rows, columns = entries.indices().numpy()
        starts = rows.searchsorted(np.arange(len(value) + 1))
        value = sp.csr_array((to_numpy(entries.values()), columns, starts), value.shape)
    elif isinstance(value, Tensor):
        value = to_numpy(value.to_dense())
    elif sp.issparse(value) and value.dtype == bool:
        value = value.tocsr(copy=True)
        value.sum_duplicates()  # as booleans, so that a repeated True stays 1
    matrix = sp.csr_array(value.astype(np.float64, copy=sp.issparse(value)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def as_checked_csr(value: ArrayLike, name: str, *, infinite: bool = False) -> Sparse:
    matrix = as_csr(value)
    refuse_entries(matrix, np.isnan(matrix.data), name, "NaN")
    if not infinite:
        refuse_entries(matrix, np.isinf(matrix.data), name, "an infinite value")
    return matrix


def refuse(bad: Array, name: str, what: str, advice: str = "") -> None:
    """Raise at the first true entry of `bad`, naming its position."""
    if bad.any():
        raise ValueError(f"{name} has {what}{_describe(first_true(bad))}{advice}")


def require_finite(data: Tensor, name: str) -> None:
    refuse(~np.isfinite(to_numpy(data)), name, "a non-finite value (NaN or inf)")


def refuse_entries(matrix: Sparse, bad: Array, name: str, what: str, advice: str = "") -> None:
    """Like `refuse`, for a mask over the stored entries of a CSR matrix."""
    if bad.any():
        first = bad.argmax()
        row = int(np.searchsorted(matrix.indptr, first, side="right")) - 1
        raise ValueError(f"{name} has {what}{_describe((row, matrix.indices[first]))}{advice}")


def _describe(position: tuple[int, ...], source: ArrayLike = None) -> str:
    """A position in words, with its labels if `source` is a pandas object."""
    labels = [axis[at] for axis, at in zip(source.axes, position)] if is_pandas(source) else []
    named = f" (labelled {', '.join(map(str, labels))})" if labels else ""
    if len(position) == 2:
        return f" at row {position[0]}, column {position[1]}{named}"
    if len(position) > 2:
        return f" at row {tuple(map(int, position[:-1]))}, column {position[-1]}"
    return f" at index {position[0]}{named}" if position else ""


def _refuse_gradient(value: ArrayLike, name: str) -> None:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} cannot receive gradients; pass {name}.detach()")
