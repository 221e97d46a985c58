"""The default method on an exact f: climbs from several starts, and a last one from the best.

Each generator here yields once for each step, which is one gradient.
"""

import math
from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import like
from ..objectives import Objective
from .climb import Climber, inner
from .envelope import Envelope, close_levels, wide_levels
from .oracle import OfflineJob, Probe
from .projected import LEAST_BOOSTED, Options, auto_iterates, boosted_iterates
from .scaling import even_split

# One step in so many goes to the first climb, at most; to the surrogate; and to the last climb.
_FIRST_PART, _BOOSTED_PART, _LAST_PART = 5, 10, 10
_LEAST_FIRST = 10  # steps, or half of a shorter run
_SURVEY_FROM = 96  # steps; a shorter run has better uses for them
_FIRST_TOLERANCE, _ROUGH_TOLERANCE, _MODEL_TOLERANCE = 1e-3, 4e-3, 1e-6
_FIRST_MODEL_STEPS, _LATER_MODEL_STEPS = 200, 12  # of a climb on the envelope, which calls no f
_STUCK = 1e-3  # of x·∇f; the least that a step from a kink promises
_ROUNDING = 1e-6  # of a value, which may have been summed in float32


class Starts:
    """It works in the job's `scaling`, and keeps the best point that it has probed."""

    def __init__(self, job: OfflineJob, options: Options) -> None:
        self._job, self._options, self._scaling = job, options, job.scaling
        self._best = self._scaling.measure(job.x0)
        self._best_x, self._best_probe = job.x0, Probe(-math.inf, self._best)
        constraint, n = self._scaling.constraint, job.x0.shape[-1]
        lower, upper = constraint.bounding_box(n)
        self._lower, self._upper, self._even = (
            like(torch.tensor(values, device="cpu"), self._best).expand_as(self._best)
            for values in (lower, upper, even_split(constraint, n))
        )
        self._widths = self._upper - self._lower
        self._climber = Climber(self._scaling.project, self._lower, self._upper, self._even)
        self._looks_concave = True
        self._rng = np.random.default_rng(job.seed)

    def run(self) -> Iterator[Tensor]:
        """The best x after each step."""
        steps = self._job.steps
        first_steps = max(steps // _FIRST_PART, min(steps // 2 + 1, _LEAST_FIRST))
        first = islice(self._climb(self._best, _FIRST_TOLERANCE), first_steps)
        search = islice(chain(first, self._explore()), steps - steps // _LAST_PART)
        for _ in islice(chain(search, self._polish(), repeat(None)), steps):
            yield self._best_x

    def _explore(self) -> Iterator[Any]:
        """The other starts. They run out only if f looks concave."""
        envelope = yield from self._survey()
        if envelope is not None:
            peak = self._peak_of(envelope, self._scaling.project(self._lower + self._even), noise=0)
            if envelope.has_rising_slopes:
                yield from self._around(envelope, peak)
                return
            yield from islice(self._climb(peak), self._job.steps // _LAST_PART)
        boosted = yield from self._boost()
        if self._is_stuck():
            yield self._probe(boosted)
            yield from self._slide()
            return
        yield from self._climb(boosted)
        while not self._looks_concave:
            yield from self._climb(self._random_start())

    def _around(self, envelope: Envelope, peak: Tensor) -> Iterator[Any]:
        """The starts for S-shaped curves, without end."""
        yield from self._climb(peak)
        if self._job.gamma < 1:  # the user says that the surrogate has its guarantee
            boosted = yield from self._boost()
            yield from self._climb(boosted)
        noise = peak.shape[-1] ** -0.5  # which swaps a few of the curves that are nearly tied
        while True:
            yield from self._climb(self._peak_of(envelope, peak, noise))
            yield from self._climb(self._random_start())  # as the envelope may be wrong
            yield from self._climb((self._best + self._peak_of(envelope, peak, 2 * noise)) / 2)

    def _survey(self) -> Generator[None, None, Envelope | None]:
        """Take f's slopes as all entries grow together, up to the top of the set's box."""
        f = self._job.oracle.f
        if (isinstance(f, Objective) and f.is_proven) or self._job.steps < _SURVEY_FROM:
            return None
        wide = wide_levels(self._even, self._widths)
        slopes = yield from self._slopes_at(wide)
        close = close_levels(self._even, wide, slopes)
        # In an order for each entry, so that channels which overlap do not all saturate at once.
        order = torch.from_numpy(self._rng.random(close.shape).argsort(0))
        close = close.gather(0, order.to(close.device))
        more_slopes = yield from self._slopes_at(close)
        return Envelope(self._lower, torch.cat([wide, close]), torch.cat([slopes, more_slopes]))

    def _slopes_at(self, levels: Tensor) -> Generator[None, None, Tensor]:
        slopes = []
        for amounts in levels:
            try:
                gradient = self._job.oracle.gradient(self._scaling.point(self._lower + amounts))
            except Exception:  # f need not be defined beyond the budget
                gradient = torch.zeros_like(amounts)
            slopes.append(self._scaling.slope(gradient))
            yield
        return torch.stack(slopes)

    def _peak_of(self, envelope: Envelope, start: Tensor, noise: float) -> Tensor:
        probe = partial(envelope.probe, factors=self._rng.lognormal(0, noise, start.numel()))
        steps = self._climber.climb(probe, start, _MODEL_TOLERANCE)
        *_, peak = islice(steps, _LATER_MODEL_STEPS if noise else _FIRST_MODEL_STEPS)
        return peak

    def _boost(self) -> Generator[None, None, Tensor]:
        """Ascend the surrogate from x0, and return where that leads."""
        job = self._job
        steps = max(job.steps // _BOOSTED_PART, min(job.steps // 2, LEAST_BOOSTED), 1)
        for u in islice(boosted_iterates(job, self._options), steps):
            last = u
            yield
        return last

    def _slide(self) -> Iterator[Any]:
        """`AutoBoost` takes steps that lose too, and so gets along a kink. It never ends."""
        yield from auto_iterates(
            self._job, self._options, self._best, lambda u: self._probe(u).gradient
        )

    def _polish(self) -> Iterator[Any]:
        yield from self._climb(self._best, 0)

    def _climb(self, start: Tensor, tolerance: float = _ROUGH_TOLERANCE) -> Iterator[Tensor]:
        return self._climber.climb(self._probe, start, tolerance)

    def _is_stuck(self) -> bool:
        """Whether the slope at the best point still promises much, as it does at a kink."""
        u, slope = self._best, self._best_probe.gradient
        move = self._scaling.project(u + self._climber.first_rate(u, slope) * slope) - u
        return inner(slope, move) > _STUCK * abs(inner(slope, u))

    def _probe(self, u: Tensor) -> Probe:
        """At a feasible point."""
        x = self._scaling.point(u)
        slope = self._job.slope(x)
        found = Probe(self._job.oracle.value(x), slope)
        if math.isnan(found.value):
            raise ValueError(f"f returned NaN at {x}; look for a log, root or division at 0")
        if self._looks_concave:
            self._looks_concave = _are_under_tangents(self._best_probe, found, u - self._best)
        # A tie goes to the later point, whose gain a huge value may have rounded away.
        if found.value >= self._best_probe.value:
            self._best, self._best_x, self._best_probe = u, x, found
        return found

    def _random_start(self) -> Tensor:
        factors = like(torch.from_numpy(self._rng.lognormal(size=self._even.shape)), self._even)
        return self._scaling.project(self._lower + self._even * factors)


def _are_under_tangents(first: Probe, second: Probe, move: Tensor) -> bool:
    """Whether a concave f could have these two probes, of which `move` leads to the second."""
    rise = second.value - first.value
    slack = _ROUNDING * abs(second.value)
    is_first_probe = first.value == -math.inf
    least, most = inner(second.gradient, move) - slack, inner(first.gradient, move) + slack
    return is_first_probe or least <= rise <= most
