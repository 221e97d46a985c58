"""A quota for each label."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.classes import plain_label, read_classes
from .._support.inputs import as_data
from .._support.labels import Labels, aligned, is_dict, is_pandas, labels_of
from .._support.precision import precision_of
from .._support.torch_modes import built_outside_graphs
from .disjoint import DisjointBudgets
from .exact.budgets import Groups


class Partition(DisjointBudgets):
    """A partition matroid constraint: a quota of items from each group, with 0 ≤ x ≤ 1.

    Args:
        groups: a label for each item, of shape (n,); numbers or strings.
        limits: one number for all groups, a dict by label, or a sequence in the order of the sorted
            labels. A longer sequence is indexed by integer labels, so some may be absent. A tensor
            that requires grad receives gradients.
        equal: fill every quota exactly.
        backend: "auto" solves one budget for each group; "cvxpylayers" solves the general quadratic
            program.

    Raises:
        ValueError: a label or its limit is missing, or a quota cannot be met.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Partition(["a", "a", "b"], {"a": 1, "b": 0.5}).project([1.0, 0.5, 0.9]).numpy()
        array([0.75, 0.25, 0.5 ])
    """

    @built_outside_graphs
    def __init__(
        self, groups: ArrayLike, limits: ArrayLike, *, equal: bool = False, backend: str = "auto"
    ) -> None:
        self._names, labels = read_classes(groups, "groups")
        self._labels = labels_of(groups)
        self._precision = 0.0, precision_of(limits)  # the weights, all 1, are exact
        if hasattr(limits, "keys"):
            present = set(self._names)
            self._names += [name for name in map(plain_label, limits.keys()) if name not in present]
            limits = self._by_name(limits)
        limits = as_data(limits, "limits")
        if limits.ndim and limits.shape != (len(self._names),):
            if limits.ndim > 1 or not all(name in range(len(limits)) for name in self._names):
                raise ValueError(
                    f"limits has shape {tuple(limits.shape)}, but groups has {len(self._names)} "
                    "distinct labels; pass one number, or one for each label"
                )
            labels = np.array(self._names, dtype=np.int64)[labels]
            self._names = list(range(len(limits)))
        layout = Groups(len(self._names), labels, weights=None, upper=1.0, equal=bool(equal))
        super().__init__(layout, len(labels), {"limits": limits}, backend)

    def __repr__(self) -> str:
        return f"Partition({self.dimension} items in {len(self._names)} groups)"

    def _name_limit(self, group: int) -> str:
        return f"the entry of limits for group {self._names[group]!r}"

    def _in_own_order(self, data: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        limits: ArrayLike = data.get("limits")
        if is_dict(limits):
            if not self.right_sides["limits"].ndim:
                raise ValueError(
                    "limits is a dict, but this Partition has one limit for all groups; "
                    "build it with a limit for each"
                )
            return {"limits": self._by_name(limits)}
        if not is_pandas(limits):
            return data
        return {"limits": aligned(limits, Labels.of_keys(self._names), "limits", axis=-1)}

    def stack_rhs(self, batch: torch.Size, overrides: dict[str, ArrayLike]) -> Tensor:
        return super().stack_rhs(batch, overrides).expand(-1, len(self._names)).contiguous()

    def _by_name(self, limits: ArrayLike) -> list[ArrayLike]:
        found = {plain_label(name): limit for name, limit in limits.items()}
        for name in self._names:
            if name not in found:
                raise ValueError(
                    f"limits has no entry for the label {name!r}; add one, or 0 to leave that "
                    "group out"
                )
        return [found[name] for name in self._names]
