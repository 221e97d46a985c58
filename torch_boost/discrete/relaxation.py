"""Continuous ascent over the free items of a subset problem."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, to_numpy
from ..continuous import maximize
from ..objectives.base import Composite, Minibatch, Objective
from .problem import SubsetProblem

_LEAST_BOOSTED_STEPS = 8  # in a shorter run, Frank-Wolfe's long steps get further


def ascend_relaxation(
    objective: Objective, problem: SubsetProblem, steps: int, seed: int, time_limit: float | None
) -> tuple[Array, float]:
    """A good fractional point over all the items, and a bound on any subset, which may be inf."""
    relaxed = _Restricted(objective, problem)
    result = maximize(
        relaxed,
        problem.relaxation,
        np.zeros(relaxed.n),
        method="fw" if steps < _LEAST_BOOSTED_STEPS else "boosted",
        steps=steps,
        seed=seed,
        progress=False,
        time_limit=time_limit,
    )
    bound = math.inf if result.upper_bound is None else result.upper_bound
    return problem.embed(to_numpy(result.x)), bound


class _Restricted(Composite):
    """An objective as a function of the free items, with the included ones at 1."""

    def __init__(self, objective: Objective, problem: SubsetProblem) -> None:
        super().__init__(int(problem.free.sum()), [objective])
        self.base = objective.indicator(problem.chosen)
        self.free = torch.from_numpy(np.flatnonzero(problem.free))

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        return self.terms[0](self.base.index_copy(0, self.free, x))
