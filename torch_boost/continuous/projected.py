"""Whole runs of projected ascent: plain, or boosted and then refined. Each yields its iterates."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..constraints.base import projected
from ..optim import AutoBoost, BoostedAscent
from ..optim.auto.scout import is_positive
from .oracle import OfflineJob

_AUTO_FROM = 60  # steps; in a shorter run a line search gets further on an exact f
_BOOSTED_PART = 5  # before `AutoBoost`, one step in so many is boosted
_LEAST_BOOSTED = 20  # steps; fewer may not get out of a trap
_AUTO_SHARE = 3 / 4  # of the later steps on an exact f; the line search has the rest
# A noisy run's last point gives way only if it is worse by so many standard errors.
_FINALIST_SAMPLES, _STANDARD_ERRORS = 16, 2.5
# The line search's steps are in diameters. The projection of a longer one is a vertex already.
_SHORTEST_STEP, _LONGEST_STEP = 1e-12, 1e3
_LENGTHEN, _SHORTEN = 2, 4  # after a step that is kept, and one that is not


class _Best:
    """The best point that it has been shown. For a noisy f that is the last one."""

    def __init__(self, job: OfflineJob) -> None:
        self._oracle = job.oracle
        self.point, self._value = job.x0, -math.inf

    def show(self, x: Tensor) -> None:
        if self._oracle.is_noisy:
            self.point = x
        elif self._oracle.value(x) >= self._value:
            self.point, self._value = x, self._oracle.value(x)


def plain_ascent(
    job: OfflineJob, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    """GA: x ← project(x + η·∇f(x))."""
    optimizer = _optimizer(job, boost=False, lr=lr, adaptive=adaptive, samples=samples)
    return islice(_iterates(job, optimizer), job.steps)


def boost_and_refine(
    job: OfflineJob, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    """Boosted steps protect the worst case but do not find f's own peak; steps on f then do.

    Those are `AutoBoost`'s, unless the options ask for the paper's own step.
    """
    is_noisy = job.oracle.is_noisy
    uses_auto = adaptive and samples == 1 and (is_noisy or job.steps >= _AUTO_FROM)
    boosted_steps = (job.steps + 1) // 2
    if uses_auto:
        boosted_steps = max(job.steps // _BOOSTED_PART, min(boosted_steps, _LEAST_BOOSTED))
    later_steps = job.steps - boosted_steps

    best = _Best(job)
    optimizer = _optimizer(job, boost=True, lr=lr, adaptive=adaptive, samples=samples)
    yield from _boost(job, optimizer, boosted_steps, best)

    if uses_auto:
        group = {"params": [best.point.clone().requires_grad_()], "boost": False}
        on_f = _iterates(job, AutoBoost([group], job.constraint, lr, maximize=True, seed=job.seed))
    else:
        optimizer.param_groups[0]["boost"] = False
        on_f = _iterates(job, optimizer)
    if not is_noisy:
        auto_steps = int(_AUTO_SHARE * later_steps) if uses_auto else 0
        for x in islice(on_f, auto_steps):
            best.show(x)
            yield x
        yield from islice(_line_search(job, best.point), later_steps - auto_steps)
    elif later_steps:
        yield from islice(on_f, later_steps - 1)
        yield _unless_clearly_worse(job, next(on_f), fallback=best.point)


def _boost(job: OfflineJob, optimizer: BoostedAscent, steps: int, best: _Best) -> Iterator[Tensor]:
    """The steps on the surrogate."""
    oracle = job.oracle
    for step, iterate in enumerate(islice(_iterates(job, optimizer), steps)):
        x = iterate
        if not job.monotone:
            (guaranteed,) = optimizer.solution()
            x = guaranteed if oracle.is_noisy else max(iterate, guaranteed, key=oracle.value)
        # Early iterates may still be at the local maximum that boosting is there to leave.
        if step >= steps // 2:
            best.show(x)
        yield x


def _unless_clearly_worse(job: OfflineJob, x: Tensor, fallback: Tensor) -> Tensor:
    losses = [job.oracle.value(fallback) - job.oracle.value(x) for _ in range(_FINALIST_SAMPLES)]
    return fallback if is_positive(losses, _STANDARD_ERRORS) else x


def _optimizer(
    job: OfflineJob, *, boost: bool, lr: float, adaptive: bool, samples: int
) -> BoostedAscent:
    return BoostedAscent(
        [job.x0.clone().requires_grad_()],
        job.constraint,
        lr,
        gamma=job.gamma if job.monotone else 1.0,
        adaptive=adaptive,
        boost=boost,
        samples=samples,
        monotone=job.monotone,
        maximize=True,
        seed=job.seed,
    )


def _iterates(job: OfflineJob, optimizer: BoostedAscent | AutoBoost) -> Iterator[Tensor]:
    (x,) = optimizer.param_groups[0]["params"]

    def closure() -> None:
        x.grad = job.oracle.gradient(x)

    while True:
        optimizer.step(closure)
        yield x.detach().clone()


def _line_search(job: OfflineJob, x: Tensor) -> Iterator[Tensor]:
    """Plain steps that are kept only if f rises, so what boosting secured is never lost."""
    oracle, length = job.oracle, 1.0
    diameter = job.constraint.diameter(x.shape[-1])
    slope = oracle.gradient(x)
    value = oracle.value(x)
    while True:
        size = slope.abs().max()
        if size > 0 and length > _SHORTEST_STEP:
            direction = slope / size
            trial = projected(job.constraint, x + length * diameter * direction / direction.norm())
            if torch.equal(trial, x):
                length = 0  # a stationary point
            elif oracle.value(trial) > value:
                x, value = trial, oracle.value(trial)
                slope = oracle.gradient(x)
                length = min(_LENGTHEN * length, _LONGEST_STEP)
            else:
                length /= _SHORTEN
        yield x
