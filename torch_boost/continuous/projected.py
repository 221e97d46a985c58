"""Whole runs of projected ascent: plain, or boosted and then refined. Each yields its iterates."""

import statistics
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..constraints.base import projected
from ..optim import AutoBoost, BoostedAscent
from .job import Job

_FINALIST_SAMPLES = 16
_CLIMB_FROM = 60  # steps; in a shorter run a line search gets further on an exact f
_LEAST_BOOSTED = 20  # steps; fewer may not get out of a trap
_LONGEST_STEP = 1e3  # in diameters; the projection of a longer one is a vertex already


def plain_ascent(
    job: Job, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    """GA: x ← project(x + η·∇f(x))."""
    optimizer = _optimizer(job, boost=False, lr=lr, adaptive=adaptive, samples=samples)
    return islice(_iterates(job, optimizer), job.steps)


def boost_and_refine(
    job: Job, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    """Boosted steps protect the worst case but do not find f's own peak; steps on f then do.

    Those are `AutoBoost`'s, unless the options ask for the paper's own step.
    """
    oracle = job.oracle
    climbs = adaptive and samples == 1 and (oracle.is_noisy or job.steps >= _CLIMB_FROM)
    half = (job.steps + 1) // 2
    boosted = max(job.steps // 5, min(half, _LEAST_BOOSTED)) if climbs else half
    optimizer = _optimizer(job, boost=True, lr=lr, adaptive=adaptive, samples=samples)
    iterates, start, start_value = _iterates(job, optimizer), job.x0, -torch.inf
    for step, x in enumerate(islice(iterates, boosted)):
        if not job.monotone:
            (guaranteed,) = optimizer.solution()
            x = guaranteed if oracle.is_noisy else max(x, guaranteed, key=oracle.value)
        # Early iterates may still be at the local maximum that boosting is there to leave.
        if oracle.is_noisy or (step >= boosted // 2 and oracle.value(x) >= start_value):
            start, start_value = x, 0 if oracle.is_noisy else oracle.value(x)
        yield x
    left = job.steps - boosted
    if climbs:
        group = {"params": [start.clone().requires_grad_()], "boost": False}
        climber = AutoBoost([group], job.constraint, lr, maximize=True, seed=job.seed)
        iterates = _iterates(job, climber)
    else:
        optimizer.param_groups[0]["boost"] = False
    if oracle.is_noisy and left:
        yield from islice(iterates, left - 1)
        yield _unless_clearly_worse(job, next(iterates), start)
    elif not oracle.is_noisy:
        climbed = 3 * left // 4 if climbs else 0
        for x in islice(iterates, climbed):
            if oracle.value(x) >= start_value:
                start, start_value = x, oracle.value(x)
            yield x
        yield from islice(_refine(job, start), left - climbed)


def _unless_clearly_worse(job: Job, x: Tensor, fallback: Tensor) -> Tensor:
    losses = [job.oracle.value(fallback) - job.oracle.value(x) for _ in range(_FINALIST_SAMPLES)]
    error = statistics.stdev(losses) / len(losses) ** 0.5
    return fallback if statistics.fmean(losses) > 2.5 * error else x


def _optimizer(job: Job, **options: Any) -> BoostedAscent:
    gamma, x = job.gamma if job.monotone else 1.0, job.x0.clone().requires_grad_()
    shared: dict[str, Any] = {"gamma": gamma, "monotone": job.monotone, "seed": job.seed}
    return BoostedAscent([x], job.constraint, maximize=True, **shared, **options)


def _iterates(job: Job, optimizer: BoostedAscent | AutoBoost) -> Iterator[Tensor]:
    (x,) = optimizer.param_groups[0]["params"]

    def closure() -> None:
        x.grad = job.oracle.gradient(x)

    while True:
        optimizer.step(closure)
        yield x.detach().clone()


def _refine(job: Job, x: Tensor) -> Iterator[Tensor]:
    """Plain steps that are kept only if f rises, so what boosting secured is never lost."""
    oracle, length = job.oracle, 1.0
    diameter = job.constraint.diameter(x.shape[-1])
    slope = oracle.gradient(x)
    value = oracle.value(x)
    while True:
        size = slope.abs().max()
        if size > 0 and length > 1e-12:
            direction = slope / size
            trial = projected(job.constraint, x + length * diameter * direction / direction.norm())
            if torch.equal(trial, x):
                length = 0  # a stationary point
            elif oracle.value(trial) > value:
                value = oracle.value(trial)
                x, slope, length = trial, oracle.gradient(trial), min(2 * length, _LONGEST_STEP)
            else:
                length /= 4
        yield x
