"""Bounds on each coordinate."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, as_torch, clamped, like
from .._support.inputs import refuse
from .._support.labels import first_labels, labels_of
from .._support.torch_modes import built_outside_graphs
from .form import LinearForm
from .interfaces import Duals, OnDevice
from .linear import LinearConstraint, read_bounds


class Box(LinearConstraint, OnDevice):
    """A box constraint: lower ≤ x ≤ upper.

    Args:
        lower: a finite number, or one for each entry, of shape (n,).
        upper: likewise.
        backend: "auto" clamps; "cvxpylayers" solves the general quadratic program.

    Raises:
        ValueError: a bound is not finite, or `upper` is below `lower`.

    Examples:
        >>> import torch, torch_boost as tb
        >>> tb.Box().project(torch.tensor([-0.5, 0.3, 2.0]))
        tensor([0.0000, 0.3000, 1.0000])
    """

    @built_outside_graphs
    def __init__(
        self, lower: ArrayLike = 0, upper: ArrayLike = 1, *, backend: str = "auto"
    ) -> None:
        self._labels = first_labels(labels_of(lower), labels_of(upper))
        self._lower, self._upper = read_bounds(lower, upper, self._labels)
        for name, bound in (("lower", self._lower), ("upper", self._upper)):
            refuse(
                np.isinf(bound),
                name,
                "an infinite value",
                ", so the set is unbounded; give finite bounds",
            )
        super().__init__(self._lower.size if self._lower.ndim else None, {}, backend)

    def __repr__(self) -> str:
        return f"Box(lower={self._lower}, upper={self._upper})"

    def _build_form(self, n: int) -> LinearForm:
        return LinearForm(np.zeros((0, n)), np.zeros(0, bool), *self.bounding_box(n))

    def bounding_box(self, n: int) -> tuple[Array, Array]:
        return np.broadcast_to(self._lower, n), np.broadcast_to(self._upper, n)

    def _exact(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        if not y.detach().sum().isfinite():
            if not (y < torch.inf).all():
                return None  # the QP's checks say where the NaN or +inf is
            masked = y == -torch.inf
            self._check_mask(masked.cpu().numpy().reshape(-1, y.shape[-1]), rhs.numpy())
            y = y.masked_fill(masked, 0)
        if y.requires_grad:  # without a gradient, the plain clamp below is one pass and not four
            return clamped(y, *self._bounds_like(y)), None
        return self.project_on_device(y)

    def _build_constants(self) -> tuple[Any, ...]:
        return as_torch(np.asarray(self._lower)), as_torch(np.asarray(self._upper))

    def _project_by_formula(self, y: Tensor, data: dict[str, ArrayLike]) -> Tensor:
        lower, upper = (like(bound, y) for bound in self._constants)
        masked = y == -torch.inf
        x = clamped(torch.where(masked, 0, y), lower, upper)
        is_wrong = ~(y < torch.inf) | (masked & (x != 0))
        return torch.where(is_wrong.any(-1, keepdim=True), torch.nan, x)

    def project_on_device(self, y: Tensor) -> tuple[Tensor, None]:
        if self.dimension is None:
            return y.clamp(float(self._lower), float(self._upper)), None
        return y.clamp(*self._bounds_like(y)), None

    def linear_max_on_device(self, g: Tensor) -> Tensor:
        lower, upper = self._bounds_like(g)
        return torch.where(g > 0, upper, lower)

    def whole_items_on_device(self, vertex: Tensor, preference: Tensor) -> tuple[Tensor, bool]:
        lower, _ = self._bounds_like(vertex)
        has_subset = ((self._lower == 0) | (self._upper == 1)).all()
        return torch.where(lower > 0, 1.0, vertex.floor()), bool(has_subset)

    def _bounds_like(self, y: Tensor) -> list[Tensor]:
        @torch.inference_mode(False)
        def build() -> list[Tensor]:
            return [like(bound, y) for bound in self._constants]

        return self._cached(("bounds", y.device, y.dtype), build)

    def maximizer(self, g: Array, rhs: Array | None = None) -> Array:
        return np.where(g > 0, self._upper, self._lower)

    def _find_least_point(self, n: int) -> Array:
        return np.clip(np.zeros(n), self._lower, self._upper)

    def _reordered(self, order: Array) -> dict[str, object]:
        if self.dimension is None:
            return {}
        return {"_lower": self._lower[order], "_upper": self._upper[order]}
