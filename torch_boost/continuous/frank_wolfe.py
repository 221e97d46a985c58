"""Continuous greedy and Frank-Wolfe methods. They differ only in their direction."""

import random
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._support.arrays import wide_dtype
from .._support.inputs import integer, number
from ..constraints.base import extreme_point
from ..surrogate import quadrature
from .oracle import OfflineJob

# Maps the step t (from 1) and the current point to the direction to maximize along.
Direction = Callable[[int, Tensor], Tensor]


def averaging_rate(t: int) -> float:
    """ρ_t = (t + 3)^(−2/3), the share of the newest gradient in SCG's running average."""
    return (t + 3) ** (-2 / 3)


def continuous_greedy(job: OfflineJob, *, samples: int = 1) -> Iterator[Tensor]:
    """CG (Bian et al., 2017) follows ∇f(x)."""
    samples = integer(samples, "samples")
    return _greedy(job, lambda t, x: job.oracle.gradient(x, samples))


def stochastic_continuous_greedy(job: OfflineJob, *, samples: int = 1) -> Iterator[Tensor]:
    """SCG (Mokhtari et al., 2018) follows a running average of the gradients."""
    samples, average = integer(samples, "samples"), torch.zeros_like(job.x0)
    return _greedy(
        job, lambda t, x: average.lerp_(job.oracle.gradient(x, samples), averaging_rate(t))
    )


def stochastic_continuous_greedy_pp(
    job: OfflineJob, *, first_samples: int | None = None, samples: int | None = None
) -> Iterator[Tensor]:
    """SCG++ (Hassani et al., 2020) carries ∇f(0) along by Hessian-vector products.

    The batch sizes default to the paper's T² and T.
    """
    first = integer(job.steps**2 if first_samples is None else first_samples, "first_samples")
    later = integer(job.steps if samples is None else samples, "samples")
    rng = random.Random(job.seed)
    estimate = previous = job.x0  # both are replaced at the first step

    def direction(t: int, x: Tensor) -> Tensor:
        nonlocal estimate, previous
        if t == 1:  # repeating an exact gradient would change nothing
            estimate = job.oracle.gradient(x, first if job.oracle.is_noisy else 1)
        else:
            estimate = estimate + job.oracle.hessian_times(
                lambda: previous.lerp(x, rng.random()), x - previous, later
            )
        previous = x
        return estimate

    return _greedy(job, direction)


def frank_wolfe(job: OfflineJob, *, lr: float | None = None) -> Iterator[Tensor]:
    """Classical FW (Bian et al., 2020) follows ∇f(x), with step 2/(t + 1) by default."""
    return _frank_wolfe(job, lambda t, x: job.oracle.gradient(x), lr)


def nonoblivious_frank_wolfe(
    job: OfflineJob, *, lr: float | None = None, points: int = 10
) -> Iterator[Tensor]:
    """Non-oblivious FW (Mitra et al., 2021) follows a quadrature of the surrogate's gradient."""
    nodes = quadrature(job.gamma, points)

    def direction(t: int, x: Tensor) -> Tensor:
        return torch.stack([weight * job.oracle.gradient(z * x) for z, weight in nodes]).sum(0)

    return _frank_wolfe(job, direction, lr)


def _greedy(job: OfflineJob, direction: Direction) -> Iterator[Tensor]:
    """From 0, add v/T for T steps; out of time, add all that remains at once."""
    x, total = torch.zeros_like(job.x0), _precise(torch.zeros_like(job.x0))
    for t in range(1, job.steps + 1):
        vertex = extreme_point(job.constraint, direction(t, x).to(total))
        is_last = job.oracle.is_out_of_time
        total += vertex * (job.steps - t + 1 if is_last else 1)
        x = (total / job.steps).to(x)
        yield x
        if is_last:
            return


def _frank_wolfe(job: OfflineJob, direction: Direction, lr: float | None) -> Iterator[Tensor]:
    if lr is not None and number(lr, "lr", positive=True) > 1:
        raise ValueError(f"lr must be at most 1 for the iterates to be feasible, got {lr}")
    x, precise = job.x0, _precise(job.x0)
    for t in range(1, job.steps + 1):
        vertex = extreme_point(job.constraint, direction(t, x).to(precise))
        precise = precise.lerp(vertex, 2 / (t + 1) if lr is None else lr)
        x = precise.to(x)
        yield x


def _precise(x: Tensor) -> Tensor:
    """Many small moves in a short float would drift out of the set."""
    return x.to(wide_dtype(x.device))
