"""Any Python set function, as an objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, like, to_numpy
from .._support.inputs import integer, number, seed_or_draw
from .._support.pickling import Portable
from .base import Minibatch, Objective
from .state import CALL_COST, Evaluated, SubsetState


class Multilinear(Objective):
    """The multilinear extension of any Python set function, by sampling.

    f(x) and its gradient are unbiased samples of those of E function(R), where R holds each item j
    with chance xⱼ. On subsets it is exact. It has no second derivative.

    Args:
        function: maps a sorted list of positions to a number. It is called on the empty list too.
        n: the number of items.
        samples: random sets for each call. A gradient costs n + 1 evaluations for each.
        monotone: whether adding an item never lowers `function`. `check_objective` can test it.
        submodular: whether it has diminishing returns, which `select` then relies on.
        seed: fixes the samples. By default it comes from torch's global generator.

    Raises:
        TypeError: `function` is not callable.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Multilinear(lambda items: min(len(items), 2), n=5).value([0, 3, 4])
        2.0
    """

    is_sampled = True

    def __init__(
        self,
        function: Callable[[list[int]], float],
        n: int,
        *,
        samples: int = 1,
        monotone: bool = True,
        submodular: bool = False,
        seed: int | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        super().__init__(n, monotone=monotone, submodular=submodular, rounding_keeps_value=True)
        self.function, self.samples = Portable(function), integer(samples, "samples")
        self._rng = np.random.default_rng(seed_or_draw(seed))

    def subset_state(self) -> SubsetState:
        return Evaluated(self.n, self._subset_value)

    def indicator(self, chosen: Array) -> Tensor:
        return torch.from_numpy(chosen.astype(np.float64))

    def gradient_cost(self) -> float:
        return self.samples * self.n * CALL_COST

    def _subset_value(self, chosen: Array) -> float:
        return number(self.function(np.flatnonzero(chosen).tolist()), "the value of function")

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        return _Sample.apply(x, self._sample, x.requires_grad and torch.is_grad_enabled())

    def _sample(self, point: Array, needs_grad: bool) -> tuple[float, Array]:
        count = 1 if np.isin(point, (0, 1)).all() else self.samples  # a subset is exact
        items = np.arange(self.n)
        total, gradient = 0.0, np.zeros(self.n)
        for chosen in self._rng.random((count, self.n)) < point:
            value = self._subset_value(chosen)
            total += value
            if needs_grad:
                flipped = np.array([self._subset_value(chosen ^ (items == j)) for j in items])
                gradient += np.where(chosen, value - flipped, flipped - value)
        return total / count, gradient / count


class _Sample(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, sample: Callable[[Array, bool], tuple[float, Array]], needs_grad: bool
    ) -> Tensor:
        found = [sample(point, needs_grad) for point in to_numpy(x).reshape(-1, x.shape[-1])]
        values = np.array([value for value, _ in found])
        gradients = np.array([gradient for _, gradient in found])
        ctx.gradients = like(torch.from_numpy(gradients).reshape(x.shape), x)
        return like(torch.from_numpy(values).reshape(x.shape[:-1]), x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("Multilinear has no second derivative; use a first-order method")
        return grad.unsqueeze(-1) * ctx.gradients, None, None
