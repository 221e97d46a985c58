"""What an offline method is given: its job, with the utility's values and counted gradients."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.arrays import like
from ..constraints.base import Constraint
from ..objectives import Objective
from ..surrogate import Utility
from .scaling import Scaling

# Repeated calls show noise if they differ by more than these roundings. Half precision gets only
# those of about float32, or it would hide all noise.
_NOISE_CALLS, _NOISE_ROUNDINGS, _COARSEST_EPS = 3, 16, 1e-6
_NUDGE = 1e-9  # of an entry's range


class NotFinite(ValueError):
    """A gradient has NaN or inf."""


class Probe(NamedTuple):
    value: float
    gradient: Tensor


class Oracle:
    def __init__(self, f: Utility, time_limit: float | None = None) -> None:
        if not callable(f):
            raise TypeError(f"f must map a tensor to a scalar tensor, got {type(f).__name__}")
        self.f = f
        self.calls = 0  # of the gradient
        self.is_noisy = False
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self._known: list[tuple[Tensor, float]] = []  # the last two points, with their values

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def value(self, x: Tensor) -> float:
        for point, value in self._known:
            if point is x and not self.is_noisy:
                return value
        with torch.no_grad():
            return self._remember(x, float(self._call(x.clone())))

    def mean_value(self, x: Tensor, samples: int) -> float:
        return sum(self.value(x) for _ in range(samples)) / samples

    def probe(self, x: Tensor) -> Probe:
        """The value and gradient, which may not be finite; not counted."""
        with torch.enable_grad():
            point = x.detach().clone().requires_grad_()
            value = self._call(point)
            return Probe(self._remember(x, value.item()), self._differentiate(value, point))

    def gradient(self, x: Tensor, samples: int = 1) -> Tensor:
        self.calls += samples
        return self._mean(lambda: self.probe(x).gradient, samples)

    def hessian_times(self, draw_point: Callable[[], Tensor], v: Tensor, samples: int) -> Tensor:
        """The mean of ∇²f·v over drawn points, each of which counts as a gradient call."""

        def product() -> Tensor:
            point = draw_point().requires_grad_()
            slope = self._differentiate(self._call(point), point, create_graph=True)
            if not slope.requires_grad:  # f is linear
                return torch.zeros_like(v)
            return torch.autograd.grad(slope, point, v, materialize_grads=True)[0]

        self.calls += samples
        with torch.enable_grad():
            return self._mean(product, samples)

    def in_own_precision(self, x: Tensor) -> Tensor:
        """`x`, or `x` in single precision if that is what f's own data demands."""
        try:
            self.value(x)
        except RuntimeError:
            return x.float()
        return x

    def detect_noise(self, x: Tensor) -> None:
        """Compare repeated calls at one point, allowing for sums taken in another order."""
        if isinstance(self.f, Objective) and (self.f.is_proven or self.f.is_sampled):
            self.is_noisy = self.f.is_sampled  # a built-in objective knows
            return
        first_value, first_slope = self.probe(x)
        slack = _NOISE_ROUNDINGS * min(torch.finfo(x.dtype).eps, _COARSEST_EPS)
        size = first_slope.nan_to_num(0, 0, 0).abs().max()
        for _ in range(_NOISE_CALLS):
            value, slope = self.probe(x)
            value_differs = abs(value - first_value) > slack * abs(value)
            if value_differs or ((slope - first_slope).abs() > slack * size).any():
                self.is_noisy = True

    def _mean(self, draw: Callable[[], Tensor], samples: int) -> Tensor:
        total, count = draw(), 1
        while count < samples and not self.is_out_of_time:
            total, count = total + draw(), count + 1
        self.calls -= samples - count
        if not math.isfinite(total.abs().max()):
            raise NotFinite(
                "the gradient of f is not finite (NaN or inf). "
                "The usual source is sqrt or log at x = 0: use sqrt(x + eps)"
            )
        return total / count if count > 1 else total

    def _remember(self, x: Tensor, value: float) -> float:
        self._known = [*self._known[-1:], (x, value)]
        return value

    def _call(self, x: Tensor) -> Tensor:
        value = self.f(x)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"f must return a scalar tensor, got {got}")
        return value.reshape(()) if value.ndim else value

    @staticmethod
    def _differentiate(value: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
        if not value.requires_grad:
            raise ValueError("f is not differentiable in x; wrap a set function in Multilinear")
        # The graph is kept because part of it may be the user's, such as learned similarities.
        (slope,) = torch.autograd.grad(
            value, x, create_graph=create_graph, retain_graph=True, allow_unused=True
        )
        return torch.zeros_like(x) if slope is None else slope


@dataclass(frozen=True)
class OfflineJob:
    oracle: Oracle
    constraint: Constraint
    x0: Tensor
    steps: int
    gamma: float
    monotone: bool
    seed: int
    scaling: Scaling

    def slope(self, x: Tensor) -> Tensor:
        """The scaled gradient. Where it is not finite, it is taken just inside the bounds.

        That is for curves such as √x, whose slope at the lower bound is infinite.
        """
        try:
            return self.scaling.slope(self.oracle.gradient(x))
        except NotFinite:
            if self.oracle.calls == 1:  # the user's own start is to blame
                raise
        lower, upper = self.constraint.bounding_box(x.shape[-1])
        inside = x.maximum(like(torch.tensor(lower + _NUDGE * (upper - lower), device="cpu"), x))
        return self.scaling.slope(self.oracle.gradient(inside))

    def scaled_slope(self, u: Tensor) -> Tensor:
        return self.slope(self.scaling.point(u))
