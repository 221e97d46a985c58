"""Run an online learner on a stream of utilities with delays, and measure its regret."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike
from .._support.inputs import as_tensor, integer, number
from ..constraints import Constraint
from ..continuous import maximize
from ..continuous.oracle import Oracle
from ..optim import BoostedAscent, DelayedFeedback
from ..surrogate import Utility

LONGEST_DELAY = 2**62  # in effect, no limit
_HINDSIGHT_STEPS = 100  # of `maximize`; each evaluates the whole stream


class Learner(Protocol):
    """The protocol that `run_online` needs of an online method.

    Attributes:
        constraint: the feasible set, in which the best fixed point is sought.

    Examples:
        >>> import torch, torch_boost as tb
        >>> class Idle:
        ...     constraint = tb.Budget(1)
        ...
        ...     def play(self, f, delay):
        ...         return torch.zeros(2)
        >>> tb.baselines.run_online(Idle(), [tb.Modular([1, 2])] * 3).regret(alpha=1)
        array([2., 4., 6.])
    """

    constraint: Constraint

    def play(self, f: Utility, delay: int) -> Tensor:
        """Return this round's point; f's gradients may count from `delay` − 1 rounds on."""
        ...


class OnlineAscent:
    """Online boosted gradient ascent (OBGA), or with `boost=False` plain online ascent (OGA).

    Args:
        constraint: the feasible set.
        x0: the start, of shape (n,).
        **options: for the `BoostedAscent` that it runs. It takes `samples` gradients a round.

    Examples:
        >>> import torch, torch_boost as tb
        >>> learner = tb.baselines.OnlineAscent(tb.Budget(1), torch.zeros(2), seed=0)
        >>> tb.baselines.run_online(learner, [tb.Modular([1, 2])] * 20).points[-1]
        tensor([0., 1.])
    """

    def __init__(self, constraint: Constraint, x0: ArrayLike, **options: Any) -> None:
        self.constraint = constraint
        self._x = as_tensor(x0, "x0").detach().clone().requires_grad_()
        ascent = BoostedAscent([self._x], constraint, maximize=True, **options)
        self.optimizer = DelayedFeedback(ascent, max_pending=LONGEST_DELAY)

    def play(self, f: Utility, delay: int = 1) -> Tensor:
        (point,) = self.optimizer.solution()
        oracle = Oracle(f)

        def closure() -> None:
            self._x.grad = oracle.gradient(self._x)

        self.optimizer.step(closure, delay)
        return point


@dataclass(frozen=True)
class OnlineResult:
    """What `run_online` returns for T rounds.

    Attributes:
        points: the point of each round, of shape (T, n).
        rewards: each round's utility at its point, of shape (T,).
        best_point: the best fixed point in hindsight, of shape (n,).
        best_rewards: each round's utility there, of shape (T,).
        total_delay: the sum of the delays.

    Examples:
        >>> import torch, torch_boost as tb
        >>> learner = tb.baselines.OnlineAscent(tb.Budget(1), torch.zeros(2))
        >>> tb.baselines.run_online(learner, [tb.Modular([1, 2])] * 3).best_rewards
        array([2., 2., 2.])
    """

    points: Tensor = field(repr=False)
    rewards: Array = field(repr=False)
    best_point: Tensor
    best_rewards: Array = field(repr=False)
    total_delay: int

    def regret(self, alpha: float = 1 - 1 / math.e) -> Array:
        """α·Σ f_s(best) − Σ f_s(x_s) over the first t rounds, for each t."""
        return np.cumsum(number(alpha, "alpha") * self.best_rewards - self.rewards)


def run_online(
    learner: Learner,
    stream: Iterable[Utility],
    delays: int | Iterable[int] | Callable[[int], int] = 1,
    *,
    best_point: ArrayLike = None,
) -> OnlineResult:
    """Play one round for each utility in `stream`, and measure the regret.

    Args:
        learner: the online method.
        stream: the utilities, each a function from x to a scalar tensor.
        delays: one for all rounds, one for each, or a function of the round, counted from 1.
        best_point: the point to compare with. Finding the best is NP-hard, so by default it is the
            better of two runs of `maximize` on the sum of the stream, from 0 and from the learner's
            last point. If that falls short of the optimum, the regret is understated.

    Raises:
        ValueError: `stream` is empty, `delays` has another length, or `best_point` is not feasible.

    Examples:
        >>> import torch, torch_boost as tb
        >>> learner = tb.baselines.OnlineAscent(tb.Budget(1), torch.zeros(2), seed=0)
        >>> result = tb.baselines.run_online(learner, [tb.Modular([1, 2])] * 20, delays=3)
        >>> result.total_delay, result.regret().shape
        (60, (20,))
    """
    utilities = list(stream)
    if not utilities:
        raise ValueError("stream is empty")
    rounds = range(1, len(utilities) + 1)
    if not isinstance(delays, Iterable):
        delays = [delays(t) if callable(delays) else delays for t in rounds]
    waits = [integer(delay, "a delay") for delay in delays]
    if len(waits) != len(utilities):
        raise ValueError(f"delays has {len(waits)} entries for a stream of {len(utilities)}")
    if best_point is not None and not learner.constraint.contains(best_point):
        raise ValueError("best_point is not in the learner's constraint; project it first")
    points = torch.stack([learner.play(f, delay) for f, delay in zip(utilities, waits)])
    if best_point is None:
        best_point = _best_in_hindsight(utilities, learner.constraint, points[-1])
    best = as_tensor(best_point, "best_point").to(points)
    rewards = np.array([Oracle(f).value(x) for f, x in zip(utilities, points)])
    best_rewards = np.array([Oracle(f).value(best) for f in utilities])
    return OnlineResult(points, rewards, best, best_rewards, sum(waits))


def _best_in_hindsight(utilities: list[Utility], constraint: Constraint, last: Tensor) -> Tensor:
    counts, distinct = Counter(map(id, utilities)), {id(f): f for f in utilities}

    def total(x: Tensor) -> Tensor:
        return torch.stack([counts[key] * f(x).reshape(()) for key, f in distinct.items()]).sum()

    monotone = all(getattr(f, "monotone", True) for f in utilities)
    runs = [
        maximize(total, constraint, start, steps=_HINDSIGHT_STEPS, seed=0, monotone=monotone)
        for start in (torch.zeros_like(last), last)
    ]
    return max(runs, key=lambda run: run.value).x
