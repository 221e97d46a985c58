"""How exactly a user's numbers are known, so that ten costs of 0.1 fit a budget of 1."""

import numpy as np
from torch import Tensor

from .arrays import Array, ArrayLike
from .labels import is_pandas, values_of
from .tables import column_dtypes, holds_vectors, is_foreign, unpacked

DOUBLE = 2.0**-53  # the relative rounding of float64
_ROUNDING = {"float32": 2.0**-24, "float16": 2.0**-11, "bfloat16": 2.0**-8}
_SUMMATION = 1e-12  # what adding up float64 fractions may lose, relative to their sizes
_EXACT_FRACTION = 16  # a multiple of one sixteenth is taken to be exactly what was meant


def precision_of(value: ArrayLike) -> float:
    """The relative error with which the dtype of `value` holds a number."""
    value = values_of(value)
    if isinstance(value, list | tuple):
        has_dtype = bool(value) and isinstance(value[0], Tensor | np.generic | np.ndarray)
        return precision_of(value[0]) if has_dtype else DOUBLE
    return max((_ROUNDING.get(_name_of(dtype), DOUBLE) for dtype in _dtypes(value)), default=DOUBLE)


def _dtypes(value: ArrayLike) -> list[object]:
    """That of an array, a tensor or a column, or those of a table's columns."""
    if holds_vectors(value):
        return [unpacked(value, "a column of vectors").dtype]
    if is_foreign(value):
        return column_dtypes(value)
    is_table = is_pandas(value) and value.ndim == 2
    return list(value.dtypes) if is_table else [getattr(value, "dtype", "")]


def _name_of(dtype: object) -> str:
    """One spelling for the dtypes of NumPy, of torch, and of pandas' Arrow and sparse columns."""
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    name = dtype.name if isinstance(dtype, np.dtype) else str(dtype)
    return name.lower().removeprefix("torch.")


def rounding_error(values: Array, precision: float) -> Array:
    """How far each number may be from the one that was meant. 3 and 0.5 are exact; 0.1 is not."""
    sizes = np.abs(values)
    scaled = _EXACT_FRACTION * values
    is_exact = (scaled == np.round(scaled)) & (sizes * precision <= 1)
    return np.where(is_exact, 0, sizes * max(precision, _SUMMATION))


def least_meant(costs: Array, precision: float) -> Array:
    """The least that each of these costs may stand for. An infinite one stays infinite."""
    return costs - rounding_error(np.where(costs < np.inf, costs, 0), precision)


def most_meant(budget: float, precision: float) -> float:
    """The most that this budget may stand for."""
    return budget + float(rounding_error(np.array(budget), precision))
