"""The names that pandas objects, dicts and graphs give to items, and matching data up by them."""

import sys
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from torch import Tensor

from .arrays import Array, ArrayLike
from .messages import warn
from .tables import column_names, holds_vectors, is_foreign, with_columns

# The arrays of positions that we have returned, by their id, which nobody means as labels.
_HANDED_OUT: WeakValueDictionary[int, Array] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Labels:
    """`is_default` marks pandas' own 0, 1, 2, ..., which may or may not be meant as names."""

    values: Array
    is_default: bool = False

    @classmethod
    def of_keys(cls, keyed: Collection[Hashable]) -> "Labels":
        """A graph's nodes, or a dict's keys."""
        keys = np.fromiter(keyed, object, len(keyed))
        fit_int64 = all(isinstance(v, int | np.integer) and abs(int(v)) < 2**63 for v in keys)
        return cls(keys.astype(np.int64) if fit_int64 else keys)

    @property
    def are_positions(self) -> bool:
        return self.values.dtype.kind in "iu" and (self.values == np.arange(len(self.values))).all()

    def name_other_items(self, positions: Array) -> bool:
        """Whether these integers are all labels too, but not of the items at those positions."""
        integers = positions.tolist()
        if self.values[positions].tolist() == integers:
            return False
        return set(integers).issubset(self.values.tolist())

    def find(self, wanted: ArrayLike, name: str) -> Array:
        """The positions of all items that carry one of the labels `wanted`."""
        places: dict[Hashable, list[int]] = {}
        for position, label in enumerate(self.values.tolist()):
            places.setdefault(label, []).append(position)
        is_one = isinstance(wanted, str) or not np.iterable(wanted)
        if is_one or (isinstance(wanted, tuple) and wanted in places):
            wanted = [wanted]
        wanted = wanted.tolist() if hasattr(wanted, "tolist") else list(wanted)
        for label in wanted:
            if label not in places:
                raise ValueError(f"{name} has {label!r}, which is not a label of any item")
        return np.array([position for label in wanted for position in places[label]], np.int64)


def handed_out(positions: Array) -> Array:
    """A copy for the user, which gets no warning when it, or a slice of it, comes back."""
    copy = positions.copy()
    _HANDED_OUT[id(copy)] = copy
    return copy


def was_handed_out(items: ArrayLike) -> bool:
    whole = items.base if isinstance(items, np.ndarray) else None  # of a slice
    return id(items if whole is None else whole) in _HANDED_OUT


def is_pandas(value: ArrayLike) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def is_dict(value: ArrayLike) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "tocsr")  # SciPy's DOK is one too


def _in_order(value: Mapping[Hashable, object]) -> Mapping[Hashable, object]:
    """The dict as it is, or sorted if its keys are 0 to n − 1, which may stand for positions."""
    places = range(len(value))
    return {j: value[j] for j in places} if all(j in value for j in places) else value


def values_of(value: ArrayLike) -> ArrayLike:
    """A dict's values, in the order of `labels_of`; anything else as it is."""
    return [*_in_order(value).values()] if is_dict(value) else value


def labels_of(value: ArrayLike, axis: int = 0) -> Labels | None:
    """The index (axis 0) or the columns (axis −1) of a table, or a dict's keys."""
    if value is None or isinstance(value, Tensor):  # first, as the compiler cannot read the rest
        return None
    if is_dict(value):
        return Labels.of_keys(_in_order(value))
    names = column_names(value) if axis == -1 else None
    if names is not None:
        return Labels(np.array(names, object))
    if not is_pandas(value) or (axis == -1 and holds_vectors(value)):
        return None
    index = value.axes[axis]
    values = index.to_numpy(None if index.dtype.kind in "iuf" else object)
    return Labels(values, bool(Labels(values).are_positions))


def matching_order(own: Labels | None, target: Labels | None, name: str) -> Array | None:
    """The positions that put `own` in the order of `target`, or None to keep them as they are."""
    if own is None or target is None or len(own.values) != len(target.values):
        return None
    labels, wanted = own.values.tolist(), target.values.tolist()
    if labels == wanted:
        return None
    places = {label: position for position, label in enumerate(labels)}
    if own.is_default or target.is_default:
        cause = "one of the two has the default range as its index"
    elif len(places) < len(labels) or places.keys() != set(wanted):
        cause = "its labels are different ones, or repeat"
    else:
        return np.array([places[label] for label in wanted])
    warn(
        f"{name} is matched to the other data by position, not by label, because {cause}. "
        "Give both the same index, or pass an array"
    )
    return None


def aligned(value: ArrayLike, target: Labels | None, name: str, axis: int = 0) -> ArrayLike:
    """`value`, with that axis in the order of `target` if both are labelled."""
    order = matching_order(labels_of(value, axis), target, name)
    if order is None:
        return value
    if is_dict(value):
        return np.fromiter(values_of(value), object, len(value))[order].tolist()
    if is_foreign(value):
        return with_columns(value, np.array(column_names(value), object)[order].tolist())
    return value.take(order, axis=axis % value.ndim)


def first_labels(*candidates: Labels | None) -> Labels | None:
    return next((labels for labels in candidates if labels is not None), None)
