"""What `Budget` and `Partition` share: one weighted limit for each of some disjoint groups."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._inputs import like, to_numpy
from .exact import budgets_device
from .exact.budgets import Groups, project_groups
from .form import LinearForm, rounding_error
from .interfaces import Duals, OnDevice
from .linear import LinearConstraint


class DisjointBudgets(LinearConstraint, OnDevice):
    """0 ≤ x ≤ upper, and Σ weights·x within each group's limit."""

    _precision = LinearForm.precision

    def __init__(self, groups: Groups, size: int | None, data: dict[str, Any], backend: str):
        self._groups = groups
        super().__init__(size, data, backend)
        if groups.equal and groups.weights is not None and not self.is_learnable:
            # Costs that add up to the total in their own dtype may fall just short in float64.
            room, (rhs,) = self._room(np.zeros(len(groups.weights), bool)), self._fixed_rhs.numpy()
            slack = rounding_error(groups.weights, self._precision[0]).sum() + rounding_error(
                rhs, self._precision[1]
            )
            np.minimum(rhs, room, out=rhs, where=rhs <= room + slack)
        self._check_rhs(self.rhs()[None], size)

    def _name_limit(self, group: int) -> str:
        return "total"

    def check_size(self, n: int, name: str) -> None:
        super().check_size(n, name)
        if self._groups.equal:
            self._cached(("fits", n), lambda: self._check_rhs(self.rhs()[None], n))

    def _check_rhs(self, rhs: np.ndarray, n: int | None) -> None:
        for row, group in np.argwhere(rhs < 0)[:1]:
            raise ValueError(
                f"{self._name_limit(group)} is negative ({rhs[row, group]:g}), so the set is empty"
            )
        if self._groups.equal and n is not None:
            room = self._room(np.zeros(n, bool))
            for row, group in np.argwhere(rhs > room * (1 + 1e-14))[:1]:
                raise ValueError(
                    f"the set is empty: {self._name_limit(group)} is {rhs[row, group]:g} with "
                    f"equal=True, but its entries can sum to at most {room[group]:g}"
                )

    def _check_mask(self, masked: np.ndarray, rhs: np.ndarray) -> None:
        if self._groups.equal:
            room = np.array([self._room(row) for row in masked])
            for row, group in np.argwhere(rhs > room * (1 + 1e-14))[:1]:
                raise ValueError(
                    f"row {row} of y has too few unmasked entries: they can sum to at most "
                    f"{room[row, group]:g}, less than {self._name_limit(group)} with equal=True"
                )

    def _room(self, masked: np.ndarray) -> np.ndarray:
        _, weights, upper = self._groups.arrays(len(masked))
        return self._groups.sum(weights * np.where(masked | (weights == 0), 0, upper))

    def _build_form(self, n: int) -> LinearForm:
        labels, weights, upper = self._groups.arrays(n)
        count = self._groups.count
        matrix = sp.csc_array((weights, labels, np.arange(n + 1)), shape=(count, n)).tocsr()
        equal = np.full(count, self._groups.equal)
        return LinearForm(matrix, equal, np.zeros(n), upper, self._precision)

    def bounding_box(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        labels, weights, upper = self._groups.arrays(n)
        limits = self.rhs()[labels]
        affordable = np.divide(limits, weights, out=np.full(n, np.inf), where=weights > 0)
        return np.zeros(n), np.minimum(upper, affordable)

    def even_share(self, n: int) -> float:
        if self._groups.weights is None:
            return super().even_share(n)
        # Filling it with the cheapest items would overstate what an even point can hold.
        whole = self._cached("whole cost", self._groups.weights.sum) * self.extent(n).highest
        return min(float(self.rhs()[0] / whole), 1.0) if whole > 0 else 1.0

    def _exact(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        return project_groups(self._groups, y, rhs, warm)

    def project_on_device(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return budgets_device.project(y, self._layout_like(y))

    def linear_max_on_device(self, g: Tensor) -> Tensor:
        return budgets_device.fill(g, self._layout_like(g))

    def normal_squares_on_device(self, g: Tensor, duals: Tensor) -> Tensor:
        return budgets_device.normal_squares(g, duals, self._layout_like(g))

    def _layout_like(self, y: Tensor) -> budgets_device.Layout:
        def build() -> budgets_device.Layout:
            rhs = self.rhs()[None]
            self._check_rhs(rhs, y.shape[1])
            limits = like(torch.from_numpy(rhs), y)
            return budgets_device.Layout(*self._groups.tensors(y), limits, self._groups.equal)

        return self._derived(("layout", y.device, y.dtype, y.shape[1]), build)

    def normal_squares(self, g: Tensor, duals: Duals) -> np.ndarray:
        groups, n = self._groups, g.shape[1]
        if duals is None or duals.shape != (len(g), groups.count):
            duals = np.zeros((len(g), groups.count))
        lengths = self._cached(("squares", n), lambda: groups.sum(groups.arrays(n)[1] ** 2))
        return groups.squares(g, duals, lengths)

    def maximizer(self, g: np.ndarray, rhs: np.ndarray | None = None) -> np.ndarray:
        return self._groups.fill(g, self.rhs() if rhs is None else rhs)

    def _find_least_point(self, n: int) -> np.ndarray:
        if self._groups.weights is None:  # the point nearest to 0 is level within each group
            return to_numpy(self.project(np.zeros(n)))
        _, weights, upper = self._groups.arrays(n)
        low, high = 0.0, self.bounding_box(n)[1].max()
        for _ in range(100):
            level = (low + high) / 2
            enough = weights @ np.minimum(upper, level) >= self.rhs()[0]
            low, high = (low, level) if enough else (level, high)
        return np.where(weights > 0, np.minimum(upper, high), 0)

    def _reordered(self, order: np.ndarray) -> dict[str, Any]:
        fields = {name: getattr(self._groups, name) for name in ("labels", "weights", "upper")}
        moved = {name: values[order] for name, values in fields.items() if np.ndim(values)}
        return {"_groups": replace(self._groups, **moved)}
