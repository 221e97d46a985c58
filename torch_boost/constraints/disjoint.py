"""What `Budget` and `Partition` share: one weighted limit for each of some disjoint groups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, as_torch, first_true, like, to_numpy, wide_dtype
from .._support.handles import Handle, owner_of
from .._support.inputs import as_data
from .._support.precision import rounding_error
from .._support.shapes import broadcast, sizes
from .._support.torch_modes import is_eager, may_call_operators
from .builtin import BuiltIn, misshapen_side
from .exact import budgets_device
from .exact.budgets import Groups, project_groups
from .form import LinearForm
from .interfaces import Duals, OnDevice
from .linear import LinearConstraint
from .spending import Spending

_SUM_ERROR = 1e-14  # relative; by which a sum of bounds may fall short of an equal limit
_HALVINGS = 100  # of a level, which is more than float64 can show


class _Constants(NamedTuple):
    """The groups as CPU tensors, with one number where all coordinates agree."""

    labels: Tensor
    weights: Tensor
    lower: Tensor | None
    upper: Tensor
    handle: Handle


class DisjointBudgets(LinearConstraint, OnDevice):
    """lower ≤ x ≤ upper, and Σ weights·x within each group's limit."""

    _precision = LinearForm.precision
    _bounds_precision = 0.0
    _constants: _Constants

    def __init__(self, groups: Groups, size: int | None, data: dict[str, ArrayLike], backend: str):
        self._groups = groups
        super().__init__(size, data, backend)
        if not is_eager():
            return
        if groups.labels is None and size is not None and not self.is_learnable:
            self._fit_total(size)
        self._check_rhs(self.rhs()[None], size)

    def _fit_total(self, n: int) -> None:
        """Bounds and costs that add up to the total in their dtype may just miss it in float64."""
        groups, (weights_precision, total_precision) = self._groups, self._precision
        if not (groups.equal or groups.has_lower):
            return
        total = self._fixed_rhs.numpy()[0]
        fitting = total.clip(groups.least_spend(n), self._most_spent(n) if groups.equal else np.inf)
        slack = rounding_error(groups.arrays(n).weights, weights_precision).sum()
        slack += rounding_error(total, total_precision) + self._bounds_precision * abs(total)
        np.copyto(total, fitting, where=abs(fitting - total) <= slack)

    def _name_limit(self, group: int) -> str:
        return "total"

    def check_size(self, n: int, name: str) -> None:
        super().check_size(n, name)
        if (self._groups.equal or self._groups.has_lower) and is_eager():
            self._cached(("fits", n), lambda: self._check_rhs(self.rhs()[None], n))

    def _check_rhs(self, rhs: Array, n: int | None) -> None:
        if self._groups.has_lower:
            self._check_least_spend(rhs, n)
        elif (rhs < 0).any():
            row, group = first_true(rhs < 0)
            raise ValueError(
                f"{self._name_limit(group)} is negative ({rhs[row, group]:g}), so the set is "
                "empty; if it is trained, clamp it at 0"
            )
        if not self._groups.equal or n is None:
            return
        room = self._most_spent(n)
        unfillable = _first_unfillable(rhs, room)
        if unfillable is not None:
            row, group = unfillable
            raise ValueError(
                f"the set is empty: {self._name_limit(group)} is {rhs[row, group]:g} with "
                f"equal=True, but its entries can sum to at most {room[group]:g}; lower it, or "
                "drop equal=True"
            )

    def _check_least_spend(self, rhs: Array, n: int | None) -> None:
        if n is None:
            return
        least = self._groups.least_spend(n)
        is_too_low = rhs < least - _SUM_ERROR * abs(least)
        if is_too_low.any():
            row, group = first_true(is_too_low)
            raise ValueError(
                f"the set is empty: {self._name_limit(group)} is {rhs[row, group]:.10g}, but the "
                f"lower bounds alone spend {least[group]:.10g}; raise it, or lower them"
            )

    def _check_mask(self, masked: Array, rhs: Array) -> None:
        super()._check_mask(masked, rhs)
        if not self._groups.equal:
            return
        room = np.array([self._room(row) for row in masked])
        unfillable = _first_unfillable(rhs, room)
        if unfillable is not None:
            row, group = unfillable
            raise ValueError(
                f"row {row} of y has too few unmasked entries: they can sum to at most "
                f"{room[row, group]:g}, less than {self._name_limit(group)} with equal=True"
            )

    def _most_spent(self, n: int) -> Array:
        return self._room(np.zeros(n, bool))

    def _room(self, masked: Array) -> Array:
        """The most that each group can spend, with the masked entries at 0."""
        _, weights, upper = self._groups.arrays(len(masked))
        return self._groups.sum(weights * np.where(masked | (weights == 0), 0, upper))

    def _build_form(self, n: int) -> LinearForm:
        labels, weights, upper = self._groups.arrays(n)
        count = self._groups.count
        matrix = sp.csc_array((weights, labels, np.arange(n + 1)), shape=(count, n)).tocsr()
        equal = np.full(count, self._groups.equal)
        return LinearForm(matrix, equal, np.full(n, self._groups.lower), upper, self._precision)

    def bounding_box(self, n: int) -> tuple[Array, Array]:
        labels, weights, upper = self._groups.arrays(n)
        lower, left = np.full(n, self._groups.lower), self.rhs() - self._groups.least_spend(n)
        affordable = np.divide(left[labels], weights, out=np.full(n, np.inf), where=weights > 0)
        return lower, np.minimum(upper, lower + affordable.clip(0))

    def even_share(self, n: int) -> float:
        if self._groups.weights is None:
            return super().even_share(n)
        # Filling it with the cheapest items would overstate what an even point can hold.
        whole = self._cached("whole cost", self._groups.weights.sum) * self.extent(n).highest
        return min(float(self.rhs()[0] / whole), 1.0) if whole > 0 else 1.0

    def _build_spending(self, rows: Tensor) -> Spending:
        box = self.bounding_box(rows.shape[-1])
        return Spending.of(box, self._groups.weights, self._groups.labels, rows)

    def _exact(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        # The kernels would put a masked entry at its lower bound, and not at 0.
        if y.is_cpu and not (self._groups.has_lower and y.isneginf().any()):
            return project_groups(self._groups, y, rhs, warm)
        return self._exact_on_device(y, rhs, warm)

    def _exact_on_device(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        y = y.to(wide_dtype(y.device))
        layout = self._layout_with(rhs, y)
        x = budgets_device.project_or_nan(y, layout)
        return None if x.isnan().any() else (budgets_device.with_derivative(x, y, layout), None)

    def _build_constants(self) -> _Constants:
        groups = self._groups
        labels = 0 if groups.labels is None else groups.labels
        weights = 1.0 if groups.weights is None else groups.weights
        return _Constants(
            labels=as_torch(np.asarray(labels)),
            weights=as_torch(np.asarray(weights)),
            lower=as_torch(np.asarray(groups.lower)) if groups.has_lower else None,
            upper=as_torch(np.asarray(groups.upper)),
            handle=Handle(self),
        )

    def _layout_with(self, limits: Tensor, y: Tensor) -> budgets_device.Layout:
        return budgets_device.Layout(
            labels=self._constants.labels.to(y.device),
            weights=like(self._constants.weights, y),
            upper=like(self._constants.upper, y),
            limits=like(limits, y),
            equal=self._groups.equal,
            lower=self._lower_like(y),
        )

    def _lower_like(self, y: Tensor) -> Tensor | None:
        lower = self._constants.lower
        return None if lower is None else like(lower, y)

    def _project_by_formula(self, y: Tensor, data: dict[str, ArrayLike]) -> Tensor:
        side, limits = None, self._fixed_rhs[0]
        if data or self.is_learnable:
            side, limits = self._limits_for(y, data)
        layout = self._layout_with(limits, y)
        if y.is_cpu and may_call_operators():
            plain_side = None if side is None else side.detach()
            x = _project_by_kernel(y.detach(), plain_side, self._constants.handle.key)
        else:
            x = budgets_device.project_or_nan(y, layout)
        return budgets_device.with_derivative(x, y, layout)

    def _limits_for(self, y: Tensor, data: dict[str, ArrayLike]) -> tuple[Tensor, Tensor]:
        """This call's right-hand side, and from it a limit for each of its rows and each group."""
        ((name, own),) = self.right_sides.items()
        side = self._in_own_order(data).get(name, own)
        if not isinstance(side, Tensor):
            side = torch.as_tensor(side, dtype=torch.float64, device="cpu")
        side = as_data(side, name)
        wanted = sizes(y)[:-1] + sizes(own)
        if broadcast(sizes(side), wanted) != wanted:
            raise misshapen_side(name, sizes(side), sizes(y)[:-1], sizes(own))
        rows = side.shape[: max(side.ndim - own.ndim, 0)]
        limits = side.expand(rows + own.shape).reshape(*rows, own.numel())
        return side, limits.expand(*rows, self._groups.count)

    def project_on_device(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return budgets_device.project(y, self._layout_like(y))

    def linear_max_on_device(self, g: Tensor) -> Tensor:
        return budgets_device.fill(g, self._layout_like(g))

    def whole_items_on_device(self, vertex: Tensor, preference: Tensor) -> tuple[Tensor, bool]:
        if self._groups.has_lower:  # which may force items in, or rule out every subset
            return vertex, False
        layout = self._layout_like(vertex)
        subsets = budgets_device.whole_items(vertex, preference, layout)
        return subsets, not layout.equal or bool(budgets_device.is_spent(subsets, layout))

    def normal_squares_on_device(self, g: Tensor, duals: Tensor) -> Tensor:
        return budgets_device.normal_squares(g, duals, self._layout_like(g))

    def _layout_like(self, y: Tensor) -> budgets_device.Layout:
        def build() -> budgets_device.Layout:
            rhs = self.rhs()[None]
            self._check_rhs(rhs, y.shape[1])
            limits = like(torch.from_numpy(rhs), y)
            groups, lower = self._groups, self._lower_like(y)
            return budgets_device.Layout(*groups.tensors(y), limits, groups.equal, lower)

        return self._derived(("layout", y.device, y.dtype, y.shape[1]), build)

    def normal_squares(self, g: Tensor, duals: Duals) -> Array:
        groups, n = self._groups, g.shape[1]
        if duals is None or duals.shape != (len(g), groups.count):
            duals = np.zeros((len(g), groups.count))
        lengths = self._cached(("squares", n), lambda: groups.sum(groups.arrays(n).weights ** 2))
        return groups.squares(g, duals, lengths)

    def maximizer(self, g: Array, rhs: Array | None = None) -> Array:
        return self._groups.fill(g, self.rhs() if rhs is None else rhs)

    def _find_least_point(self, n: int) -> Array:
        if self._groups.weights is None:  # the point nearest to 0 is level within each group
            return to_numpy(self.project(np.zeros(n)))
        _, weights, upper = self._groups.arrays(n)
        lower, reachable = self.bounding_box(n)
        nearest = np.clip(0, lower, upper)
        if not self._groups.equal and weights @ nearest <= self.rhs()[0]:
            return nearest
        low, high = lower.min(), reachable.max()
        for _ in range(_HALVINGS):
            level = (low + high) / 2
            enough = weights @ np.clip(level, lower, upper) >= self.rhs()[0]
            low, high = (low, level) if enough else (level, high)
        return np.where(weights > 0, np.clip(high, lower, upper), nearest)

    def _reordered(self, order: Array) -> dict[str, object]:
        names = "labels", "weights", "lower", "upper"
        fields = {name: getattr(self._groups, name) for name in names}
        moved = {name: values[order] for name, values in fields.items() if np.ndim(values)}
        return {"_groups": replace(self._groups, **moved)}


@torch.library.custom_op("torch_boost::project_budgets", mutates_args=())
def _project_by_kernel(y: Tensor, side: Tensor | None, key: Tensor) -> Tensor:
    """The eager projection as one operator. The formula's would take half a minute to compile."""
    budgets = owner_of(key)
    data = {} if side is None else dict.fromkeys(budgets.right_sides, side)
    return BuiltIn.project(budgets, y, **data).contiguous()


_project_by_kernel.register_fake(lambda y, side, key: y.new_empty(y.shape))


def _first_unfillable(limits: Array, room: Array) -> tuple[int, ...] | None:
    """The row and group of the first limit that is more than its entries can sum to, if any."""
    is_too_high = limits > room * (1 + _SUM_ERROR * np.sign(room))
    return first_true(is_too_high) if is_too_high.any() else None
