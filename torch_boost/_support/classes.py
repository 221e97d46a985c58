"""Read a vector of class labels, such as a partition's groups or a selector's y."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .arrays import Array, ArrayLike
from .inputs import refuse
from .labels import is_pandas, values_of
from .messages import warn

_MISSING = "a missing label (NaN)"


class Numbered(NamedTuple):
    """The distinct labels, sorted, and each entry's place among them."""

    names: list[Hashable]
    numbers: Array


def read_classes(values: ArrayLike, name: str) -> Numbered:
    values = values_of(values)
    is_dated = is_pandas(values) and values.ndim == 1 and values.dtype.kind in "mM"
    plain = values.cpu() if isinstance(values, Tensor) else values
    try:
        array = np.asarray(plain, dtype=object if is_dated else None)
    except ValueError as error:
        raise ValueError(f"{name} must be a vector of labels, not of lists") from error
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty vector of labels, got shape {array.shape}")
    if is_pandas(values):
        refuse(values.isna().to_numpy(), name, _MISSING)
    elif array.dtype.kind == "U" and isinstance(values, list | tuple):
        # NaN is the only label that differs from itself.
        missing = [index for index, label in enumerate(values) if label != label]
        if missing:
            warn(
                f"{name} has {_MISSING} at index {missing[0]}, which becomes the label 'nan'; fill "
                "it in, or drop that item"
            )
    try:
        refuse(array != array, name, _MISSING)
        names, numbers = np.unique(array, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"{name} has missing labels or labels of mixed types: {error}") from error
    return Numbered([plain_label(label) for label in names], numbers)


def plain_label(label: Hashable) -> Hashable:
    """One spelling for each label, so that a date is found whatever its type and unit."""
    if isinstance(label, np.datetime64) or type(label) is datetime.date:
        return np.array(label, "M8[us]").item()
    if isinstance(label, np.timedelta64):
        return label.astype("m8[us]").item()
    return label.item() if isinstance(label, np.generic) else label
