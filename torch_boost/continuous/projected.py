"""Runs of the optimizers: plain ascent, and boosted ascent that is then refined.

Their points are in the job's `scaling`, except those that the two methods yield.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from ..optim import AutoBoost, BoostedAscent
from ..optim.auto.scout import is_positive
from .oracle import OfflineJob

LEAST_BOOSTED = 20  # steps; fewer may not get out of a trap
_BOOSTED_PART = 5  # before `AutoBoost`, one step in so many is boosted
# A noisy run's last point gives way only if it is worse by so many standard errors.
_FINALIST_SAMPLES, _STANDARD_ERRORS = 16, 2.5


class Options(NamedTuple):
    """As for `BoostedAscent`."""

    lr: float
    adaptive: bool
    samples: int


def plain_ascent(
    job: OfflineJob, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    """GA: x ← project(x + η·∇f(x))."""
    optimizer = _optimizer(job, Options(lr, adaptive, samples), boost=False)
    return islice(_iterates(optimizer, job.oracle.gradient), job.steps)


def boost_and_refine(job: OfflineJob, options: Options) -> Iterator[Tensor]:
    """For a noisy f. Boosted steps protect the worst case, and steps on f then find its own peak.

    Those are `AutoBoost`'s, unless the options ask for the paper's own step.
    """
    uses_auto = options.adaptive and options.samples == 1
    boosted_steps = (job.steps + 1) // 2
    if uses_auto:
        boosted_steps = max(job.steps // _BOOSTED_PART, min(boosted_steps, LEAST_BOOSTED))
    optimizer, point = _optimizer(job, options, boost=True), job.scaling.point
    for boosted in islice(_boosted(job, optimizer), boosted_steps):
        yield point(boosted)
    if job.steps == boosted_steps:
        return
    if uses_auto:
        on_f = auto_iterates(job, options, boosted, job.scaled_slope)
    else:
        optimizer.param_groups[0]["boost"] = False
        on_f = _iterates(optimizer, job.scaled_slope)
    yield from map(point, islice(on_f, job.steps - boosted_steps - 1))
    yield _unless_clearly_worse(job, point(next(on_f)), fallback=point(boosted))


def boosted_iterates(job: OfflineJob, options: Options) -> Iterator[Tensor]:
    """The steps on the surrogate, from x0."""
    return _boosted(job, _optimizer(job, options, boost=True))


def auto_iterates(
    job: OfflineJob, options: Options, start: Tensor, slope: Callable[[Tensor], Tensor]
) -> Iterator[Tensor]:
    """`AutoBoost`'s steps on f, with no scout."""
    group = {"params": [start.clone().requires_grad_()], "boost": False}
    lr = options.lr if options.adaptive else 1.0
    optimizer = AutoBoost([group], job.scaling.constraint, lr, maximize=True, seed=job.seed)
    return _iterates(optimizer, slope)


def _boosted(job: OfflineJob, optimizer: BoostedAscent) -> Iterator[Tensor]:
    """The points that carry the guarantee. Where f is not monotone, they are not the iterates."""
    for iterate in _iterates(optimizer, job.scaled_slope):
        yield iterate if job.monotone else optimizer.solution()[0]


def _unless_clearly_worse(job: OfflineJob, x: Tensor, fallback: Tensor) -> Tensor:
    losses = [job.oracle.value(fallback) - job.oracle.value(x) for _ in range(_FINALIST_SAMPLES)]
    return fallback if is_positive(losses, _STANDARD_ERRORS) else x


def _optimizer(job: OfflineJob, options: Options, *, boost: bool) -> BoostedAscent:
    return BoostedAscent(
        [job.scaling.measure(job.x0).clone().requires_grad_()],
        job.scaling.constraint,
        options.lr,
        gamma=job.gamma if job.monotone else 1.0,
        adaptive=options.adaptive,
        boost=boost,
        samples=options.samples,
        monotone=job.monotone,
        maximize=True,
        seed=job.seed,
    )


def _iterates(
    optimizer: BoostedAscent | AutoBoost, slope: Callable[[Tensor], Tensor]
) -> Iterator[Tensor]:
    (u,) = optimizer.param_groups[0]["params"]

    def closure() -> None:
        u.grad = slope(u.detach().clone())

    while True:
        optimizer.step(closure)
        yield u.detach().clone()
