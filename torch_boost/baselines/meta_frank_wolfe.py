"""Online Frank-Wolfe: K linear learners, each of which plays one step of continuous greedy."""

import random
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import as_tensor, integer, seed_or_draw
from ..constraints import Constraint
from ..continuous.frank_wolfe import averaging_rate
from ..continuous.oracle import Oracle
from ..optim import BoostedAscent, DelayedFeedback
from ..surrogate import Utility
from .online import LONGEST_DELAY


class _LinearLearners:
    """The learners are the rows of one parameter under online gradient ascent."""

    def __init__(
        self, constraint: Constraint, x0: ArrayLike, learners: int, lr: float | None, averaged: bool
    ) -> None:
        self.constraint, self._averaged = constraint, averaged
        start = as_tensor(x0, "x0").detach()
        self._rows = torch.stack([start] * integer(learners, "learners")).requires_grad_()
        step: dict[str, Any] = {} if lr is None else {"lr": lr, "adaptive": False}
        ascent = BoostedAscent([self._rows], constraint, boost=False, maximize=True, seed=0, **step)
        self._optimizer = DelayedFeedback(ascent, max_pending=LONGEST_DELAY)

    def _path(self) -> Tensor:
        """(1/K)·Σ_{j<k} vⱼ for k from 0 to K: where each learner is paid, then the action."""
        rows = self._rows.detach()
        return torch.cat([torch.zeros_like(rows[:1]), rows.cumsum(0) / len(rows)])

    def _rate(self, k: int) -> float:
        return averaging_rate(k)

    def _pay(self, gradients: Tensor | None, delay: int) -> None:
        if gradients is not None and self._averaged:
            gradients = self._running_averages(gradients)
        self._rows.grad = gradients
        self._optimizer.step(delay=delay)

    def _running_averages(self, gradients: Tensor) -> Tensor:
        """For each learner, an average of its own gradient and those of the learners before it."""
        average, averages = torch.zeros_like(gradients[0]), []
        for k, gradient in enumerate(gradients, start=1):
            average = average.lerp(gradient, self._rate(k))
            averages.append(average)
        return torch.stack(averages)


class MetaFrankWolfe(_LinearLearners):
    """Meta-FW (Chen et al., 2018): K gradients a round, one for each of K linear learners.

    Args:
        constraint: the feasible set.
        x0: where each learner starts, of shape (n,).
        learners: K.
        lr: the learners' fixed step, such as 1/√T. By default it needs no tuning.
        variance_reduction: average the gradients along the learners, as SCG does (Meta-FW-VR).
        batched: the utilities map K points to K values in one call, as objectives do. That is far
            faster.

    Examples:
        >>> import torch, torch_boost as tb
        >>> learner = tb.baselines.MetaFrankWolfe(tb.Budget(1), torch.zeros(2), 4, batched=True)
        >>> tb.baselines.run_online(learner, [tb.Modular([1, 2])] * 20).points[-1]
        tensor([0., 1.])
    """

    def __init__(
        self,
        constraint: Constraint,
        x0: ArrayLike,
        learners: int,
        *,
        lr: float | None = None,
        variance_reduction: bool = False,
        batched: bool = False,
    ) -> None:
        super().__init__(constraint, x0, learners, lr, variance_reduction)
        self._batched = batched

    def play(self, f: Utility, delay: int = 1) -> Tensor:
        path = self._path()
        if self._batched:
            gradients = Oracle(lambda points: f(points).sum()).gradient(path[:-1])
        else:
            gradients = torch.stack([Oracle(f).gradient(point) for point in path[:-1]])
        self._pay(gradients, delay)
        return path[-1].clone()


class MonoFrankWolfe(_LinearLearners):
    """Mono-FW (Zhang et al., 2019): one gradient a round, and one action for a block of K rounds.

    A random permutation gives each learner one round of the block. The learners are paid once all
    of a block's gradients have arrived.

    Args:
        constraint: the feasible set.
        x0: where each learner starts, of shape (n,).
        learners: K.
        lr: as for `MetaFrankWolfe`.
        variance_reduction: average along the learners, at the rate 2/(k + 3)^⅔ up to k = K/2 + 1,
            and 1.5/(K − k + 2)^⅔ from there.
        seed: fixes the permutations.

    Examples:
        >>> import torch, torch_boost as tb
        >>> learner = tb.baselines.MonoFrankWolfe(tb.Budget(1), torch.zeros(2), 4, seed=0)
        >>> tb.baselines.run_online(learner, [tb.Modular([1, 2])] * 80).points[-1]
        tensor([0., 1.])
    """

    def __init__(
        self,
        constraint: Constraint,
        x0: ArrayLike,
        learners: int,
        *,
        lr: float | None = None,
        variance_reduction: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__(constraint, x0, learners, lr, variance_reduction)
        self._rng = random.Random(seed_or_draw(seed))
        self._waiting: list[int] = []  # the learners that have not had their round of this block

    def play(self, f: Utility, delay: int = 1) -> Tensor:
        delay, count = integer(delay, "delay"), len(self._rows)
        if not self._waiting:
            self._waiting = self._rng.sample(range(count), count)
            self._block = self._path()
            self._gradients = torch.zeros_like(self._rows)
            self._wait = 1  # the delay until the last of the block's gradients arrives
        learner = self._waiting[-1]
        self._gradients[learner] = Oracle(f).gradient(self._block[learner])
        self._waiting.pop()  # only now, in case f has raised
        self._wait = max(self._wait - 1, delay)
        if self._waiting:
            self._pay(None, delay=1)
        else:
            self._pay(self._gradients, self._wait)
        return self._block[-1].clone()

    def _rate(self, k: int) -> float:
        count = len(self._rows)
        return 2 * averaging_rate(k) if k <= count / 2 + 1 else 1.5 * (count - k + 2) ** (-2 / 3)
