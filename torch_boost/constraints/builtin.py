"""What the built-in sets share: differentiable right-hand sides, masks and the fallback QP."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._legacy import set_attributes
from .._support.arrays import Array, ArrayLike, is_half, like, to_numpy, working_dtype
from .._support.inputs import as_data, number, refuse, require_finite
from .._support.labels import Labels, labels_of, matching_order
from .._support.shapes import Sizes, sizes
from .._support.torch_modes import eager_only, is_eager, outside_inference_mode, require_eager
from .._support.torch_private import untraced
from .base import Constraint
from .interfaces import CvxpyStatement, Duals, Expression, OnDevice, Statement, WarmStart
from .qp import ProjectionQP

T = TypeVar("T")
# A warm start travels beside the call, so that it passes through a subclass's own `project`.
_WARM: ContextVar[dict[int, Duals] | None] = ContextVar("warm", default=None)
_WITHOUT_A_SOLVER = "project outside them, or onto a Box, Budget or Partition with backend='auto'"


def misshapen_side(name: str, shape: Sizes, rows: Sizes, own: Sizes) -> ValueError:
    return ValueError(
        f"{name} has shape {shape}, which does not broadcast to {rows + own}: y's leading "
        f"dimensions, {rows}, and then the shape of the set's own {name}, {own}"
    )


class BuiltIn(Constraint, WarmStart, CvxpyStatement):
    """A set that keeps nothing from one projection to the next, so parameters can share it.

    Its right-hand sides (a budget, b) may be tensors that require grad; those are read at every
    call. They travel as one flat vector, `rhs`, with one row per point or one for all.

    Attributes:
        right_sides: the right-hand sides by name.
        is_learnable: whether any of them requires grad.
    """

    _knows_its_box = True
    _labels: Labels | None = None
    # `intersection.py` fills this in, as its classes are built on this one.
    intersect: ClassVar[Callable[["BuiltIn", Constraint], "BuiltIn"]]

    def __init__(self, dimension: int | None, data: dict[str, ArrayLike], backend: str) -> None:
        if backend not in ("auto", "cvxpylayers"):
            raise ValueError(f"backend must be 'auto' or 'cvxpylayers', got {backend!r}")
        self.backend, self.dimension = backend, dimension
        self.right_sides: dict[str, Tensor] = {}
        for name, value in data.items():
            side = as_data(value, name)
            self.right_sides[name] = side if side.requires_grad else side.cpu().double().clone()
        self.is_learnable = any(side.requires_grad for side in self.right_sides.values())
        self._cache: dict[Hashable, Any] = {}
        self._fixed_rhs = self.stack_rhs(torch.Size(), {})
        if self.is_learnable:  # a trace would keep a needless detach, and lose an input's gradient
            self._fixed_rhs = self._fixed_rhs.detach()
        self._renew_constants()

    def project(self, y: ArrayLike, **data: ArrayLike) -> Tensor:
        """The feasible point that is nearest to each row of `y`.

        It is differentiable in `y` and in the limits. Matrices, weights and bounds are constants.

        Args:
            y: of shape (..., n). An entry of −inf is masked out and gets 0, which its bounds must
                allow.
            **data: limits for this call alone: `total=`, `limits=`, `b=`, `b_eq=`, or a name in a
                `ConvexSet`'s `data`. Each has the shape of the set's own, which y's leading
                dimensions may precede. So to pass a `Partition` a limit for each group, build it
                with one for each group.

        Returns:
            A tensor with the shape, dtype and device of `y`.

        Raises:
            ValueError: a row has NaN or +inf, or too few unmasked entries for an equality. Or a
                limit leaves the set empty. A compiled or exported graph cannot raise, so such a row
                is NaN there.
            ProjectionError: no solver found an answer that passed the checks.
        """
        reordered = self._in_order_of(y)
        if reordered is not self:
            return reordered.project(y, **data)
        if not is_eager() and isinstance(self, OnDevice) and self.backend == "auto":
            self._check_names(data)
            y = self.check_points(y, "y")
            return self._project_by_formula(y.to(working_dtype(y)), data).to(y.dtype)
        require_eager(f"the solver of this {type(self).__name__}", _WITHOUT_A_SOLVER)
        return self._project_eagerly(y, data)

    @untraced
    def _project_eagerly(self, y: ArrayLike, data: dict[str, ArrayLike]) -> Tensor:
        warm = _WARM.get() or {}
        y = self.check_points(y, "y")
        if not data:
            self.warn_if_unspendable(y.shape[-1])
        x, duals = self._project(y, warm.get(id(self)), data)
        warm[id(self)] = duals
        return x

    def _project(self, y: Tensor, duals: Duals, data: dict[str, ArrayLike]) -> tuple[Tensor, Duals]:
        shape, rhs = y.shape, self._fixed_rhs
        if data or self.is_learnable:
            rhs = self.stack_rhs(shape[:-1], data)
            self._check_rhs(to_numpy(rhs), shape[-1])
        if y.numel() == 0:
            return y.clone(), duals
        rows = y.float() if is_half(y) else y
        if len(shape) > 2:
            rows = rows.flatten(end_dim=-2)
        found = self._exact(rows, rhs, duals) if self.backend == "auto" else None
        x, duals = found or (self._project_by_qp(rows.reshape(shape), rhs), None)
        if x.shape != shape:
            x = x.reshape(shape)
        if x.dtype != y.dtype:
            x = x.to(y.dtype)
        return x, duals

    @property
    def has_own_projection(self) -> bool:
        """False if a subclass, or the user, has replaced `project`."""
        return getattr(self.project, "__func__", None) is BuiltIn.project

    def project_warm(self, y: Tensor, duals: Duals) -> tuple[Tensor, Duals]:
        if self.has_own_projection:
            return self._project(y, duals, {})
        warm = {id(self): duals}
        token = _WARM.set(warm)
        try:
            return self.project(y), warm[id(self)]
        finally:
            _WARM.reset(token)

    @eager_only
    def linear_max(self, g: ArrayLike) -> Tensor:
        """Return a point of the set that maximizes ⟨g, x⟩, for each row of `g`."""
        reordered = self._in_order_of(g)
        if reordered is not self:
            return reordered.linear_max(g)
        g = self.check_points(g, "g")
        directions = to_numpy(g)
        refuse(~np.isfinite(directions), "g", "a non-finite value (NaN or inf)")
        best = [self.maximizer(row) for row in directions.reshape(-1, g.shape[-1])]
        return like(torch.from_numpy(np.array(best)).reshape(g.shape), g)

    @eager_only
    def contains(self, x: ArrayLike, atol: float = 1e-6) -> bool:
        reordered = self._in_order_of(x)
        if reordered is not self:
            return reordered.contains(x, atol)
        x, atol = self.check_points(x, "x"), number(atol, "atol", at_least=0)
        rows = to_numpy(x).reshape(-1, x.shape[-1])
        rhs, eps = self.rhs(), torch.finfo(x.dtype).eps
        if not np.isfinite(rows).all():
            return False
        return all(self.violation(row, rhs, eps) <= atol for row in rows)

    @property
    def item_labels(self) -> Labels | None:
        """The coordinates' names, where pandas arguments or dicts gave some."""
        return self._labels

    def aligned_to(self, labels: Labels | None) -> Self:
        order = matching_order(self._labels, labels, "constraint")
        return self if order is None else self.in_order(order)

    def in_order(self, order: Array) -> Self:
        """The set whose coordinate j is this one's coordinate `order[j]`."""
        labels = self._labels and Labels(self._labels.values[order])
        # As `copy.copy` would, but with the new order in place when the constants are built.
        reordered = type(self).__new__(type(self))
        reordered.__setstate__({**self.__getstate__(), **self._reordered(order), "_labels": labels})
        return reordered

    def __and__(self, other: object) -> "BuiltIn":
        """The points that are in both sets.

        Labelled sets are aligned, in the first one's order. Limits that require grad are shared.
        """
        if not isinstance(other, Constraint):
            return NotImplemented
        return BuiltIn.intersect(self, other)

    __rand__ = __and__  # so that a user's set on the left is refused in the same words

    def warn_if_unspendable(self, n: int) -> None:
        """Once, if the bounds keep points of length `n` from ever reaching the limits."""

    def cvxpy_constraints(self, x: Expression) -> Statement:
        return self.statement(x, self.rhs())

    def forget_warm_start(self) -> None:
        self._cache.pop("warm", None)

    def rhs(self) -> Array:
        """The current right-hand sides."""
        rhs = self.stack_rhs(torch.Size(), {}) if self.is_learnable else self._fixed_rhs
        return rhs.detach().numpy()[0]

    @abstractmethod
    def statement(self, x: Expression, rhs: "Expression | Array") -> Statement:
        """The set as cvxpy constraints on the expression `x`."""

    @abstractmethod
    def violation(self, x: Array, rhs: Array, eps: float) -> float:
        """The largest violation at `x` beyond what a relative error of `eps` in x explains."""

    @abstractmethod
    def maximizer(self, g: Array, rhs: Array | None = None) -> Array:
        """A maximizer of ⟨g, x⟩, with the set's own right-hand sides by default."""

    @abstractmethod
    def polish(self, x: Array, rhs: Array, masked: Array) -> Array:
        """Remove the residual infeasibility from a solver's answer, as far as the set knows how."""

    def __getstate__(self) -> dict[str, Any]:
        # Compiled layers and solver handles cannot be copied; they are rebuilt on demand.
        return {**self.__dict__, "_cache": {}, "_constants": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(set_attributes(state))
        self._renew_constants()

    def _in_order_of(self, points: ArrayLike) -> Constraint:
        """The set to ask about labelled points, so that the answer is in their order."""
        return self if isinstance(points, Tensor) else self.aligned_to(labels_of(points, -1))

    @abstractmethod
    def _reordered(self, order: Array) -> dict[str, object]:
        """The attributes that change when the coordinates are taken in this order."""

    def _exact(self, y: Tensor, rhs: Tensor, warm: Duals) -> tuple[Tensor, Duals] | None:
        """Project rows by a specialised routine; None hands them to the QP."""
        return None

    def _renew_constants(self) -> None:
        with outside_inference_mode():
            self._constants = self._build_constants()

    def _build_constants(self) -> Any:
        """What `_project_by_formula` needs, as tensors: a graph cannot make them from arrays."""
        return ()

    def _project_by_formula(self, y: Tensor, data: dict[str, ArrayLike]) -> Tensor:
        """For a set that is `OnDevice`: in torch alone, with gradients, and reading no value."""
        raise NotImplementedError

    def _in_own_order(self, data: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        """A call's right-hand sides, with labelled ones in the order of the set's."""
        return data

    def _check_names(self, data: dict[str, ArrayLike]) -> None:
        for name in data:
            if name not in self.right_sides:
                kind = type(self).__name__
                raise TypeError(f"{kind} has no data {name!r}; it has {[*self.right_sides]}")

    def _check_rhs(self, rhs: Array, n: int) -> None:
        """Raise if `rhs` plainly leaves the set empty."""

    def _check_mask(self, masked: Array, rhs: Array) -> None:
        """Raise if fixing the masked entries at 0 plainly leaves some row no point."""

    def _project_by_qp(self, y: Tensor, rhs: Tensor) -> Tensor:
        values, n = to_numpy(y), y.shape[-1]
        refuse(np.isnan(values), "y", "NaN")
        refuse(values == np.inf, "y", "+inf", "; only -inf, which masks an entry, is allowed")
        masked = (values == -np.inf).reshape(-1, n)
        has_mask = bool(masked.any())
        if has_mask:
            self._check_mask(masked, to_numpy(rhs))
        with torch.device("cpu"):  # cvxpylayers builds its tensors on the default device
            qp = self._cached(("qp", n, has_mask), lambda: ProjectionQP(self, n, has_mask))
            return qp(y.reshape(masked.shape), rhs)

    def _find_least_point(self, n: int) -> Array:
        import cvxpy as cp

        x = cp.Variable(n)
        cp.Problem(cp.Minimize(cp.norm_inf(x)), self.cvxpy_constraints(x)).solve(cp.CLARABEL)
        return to_numpy(self.project(x.value))

    def stack_rhs(self, batch: torch.Size, overrides: dict[str, ArrayLike]) -> Tensor:
        """All right-hand sides side by side: one row, or with `overrides` one for each point."""
        self._check_names(overrides)
        overrides = self._in_own_order(overrides)
        rows = batch if overrides else torch.Size()
        pieces = [torch.zeros(rows.numel(), 0, dtype=torch.float64, device="cpu")]
        for name, own in self.right_sides.items():
            piece = as_data(overrides.get(name, own), name).cpu().double()
            if is_eager():
                require_finite(piece, name)
            try:
                pieces.append(piece.expand(rows + own.shape).reshape(rows.numel(), own.numel()))
            except RuntimeError:
                raise misshapen_side(name, sizes(piece), tuple(rows), sizes(own)) from None
        return torch.cat(pieces, dim=1)

    def _fingerprint(self) -> bytes:
        return self.rhs().tobytes() if self.is_learnable else b""

    def _cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Like `_derived`, for what does not depend on the right-hand sides."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]
