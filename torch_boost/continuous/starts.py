"""The default method on an exact f: climbs from several starts, and a last one from the best.

Each generator here yields once for each step, which is one gradient.
"""

import math
from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import like
from ..constraints.base import extreme_point
from ..objectives import Objective
from .climb import climb, inner
from .envelope import LEVELS, Envelope, levels
from .oracle import OfflineJob, Probe
from .projected import LEAST_BOOSTED, Options, auto_iterates, boosted_iterates
from .units import even_split

# The most steps, as one in so many: for the first climb, the surrogate, the survey, the last climb.
_FIRST_PART, _BOOSTED_PART, _SURVEY_PART, _LAST_PART = 5, 10, 4, 10
_FIRST_TOLERANCE, _ROUGH_TOLERANCE, _MODEL_TOLERANCE = 1e-4, 1e-3, 1e-6
_MODEL_STEPS = 300  # of a climb on the envelope, which calls no f
_STUCK_GAP = 0.01  # of x·∇f; a climb that ends with more promised by its slope is at a kink


class Starts:
    """It works in the job's `units`, and keeps the best point that it has probed."""

    def __init__(self, job: OfflineJob, options: Options) -> None:
        self._job, self._options, self._units = job, options, job.units
        self._best = self._units.measure(job.x0)
        self._best_x, self._best_probe = job.x0, Probe(-math.inf, self._best)
        constraint, n = self._units.constraint, job.x0.shape[-1]
        lower, upper = constraint.bounding_box(n)
        self._lower, self._widths, self._even = (
            like(torch.tensor(values), self._best).expand_as(self._best)
            for values in (lower, upper - lower, even_split(constraint, n))
        )
        self._generator = torch.Generator().manual_seed(job.seed)

    def run(self) -> Iterator[Tensor]:
        """The best x after each step."""
        steps = self._job.steps
        first = islice(self._climb(self._best, _FIRST_TOLERANCE), math.ceil(steps / _FIRST_PART))
        search = islice(chain(first, self._explore()), steps - steps // _LAST_PART)
        for _ in islice(chain(search, self._polish(), repeat(None)), steps):
            yield self._best_x

    def _explore(self) -> Iterator[Any]:
        """The other starts, without end."""
        envelope = yield from self._survey()
        if envelope is not None:
            peak = self._peak_of(envelope, self._units.project(self._lower + self._even), noise=0)
            if envelope.has_rising_slopes:
                yield from self._around(envelope, peak)
            yield from islice(self._climb(peak), self._job.steps // _LAST_PART)
        boosted = yield from self._boost()
        if self._is_stuck():
            yield self._probe(boosted)
            yield from self._slide()
        yield from self._climb(boosted)
        while True:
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
            yield from self._climb(self._peak_of(envelope, peak, noise))
            yield from self._climb(self._random_start())  # as the envelope may be wrong

    def _survey(self) -> Generator[None, None, Envelope | None]:
        """Take f's slopes as all entries grow together, up to the top of the set's box."""
        f, oracle = self._job.oracle.f, self._job.oracle
        if (isinstance(f, Objective) and f.is_proven) or self._job.steps < _SURVEY_PART * LEVELS:
            return None
        amounts, slopes = levels(self._even, self._widths), []
        for amount in amounts:
            try:
                gradient = oracle.gradient(self._units.point(self._lower + amount))
            except Exception:  # f need not be defined beyond the budget
                gradient = torch.zeros_like(amount)
            slopes.append(self._units.slope(gradient))
            yield
        return Envelope(amounts, torch.stack(slopes))

    def _peak_of(self, envelope: Envelope, start: Tensor, noise: float) -> Tensor:
        probe = partial(envelope.probe, lower=self._lower, factors=self._noise(noise))
        steps = climb(probe, self._units.project, start, self._even, _MODEL_TOLERANCE)
        *_, peak = islice(steps, _MODEL_STEPS)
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
        return climb(self._probe, self._units.project, start, self._even, tolerance)

    def _is_stuck(self) -> bool:
        u, slope = self._best, self._best_probe.gradient
        gap = inner(slope, extreme_point(self._units.constraint, slope) - u)
        return gap > _STUCK_GAP * abs(inner(slope, u))

    def _probe(self, u: Tensor) -> Probe:
        """At a feasible point."""
        x = self._units.point(u)
        slope = self._job.slope(x)
        found = Probe(self._job.oracle.value(x), slope)
        if math.isnan(found.value):
            raise ValueError(f"f returned NaN at {x}")
        # A tie goes to the later point, whose gain a huge value may have rounded away.
        if found.value >= self._best_probe.value:
            self._best, self._best_x, self._best_probe = u, x, found
        return found

    def _random_start(self) -> Tensor:
        return self._units.project(self._lower + self._even * self._noise(1))

    def _noise(self, size: float) -> Tensor:
        """A log-normal factor for each entry."""
        normal = torch.randn(self._even.shape, generator=self._generator, device="cpu")
        return like((size * normal).exp(), self._even)
